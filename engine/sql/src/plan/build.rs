//! The nodes of a plan, and names for its columns.
//!
//! No two columns of a statement have the same name. So an expression means the same wherever it is
//! moved, and any two plans can be joined.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, NullEquality, Result, TableReference};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::expr::{Sort, WindowFunction};
use datafusion::logical_expr::{
    Aggregate, EmptyRelation, Expr, Filter, Join, JoinConstraint, JoinType, LogicalPlan, Operator,
    Projection, Union, Window, WindowFrame, WindowUDF, binary_expr, lit,
};
use hashbrown::{HashMap, HashSet};

/// A plan that is read twice is written out twice, so nesting could double it at each level.
const MAX_COPIED_STEPS: usize = 10_000;

/// Returns one of our errors from a function whose errors are DataFusion's.
macro_rules! refuse {
    ($($error:tt)*) => {
        return Err($crate::error::external(freshet_storage::error!($($error)*)))
    };
}
pub(super) use refuse;

/// The name that a user sees: a unique name without its suffix.
pub(super) fn shown_name(name: &str) -> &str {
    name.split('\0').next().unwrap_or(name)
}

/// What one statement has given out.
#[derive(Default)]
pub(super) struct Names {
    suffixes: Cell<usize>,
    labels: RefCell<HashSet<String>>,
    copied_steps: Cell<usize>,
}

impl Names {
    pub fn fresh(&self, name: &str) -> Column {
        self.suffixes.set(self.suffixes.get() + 1);
        Column::from_name(format!("{}\0{}", shown_name(name), self.suffixes.get()))
    }

    /// An expression under a new name, and the column that it makes.
    pub fn define(&self, expr: Expr, name: &str) -> (Expr, Column) {
        let column = self.fresh(name);
        (expr.alias(&column.name), column)
    }

    /// What qualifies the columns of one scan.
    pub fn label(&self, name: &str) -> TableReference {
        let is_free = !name.contains('\0') && self.labels.borrow_mut().insert(name.into());
        TableReference::bare(if is_free { name.into() } else { self.fresh(name).name })
    }

    /// A plan for another use. Its columns must be renamed or dropped before it meets the first.
    pub fn copy(&self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        plan.apply(|_| {
            self.copied_steps.set(self.copied_steps.get() + 1);
            if self.copied_steps.get() > MAX_COPIED_STEPS {
                refuse!(
                    Limit,
                    "with its views, WITH queries and correlated subqueries written out, the statement is past the limit of {MAX_COPIED_STEPS} steps"
                );
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(plan.clone())
    }
}

pub(super) fn exprs(columns: &[Column]) -> Vec<Expr> {
    columns.iter().cloned().map(Expr::Column).collect()
}

pub(super) fn all_columns(plan: &LogicalPlan) -> Vec<Expr> {
    exprs(&plan.schema().columns())
}

/// Terms under AND or OR, in their order, as a tree of the least depth.
pub(super) fn chain(terms: Vec<Expr>, operator: Operator) -> Option<Expr> {
    crate::text::balanced(terms, |left, right| binary_expr(left, operator, right))
}

/// Whether each pair is equal, or both NULL.
pub(super) fn same(left: &[Column], right: &[Column]) -> Vec<Expr> {
    let pairs = exprs(left).into_iter().zip(exprs(right));
    pairs.map(|(left, right)| binary_expr(left, Operator::IsNotDistinctFrom, right)).collect()
}

/// Puts expressions in the place of columns.
pub(super) fn substitute(expr: Expr, values: &HashMap<Column, Expr>) -> Result<Expr> {
    let replaced = expr.transform_up(|expr| match &expr {
        Expr::Column(column) if let Some(value) = values.get(column) => {
            Ok(Transformed::yes(value.clone()))
        }
        _ => Ok(Transformed::no(expr)),
    });
    Ok(replaced?.data)
}

/// Whether a plan calls a function such as `random()`.
pub(super) fn is_volatile(plan: &LogicalPlan) -> Result<bool> {
    plan.exists(|node| Ok(node.expressions().iter().any(Expr::is_volatile)))
}

/// Whether an expression is a column that is the key of its table, or of a GROUP BY. It only guides
/// choices between equal plans: after a join, such a column may repeat.
pub(super) fn is_key(expr: &Expr, schema: &DFSchema) -> bool {
    let column = expr.try_as_col().and_then(|column| schema.maybe_index_of_column(column));
    let mut keys = schema.functional_dependencies().iter();
    column.is_some_and(|column| keys.any(|key| key.source_indices == [column]))
}

pub(super) fn count_rows() -> Expr {
    count_udaf().call(vec![lit(1i64)])
}

pub(super) fn one_row() -> LogicalPlan {
    LogicalPlan::EmptyRelation(EmptyRelation {
        produce_one_row: true,
        schema: DFSchema::empty().into(),
    })
}

pub(super) fn is_one_row(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::EmptyRelation(empty) if empty.produce_one_row)
}

pub(super) fn project(input: LogicalPlan, exprs: Vec<Expr>) -> Result<LogicalPlan> {
    Projection::try_new(exprs, input.into()).map(LogicalPlan::Projection)
}

/// The columns of `input`, and some more.
pub(super) fn extend(input: LogicalPlan, more: Vec<Expr>) -> Result<LogicalPlan> {
    let exprs = [all_columns(&input), more].concat();
    project(input, exprs)
}

pub(super) fn filter(input: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
    match chain(conditions, Operator::And) {
        Some(condition) => Filter::try_new(condition, input.into()).map(LogicalPlan::Filter),
        None => Ok(input),
    }
}

/// The optimiser finds the keys among the conditions.
pub(super) fn join(
    left: LogicalPlan,
    kind: JoinType,
    right: LogicalPlan,
    conditions: Vec<Expr>,
) -> Result<LogicalPlan> {
    let condition = chain(conditions, Operator::And);
    let condition = condition.or_else(|| (kind != JoinType::Inner).then(|| lit(true)));
    let (on, nulls) = (JoinConstraint::On, NullEquality::NullEqualsNothing);
    Join::try_new(left.into(), right.into(), Vec::new(), condition, kind, on, nulls, false)
        .map(LogicalPlan::Join)
}

pub(super) fn group(input: LogicalPlan, keys: Vec<Expr>, calls: Vec<Expr>) -> Result<LogicalPlan> {
    Aggregate::try_new(input.into(), keys, calls).map(LogicalPlan::Aggregate)
}

pub(super) fn distinct(input: LogicalPlan) -> Result<LogicalPlan> {
    let keys = all_columns(&input);
    group(input, keys, Vec::new())
}

/// The inputs have the same names and types.
pub(super) fn union(inputs: Vec<LogicalPlan>) -> Result<LogicalPlan> {
    Union::try_new_with_loose_types(inputs.into_iter().map(Arc::new).collect())
        .map(LogicalPlan::Union)
}

pub(super) fn window(input: LogicalPlan, calls: Vec<Expr>) -> Result<LogicalPlan> {
    Window::try_new(calls, input.into()).map(LogicalPlan::Window)
}

/// Adds each row's place in its partition, from 1.
pub(super) fn number(
    input: LogicalPlan,
    partition: Vec<Expr>,
    order: Vec<Sort>,
    names: &Names,
) -> Result<(LogicalPlan, Column)> {
    rank_by(row_number_udwf(), input, partition, order, names)
}

pub(super) fn rank_by(
    function: Arc<WindowUDF>,
    input: LogicalPlan,
    partition: Vec<Expr>,
    order: Vec<Sort>,
    names: &Names,
) -> Result<(LogicalPlan, Column)> {
    let mut call = WindowFunction::new(function, Vec::new());
    call.params.window_frame = WindowFrame::new(Some(true));
    (call.params.partition_by, call.params.order_by) = (partition, order);
    let (call, place) = names.define(call.into(), "place");
    Ok((window(input, vec![call])?, place))
}
