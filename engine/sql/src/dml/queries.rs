//! The queries that a write runs. Each can read what the statement's WITH names.

use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::{self, Expr, SetExpr};
use freshet_storage::data::Value;
use freshet_storage::store::Workspace;
use freshet_storage::{Result, bail};

use crate::answer;
use crate::plan::{Context, Planner};
use crate::point::Scalar;
use crate::text::template;
use crate::write::{numbered, select};

/// So many values that need the planner share one query.
const CELLS_IN_QUERY: usize = 100;

pub(super) struct Queries<'a> {
    pub with: Option<ast::With>,
    pub context: Context<'a>,
}

impl Queries<'_> {
    /// A query with the statement's WITH before it.
    pub fn scoped(&self, query: ast::Query) -> ast::Query {
        let with = self.with.clone();
        match (&with, &query.with) {
            (None, _) => query,
            (Some(_), None) => ast::Query { with, ..query },
            (Some(_), Some(_)) => {
                let body = SetExpr::Query(query.into()).into();
                ast::Query { with, body, ..template("SELECT 1") }
            }
        }
    }

    pub fn plan(&self, query: ast::Query, workspace: &Workspace) -> Result<LogicalPlan> {
        Planner::for_statement(workspace, self.context).plan(self.scoped(query))
    }

    /// Plans those of some expressions that would need it, and computes none.
    pub fn check<'e>(
        &self,
        cells: impl Iterator<Item = &'e Expr>,
        workspace: &Workspace,
    ) -> Result<()> {
        // Only a plan shows the types of the parameters in a computation.
        let is_described =
            |cell| self.context.guesses.is_some() && !matches!(cell, &Expr::Value(_));
        let is_planned =
            |cell: &&'e Expr| is_described(*cell) || Scalar::compile(cell, None).is_none();
        let planned: Vec<_> = cells.filter(is_planned).collect();
        planned.chunks(CELLS_IN_QUERY).try_for_each(|cells| {
            let items = numbered(cells.iter().map(|&cell| cell.clone()));
            self.plan(select(items, vec![], None), workspace).map(drop)
        })
    }

    /// The value of each expression, which keeps its own type. DataFusion's VALUES would unify them.
    pub async fn evaluate(
        &self,
        cells: Vec<&Expr>,
        workspace: &Workspace<'_>,
    ) -> Result<Vec<Value>> {
        let (mut values, mut planned) = (Vec::new(), Vec::new());
        for (place, &cell) in cells.iter().enumerate() {
            let evaluate = |scalar: Scalar| scalar.evaluate(self.context.arguments, &[]);
            let simple = Scalar::compile(cell, None).map(evaluate).transpose()?.flatten();
            planned.extend(simple.is_none().then_some(place));
            values.push(simple.unwrap_or_default());
        }
        for places in planned.chunks(CELLS_IN_QUERY) {
            let query =
                select(numbered(places.iter().map(|&place| cells[place].clone())), vec![], None);
            let mut result = answer::run(self.scoped(query), workspace, self.context).await?;
            let (first, second) = (result.next().transpose()?, result.next());
            let Some(row) = first.filter(|rows| rows.len() == 1 && second.is_none()) else {
                bail!(InvalidStatement, "each item of VALUES must be one value")
            };
            places.iter().zip(row.row(0)).for_each(|(&place, value)| values[place] = value);
        }
        Ok(values)
    }
}

/// The value of each of some expressions that read no row.
pub(crate) async fn evaluate(
    cells: Vec<&Expr>,
    workspace: &Workspace<'_>,
    context: Context<'_>,
) -> Result<Vec<Value>> {
    Queries { with: None, context }.evaluate(cells, workspace).await
}

/// Plans such expressions, and computes none.
pub(crate) fn check(cells: Vec<&Expr>, workspace: &Workspace, context: Context) -> Result<()> {
    Queries { with: None, context }.check(cells.into_iter(), workspace)
}
