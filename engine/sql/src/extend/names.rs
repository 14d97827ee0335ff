//! The names that a function or a virtual table of the program's may take.

use freshet_storage::store::Catalog;
use freshet_storage::{Name, Result, bail};

use crate::system::is_system;

/// As in PostgreSQL.
const MAX_NAME_BYTES: usize = 63;

/// The built-in functions and the words of SQL of the first release, and the calls of ours that SQL
/// cannot write and later passes know by name.
///
/// It must never grow, since a program may have taken any other name. A newer built-in gives way to
/// an added function, so no pass may know it by its name alone, and a stored query that lacks that
/// name in its `needs` must go on meaning the built-in.
const RESERVED: &str = include_str!("reserved_names.txt");

/// Refuses a name that is not the program's to add a function under, or to remove one.
pub fn refuse_reserved(name: &str) -> Result<()> {
    if RESERVED.lines().any(|word| word == name) {
        bail!(
            DuplicateObject,
            "{name} is a built-in function or a word of SQL. Choose another name"
        );
    }
    Ok(())
}

/// Refuses a name that a function cannot have.
pub fn check_function_name(name: &str) -> Result<()> {
    let is_word = name.starts_with(|first: char| !first.is_ascii_digit())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    if !is_word || name.len() > MAX_NAME_BYTES {
        bail!(
            InvalidArgument,
            "a function's name has 1 to {MAX_NAME_BYTES} ASCII letters, digits and underscores, and no digit first"
        );
    }
    refuse_reserved(name)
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
