//! The next revision of a table, as the actions of one ALTER TABLE build it.
//!
//! Most revisions touch no row. The rows are written again, once for the whole statement, if the
//! key changes, or if a column's values must be computed.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::Expr;
use freshet_storage::store::{Relation, Workspace};
use freshet_storage::{CatalogChange, ColumnId, Definition, Result};

use super::{names, stream};
use crate::convert_error;
use crate::error::refuse_any;
use crate::plan::{Context, Planner};
use crate::text::quoted;
use crate::write::{self, named_table, numbered, select};

pub(super) struct Revision {
    pub former: Arc<Relation>,
    pub table: Definition,
    /// The value of each new column, over a row of `former`. A counter needs none.
    pub values: BTreeMap<ColumnId, Expr>,
    /// Whether the rows must be written again, even if the key stays.
    pub rewrites: bool,
}

impl Revision {
    pub fn of(former: Arc<Relation>) -> Self {
        let table = former.definition.next_revision();
        Self { former, table, values: BTreeMap::new(), rewrites: false }
    }

    /// Puts it in the catalog, if the rows satisfy it.
    pub async fn apply(self, workspace: &mut Workspace<'_>, context: Context<'_>) -> Result<()> {
        let former = &self.former.definition;
        if !self.rewrites && self.table.key_ids() == former.key_ids() {
            return save_checked(self.table, former, workspace);
        }
        let value = |id| match former.place_of(id) {
            Some(place) => Some(Expr::Identifier(quoted(former.columns[place].name()))),
            None => self.values.get(&id).cloned(),
        };
        let columns = self.table.columns.iter().enumerate();
        let (places, values): (Vec<_>, Vec<_>) =
            columns.filter_map(|(place, column)| Some((place, value(column.id())?))).unzip();
        refuse_any(&[(places.is_empty(), "replacing all of a table's columns with counters")])?;
        let (schema, name) = (former.name.schema(), former.name.bare());
        let query = select(numbered(values), vec![named_table(&[schema, name], name)], None);
        let plan = Planner::for_statement(workspace, context).plan(query)?;
        check_by_row(&plan)?;
        workspace.clear(&self.former)?;
        let table = save(self.table, workspace)?;
        // A column that is retyped keeps its name, and its counter goes on.
        for &place in &places {
            if let Ok(was) = former.column(table.definition.columns[place].name()) {
                table.continue_counter(place, &self.former, was);
            }
        }
        write::insert_plan(&table, &places, &plan, workspace, context).await?;
        workspace.settle();
        Ok(())
    }
}

/// Gives a relation its next revision.
pub(super) fn save(next: Definition, workspace: &mut Workspace) -> Result<Arc<Relation>> {
    names::check(&next, workspace.catalog())?;
    stream::check(&next)?;
    let next = Arc::new(next);
    workspace.alter(CatalogChange::Alter(next.clone()))?;
    stream::mirror(&next, workspace)?;
    workspace.catalog().require(next.id).cloned()
}

/// [`save`], if the rows satisfy what `next` demands and `former` did not.
pub(super) fn save_checked(
    next: Definition,
    former: &Definition,
    workspace: &mut Workspace,
) -> Result<()> {
    let table = save(next, workspace)?;
    write::validate(&table, former, workspace)
}

/// Refuses a plan that would not give one row for each row of the table.
fn check_by_row(plan: &LogicalPlan) -> Result<()> {
    use LogicalPlan::{Aggregate, Unnest, Window};
    let found = plan.apply_with_subqueries(|node| match node {
        Aggregate(_) | Window(_) | Unnest(_) => Ok(TreeNodeRecursion::Stop),
        _ => Ok(TreeNodeRecursion::Continue),
    });
    let is_found = found.map_err(convert_error)? == TreeNodeRecursion::Stop;
    refuse_any(&[(is_found, "an aggregate, a window or a set in USING")])
}
