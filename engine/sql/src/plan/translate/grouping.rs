//! GROUP BY, and the rule that what comes after it uses only its keys and aggregates.

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::{Expr, GroupingSet, LogicalPlan};
use datafusion::sql::sqlparser::ast;

use super::Translator;
use super::output::Output;
use super::scope::{Level, Range, only};
use super::select::named;
use crate::plan::build::{self, count_rows, refuse, shown_name};
use crate::plan::subquery::correlation;
use crate::text::ident;

const MAX_SETS: usize = 4096;

/// The keys of each grouping set. A plain GROUP BY has one set.
type Sets = Vec<Vec<Expr>>;

fn check_count(sets: usize) -> Result<()> {
    if sets > MAX_SETS {
        refuse!(Limit, "GROUP BY is past the limit of {MAX_SETS} grouping sets");
    }
    Ok(())
}

impl Translator<'_> {
    pub(super) fn grouping_sets(
        &mut self,
        items: Vec<ast::Expr>,
        output: &Output,
    ) -> Result<Option<Sets>> {
        let mut sets = (!items.is_empty()).then(|| vec![Vec::new()]);
        for item in items {
            let (own, so_far) = (self.sets_of(item, output)?, sets.unwrap_or_default());
            check_count(own.len() * so_far.len())?;
            let product = so_far.iter().flat_map(|a| own.iter().map(move |b| [&a[..], b].concat()));
            sets = Some(product.collect());
        }
        Ok(sets)
    }

    fn sets_of(&mut self, item: ast::Expr, output: &Output) -> Result<Sets> {
        let mut lists = |lists: Vec<Vec<ast::Expr>>| -> Result<Sets> {
            let mut keys =
                |list: Vec<_>| list.into_iter().map(|key| self.key(key, output)).collect();
            lists.into_iter().map(&mut keys).collect()
        };
        match item {
            ast::Expr::GroupingSets(sets) => lists(sets),
            ast::Expr::Rollup(parts) => {
                check_count(parts.len() + 1)?;
                let parts = lists(parts)?;
                Ok((0..=parts.len()).rev().map(|count| parts[..count].concat()).collect())
            }
            ast::Expr::Cube(parts) => {
                check_count(1 << parts.len().min(16))?;
                let parts = lists(parts)?;
                let subset = |chosen: usize| {
                    let places = (0..parts.len()).filter(|place| chosen >> place & 1 == 1);
                    places.flat_map(|place| parts[place].clone()).collect()
                };
                Ok((0..1 << parts.len()).rev().map(subset).collect())
            }
            ast::Expr::Tuple(keys) => lists(vec![keys]),
            key => lists(vec![vec![key]]),
        }
    }

    /// A bare name is an input column if there is one, and otherwise a result column.
    fn key(&mut self, key: ast::Expr, output: &Output) -> Result<Expr> {
        let is_input = match &key {
            ast::Expr::Identifier(name) => only(self.level().columns(), &ident(name))?.is_some(),
            _ => false,
        };
        let Some(place) = (if is_input { None } else { output.find(&key, "GROUP BY")? }) else {
            return self.expr(key);
        };
        let (value, level) = (&output.values[place], self.level());
        let (used, calls) =
            (value.column_refs(), [&level.aggregates, &level.windows, &level.lists]);
        if calls.into_iter().flatten().any(|(_, column)| used.contains(column)) {
            refuse!(
                Grouping,
                "GROUP BY cannot hold an aggregate, a window function or a function that gives rows"
            );
        }
        Ok(value.clone())
    }
}

/// Rewrites expressions over the input as expressions over the groups.
struct Regrouping<'l> {
    input: &'l DFSchema,
    keys: Vec<(Expr, Column)>,
    ranges: Vec<&'l Range>,
    is_one_set: bool,
    /// The columns that are not keys, but have one value in a group as their table's key is one.
    implied: Vec<Column>,
}

impl Regrouping<'_> {
    fn rewrite(&mut self, expr: &mut Expr) -> Result<()> {
        let rewritten = std::mem::take(expr).transform_down(|expr| {
            // A constant is the same in every group, and some functions need it as it is written.
            let is_kept = self.is_one_set && matches!(expr, Expr::Literal(..));
            if let Some((_, column)) = self.keys.iter().find(|(key, _)| !is_kept && *key == expr) {
                return Ok(Transformed::new(column.clone().into(), true, TreeNodeRecursion::Jump));
            } else if let Expr::Column(column) = &expr {
                self.require(column)?;
            }
            Ok(Transformed::no(expr))
        });
        *expr = rewritten?.data;
        Ok(())
    }

    fn require(&mut self, column: &Column) -> Result<()> {
        let is_key = |column: &Column| self.keys.iter().any(|(_, key)| key == column);
        if !self.input.has_column(column) || is_key(column) || self.implied.contains(column) {
            return Ok(());
        }
        let has = |range: &&&Range| range.columns.iter().any(|named| named.column == *column);
        let key = self.ranges.iter().find(has).and_then(|range| range.key.as_ref());
        if !self.is_one_set || !key.is_some_and(|key| key.iter().all(is_key)) {
            let name = shown_name(&column.name);
            refuse!(Grouping, "column \"{name}\" must be in GROUP BY, or inside an aggregate");
        }
        self.implied.push(column.clone());
        Ok(())
    }
}

impl Level<'_> {
    /// Groups the rows. What is computed afterwards, which includes `later`, is made to use the groups.
    pub fn group(
        &mut self,
        input: LogicalPlan,
        sets: Sets,
        later: Vec<&mut Expr>,
    ) -> Result<LogicalPlan> {
        let (names, schema) = (self.subqueries.names, input.schema().clone());
        let mut keys: Vec<(Expr, Column)> = Vec::new();
        let mut column_of = |key: Expr| {
            let known = keys.iter().find(|(known, _)| *known == key).map(|(_, column)| column);
            known.cloned().unwrap_or_else(|| {
                let own = key.try_as_col().filter(|column| schema.has_column(column)).cloned();
                keys.push((key, own.unwrap_or_else(|| names.fresh("key"))));
                keys[keys.len() - 1].1.clone()
            })
        };
        let sets: Vec<Vec<_>> =
            sets.into_iter().map(|set| set.into_iter().map(&mut column_of).collect()).collect();
        let mut calls = std::mem::take(&mut self.aggregates);
        calls.iter_mut().try_for_each(|(call, _)| name_keys(call, &keys))?;
        let (mut values, mut calls) = (keys.clone(), named(calls));
        let before = values.iter_mut().map(|(value, _)| value).chain(&mut calls);
        let mut plan = self.subqueries.attach(input, before)?;

        let ranges = self.scopes.iter().flat_map(|scope| &scope.ranges).collect();
        let is_one_set = sets.len() == 1;
        let mut regrouping =
            Regrouping { input: &schema, keys, ranges, is_one_set, implied: Vec::new() };
        let own = self.windows.iter_mut().chain(&mut self.lists).map(|(call, _)| call);
        let mut used = Vec::new();
        for expr in later.into_iter().chain(own) {
            regrouping.rewrite(expr)?;
            used.extend(expr.column_refs().into_iter().cloned());
        }
        while let Some(column) = used.pop() {
            let Some(subquery) = self.subqueries.pending.get_mut(&column) else { continue };
            regrouping.rewrite(&mut subquery.value)?;
            correlation(&subquery.plan, &schema)?.iter().try_for_each(|c| regrouping.require(c))?;
            used.extend(subquery.value.column_refs().into_iter().cloned());
        }

        let (plain, computed): (Vec<_>, Vec<_>) =
            values.iter().cloned().partition(|(value, column)| value.try_as_col() == Some(column));
        if calls.is_empty() && values.is_empty() {
            calls.push(names.define(count_rows(), "count").0);
        }
        let has_grouping =
            calls.iter().any(|call| call.exists(|e| Ok(is_grouping(e))).unwrap_or(false));
        let mut groups: Vec<_> = plain.into_iter().map(|(value, _)| value).collect();
        if is_one_set && !has_grouping {
            groups = values
                .into_iter()
                .map(|(value, column)| match value.try_as_col() == Some(&column) {
                    true => value,
                    false => value.alias(column.name),
                })
                .collect();
        } else {
            groups.extend(computed.iter().map(|(_, column)| Expr::Column(column.clone())));
            plan = build::extend(plan, named(computed))?;
        }
        regrouping.implied.sort();
        groups.extend(build::exprs(&regrouping.implied));
        if !is_one_set {
            let set = |mut set: Vec<Column>| {
                set.sort();
                set.dedup();
                build::exprs(&set)
            };
            groups = vec![Expr::GroupingSet(GroupingSet::GroupingSets(
                sets.into_iter().map(set).collect(),
            ))];
        }
        build::group(plan, groups, calls)
    }
}

fn is_grouping(call: &Expr) -> bool {
    matches!(call, Expr::AggregateFunction(call) if call.func.name() == "grouping")
}

/// Has `grouping(a + 1)` name the key's column.
fn name_keys(call: &mut Expr, keys: &[(Expr, Column)]) -> Result<()> {
    if is_grouping(call)
        && let Expr::AggregateFunction(call) = call
    {
        for argument in &mut call.params.args {
            let Some((_, column)) = keys.iter().find(|(key, _)| key == argument) else {
                refuse!(Grouping, "grouping() takes expressions that are in GROUP BY");
            };
            *argument = column.clone().into();
        }
    }
    Ok(())
}
