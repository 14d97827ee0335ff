//! Chooses the joins that compute each subquery for the rows of the query around it.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, NullEquality, Result, ScalarValue};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::first_last::first_value_udaf;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Case, Expr, ExprSchemable, Join, JoinConstraint, JoinType, LogicalPlan,
    LogicalPlanBuilder, Operator, lit, when,
};

use super::domain::{Domain, or_empty};
use super::outer::{correlation, lift, lower, outer_columns, refers_to};
use super::peel::Peeled;
use super::single::single;
use super::thin::{distinct_values, sides, thin_out};
use super::{Kind, Subqueries, Subquery};
use crate::plan::build::{self, chain, count_rows, same, substitute};
use crate::plan::guard::can_fail;

pub(super) struct Attaching<'a> {
    subqueries: &'a Subqueries<'a>,
    /// The outer rows, with what has been joined to them so far.
    pub plan: LogicalPlan,
    /// The same before any join. Domains come from here, so that none holds a copy of another.
    base: LogicalPlan,
    /// What holds for every row that reaches the part of the expression at hand.
    guards: Vec<Expr>,
}

impl<'a> Attaching<'a> {
    pub fn new(subqueries: &'a Subqueries<'a>, plan: LogicalPlan) -> Self {
        Self { subqueries, base: plan.clone(), plan, guards: Vec::new() }
    }

    /// An expression without its subqueries. In a `condition`, NULL counts as false.
    pub fn resolve(&mut self, expr: Expr, condition: bool) -> Result<Expr> {
        let guards = self.guards.len();
        let resolved = match expr {
            Expr::Column(column) if let Some(subquery) = self.subqueries.pending.get(&column) => {
                let value = self.resolve(subquery.value.clone(), false)?;
                match subquery.kind {
                    Kind::Scalar => self.scalar(&subquery.plan, value)?,
                    Kind::Any if condition => self.exists(&subquery.plan, value)?,
                    Kind::Any => self.any(&subquery.plan, value)?,
                }
            }
            _ if !self.subqueries.are_in(&expr) => expr,
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if op.is_logic_operator() => {
                let undecided =
                    if op == Operator::And { Expr::is_not_false } else { Expr::is_not_true };
                let guard = undecided((*left).clone());
                let left = self.resolve(*left, condition)?.into();
                self.guard(guard);
                Expr::BinaryExpr(BinaryExpr::new(left, op, self.resolve(*right, condition)?.into()))
            }
            Expr::Case(case) => self.case(case)?,
            _ => expr.map_children(|child| self.resolve(child, false).map(Transformed::yes))?.data,
        };
        self.guards.truncate(guards);
        Ok(resolved)
    }

    fn guard(&mut self, holds: Expr) {
        if holds.column_refs().iter().all(|column| self.base.schema().has_column(column)) {
            self.guards.push(holds);
        }
    }

    fn case(&mut self, case: Case) -> Result<Expr> {
        let mut arms = Vec::new();
        for (test, result) in case.when_then_expr {
            let taken = match &case.expr {
                Some(operand) => (**operand).clone().eq((*test).clone()),
                None => (*test).clone(),
            };
            let (test, guards) = (self.resolve(*test, case.expr.is_none())?, self.guards.len());
            self.guard(taken.clone());
            arms.push((test.into(), self.resolve(*result, false)?.into()));
            self.guards.truncate(guards);
            self.guard(taken.is_not_true());
        }
        let otherwise =
            case.else_expr.map(|e| self.resolve(*e, false).map(Box::new)).transpose()?;
        let guards = std::mem::take(&mut self.guards);
        let operand = case.expr.map(|e| self.resolve(*e, false).map(Box::new)).transpose()?;
        self.guards = guards;
        Ok(Expr::Case(Case::new(operand, arms, otherwise)))
    }

    fn join(&mut self, kind: JoinType, right: LogicalPlan, conditions: Vec<Expr>) -> Result<()> {
        self.plan = build::join(std::mem::take(&mut self.plan), kind, right, conditions)?;
        Ok(())
    }

    fn domain(&self, plan: &LogicalPlan) -> Result<Domain<'a>> {
        let columns = correlation(plan, self.plan.schema())?;
        let suffices = columns.iter().all(|column| self.base.schema().has_column(column));
        let rows = if suffices { &self.base } else { &self.plan };
        let rows = build::filter(rows.clone(), self.guards.clone())?;
        Domain::new(&rows, columns, self.subqueries.names)
    }

    /// Keeps the rows that meet a condition, if a semi join or an anti join can.
    pub fn restrict(&mut self, mut condition: &Expr) -> Result<bool> {
        let mut negated = false;
        while let Expr::Not(inner) = condition {
            (condition, negated) = (inner, !negated);
        }
        let pending = condition.try_as_col().and_then(|column| self.subqueries.pending.get(column));
        let Some(Subquery { plan, value, kind: Kind::Any }) = pending else { return Ok(false) };
        let (mut test, outer) = (self.resolve(value.clone(), false)?, self.plan.schema().clone());
        if negated && test != lit(true) {
            match sides(&test, plan.schema()) {
                Some(sides) => return self.not_in(plan, sides),
                None => test = test.is_not_false(),
            }
        }
        let peeled = Peeled::new(plan, vec![test.clone()])?.apart_from(&outer)?;
        let (mut rows, mut conditions) = match peeled {
            Some(Peeled { rest, conditions, values }) => {
                let lifted = conditions.into_iter().chain(values).map(|term| lift(term, &outer));
                (rest, lifted.collect::<Result<Vec<_>>>()?)
            }
            None => {
                let domain = self.domain(plan)?;
                let (rows, keys) = domain.apply(plan)?;
                (rows, [same(&domain.columns, &keys), vec![test]].concat())
            }
        };
        conditions.retain(|condition| *condition != lit(true));
        if conditions.is_empty() {
            rows = first_rows(rows, 1)?;
        } else {
            (rows, conditions) = thin_out(rows, conditions, &outer, self.subqueries.names)?;
        }
        self.join(if negated { JoinType::LeftAnti } else { JoinType::LeftSemi }, rows, conditions)?;
        Ok(true)
    }

    /// Keeps the rows where `tested NOT IN (SELECT given ...)`, if that is not correlated.
    fn not_in(&mut self, plan: &LogicalPlan, (tested, given): (&Expr, &Expr)) -> Result<bool> {
        if !outer_columns(plan)?.is_empty()
            || tested.contains_outer()
            || !tested.any_column_refs()
            || tested.get_type(self.plan.schema())? != given.get_type(plan.schema())?
        {
            return Ok(false);
        }
        let (pair, names) = (vec![(tested, given)], self.subqueries.names);
        let (rows, on) = distinct_values(plan.clone(), pair, self.plan.schema(), names)?;
        self.plan = LogicalPlan::Join(Join::try_new(
            std::mem::take(&mut self.plan).into(),
            rows.into(),
            on,
            None,
            JoinType::LeftAnti,
            JoinConstraint::On,
            NullEquality::NullEqualsNothing,
            true,
        )?);
        Ok(true)
    }

    fn scalar(&mut self, plan: &LogicalPlan, value: Expr) -> Result<Expr> {
        let outer = self.plan.schema().clone();
        let value = lower(value, &outer)?;
        let Peeled { rest, conditions, mut values } = Peeled::new(plan, vec![value.clone()])?;
        let (calls, columns, input) = match &rest {
            LogicalPlan::Aggregate(total) if total.group_expr.is_empty() => {
                (total.aggr_expr.clone(), total.schema.columns(), (*total.input).clone())
            }
            _ if build::is_one_row(&rest) => (Vec::new(), Vec::new(), rest.clone()),
            _ => {
                let calls = vec![count_rows(), first_value_udaf().call(vec![value])];
                let mut found = self.aggregate(first_rows(plan.clone(), 2)?, calls)?;
                return Ok(single(found.remove(0), found.remove(0)));
            }
        };
        let totals = if calls.is_empty() { Vec::new() } else { self.aggregate(input, calls)? };
        let value = match chain(conditions, Operator::And) {
            Some(condition) => when(condition, values.remove(0)).end()?,
            None => values.remove(0),
        };
        lift(substitute(value, &columns.into_iter().zip(totals).collect())?, &outer)
    }

    /// Whether `test` is true for some row of `plan`.
    fn exists(&mut self, plan: &LogicalPlan, test: Expr) -> Result<Expr> {
        let mut tests = split_conjunction_owned(lower(test, self.plan.schema())?);
        tests.retain(|test| *test != lit(true));
        let matches = first_rows(build::filter(plan.clone(), tests)?, 1)?;
        let [found] = self.facts(matches, [count_rows()], |[rows]| [some(rows)])?;
        Ok(found)
    }

    /// [`Self::exists`], but NULL if the test is true for no row and NULL for some.
    fn any(&mut self, plan: &LogicalPlan, test: Expr) -> Result<Expr> {
        let count = |value: Expr| count_udaf().call(vec![value]);
        let (found, unknown) = match sides(&test, plan.schema()) {
            _ if test == lit(true) => return self.exists(plan, test),
            // Counting NULLs apart leaves a test that a hash join can make.
            Some((tested, given)) => {
                let (rows, calls) =
                    (self.subqueries.names.copy(plan)?, [count_rows(), count(given.clone())]);
                let [gives_any, gives_null] =
                    self.facts(rows, calls, |[rows, known]| [some(rows.clone()), rows.gt(known)])?;
                let unknown = gives_null.or(gives_any.and(tested.clone().is_null()));
                (self.exists(plan, test)?, unknown)
            }
            None => {
                let (test, name) =
                    self.subqueries.names.define(lower(test, self.plan.schema())?, "test");
                let (tests, test) = (build::project(plan.clone(), vec![test])?, Expr::Column(name));
                let passed = when(test.clone(), lit(true)).end()?;
                let calls = [count(passed), count_rows(), count(test)];
                self.facts(tests, calls, |[passed, rows, known]| [some(passed), rows.gt(known)])?
                    .into()
            }
        };
        when(found, lit(true)).when(unknown, lit(ScalarValue::Boolean(None))).otherwise(lit(false))
    }

    /// The values of some aggregates over all that `input` gives for an outer row.
    fn aggregate(&mut self, input: LogicalPlan, calls: Vec<Expr>) -> Result<Vec<Expr>> {
        let name = |call: Expr| self.subqueries.names.define(call.unalias(), "subquery");
        let (calls, columns): (Vec<_>, Vec<Column>) = calls.into_iter().map(name).unzip();
        let (kind, groups, conditions) = self.groups(input, calls.clone())?;
        self.join(kind, groups, conditions)?;
        let value = |(call, column)| match kind {
            JoinType::Inner => Ok(Expr::Column(column)),
            _ => or_empty(call, column, self.plan.schema()),
        };
        calls.iter().zip(columns).map(value).collect()
    }

    /// Conditions on some counts of what `input` gives for an outer row, all false if it gives
    /// nothing. They are tested before the join, so in a view a count can change and meet no row.
    fn facts<const COUNTS: usize, const FACTS: usize>(
        &mut self,
        input: LogicalPlan,
        counts: [Expr; COUNTS],
        tests: impl FnOnce([Expr; COUNTS]) -> [Expr; FACTS],
    ) -> Result<[Expr; FACTS]> {
        let counts = counts.map(|call| self.subqueries.names.define(call, "count"));
        let (kind, groups, conditions) =
            self.groups(input, counts.iter().map(|(call, _)| call.clone()).collect())?;
        let facts = tests(counts.map(|(_, column)| column.into()))
            .map(|test| self.subqueries.names.define(test, "subquery"));
        let groups = build::extend(groups, facts.iter().map(|(test, _)| test.clone()).collect())?;
        self.join(kind, groups, conditions)?;
        Ok(facts.map(|(_, column)| Expr::from(column).is_true()))
    }

    /// An aggregate's rows for all outer rows, with the kind and the conditions of their join.
    fn groups(
        &self,
        input: LogicalPlan,
        calls: Vec<Expr>,
    ) -> Result<(JoinType, LogicalPlan, Vec<Expr>)> {
        let total = Aggregate::try_new(input.into(), Vec::new(), calls)?;
        let whole = LogicalPlan::Aggregate(total.clone());
        if correlation(&whole, self.plan.schema())?.is_empty() {
            return Ok((JoinType::Inner, whole, Vec::new()));
        } else if let Some((groups, conditions)) = self.by_own_keys(&total)? {
            return Ok((JoinType::Left, groups, conditions));
        }
        let domain = self.domain(&whole)?;
        let (groups, keys) = domain.group(&total)?;
        Ok((JoinType::Left, groups, same(&domain.columns, &keys)))
    }

    /// If an aggregate is correlated only by `inner = outer`, its groups by `inner`, and how they
    /// join. That computes groups which no outer row asks for, so their arguments must not fail.
    fn by_own_keys(&self, total: &Aggregate) -> Result<Option<(LogicalPlan, Vec<Expr>)>> {
        let outer = self.plan.schema();
        let peeled = Peeled::new(&total.input, total.aggr_expr.clone())?.apart_from(outer)?;
        let Some(Peeled { rest, conditions, values }) = peeled else { return Ok(None) };
        for call in &values {
            if refers_to(call, outer) || can_fail(call)? {
                return Ok(None);
            }
        }
        let (mut keys, mut matches) = (Vec::new(), Vec::new());
        for condition in &conditions {
            let Some((tested, given)) = sides(condition, rest.schema()) else { return Ok(None) };
            // A key that is converted after grouping could match twice.
            let types = (tested.get_type(outer)?, given.get_type(rest.schema())?);
            if types.0 != types.1 && types != (DataType::Int64, DataType::Float64) {
                return Ok(None);
            }
            let (key, column) = self.subqueries.names.define(given.clone(), "key");
            keys.push(key);
            matches.push(lift(tested.clone(), outer)?.eq(column.into()));
        }
        Ok(Some((build::group(rest, keys, values)?, matches)))
    }
}

fn some(count: Expr) -> Expr {
    count.gt(lit(0i64))
}

/// Stops a plan that runs once, when it has given all the rows that are of interest.
fn first_rows(plan: LogicalPlan, count: usize) -> Result<LogicalPlan> {
    if outer_columns(&plan)?.is_empty() {
        LogicalPlanBuilder::from(plan).limit(0, Some(count))?.build()
    } else {
        Ok(plan)
    }
}
