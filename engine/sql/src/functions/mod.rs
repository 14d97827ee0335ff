//! The functions that SQL can call: DataFusion's, and ours where those would wrap, round in
//! another way, or depend on the order of rows.

mod aggregate;
mod arithmetic;
mod by_value;
mod convert;
mod exact;
mod extreme;
mod fold;
mod maths;
mod operands;
mod totals;

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use datafusion::execution::SessionStateDefaults;
use datafusion::logical_expr::planner::ExprPlanner;
use datafusion::logical_expr::registry::{FunctionRegistry, MemoryFunctionRegistry};
use datafusion::logical_expr::{AggregateUDF, ScalarUDF, WindowUDF};

pub(crate) use self::aggregate::float_extreme;
pub(crate) use self::arithmetic::Arithmetic;
pub(crate) use self::by_value::Function;
pub(crate) use self::convert::convert;
pub(crate) use self::extreme::extreme_by_key;
use self::fold::Sum;
pub use self::fold::{Bits, Fold, WithFold, with_fold};
pub(crate) use self::maths::checked_maths;
pub(crate) use self::operands::{scale, widest_decimal};
use crate::plan::Typing;
pub use crate::plan::is_group_key;

pub(crate) struct Functions {
    pub scalar: BTreeMap<String, Arc<ScalarUDF>>,
    pub aggregate: BTreeMap<String, Arc<AggregateUDF>>,
    pub window: BTreeMap<String, Arc<WindowUDF>>,
    pub planners: Vec<Arc<dyn ExprPlanner>>,
    /// What DISTINCT ON is rewritten to.
    pub for_optimiser: MemoryFunctionRegistry,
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

/// DataFusion's scalar functions that mean what PostgreSQL's of the same name do. Others, such as
/// `to_char`, share only the name, and would give another answer in silence.
const SCALAR_FUNCTIONS: &str = "coalesce nullif greatest least \
    abs ceil floor round trunc gcd lcm pi random \
    character_length octet_length lower upper btrim ltrim rtrim lpad rpad left right substr strpos \
    replace reverse repeat translate split_part starts_with overlay concat concat_ws ascii chr \
    regexp_like regexp_replace now current_date date_trunc date_bin date_part make_date";

/// More of those, which compute in FLOAT whatever numbers they are given.
pub(crate) const FLOAT_FUNCTIONS: &str = "sqrt cbrt exp ln log log10 power degrees radians \
    sin cos tan asin acos atan atan2 sinh cosh tanh";

pub(crate) static FUNCTIONS: LazyLock<Functions> = LazyLock::new(|| {
    let mut scalar = SessionStateDefaults::default_scalar_functions();
    let names = || SCALAR_FUNCTIONS.split(' ').chain(FLOAT_FUNCTIONS.split(' '));
    scalar.retain(|function| names().any(|name| name == function.name()));
    scalar.extend(by_value::spatial());
    let aggregate = by_name!(
        SessionStateDefaults::default_aggregate_functions().into_iter().chain(aggregate::sums())
    );
    let mut for_optimiser = MemoryFunctionRegistry::new();
    for_optimiser
        .register_udaf(aggregate["first_value"].clone())
        .expect("a registry in memory takes any function");
    let mut planners = SessionStateDefaults::default_expr_planners();
    planners.insert(0, Arc::new(Typing));
    let window = by_name!(SessionStateDefaults::default_window_functions());
    Functions { scalar: by_name!(scalar), aggregate, window, planners, for_optimiser }
});
