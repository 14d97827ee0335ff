//! The input of an operator whose expressions may fail.
//!
//! To tell when the error of a row is final, the operator needs the row's bounded columns. So it
//! gets those too, also where the plan has dropped them on the way:
//!
//! ```text
//! SELECT 6 / clicks FROM per_minute    reads clicks, window_start, window_end
//! ```

use std::borrow::Cow;
use std::sync::Arc;

use arrow::datatypes::{Field, Schema};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{
    Expr, ExprSchemable, Filter, LogicalPlan, LogicalPlanBuilder, Projection, SubqueryAlias, Union,
};
use freshet_sql::{can_fail, scanned_relation};
use freshet_storage::{RelationId, Result};

use super::{all, columns, with_referenced};
use crate::append_only::is_append_only;
use crate::time::{Finality, Horizon};

pub(super) struct Fallible<'a> {
    /// The input, which may have gained columns after its own.
    pub plan: Cow<'a, LogicalPlan>,
    /// The places of the columns that the operator takes, rising.
    pub held: Vec<usize>,
    pub finality: Option<Finality>,
}

impl<'a> Fallible<'a> {
    /// For an operator that evaluates `exprs`, and passes on the `wanted` columns of `input`.
    pub fn new(input: &'a LogicalPlan, wanted: &[usize], exprs: &[Expr]) -> Result<Self> {
        let (mut plan, mut wanted) = (Cow::Borrowed(input), wanted.to_vec());
        if is_append_only(input) {
            let held = with_referenced(input.schema(), &wanted, exprs)?;
            return Ok(Self { plan, held, finality: Finality::at_once(scanned(input)) });
        }
        if exprs.iter().any(|expr| can_fail(expr).unwrap_or(true))
            && let Some(timed) = with_times(input)
        {
            wanted.extend(bounded(&timed));
            plan = Cow::Owned(timed);
        }
        let held = with_referenced(plan.schema(), &wanted, exprs)?;
        let horizons = columns(plan.schema(), &held).into_iter().map(|it| Horizon::of(&plan, &it));
        Ok(Self { finality: Finality::by(horizons), plan, held })
    }
}

fn scanned(plan: &LogicalPlan) -> Vec<RelationId> {
    let mut relations = Vec::new();
    _ = plan.apply(|node| {
        if let LogicalPlan::TableScan(scan) = node {
            relations.extend(scanned_relation(scan).map(|relation| relation.id));
        }
        Ok(TreeNodeRecursion::Continue)
    });
    relations
}

/// The places of a plan's bounded columns.
fn bounded(plan: &LogicalPlan) -> Vec<usize> {
    let columns = columns(plan.schema(), &all(plan.schema())).into_iter().enumerate();
    columns.filter_map(|(place, column)| Horizon::of(plan, &column).and(Some(place))).collect()
}

/// The same rows with a bounded column, which follows the plan's own if none of those is one.
fn with_times(plan: &LogicalPlan) -> Option<LogicalPlan> {
    if !bounded(plan).is_empty() {
        return Some(plan.clone());
    }
    let timed = match plan {
        LogicalPlan::TableScan(scan) => {
            let own = scan.projection.as_ref()?;
            let others = (0..scan.source.schema().fields().len()).filter(|it| !own.contains(it));
            let (name, places) = (scan.table_name.clone(), own.iter().copied().chain(others));
            let scan = LogicalPlanBuilder::scan(name, scan.source.clone(), Some(places.collect()));
            scan.and_then(LogicalPlanBuilder::build).ok()?
        }
        LogicalPlan::Projection(projection) => {
            let input = with_times(&projection.input)?;
            beside(&projection.expr, &projection.schema, &bounded(&input), input)?
        }
        LogicalPlan::Filter(filter) if !filter.predicate.is_volatile() => {
            let input = with_times(&filter.input)?.into();
            LogicalPlan::Filter(Filter::try_new(filter.predicate.clone(), input).ok()?)
        }
        LogicalPlan::SubqueryAlias(alias) => {
            let input = with_times(&alias.input)?.into();
            LogicalPlan::SubqueryAlias(SubqueryAlias::try_new(input, alias.alias.clone()).ok()?)
        }
        LogicalPlan::Union(union) => {
            let branch = |rows: &Arc<LogicalPlan>| {
                let (own, input) = (columns(rows.schema(), &all(rows.schema())), with_times(rows)?);
                beside(&own, &union.schema, &bounded(&input)[..1], input).map(Arc::new)
            };
            let inputs = union.inputs.iter().map(branch).collect::<Option<Vec<_>>>()?;
            let schema = inputs.first()?.schema().clone();
            inputs.iter().all(|input| *input.schema() == schema).then_some(())?;
            LogicalPlan::Union(Union { inputs, schema })
        }
        _ => return None,
    };
    (!bounded(&timed).is_empty()).then_some(timed)
}

/// The projection of `input` to `exprs`, whose columns are those of `schema`, and then to `times`.
fn beside(
    exprs: &[Expr],
    schema: &DFSchema,
    times: &[usize],
    input: LogicalPlan,
) -> Option<LogicalPlan> {
    let times = columns(input.schema(), times);
    // No name in a query has a suffix that begins with 0.
    let field = |(number, time): (usize, &Expr)| {
        Some(Field::new(format!("time\u{0}0{number}"), time.get_type(input.schema()).ok()?, true))
    };
    let fields = times.iter().enumerate().map(field).collect::<Option<Vec<_>>>()?;
    let schema = schema.join(&DFSchema::try_from(Schema::new(fields)).ok()?).ok()?;
    let exprs = [exprs, &times].concat();
    let projection = Projection::try_new_with_schema(exprs, input.into(), schema.into());
    projection.ok().map(LogicalPlan::Projection)
}
