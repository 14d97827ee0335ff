//! One SELECT. All its expressions are read first, and then its steps are built in SQL's order.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::sqlparser::ast::{
    self, Distinct, GroupByExpr, NamedWindowExpr, SelectItem, SelectItemQualifiedWildcardKind,
    WindowType,
};
use hashbrown::HashMap;

use super::Translator;
use super::output::{Output, Tail};
use super::scope::{Clause, Level, Named, Rows, find_range, schema_of};
use crate::error::{external, refuse_any};
use crate::plan::build::{self, refuse};
use crate::plan::series;
use crate::plan::subquery::lower;
use crate::text::{ident, output_name};

impl Translator<'_> {
    pub(super) fn select(&mut self, select: ast::Select, tail: Tail) -> Result<Rows> {
        check_clauses(&select).map_err(external)?;
        let GroupByExpr::Expressions(group_by, _) = select.group_by else {
            refuse!(Unsupported, "GROUP BY ALL is not supported");
        };
        let ((input, mut output, sets, mut having), mut level) =
            self.in_level(Clause::OfRows("FROM"), |this| {
                let mut joins = this.from(select.from)?;
                this.level().clause = Clause::OfRows("WHERE");
                joins.restrict(select.selection.map(|tree| this.condition(tree)).transpose()?);
                let input = joins.finish(&this.level().subqueries)?;

                this.name_windows(select.named_window)?;
                let level = this.level();
                level.written = (!group_by.is_empty() || select.distinct.is_some()).then(Vec::new);
                level.clause = Clause::Output;
                let mut output = Output::default();
                select
                    .projection
                    .into_iter()
                    .try_for_each(|item| this.item_of(item, &mut output))?;
                this.order(&mut output, tail.order)?;
                match select.distinct {
                    Some(Distinct::On(keys)) => this.distinct_on(&mut output, keys)?,
                    Some(Distinct::Distinct) => output.make_distinct()?,
                    Some(Distinct::All) | None => {}
                }
                this.level().clause = Clause::Having;
                let having = select.having.map(|tree| this.condition(tree)).transpose()?;
                this.level().clause = Clause::OfRows("GROUP BY");
                let sets = this.grouping_sets(group_by, &output)?;
                Ok((input, output, sets, having))
            })?;

        let mut plan = input;
        if sets.is_some() || having.is_some() || !level.aggregates.is_empty() {
            let later = output.values.iter_mut().chain(&mut having).collect();
            plan = level.group(plan, sets.unwrap_or_else(|| vec![Vec::new()]), later)?;
        }
        plan = level.subqueries.filter(plan, having.map_or(Vec::new(), split_conjunction_owned))?;
        plan = level.add_windows(plan, &output.values)?;
        if !level.lists.is_empty() {
            let mut lists = named(std::mem::take(&mut level.lists));
            plan = series::spread(level.subqueries.attach(plan, &mut lists)?, lists, self.names)?;
        }
        plan = level.subqueries.attach(plan, &mut output.values)?;
        self.finish(plan, output, tail.bounds)
    }

    fn name_windows(&mut self, definitions: Vec<ast::NamedWindowDefinition>) -> Result<()> {
        for ast::NamedWindowDefinition(name, window) in definitions {
            let window = self.window(match window {
                NamedWindowExpr::NamedWindow(other) => WindowType::NamedWindow(other),
                NamedWindowExpr::WindowSpec(own) => WindowType::WindowSpec(own),
            })?;
            let (name, known) = (ident(&name), &mut self.level().named_windows);
            if known.iter().any(|(other, _)| *other == name) {
                refuse!(InvalidWindow, "window \"{name}\" is defined twice");
            }
            known.push((name, window));
        }
        Ok(())
    }

    fn item_of(&mut self, item: SelectItem, output: &mut Output) -> Result<()> {
        let is_plain = |options: &ast::WildcardAdditionalOptions| options.to_string().is_empty();
        let (columns, is_outer): (Vec<Named>, _) = match item {
            SelectItem::UnnamedExpr(tree) => {
                return output.show(output_name(&tree), self.expr(tree)?);
            }
            SelectItem::ExprWithAlias { expr, alias } => {
                return output.show(ident(&alias), self.expr(expr)?);
            }
            SelectItem::Wildcard(_) if self.level().scopes.is_empty() => {
                refuse!(Syntax, "SELECT * needs a FROM")
            }
            SelectItem::Wildcard(options) if is_plain(&options) => {
                (self.level().columns().cloned().collect(), false)
            }
            SelectItem::QualifiedWildcard(
                SelectItemQualifiedWildcardKind::ObjectName(name),
                options,
            ) if is_plain(&options) => {
                let path: Vec<_> =
                    name.0.iter().filter_map(|part| part.as_ident()).map(ident).collect();
                let (range, depth) = find_range(&self.levels, &path)?;
                (range.columns.clone(), depth + 1 < self.levels.len())
            }
            other => refuse!(Unsupported, "{other} is not supported"),
        };
        for column in columns {
            let value = match is_outer {
                true => lower(column.expr(), &schema_of([&column])?)?,
                false => column.expr(),
            };
            output.show(column.name, value)?;
        }
        Ok(())
    }
}

pub(super) fn named(calls: Vec<(Expr, Column)>) -> Vec<Expr> {
    calls.into_iter().map(|(call, column)| call.alias(column.name)).collect()
}

impl Level<'_> {
    /// Calls that need the rows in the same order share a step.
    fn add_windows(&mut self, input: LogicalPlan, values: &[Expr]) -> Result<LogicalPlan> {
        let mut calls = std::mem::take(&mut self.windows);
        if calls.is_empty() {
            return Ok(input);
        }
        let plan = self.subqueries.attach(input, calls.iter_mut().map(|(call, _)| call))?;
        let written = values.iter().chain(calls.iter().chain(&self.lists).map(|(call, _)| call));
        let mut plan = in_written_order(plan, written)?;
        let order = |call: &Expr| match call {
            Expr::WindowFunction(call) => {
                Some((call.params.partition_by.clone(), call.params.order_by.clone()))
            }
            _ => None,
        };
        while let Some(first) = calls.first().map(|(call, _)| order(call)) {
            let alike = calls.extract_if(.., |(call, _)| order(call) == first).collect();
            plan = build::window(plan, named(alike))?;
        }
        Ok(plan)
    }
}

/// A plan's columns in the order in which `written` names them, and then the others. That is the
/// order in which they break ties, whichever way its tables were joined.
fn in_written_order<'a>(
    plan: LogicalPlan,
    written: impl Iterator<Item = &'a Expr>,
) -> Result<LogicalPlan> {
    let (mut ranks, mut columns) = (HashMap::new(), plan.schema().columns());
    for expr in written {
        expr.apply(|part| {
            let next = ranks.len();
            part.try_as_col().map(|column| ranks.entry(column).or_insert(next));
            Ok(TreeNodeRecursion::Continue)
        })?;
    }
    columns.sort_by_key(|column| ranks.get(column).copied().unwrap_or(usize::MAX));
    build::project(plan, build::exprs(&columns))
}

/// The parser knows these from other dialects.
fn check_clauses(select: &ast::Select) -> freshet_storage::Result<()> {
    let has_modifiers =
        matches!(&select.group_by, GroupByExpr::Expressions(_, all) if !all.is_empty());
    let is_distributed = !(select.cluster_by.is_empty()
        && select.distribute_by.is_empty()
        && select.sort_by.is_empty());
    refuse_any(&[
        (select.into.is_some(), "SELECT INTO"),
        (select.projection.is_empty(), "SELECT with no column"),
        (select.top.is_some(), "TOP"),
        (select.exclude.is_some(), "EXCLUDE"),
        (!select.lateral_views.is_empty(), "LATERAL VIEW"),
        (select.prewhere.is_some(), "PREWHERE"),
        (!select.connect_by.is_empty(), "CONNECT BY"),
        (has_modifiers, "GROUP BY ... WITH"),
        (is_distributed, "CLUSTER BY, DISTRIBUTE BY or SORT BY"),
        (select.qualify.is_some(), "QUALIFY"),
        (select.value_table_mode.is_some(), "SELECT AS"),
    ])
}
