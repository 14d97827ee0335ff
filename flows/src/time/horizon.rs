//! How far the watermarks bound a column of a plan.

use datafusion::logical_expr::{Expr, LogicalPlan};
use freshet_sql::scanned_relation;
use freshet_storage::RelationId;

use super::Time;

/// A bound on one expression of a plan's rows, as a function of the watermarks.
#[derive(Clone)]
pub(crate) struct Horizon(RelationId);

impl Horizon {
    /// The bound on `expr` in the rows of `plan`, if there is one.
    pub fn of(plan: &LogicalPlan, expr: &Expr) -> Option<Self> {
        let LogicalPlan::TableScan(scan) = plan else { return None };
        let stream = scanned_relation(scan)?;
        let place = stream.place_of(stream.stream.as_ref()?.event_time.as_ref()?.column)?;
        (expr.try_as_col()?.name() == stream.columns[place].name()).then_some(Self(stream.id))
    }

    /// After this step, no row enters or leaves whose value is below this.
    pub fn at(&self, time: &Time) -> Option<i64> {
        time.watermark(self.0)
    }
}
