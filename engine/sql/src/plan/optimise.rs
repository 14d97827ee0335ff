//! DataFusion's optimiser, less the rules that our plans have no use for, or that would make them wrong.

use std::sync::{Arc, LazyLock};

use chrono::DateTime;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{FunctionalDependencies, NullEquality, Result};
use datafusion::logical_expr::utils::{split_binary, split_binary_owned};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::{
    ApplyOrder, Optimizer, OptimizerConfig, OptimizerContext, OptimizerRule,
};

use super::build::chain;
use super::options;
use super::time::{Sessions, keep_clock_filter};

/// We unnest subqueries, order joins, group for DISTINCT and drop repeated keys ourselves, and we have
/// no nested fields. `eliminate_join` trusts the keys that DataFusion infers, which `prune_columns` cannot.
const LEFT_OUT: [&str; 10] = [
    "rewrite_set_comparison",
    "decorrelate_predicate_subquery",
    "scalar_subquery_to_join",
    "decorrelate_lateral_join",
    "eliminate_cross_join",
    "replace_distinct_aggregate",
    "eliminate_duplicated_expr",
    "extract_leaf_expressions",
    "push_down_leaf_projections",
    "eliminate_join",
];

/// A run of AND or OR that is no longer than this may be nested in any way.
const SHORT_RUN: usize = 32;

type Rule = Arc<dyn OptimizerRule + Send + Sync>;
type Rewrite = fn(LogicalPlan, &Rule, &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>>;

/// Optimises a plan that is to run at the time `now`, in microseconds, or else at any time.
pub(super) fn plan(plan: LogicalPlan, now: Option<i64>) -> Result<LogicalPlan> {
    static OPTIMISER: LazyLock<Optimizer> = LazyLock::new(|| {
        let mut optimiser = Optimizer::new();
        optimiser.rules.retain(|rule| !LEFT_OUT.contains(&rule.name()));
        for rule in &mut optimiser.rules {
            let rewrite: Rewrite = match rule.name() {
                "extract_equijoin_predicate" => find_keys,
                "optimize_projections" => prune_columns,
                "push_down_filter" => |plan, rule, config| {
                    let kept = keep_clock_filter(&plan)?;
                    kept.map_or_else(|| rule.rewrite(plan, config), Ok)
                },
                "single_distinct_aggregation_to_group_by" => group_distinct,
                _ => continue,
            };
            *rule = Arc::new(Mended { rule: rule.clone(), rewrite });
        }
        let pushes = optimiser.rules.iter().position(|rule| rule.name() == "push_down_filter");
        optimiser.rules.insert(pushes.map_or(0, |place| place + 1), Arc::new(Balance));
        optimiser
    });
    let config = OptimizerContext::new_with_config_options(options().clone());
    let config = match now.and_then(DateTime::from_timestamp_micros) {
        Some(now) => config.with_query_execution_start_time(now),
        None => config.without_query_execution_start_time(),
    };
    OPTIMISER.optimize(plan, &config, |_, _| ())
}

/// One of DataFusion's rules, applied by a function of ours.
#[derive(Debug)]
struct Mended {
    rule: Rule,
    rewrite: Rewrite,
}

impl OptimizerRule for Mended {
    fn name(&self) -> &str {
        self.rule.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.rule.apply_order()
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        (self.rewrite)(plan, &self.rule, config)
    }
}

/// The rule would add `a = b` to keys whose NULLs match, and so have it match NULLs.
fn find_keys(
    plan: LogicalPlan,
    rule: &Rule,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    match &plan {
        LogicalPlan::Join(join) if join.null_equality == NullEquality::NullEqualsNothing => {
            rule.rewrite(plan, config)
        }
        _ => Ok(Transformed::no(plan)),
    }
}

/// The rule makes a GROUP BY, which can spill, of `count(DISTINCT x)`. It overlooks a call with a name.
fn group_distinct(
    plan: LogicalPlan,
    rule: &Rule,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Aggregate(named) = &plan else { return Ok(Transformed::no(plan)) };
    // A flow keeps a GROUP BY of whole sessions cheaply, and no finer one.
    if named.input.exists(|node| {
        Ok(matches!(node, LogicalPlan::Window(window) if Sessions::of(window).is_some()))
    })? {
        return Ok(Transformed::no(plan));
    }
    let mut bare = named.clone();
    bare.aggr_expr = bare.aggr_expr.into_iter().map(Expr::unalias).collect();
    let grouped = rule.rewrite(LogicalPlan::Aggregate(bare), config)?;
    Ok(if grouped.transformed { grouped } else { Transformed::no(plan) })
}

/// The rule drops keys of a GROUP BY that other keys decide. But DataFusion takes the key of one table
/// to decide all the groups of a join, so what it believes of an inner aggregate is taken away first.
fn prune_columns(
    plan: LogicalPlan,
    rule: &Rule,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    let has_keys = |node: &LogicalPlan, least: usize| matches!(node, LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.len() >= least);
    let is_at_risk = |node: &LogicalPlan| {
        Ok(has_keys(node, 2) && node.inputs()[0].exists(|inner| Ok(has_keys(inner, 1)))?)
    };
    if !plan.exists(is_at_risk)? {
        return rule.rewrite(plan, config);
    }
    let doubted = plan.transform_up(|node| {
        let mut node = node.recompute_schema()?;
        if let LogicalPlan::Aggregate(aggregate) = &mut node {
            let schema = (*aggregate.schema).clone();
            aggregate.schema =
                schema.with_functional_dependencies(FunctionalDependencies::empty())?.into();
        }
        Ok(Transformed::yes(node))
    })?;
    rule.rewrite(doubted.data, config)
}

/// Moving a condition leaves its terms nested as deep as they are many, and each pass over such a
/// tree takes quadratic time.
#[derive(Debug)]
struct Balance;

impl OptimizerRule for Balance {
    fn name(&self) -> &str {
        "balance_conditions"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        match plan {
            LogicalPlan::Filter(_) | LogicalPlan::Join(_) => plan.map_expressions(balance),
            _ => Ok(Transformed::no(plan)),
        }
    }
}

fn balance(condition: Expr) -> Result<Transformed<Expr>> {
    let operator = match &condition {
        Expr::BinaryExpr(binary) if binary.op.is_logic_operator() => binary.op,
        _ => return Ok(Transformed::no(condition)),
    };
    if split_binary(&condition, operator).len() <= SHORT_RUN {
        return condition.map_children(balance);
    }
    let terms =
        split_binary_owned(condition, operator).into_iter().map(|term| Ok(balance(term)?.data));
    Ok(Transformed::yes(chain(terms.collect::<Result<_>>()?, operator).expect("it has terms")))
}
