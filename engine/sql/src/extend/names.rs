//! The names that a function or a virtual table of the program's may take.

use datafusion::sql::sqlparser::ast;
use freshet_storage::store::Catalog;
use freshet_storage::{Name, Result, bail};

use crate::functions::FUNCTIONS;
use crate::on_deep_stack;
use crate::plan::Planner;
use crate::system::is_system;
use crate::text::Tokens;

/// As in PostgreSQL.
const MAX_NAME_BYTES: usize = 63;

/// Words that the parser takes for a call only once their own syntax has failed, and then the calls
/// of ours that SQL cannot write and later passes know by name.
const RESERVED: &str = "any array case cast convert safe_cast select some struct try_cast values \
    boxes_overlap cast_date cast_timestamp cast_timestamptz first_present";

/// Refuses a name that no function has been added under, if a call of it would not reach one.
pub fn check_function_name(name: &str, catalog: &Catalog) -> Result<()> {
    let is_word = name.starts_with(|first: char| !first.is_ascii_digit())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    if !is_word || name.len() > MAX_NAME_BYTES {
        bail!(
            InvalidArgument,
            "a function's name has 1 to {MAX_NAME_BYTES} ASCII letters, digits and underscores, and no digit first"
        );
    } else if FUNCTIONS.window.contains_key(name)
        || RESERVED.split(' ').any(|word| word == name)
        || !on_deep_stack(|| is_unknown(name, catalog))
    {
        bail!(
            DuplicateObject,
            "{name} is a built-in function or a word of SQL. Choose another name"
        );
    }
    Ok(())
}

/// The parser, the binder and DataFusion each have forms of their own, so only a call can tell.
fn is_unknown(name: &str, catalog: &Catalog) -> bool {
    let call = Tokens::of(&format!("SELECT {name}(1)")).and_then(Tokens::parse);
    let Ok(ast::Statement::Query(call)) = call else { return false };
    let unknown = format!("the function {name}() does not exist");
    Planner::for_expressions(catalog).plan(*call).is_err_and(|it| it.to_string() == unknown)
}

/// Refuses a name that a query would take for something else than a virtual table.
pub fn check_table_name(name: &Name, catalog: &Catalog) -> Result<()> {
    if is_system(name.schema()) {
        bail!(InvalidArgument, "the schema \"{}\" is the system's", name.schema());
    } else if catalog.lookup(name).is_some() {
        bail!(DuplicateTable, "a table or a view named \"{name}\" already exists");
    }
    Ok(())
}
