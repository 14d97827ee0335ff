//! CREATE, ALTER, DROP and TRUNCATE: from a statement to changes of the catalog.
//!
//! A statement works on a copy of a definition, in which everything refers to a column by its id,
//! and gives the copy to the workspace. So it is part of its transaction, as any write is.

mod alter;
mod columns;
mod connectors;
mod constraints;
mod dependents;
mod drop;
mod index;
mod names;
mod parse;
mod retype;
mod revision;
mod schema;
mod stream;
mod syntax;
mod table;
mod truncate;
mod users;
mod view;

use freshet_storage::Result;
use freshet_storage::store::Workspace;

pub(crate) use self::syntax::Ddl;
use self::syntax::{Columns, CreateTable};
pub use self::view::{ExplainedView, NewView};
use crate::Outcome;
use crate::error::refuse_any;
use crate::plan::Context;

impl Ddl {
    /// Runs it. Its text is `sql`.
    pub async fn run(
        &self,
        sql: &str,
        workspace: &mut Workspace<'_>,
        context: Context<'_>,
    ) -> Result<Outcome> {
        let takes_arguments = matches!(
            self,
            Self::CreateTable(CreateTable { columns: Columns::OfQuery { .. }, .. })
                | Self::User(_)
                | Self::Connector(_)
        );
        refuse_any(&[(
            !takes_arguments && !context.arguments.is_empty(),
            "a parameter in a view or in the definition of a table",
        )])?;
        match self {
            Self::CreateTable(create) => {
                return table::create(create, workspace, context).await.map(Outcome::Changed);
            }
            Self::CreateView(create) => return view::create(create, sql, workspace, context),
            Self::RefreshView(name) => view::refresh(name, workspace),
            Self::ExplainView(name) => return view::explain(name, workspace),
            Self::ExplainNewView(create) => return view::explain_new(create, workspace),
            Self::CreateIndex(create) => index::create(create, workspace),
            Self::CreateSchema { name, if_not_exists } => {
                schema::create(name, *if_not_exists, workspace)
            }
            Self::Alter { name, if_exists: true, .. }
                if workspace.catalog().lookup(name).is_none() =>
            {
                Ok(())
            }
            Self::Alter { kind, name, changes, .. } => {
                alter::alter(*kind, name, changes, workspace, context).await
            }
            Self::RenameIndex { name, if_exists, to } => {
                index::rename(name, *if_exists, to, workspace)
            }
            Self::RenameSchema { name, to } => schema::rename(name, to, workspace),
            Self::Drop { kind, names, how } => drop::named(*kind, names, *how, workspace),
            Self::DropIndexes { names, table, how } => {
                index::drop_named(names, table.as_ref(), *how, workspace)
            }
            Self::DropColumnarIndex { table, columns, how } => {
                index::drop_columnar(table, columns, *how, workspace)
            }
            Self::DropSchemas { names, how } => schema::drop(names, *how, workspace),
            Self::Truncate { names, restarts, cascade } => {
                truncate::truncate(names, *restarts, *cascade, workspace)
            }
            Self::User(statement) => statement.run(workspace, context),
            Self::Connector(statement) => statement.run(workspace, context),
        }?;
        Ok(Outcome::Changed(0))
    }
}
