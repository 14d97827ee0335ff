//! Runs a correlated plan for all outer rows at once (Neumann and Kemper, "Unnesting Arbitrary
//! Queries", 2015).
//!
//! The domain is the distinct values of the outer columns that the plan uses. It is joined in where
//! the plan first needs them, and each step above keeps the domain's rows apart:
//!
//! ```text
//! GROUP BY g         GROUP BY g, keys
//! count(*)           domain LEFT JOIN (count(*) GROUP BY keys), with 0 for no match
//! ORDER BY o LIMIT n row_number() OVER (PARTITION BY keys ORDER BY o) <= n
//! ```

use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::expr::Sort;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    self as logical, Aggregate, Expr, ExprSchemable, Join, JoinType, LogicalPlan, Unnest, lit, when,
};

use super::outer::{outer_columns, redirect};
use crate::plan::build::{self, Names, all_columns, exprs, refuse, same};
use crate::plan::limit::within_limit;

/// A plan, and its columns that say which row of the domain each of its rows is for.
type Keyed = (LogicalPlan, Vec<Column>);

pub(super) struct Domain<'a> {
    names: &'a Names,
    source: LogicalPlan,
    pub columns: Vec<Column>,
}

impl<'a> Domain<'a> {
    /// The values of some `columns` of `outer`.
    pub fn new(outer: &LogicalPlan, columns: Vec<Column>, names: &'a Names) -> Result<Self> {
        let source = widen(outer, columns.clone())?;
        if build::is_volatile(&source)? {
            refuse!(
                Unsupported,
                "this subquery cannot refer to a value that depends on a function such as random(). Store the value in a table first"
            );
        }
        Ok(Self { names, source, columns })
    }

    fn rows(&self) -> Result<Keyed> {
        let key = |column: &Column| self.names.define(column.clone().into(), &column.name);
        let (keys, columns) = self.columns.iter().map(key).unzip();
        Ok((build::group(self.names.copy(&self.source)?, keys, Vec::new())?, columns))
    }

    fn is_used_by(&self, plan: &LogicalPlan) -> Result<bool> {
        Ok(outer_columns(plan)?.iter().any(|column| self.columns.contains(column)))
    }

    fn bind<'e>(
        &self,
        given: impl IntoIterator<Item = &'e Expr>,
        keys: &[Column],
    ) -> Result<Vec<Expr>> {
        let key =
            |outer: &Column| Some(keys[self.columns.iter().position(|c| c == outer)?].clone());
        given.into_iter().map(|expr| redirect(expr.clone(), key)).collect()
    }

    /// The rows of `plan` for each row of the domain.
    pub fn apply(&self, plan: &LogicalPlan) -> Result<Keyed> {
        if !self.is_used_by(plan)? {
            let (domain, keys) = self.rows()?;
            return Ok(match build::is_one_row(plan) {
                true => (domain, keys),
                false => (build::join(domain, JoinType::Inner, plan.clone(), Vec::new())?, keys),
            });
        }
        match plan {
            LogicalPlan::Filter(filter) => {
                let (input, keys) = self.apply(&filter.input)?;
                Ok((build::filter(input, self.bind([&filter.predicate], &keys)?)?, keys))
            }
            LogicalPlan::Projection(projection) => {
                let (input, keys) = self.apply(&projection.input)?;
                let values = [self.bind(&projection.expr, &keys)?, exprs(&keys)].concat();
                Ok((build::project(input, values)?, keys))
            }
            LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty() => {
                self.total(aggregate)
            }
            LogicalPlan::Aggregate(aggregate) => self.group(aggregate),
            LogicalPlan::Window(window) => {
                let (input, keys) = self.apply(&window.input)?;
                let mut calls = self.bind(&window.window_expr, &keys)?;
                for call in &mut calls {
                    if let Expr::Alias(named) = call
                        && let Expr::WindowFunction(call) = &mut *named.expr
                    {
                        call.params.partition_by.extend(exprs(&keys));
                    }
                }
                Ok((build::window(input, calls)?, keys))
            }
            LogicalPlan::Sort(sort) => {
                let (input, keys) = self.apply(&sort.input)?;
                Ok((LogicalPlan::Sort(logical::Sort { input: input.into(), ..sort.clone() }), keys))
            }
            LogicalPlan::Limit(limit) => self.limit(limit),
            LogicalPlan::Join(join) => self.join(join),
            LogicalPlan::Union(union) => {
                let keys: Vec<_> = self.columns.iter().map(|c| self.names.fresh(&c.name)).collect();
                let branch = |input: &Arc<LogicalPlan>| {
                    let (rows, own) = self.apply(input)?;
                    let own = exprs(&own).into_iter().zip(&keys).map(|(a, b)| a.alias(&b.name));
                    build::project(rows, all_columns(input).into_iter().chain(own).collect())
                };
                Ok((build::union(union.inputs.iter().map(branch).collect::<Result<_>>()?)?, keys))
            }
            LogicalPlan::Unnest(unnest) => {
                let (input, keys) = self.apply(&unnest.input)?;
                let (lists, options) = (unnest.exec_columns.clone(), unnest.options.clone());
                Ok((LogicalPlan::Unnest(Unnest::try_new(input.into(), lists, options)?), keys))
            }
            LogicalPlan::RecursiveQuery(_) => refuse!(
                Unsupported,
                "WITH RECURSIVE cannot refer to a column of an outer query. Carry the column through the recursion, and join on it"
            ),
            other => refuse!(Internal, "{} refers to an outer query", other.display()),
        }
    }

    /// An aggregate's groups. A row of the domain for which its input is empty has none.
    pub fn group(&self, aggregate: &Aggregate) -> Result<Keyed> {
        if matches!(aggregate.group_expr[..], [Expr::GroupingSet(_)]) {
            refuse!(
                Unsupported,
                "GROUPING SETS, ROLLUP or CUBE in a correlated subquery is not supported"
            );
        }
        let (input, keys) = self.apply(&aggregate.input)?;
        let groups = [self.bind(&aggregate.group_expr, &keys)?, exprs(&keys)].concat();
        Ok((build::group(input, groups, self.bind(&aggregate.aggr_expr, &keys)?)?, keys))
    }

    /// An aggregate without GROUP BY, which has a row even for an empty input.
    fn total(&self, aggregate: &Aggregate) -> Result<Keyed> {
        let ((groups, group_keys), (domain, keys)) = (self.group(aggregate)?, self.rows()?);
        let joined = build::join(domain, JoinType::Left, groups, same(&keys, &group_keys))?;
        let mut values = exprs(&keys);
        for (call, column) in aggregate.aggr_expr.iter().zip(aggregate.schema.columns()) {
            let name = column.name.clone();
            values.push(or_empty(call, column, joined.schema())?.alias(name));
        }
        Ok((build::project(joined, values)?, keys))
    }

    fn limit(&self, limit: &logical::Limit) -> Result<Keyed> {
        let (input, order): (_, Vec<Sort>) = match &*limit.input {
            LogicalPlan::Sort(sort) => (&sort.input, sort.expr.clone()),
            _ => (&limit.input, Vec::new()),
        };
        let (input, keys) = self.apply(input)?;
        let (numbered, place) = build::number(input, exprs(&keys), order, self.names)?;
        let kept = within_limit(&place, &place, limit.skip.as_deref(), limit.fetch.as_deref());
        Ok((build::filter(numbered, kept)?, keys))
    }

    fn join(&self, join: &Join) -> Result<Keyed> {
        let rebuild = |left, right, keys: &[Column], more: Vec<Expr>| {
            let conditions = [self.bind(&join.filter, keys)?, more].concat();
            if join.null_aware {
                let node = LogicalPlan::Join(join.clone());
                return node.with_new_exprs(node.expressions(), vec![left, right]);
            }
            build::join(left, join.join_type, right, conditions)
        };
        if join.join_type != JoinType::Full && !self.is_used_by(&join.right)? {
            let (left, keys) = self.apply(&join.left)?;
            return Ok((rebuild(left, (*join.right).clone(), &keys, Vec::new())?, keys));
        } else if join.join_type == JoinType::Inner && !self.is_used_by(&join.left)? {
            let (right, keys) = self.apply(&join.right)?;
            return Ok((rebuild((*join.left).clone(), right, &keys, Vec::new())?, keys));
        }
        let ((left, keys), (right, other)) = (self.apply(&join.left)?, self.apply(&join.right)?);
        let joined = rebuild(left, right, &keys, same(&keys, &other))?;
        if join.join_type != JoinType::Full {
            return Ok((joined, keys));
        }
        let either = |(left, right): (Expr, Expr)| {
            Ok(self.names.define(when(left.clone().is_null(), right).otherwise(left)?, "key"))
        };
        let (values, keys) =
            exprs(&keys).into_iter().zip(exprs(&other)).map(either).collect::<Result<_>>()?;
        Ok((build::extend(joined, values)?, keys))
    }
}

/// An aggregate's `column`, or its value for no rows where an outer join has found no group.
pub(super) fn or_empty(call: &Expr, column: Column, schema: &DFSchema) -> Result<Expr> {
    let value = Expr::Column(column);
    let Expr::AggregateFunction(call) = call.clone().unalias() else { return Ok(value) };
    match call.func.default_value(&value.get_type(schema)?) {
        Ok(empty) if !empty.is_null() => when(value.clone().is_null(), lit(empty)).otherwise(value),
        _ => Ok(value),
    }
}

/// A plan that has at least the values of `needed` that `plan` has. It runs apart from `plan`, so it
/// leaves out the steps that might choose other rows when they run again, and those it can spare.
fn widen(plan: &LogicalPlan, mut needed: Vec<Column>) -> Result<LogicalPlan> {
    let columns_of = |exprs: &[Expr]| -> Vec<Column> {
        exprs.iter().flat_map(Expr::column_refs).cloned().collect()
    };
    let steady = |condition: Option<&Expr>| -> Vec<Expr> {
        let terms = condition.into_iter().flat_map(split_conjunction);
        terms.filter(|term| !term.is_volatile() && !term.contains_outer()).cloned().collect()
    };
    match plan {
        LogicalPlan::Limit(_) | LogicalPlan::Sort(_) => widen(plan.inputs()[0], needed),
        LogicalPlan::Filter(filter) => {
            let terms = steady(Some(&filter.predicate));
            needed.extend(columns_of(&terms));
            build::filter(widen(&filter.input, needed)?, terms)
        }
        LogicalPlan::Projection(projection) => {
            let all = projection.expr.iter().zip(projection.schema.columns());
            let kept: Vec<_> =
                all.filter(|(_, column)| needed.contains(column)).map(|(e, _)| e.clone()).collect();
            build::project(widen(&projection.input, columns_of(&kept))?, kept)
        }
        LogicalPlan::SubqueryAlias(_)
            if plan.exists(|n| Ok(matches!(n, LogicalPlan::Limit(_))))? =>
        {
            let input = plan.inputs()[0];
            let pairs = plan.schema().columns().into_iter().zip(all_columns(input));
            let renamed = pairs.map(|(to, from)| from.alias_qualified(to.relation, to.name));
            widen(&build::project(input.clone(), renamed.collect())?, needed)
        }
        LogicalPlan::Join(join) if join.join_type == JoinType::Inner => {
            let terms = steady(join.filter.as_ref());
            needed.extend(columns_of(&terms));
            let (left, right) = (widen(&join.left, needed.clone())?, widen(&join.right, needed)?);
            build::join(left, JoinType::Inner, right, terms)
        }
        LogicalPlan::Join(join) if join.join_type != JoinType::Full => {
            let is_spare = match join.join_type {
                JoinType::Left => !needed.iter().any(|c| join.right.schema().has_column(c)),
                _ => build::is_volatile(plan)? || !outer_columns(plan)?.is_empty(),
            };
            if is_spare {
                return widen(&join.left, needed);
            }
            needed.extend(columns_of(&plan.expressions()));
            let inputs = vec![widen(&join.left, needed)?, (*join.right).clone()];
            plan.with_new_exprs(plan.expressions(), inputs)
        }
        _ => Ok(plan.clone()),
    }
}
