//! Time in plans: windows, filters on `now()`, and what a flow needs to know of them.

mod clock;
mod grid;
mod session;
mod steps;

use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, Filter, LogicalPlan, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, Volatility,
};
use freshet_storage::data::SqlType;

pub(crate) use self::clock::follows_clock;
pub use self::clock::{ClockTest, clock_tests, is_clock, reads_clock};
pub(super) use self::clock::{check_clock, keep_clock_filter, lift_clock_filters};
pub use self::grid::lists_windows;
pub(super) use self::grid::{Grid, shifted};
pub use self::session::{Edge, Sessions};
pub(super) use self::session::{is_session_function, sessions};
pub use self::steps::time_steps;
use super::build::refuse;

/// A call that only a flow can answer. It is volatile, so that the optimiser leaves it alone.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Marker {
    name: &'static str,
    result: SqlType,
    signature: Signature,
}

impl Marker {
    const CLOCK: &str = "clock";
    const CLOSED: &str = "window_is_closed";

    fn call(name: &'static str, result: SqlType) -> Expr {
        let signature = Signature::nullary(Volatility::Volatile);
        ScalarUDF::from(Self { name, result, signature }).call(Vec::new())
    }

    fn is_called(name: &str, expr: &Expr) -> bool {
        matches!(expr, Expr::ScalarFunction(call)
            if call.func.inner().downcast_ref().is_some_and(|ours: &Self| ours.name == name))
    }
}

impl ScalarUDFImpl for Marker {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.result.arrow_type())
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        refuse!(Internal, "{}() has a value only in a flow", self.name)
    }
}

/// A view's plan. With EMIT ON WINDOW CLOSE, a filter on top keeps the rows that are final.
pub(crate) fn emitting(plan: LogicalPlan, on_close: bool) -> LogicalPlan {
    if !on_close {
        return plan;
    }
    let filter = Filter::try_new(Marker::call(Marker::CLOSED, SqlType::Boolean), plan.into());
    LogicalPlan::Filter(filter.expect("the condition is a BOOLEAN"))
}

/// Whether a condition stands for EMIT ON WINDOW CLOSE.
pub fn waits_for_close(condition: &Expr) -> bool {
    Marker::is_called(Marker::CLOSED, condition)
}
