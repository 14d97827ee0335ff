//! INSERT, of VALUES or of a query's rows.

use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::{self, Expr, SetExpr};
use freshet_storage::data::{Batch, MAX_BATCH_ROWS, Value};
use freshet_storage::store::{Relation, Workspace};
use freshet_storage::{Definition, Result, bail};
use futures::TryStreamExt;

use super::queries::Queries;
use super::returning::Tally;
use super::target::Target;
use super::upsert::{OnConflict, Upsert};
use crate::Outcome;
use crate::plan::Context;
use crate::query::Query;
use crate::text::{ident, simple_name};
use crate::write::Write;

/// Whether an expression is the keyword DEFAULT.
pub(super) fn is_default(expr: &Expr) -> bool {
    matches!(expr, Expr::Identifier(word) if word.quote_style.is_none() && ident(word) == "default")
}

/// The values of some rows, one row after another. `None` is DEFAULT.
type Cells<'t> = Vec<Option<&'t Expr>>;

/// The cells of an INSERT's plain VALUES, and how many a row has. DEFAULT VALUES is one DEFAULT.
pub(crate) fn values(insert: &ast::Insert) -> Result<Option<(Cells<'_>, usize)>> {
    let Some(query) = &insert.source else { return Ok(Some((vec![None], 1))) };
    let (SetExpr::Values(values), true) = (&*query.body, crate::point::is_bare(query)) else {
        return Ok(None);
    };
    let width = values.rows.first().map_or(0, |row| row.content.len());
    if width == 0 || values.rows.iter().any(|row| row.content.len() != width) {
        bail!(Syntax, "the rows of VALUES must all have the same number of values, at least one");
    }
    let cells = values.rows.iter().flat_map(|row| &row.content);
    Ok(Some((cells.map(|cell| Some(cell).filter(|cell| !is_default(cell))).collect(), width)))
}

/// The column that each of an INSERT's `width` values goes to.
pub(crate) fn inserted_columns(
    insert: &ast::Insert,
    table: &Definition,
    width: usize,
) -> Result<Vec<usize>> {
    let names = insert.columns.iter().map(simple_name).collect::<Result<Vec<_>>>()?;
    let places = if names.is_empty() {
        (0..table.columns.len().min(width)).collect()
    } else {
        table.places(names)?
    };
    if places.len() != width {
        bail!(
            Syntax,
            "INSERT into \"{}\" has {width} values for {} columns",
            table.name,
            places.len()
        );
    }
    Ok(places)
}

/// An INSERT that has been planned.
pub(super) struct Insertion<'t> {
    table: Arc<Relation>,
    /// The column that each value of a row goes to.
    places: Vec<usize>,
    pub source: Source<'t>,
    upsert: Option<Upsert>,
    pub tally: Tally,
}

pub(super) enum Source<'t> {
    Values(Cells<'t>),
    Query(Box<LogicalPlan>),
}

impl<'t> Insertion<'t> {
    pub fn plan(insert: &'t ast::Insert, queries: &Queries, workspace: &Workspace) -> Result<Self> {
        let target = Target::of_insert(insert)?;
        let table = target.table(workspace)?;
        let definition = &*table.definition;
        let tally =
            Tally::new(insert.returning.clone(), (&target, definition), &[], queries, workspace)?;
        let upsert = match OnConflict::of(insert, definition)? {
            Some(clause) => Some(Upsert::plan(clause, &target, &table, queries, workspace)?),
            None => None,
        };
        let (width, source) = match values(insert)? {
            Some((cells, width)) => (width, Source::Values(cells)),
            None => {
                let query = insert.source.clone().expect("DEFAULT VALUES has its cells");
                let plan = queries.plan(*query, workspace)?;
                (plan.schema().fields().len(), Source::Query(plan.into()))
            }
        };
        let places = inserted_columns(insert, definition, width)?;
        Ok(Self { table, places, source, upsert, tally })
    }

    pub async fn run(
        self,
        queries: &Queries<'_>,
        workspace: &mut Workspace<'_>,
    ) -> Result<Outcome> {
        let Self { table, places, source, upsert, tally } = self;
        let mut sink = Sink::new(&table, workspace, queries.context.now, upsert, tally)?;
        match source {
            Source::Query(plan) => _ = sink.take_all(&places, &plan).await?,
            Source::Values(cells) => {
                let given = cells.iter().flatten().copied().collect();
                let mut given = queries.evaluate(given, sink.write.workspace).await?.into_iter();
                for cells in cells.chunks(MAX_BATCH_ROWS * places.len()) {
                    let values: Vec<Option<Value>> =
                        cells.iter().map(|cell| cell.and_then(|_| given.next())).collect();
                    let rows = sink.write.admit_values(&places, values.into_iter())?;
                    sink.take(rows).await?;
                }
            }
        }
        sink.finish()
    }
}

/// Inserts the rows of a plan, whose columns go to `places`, as INSERT would, but that a column
/// that is GENERATED ALWAYS keeps its values and no trigger runs. Returns their number.
pub(crate) async fn insert_plan(
    table: &Relation,
    places: &[usize],
    plan: &LogicalPlan,
    workspace: &mut Workspace<'_>,
    context: Context<'_>,
) -> Result<u64> {
    let mut sink = Sink::new(table, workspace, context.now, None, Tally::default())?;
    sink.write.only_copy();
    let count = sink.take_all(places, plan).await?;
    sink.write.finish().map(|()| count)
}

/// Where an INSERT's rows go.
struct Sink<'w, 'a> {
    write: Write<'w, 'a>,
    upsert: Option<Upsert>,
    tally: Tally,
}

impl<'w, 'a> Sink<'w, 'a> {
    fn new(
        table: &'w Relation,
        workspace: &'w mut Workspace<'a>,
        now: i64,
        upsert: Option<Upsert>,
        tally: Tally,
    ) -> Result<Self> {
        let mut write = Write::new(table, workspace, now)?;
        write.skips_invalid = upsert.as_ref().is_some_and(Upsert::skips_invalid);
        Ok(Self { write, upsert, tally })
    }

    /// Writes the rows of a plan, and returns how many it gave.
    async fn take_all(&mut self, places: &[usize], plan: &LogicalPlan) -> Result<u64> {
        let (mut rows, mut count) = (Query::new(plan, self.write.workspace).await?.rows()?, 0);
        while let Some(batch) = rows.try_next().await? {
            let mut given = vec![None; self.write.table.definition.columns.len()];
            places
                .iter()
                .zip(batch.columns())
                .for_each(|(&at, array)| given[at] = Some(array.clone()));
            let admitted = self.write.admit_arrays(given, batch.len())?;
            self.take(admitted).await?;
            count += batch.len() as u64;
        }
        Ok(count)
    }

    async fn take(&mut self, admitted: Batch) -> Result<()> {
        let Self { write, upsert, tally } = self;
        for rows in admitted.bounded() {
            match upsert {
                Some(upsert) => upsert.write(rows, write, tally).await?,
                None => {
                    write.insert(rows.clone())?;
                    tally.add(rows, write.workspace).await?;
                }
            }
        }
        Ok(())
    }

    fn finish(self) -> Result<Outcome> {
        self.write.finish()?;
        self.tally.outcome()
    }
}
