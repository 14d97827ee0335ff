//! The plans of stored views.

use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast;
use freshet_storage::store::Catalog;
use freshet_storage::{Definition, Result, Source, bail, error};

use super::Planner;
use crate::text::Tokens;

/// The query of a view, and what its names mean.
pub(super) fn stored_query(view: &Definition) -> Result<(ast::Query, &[Source])> {
    let stored =
        view.view.as_ref().ok_or_else(|| error!(Internal, "\"{}\" is no view", view.name))?;
    match Tokens::of(&stored.sql)?.parse()? {
        ast::Statement::CreateView(create) => Ok((*create.query, &stored.sources)),
        _ => bail!(Corrupt, "the definition of \"{}\" creates no view", view.name),
    }
}

/// The plan of a view that is in `catalog`.
pub fn plan_view(view: &Definition, catalog: &Catalog) -> Result<LogicalPlan> {
    let (query, sources) = stored_query(view)?;
    Planner::for_view(catalog, Some(sources)).plan(query)
}
