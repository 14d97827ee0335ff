//! The last steps of a query: its columns, DISTINCT, ORDER BY and LIMIT.

use arrow::datatypes::DataType;
use datafusion::common::{Column, Result};
use datafusion::functions_window::rank::rank_udwf;
use datafusion::logical_expr::expr::Sort;
use datafusion::logical_expr::{self as logical, Expr, LogicalPlan, cast, lit};
use datafusion::sql::sqlparser::ast::{self, LimitClause, OrderByKind, OrderBySort};
use hashbrown::HashSet;

use super::Translator;
use super::scope::{Clause, Named, Rows, Scope};
use crate::plan::build::{self, exprs, refuse};
use crate::plan::limit::{before_end, within_limit};
use crate::plan::operands::quoted;
use crate::text::ident;

/// A write's query has the columns of a table twice, and more.
const MAX_COLUMNS: usize = 6400;

/// What follows the body of a query.
#[derive(Default)]
pub(super) struct Tail {
    pub order: Vec<ast::OrderByExpr>,
    pub bounds: Bounds,
}

#[derive(Default)]
pub(super) struct Bounds {
    skip: Option<ast::Expr>,
    fetch: Option<ast::Expr>,
    with_ties: bool,
}

impl Tail {
    pub fn take(query: &mut ast::Query) -> Result<Self> {
        let order = match query.order_by.take() {
            None => Vec::new(),
            Some(ast::OrderBy { kind: OrderByKind::Expressions(keys), interpolate: None }) => keys,
            Some(other) => refuse!(Unsupported, "{other} is not supported"),
        };
        let (skip, mut fetch) = match query.limit_clause.take() {
            None => (None, None),
            Some(LimitClause::LimitOffset { limit, offset, limit_by }) if limit_by.is_empty() => {
                (offset.map(|offset| offset.value), limit)
            }
            Some(other) => refuse!(Unsupported, "{} is not supported", other.to_string().trim()),
        };
        let mut with_ties = false;
        if let Some(first) = query.fetch.take() {
            if first.percent || fetch.is_some() || (first.with_ties && order.is_empty()) {
                refuse!(
                    Syntax,
                    "FETCH takes a number of rows, in place of LIMIT. WITH TIES needs ORDER BY"
                );
            }
            let one = || ast::Expr::value(ast::Value::Number("1".into(), false));
            (fetch, with_ties) = (Some(first.quantity.unwrap_or_else(one)), first.with_ties);
        }
        Ok(Self { order, bounds: Bounds { skip, fetch, with_ties } })
    }

    pub fn is_bounded(&self) -> bool {
        self.bounds.skip.is_some() || self.bounds.fetch.is_some()
    }
}

#[derive(Default)]
pub(super) struct Output {
    /// The result's columns, and then what only ORDER BY or DISTINCT ON needs.
    pub values: Vec<Expr>,
    names: Vec<String>,
    order: Vec<Key>,
    /// The places of the values in which rows must differ.
    distinct: Option<Vec<usize>>,
}

struct Key {
    place: usize,
    ascending: bool,
    nulls_first: bool,
}

impl Output {
    pub fn show(&mut self, name: String, value: Expr) -> Result<()> {
        if self.names.len() == MAX_COLUMNS {
            refuse!(Limit, "the result is past the limit of {MAX_COLUMNS} columns");
        }
        self.names.push(name);
        self.values.push(value);
        Ok(())
    }

    /// The result column that a key names, by its name or by its number.
    pub fn find(&self, key: &ast::Expr, clause: &str) -> Result<Option<usize>> {
        match key {
            ast::Expr::Identifier(name) => {
                let name = ident(name);
                let mut places = (0..self.names.len()).filter(|&place| self.names[place] == name);
                let Some(first) = places.next() else { return Ok(None) };
                if places.any(|other| self.values[other] != self.values[first]) {
                    refuse!(
                        AmbiguousColumn,
                        "{clause} \"{name}\" is ambiguous. Give the column's number"
                    );
                }
                Ok(Some(first))
            }
            ast::Expr::Value(ast::ValueWithSpan {
                value: ast::Value::Number(digits, _), ..
            }) => match digits.parse::<usize>() {
                Ok(number) if (1..=self.names.len()).contains(&number) => Ok(Some(number - 1)),
                _ => {
                    refuse!(InvalidColumnReference, "{clause} {digits} is no column of the result")
                }
            },
            _ => Ok(None),
        }
    }

    pub fn make_distinct(&mut self) -> Result<()> {
        if self.values.len() > self.names.len() {
            refuse!(
                InvalidColumnReference,
                "with DISTINCT, what is in ORDER BY must be in the select list"
            );
        }
        self.distinct = Some((0..self.values.len()).collect());
        Ok(())
    }
}

impl Translator<'_> {
    fn place_of(&mut self, output: &mut Output, key: ast::Expr, clause: &str) -> Result<usize> {
        if let Some(place) = output.find(&key, clause)? {
            return Ok(place);
        }
        let value = self.expr(key)?;
        Ok(output.values.iter().position(|known| *known == value).unwrap_or_else(|| {
            output.values.push(value);
            output.values.len() - 1
        }))
    }

    pub(super) fn order(&mut self, output: &mut Output, keys: Vec<ast::OrderByExpr>) -> Result<()> {
        for key in keys {
            if key.with_fill.is_some() || matches!(key.options.sort, Some(OrderBySort::Using(_))) {
                refuse!(Unsupported, "ORDER BY {key} is not supported");
            }
            let ascending = key.options.sort != Some(OrderBySort::Desc);
            let nulls_first = key.options.nulls_first.unwrap_or(!ascending);
            let place = self.place_of(output, key.expr, "ORDER BY")?;
            if !output.order.iter().any(|earlier| earlier.place == place) {
                output.order.push(Key { place, ascending, nulls_first });
            }
        }
        Ok(())
    }

    pub(super) fn distinct_on(&mut self, output: &mut Output, keys: Vec<ast::Expr>) -> Result<()> {
        let places = keys.into_iter().map(|key| self.place_of(output, key, "DISTINCT ON"));
        let mut places = places.collect::<Result<Vec<_>>>()?;
        places.sort_unstable();
        places.dedup();
        if output.order.iter().take(places.len()).any(|key| !places.contains(&key.place)) {
            refuse!(InvalidColumnReference, "ORDER BY must begin with what is in DISTINCT ON");
        }
        output.distinct = Some(places);
        Ok(())
    }

    /// Orders and bounds a result, whose columns alone can be named.
    pub(super) fn follow(&mut self, rows: Rows, tail: Tail) -> Result<Rows> {
        if tail.order.is_empty() && !tail.is_bounded() {
            return Ok(rows);
        }
        let mut output = Output::default();
        rows.columns
            .iter()
            .try_for_each(|column| output.show(column.name.clone(), column.expr()))?;
        let ((), level) = self.in_level(Clause::OfRows("this ORDER BY"), |this| {
            this.level().scopes.push(Scope::new(rows.columns, None, None)?);
            this.order(&mut output, tail.order)
        })?;
        let plan = level.subqueries.attach(rows.plan, &mut output.values)?;
        self.finish(plan, output, tail.bounds)
    }

    pub(super) fn finish(
        &mut self,
        input: LogicalPlan,
        output: Output,
        bounds: Bounds,
    ) -> Result<Rows> {
        let Output { values, names, order, distinct } = output;
        let literals: Vec<_> =
            values.iter().map(|v| matches!(v, Expr::Literal(..)).then(|| v.clone())).collect();
        let mut taken = HashSet::new();
        let define = |(place, value): (usize, Expr)| match value.try_as_col().cloned() {
            Some(column) if taken.insert(column.clone()) => (value, column),
            _ => self.names.define(value, names.get(place).map_or("key", String::as_str)),
        };
        let (values, mut columns): (_, Vec<Column>) =
            values.into_iter().enumerate().map(define).unzip();
        let mut plan = build::project(input, values)?;
        let sort = |key: &Key| {
            Sort::new(columns[key.place].clone().into(), key.ascending, key.nulls_first)
        };
        let order: Vec<_> = order.iter().map(sort).collect();
        if let Some(places) = distinct {
            plan = if places.len() == columns.len() {
                build::distinct(plan)?
            } else {
                let keys = places.iter().map(|&place| columns[place].clone().into()).collect();
                let (numbered, place) = build::number(plan, keys, order.clone(), self.names)?;
                build::filter(numbered, vec![Expr::Column(place).eq(lit(1u64))])?
            };
        }
        plan = self.bound(plan, order, bounds)?;
        columns.truncate(names.len());
        if plan.schema().fields().len() > columns.len() {
            plan = build::project(plan, exprs(&columns))?;
        }
        let named = |((name, column), literal): ((&String, Column), Option<Expr>)| {
            Ok(Named { literal, ..Named::of(&plan, name, column)? })
        };
        let columns = names.iter().zip(columns).zip(literals).map(named).collect::<Result<_>>()?;
        Ok(Rows { plan, columns })
    }

    fn bound(
        &mut self,
        mut plan: LogicalPlan,
        order: Vec<Sort>,
        bounds: Bounds,
    ) -> Result<LogicalPlan> {
        let sorted = |input: LogicalPlan| match order.is_empty() {
            true => input,
            false => LogicalPlan::Sort(logical::Sort {
                expr: order.clone(),
                input: input.into(),
                fetch: None,
            }),
        };
        let ((skip, mut fetch), level) = self.in_level(Clause::OfRows("LIMIT"), |this| {
            let skip = bounds.skip.map(|tree| this.count(tree)).transpose()?;
            Ok((skip, bounds.fetch.map(|tree| this.count(tree)).transpose()?))
        })?;
        let varies = |count: &Expr| count.any_column_refs() || count.contains_outer();
        if !skip.iter().chain(&fetch).any(varies) {
            if let Some(fetch) = fetch.take_if(|_| bounds.with_ties) {
                let (ranked, rank) =
                    build::rank_by(rank_udwf(), plan, Vec::new(), order.clone(), self.names)?;
                plan = build::filter(ranked, vec![before_end(&rank, skip.as_ref(), &fetch)])?;
            }
            if skip.is_none() && fetch.is_none() {
                return Ok(sorted(plan));
            }
            let (skip, fetch, input) =
                (skip.map(Box::new), fetch.map(Box::new), sorted(plan).into());
            return Ok(LogicalPlan::Limit(logical::Limit { skip, fetch, input }));
        }
        let place;
        (plan, place) = build::number(plan, Vec::new(), order.clone(), self.names)?;
        let mut rank = place.clone();
        if bounds.with_ties {
            (plan, rank) =
                build::rank_by(rank_udwf(), plan, Vec::new(), order.clone(), self.names)?;
        }
        let mut kept = within_limit(&place, &rank, skip.as_ref(), fetch.as_ref());
        plan = level.subqueries.attach(plan, &mut kept)?;
        Ok(sorted(build::filter(plan, kept)?))
    }

    fn count(&mut self, tree: ast::Expr) -> Result<Expr> {
        match self.typed(tree)? {
            (count, DataType::Int64) => Ok(count),
            (count, given) if given.is_numeric() || given.is_null() || quoted(&count).is_some() => {
                Ok(cast(count, DataType::Int64))
            }
            _ => refuse!(TypeMismatch, "LIMIT and OFFSET take a number"),
        }
    }
}
