//! The functions that SQL can call.
//!
//! The scalar ones are entries of the tables in `library`. A call is matched with an entry while
//! the plan is built, so queries, views, checks and defaults all run the same body. The aggregates
//! are DataFusion's, and ours where those would wrap, round in another way, or depend on the order
//! of rows.

mod aggregate;
mod arithmetic;
mod builtin;
mod by_value;
mod convert;
mod evaluate;
mod exact;
mod extreme;
mod fold;
mod joined;
mod library;
mod moments;
mod operands;
mod resolve;
mod sliding;
mod statistics;
mod totals;

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use datafusion::execution::SessionStateDefaults;
use datafusion::functions::core::{coalesce, greatest, least, nullif};
use datafusion::logical_expr::planner::ExprPlanner;
use datafusion::logical_expr::{AggregateUDF, ScalarUDF, WindowUDF};

pub(crate) use self::aggregate::{float_extreme, pack, unpack};
pub(crate) use self::arithmetic::Arithmetic;
pub(crate) use self::by_value::Function;
pub use self::by_value::is_added_call;
pub(crate) use self::convert::convert;
pub(crate) use self::extreme::extreme_by_key;
use self::fold::Sum;
pub use self::fold::{Bits, Fold, WithFold, with_fold};
pub(crate) use self::library::truncation;
pub(crate) use self::library::{Collation, GATHERED_ARRAY, GATHERED_OBJECT, ROUND_SECONDS};
pub use self::moments::{Moments, Statistic};
pub(crate) use self::operands::{scale, widest_decimal};
pub(crate) use self::resolve::convert_arguments;
pub use self::sliding::ignores_order;
pub(crate) use self::sliding::recomputing;
use crate::plan::Typing;
pub use crate::plan::is_group_key;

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

pub(crate) static FUNCTIONS: LazyLock<Functions> = LazyLock::new(|| {
    let named = resolve::FORMS.iter().map(|(name, forms)| Arc::new(forms[0].unresolved(name)));
    let scalar = named.chain([coalesce(), nullif(), greatest(), least()]);
    let ours =
        aggregate::sums().into_iter().chain(statistics::functions()).chain([joined::string_agg()]);
    let aggregate =
        by_name!(SessionStateDefaults::default_aggregate_functions().into_iter().chain(ours));
    let mut planners = SessionStateDefaults::default_expr_planners();
    planners.insert(0, Arc::new(resolve::Resolver));
    planners.insert(1, Arc::new(Typing));
    let window = by_name!(SessionStateDefaults::default_window_functions());
    Functions { scalar: by_name!(scalar), aggregate, window, planners }
});
