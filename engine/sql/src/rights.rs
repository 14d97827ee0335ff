//! What a statement needs of a user who is no admin.
//!
//! This has what a statement's form decides. What it reads is checked as each name is looked up, by the
//! planner and by a point plan. A view's query and a foreign key's action need nothing of the user.

use datafusion::sql::sqlparser::ast::{self, OnConflictAction, OnInsert, SqliteOnConflict};
use freshet_storage::store::Workspace;
use freshet_storage::{Privileges, Result};

use crate::Statement;
use crate::ddl::Ddl;
use crate::dml::{Target, write_of};
use crate::statement::Form;

/// Refuses a statement that the workspace's user may not run.
#[inline]
pub(crate) fn authorize(statement: &Statement, workspace: &Workspace) -> Result<()> {
    let Some(user) = workspace.restricted_user() else { return Ok(()) };
    match statement.form() {
        Form::Ddl(ddl) if matches!(&**ddl, Ddl::User(it) if it.is_own_password(user)) => Ok(()),
        Form::Ddl(_) => Err(user.not_admin("run this statement")),
        Form::Tree(tree) => authorize_write(tree, workspace),
        _ => Ok(()),
    }
}

/// A write that finds rows, or gives them back, tells what is in the table. So it also needs SELECT.
fn authorize_write(tree: &ast::Statement, workspace: &Workspace) -> Result<()> {
    if let ast::Statement::Explain { statement, .. } = tree {
        return authorize_write(statement, workspace);
    }
    let (target, wanted) = match write_of(tree) {
        Some(ast::Statement::Insert(it)) => (Target::of_insert(it)?, of_insert(it)),
        Some(ast::Statement::Update(it)) => {
            (Target::of_update(it)?, Privileges::UPDATE | Privileges::SELECT)
        }
        Some(ast::Statement::Delete(it)) => {
            (Target::of_delete(it)?, Privileges::DELETE | Privileges::SELECT)
        }
        _ => return Ok(()),
    };
    workspace.require(wanted, &workspace.catalog().named(&target.name)?.definition)
}

fn of_insert(insert: &ast::Insert) -> Privileges {
    let more = match &insert.on {
        // It removes whichever rows are in the way of any of its unique keys.
        _ if insert.or == Some(SqliteOnConflict::Replace) || insert.replace_into => Privileges::ALL,
        Some(OnInsert::OnConflict(ast::OnConflict {
            action: OnConflictAction::DoNothing, ..
        }))
        | None => Privileges::default(),
        Some(_) => Privileges::UPDATE | Privileges::SELECT,
    };
    let returned = insert.returning.as_ref().map(|_| Privileges::SELECT).unwrap_or_default();
    Privileges::INSERT | more | returned
}
