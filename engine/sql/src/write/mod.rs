//! Every write to a table passes here: defaults, constraints, and the actions of foreign keys.

use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast;
use freshet_storage::data::Value;
use freshet_storage::store::{Catalog, Relation, Workspace};
use freshet_storage::{Check, Column, Definition, Result, bail};

use crate::plan::Context;

/// A CHECK of `table`, if `expr` can be one.
pub(crate) fn declare_check(
    _expr: &ast::Expr,
    _table: &Definition,
    _catalog: &Catalog,
) -> Result<Check> {
    bail!(Unsupported, "CHECK is not supported")
}

/// A CHECK's expression, with the names that its columns have now.
pub(crate) fn check_text(check: &Check, _table: &Definition) -> Result<String> {
    Ok(check.sql.clone())
}

/// The text to store for a DEFAULT of `column`, if `expr` can be one.
pub(crate) fn declare_default(
    _expr: &ast::Expr,
    _column: &Column,
    _catalog: &Catalog,
) -> Result<String> {
    bail!(Unsupported, "DEFAULT is not supported")
}

/// The value that a column's default gives every row at `now`: NULL if it has no default, and
/// `None` if rows differ, as with a counter or `random()`.
pub(crate) fn constant_default(
    _column: &Column,
    _now: i64,
    _catalog: &Catalog,
) -> Result<Option<Value>> {
    Ok(Some(Value::Null))
}

/// Checks the rows of `table` against each NOT NULL, length, unique index and constraint that it
/// has and `former` lacks. The commit is refused if another changes those rows first.
pub(crate) fn validate(
    _table: &Relation,
    _former: &Definition,
    _workspace: &mut Workspace<'_>,
) -> Result<()> {
    bail!(Unsupported, "adding a constraint is not supported")
}

/// Inserts the rows of a plan, whose columns go to `places`, as INSERT would. Returns their number.
pub(crate) async fn insert_plan(
    _table: &Relation,
    _places: &[usize],
    _plan: &LogicalPlan,
    _workspace: &mut Workspace<'_>,
    _context: Context<'_>,
) -> Result<u64> {
    bail!(Unsupported, "CREATE TABLE AS is not supported")
}
