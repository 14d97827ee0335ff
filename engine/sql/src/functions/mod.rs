//! The functions that SQL can call: DataFusion's, and ours where those would wrap, round in
//! another way, or depend on the order of rows.

mod aggregate;
mod arithmetic;
mod convert;
mod exact;
mod fold;

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use datafusion::execution::SessionStateDefaults;
use datafusion::logical_expr::planner::ExprPlanner;
use datafusion::logical_expr::{AggregateUDF, ScalarUDF, WindowUDF};

pub(crate) use self::aggregate::float_extreme;
pub(crate) use self::arithmetic::Arithmetic;
pub(crate) use self::convert::convert;
pub use self::exact::FloatSum;
pub use self::fold::{Fold, IntegerSum, Mean, Sum};

pub(crate) struct Functions {
    pub scalar: BTreeMap<String, Arc<ScalarUDF>>,
    pub aggregate: BTreeMap<String, Arc<AggregateUDF>>,
    pub window: BTreeMap<String, Arc<WindowUDF>>,
    pub planners: Vec<Arc<dyn ExprPlanner>>,
}

/// Each function under its name and its aliases. A later one replaces an earlier.
macro_rules! by_name {
    ($functions:expr) => {{
        let mut named = BTreeMap::new();
        for function in $functions {
            let names = function.aliases().iter().cloned().chain([function.name().to_owned()]);
            named.extend(names.map(|name| (name, Arc::clone(&function))));
        }
        named
    }};
}

pub(crate) static FUNCTIONS: LazyLock<Functions> = LazyLock::new(|| Functions {
    scalar: by_name!(SessionStateDefaults::default_scalar_functions()),
    aggregate: by_name!(
        SessionStateDefaults::default_aggregate_functions().into_iter().chain(aggregate::sums())
    ),
    window: by_name!(SessionStateDefaults::default_window_functions()),
    planners: SessionStateDefaults::default_expr_planners(),
});
