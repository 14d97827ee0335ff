//! UNION, INTERSECT, EXCEPT and VALUES, whose columns take the type that holds all their parts.
//!
//! INTERSECT and EXCEPT are joins on all columns. With ALL, the copies of a row are numbered on each
//! side first, so the nth copy on the left meets the nth on the right.

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, Values};
use datafusion::sql::sqlparser::ast::{self, SetExpr, SetOperator, SetQuantifier};
use freshet_storage::data::SqlType;

use super::Translator;
use super::scope::{Clause, Named, Rows, schema_of};
use crate::plan::build::{self, all_columns, refuse, same};
use crate::plan::operands::{convert, quoted, unify};

/// Whether a quantifier keeps copies.
pub(super) fn is_all(quantifier: SetQuantifier) -> Result<bool> {
    match quantifier {
        SetQuantifier::All => Ok(true),
        SetQuantifier::Distinct | SetQuantifier::None => Ok(false),
        other => refuse!(Unsupported, "{other} is not supported"),
    }
}

/// Converts the values of one column to one type, and returns it.
fn align(form: &str, values: &mut [&mut Expr], schema: &DFSchema) -> Result<DataType> {
    let is_text = values.iter().any(|value| quoted(value).is_some());
    let Some(to) = unify(form, values, schema)?.or(is_text.then_some(SqlType::Text)) else {
        return Ok(DataType::Null);
    };
    values.iter_mut().for_each(|value| convert(value, to, schema));
    Ok(to.arrow_type())
}

fn renamed(values: Vec<Expr>, columns: &[Named]) -> Vec<Expr> {
    values.into_iter().zip(columns).map(|(value, to)| value.alias(&to.column.name)).collect()
}

impl Translator<'_> {
    pub(super) fn set_operation(
        &mut self,
        mut left: SetExpr,
        operator: SetOperator,
        all: bool,
        right: SetExpr,
    ) -> Result<Rows> {
        // A run of UNIONs is one step. Under a DISTINCT, it does not matter which kind they are.
        let mut parts = vec![right];
        loop {
            match left {
                SetExpr::SetOperation {
                    left: rest,
                    op: SetOperator::Union,
                    set_quantifier,
                    right,
                } if operator == SetOperator::Union && (is_all(set_quantifier)? || !all) => {
                    parts.push(*right);
                    left = *rest;
                }
                first => break parts.push(first),
            }
        }
        let parts = parts.into_iter().rev().map(|part| self.body(part)).collect::<Result<_>>()?;
        self.combine(parts, operator, all)
    }

    pub(super) fn combine(
        &mut self,
        parts: Vec<Rows>,
        operator: SetOperator,
        all: bool,
    ) -> Result<Rows> {
        let (form, width) = (operator.to_string(), parts[0].columns.len());
        if parts.iter().any(|part| part.columns.len() != width) {
            refuse!(Syntax, "each query of {form} must have the same number of columns");
        }
        let value = |column: &Named| column.literal.clone().unwrap_or_else(|| column.expr());
        let mut values: Vec<Vec<_>> =
            parts.iter().map(|part| part.columns.iter().map(value).collect()).collect();
        let mut columns = Vec::new();
        for (place, Named { name, .. }) in parts[0].columns.iter().enumerate() {
            let schema = schema_of(parts.iter().map(|part| &part.columns[place]))?;
            let to = align(
                &form,
                &mut Vec::from_iter(values.iter_mut().map(|v| &mut v[place])),
                &schema,
            )?;
            columns.push(Named::new(name, self.names.fresh(name), to));
        }
        let mut sides = parts.into_iter().zip(values);
        let mut next = |columns: &[Named]| {
            sides.next().map(|(part, values)| build::project(part.plan, renamed(values, columns)))
        };
        let kind = match operator {
            SetOperator::Union => {
                let plan =
                    build::union(std::iter::from_fn(|| next(&columns)).collect::<Result<_>>()?)?;
                return Ok(Rows { plan: if all { plan } else { build::distinct(plan)? }, columns });
            }
            SetOperator::Intersect => JoinType::LeftSemi,
            SetOperator::Except => JoinType::LeftAnti,
            SetOperator::Minus => refuse!(Syntax, "MINUS is written EXCEPT"),
        };
        let others: Vec<_> = columns
            .iter()
            .map(|c| Named { column: self.names.fresh(&c.name), ..c.clone() })
            .collect();
        let (Some(left), Some(right)) = (next(&columns), next(&others)) else {
            refuse!(Internal, "{form} has two sides");
        };
        let numbered = |side: LogicalPlan| {
            let keys = all_columns(&side);
            build::number(side, keys, Vec::new(), self.names).map(|(plan, _)| plan)
        };
        let (left, right) = match all {
            true => (numbered(left?)?, numbered(right?)?),
            false => (build::distinct(left?)?, right?),
        };
        let on = same(&left.schema().columns(), &right.schema().columns());
        let plan = build::join(left, kind, right, on)?;
        let plan = match all {
            true => build::project(plan, columns.iter().map(Named::expr).collect())?,
            false => plan,
        };
        Ok(Rows { plan, columns })
    }

    pub(super) fn values(&mut self, values: ast::Values) -> Result<Rows> {
        let width = values.rows.first().map_or(0, |row| row.content.len());
        if width == 0 || values.rows.iter().any(|row| row.content.len() != width) {
            refuse!(
                Syntax,
                "the rows of VALUES must all have the same number of values, at least one"
            );
        }
        let cells = values.rows.into_iter().flat_map(|row| row.content).collect();
        let ((mut cells, schema), level) =
            self.in_level(Clause::OfRows("VALUES"), |this| this.exprs(cells, &[]))?;
        let mut columns = Vec::new();
        for place in 0..width {
            let to = align(
                "VALUES",
                &mut Vec::from_iter(cells.iter_mut().skip(place).step_by(width)),
                &schema,
            )?;
            let name = format!("column{}", place + 1);
            columns.push(Named::new(&name, self.names.fresh(&name), to));
        }
        let is_constant = |cell: &Expr| !cell.any_column_refs() && !cell.contains_outer();
        let (are_constant, rows) =
            (cells.iter().all(is_constant), cells.chunks(width).map(<[_]>::to_vec));
        if are_constant && cells.len() > width {
            let values = Values { schema: schema_of(&columns)?.into(), values: rows.collect() };
            return Ok(Rows { plan: LogicalPlan::Values(values), columns });
        }
        let select = |mut row: Vec<Expr>| {
            let input = level.subqueries.attach(build::one_row(), &mut row)?;
            build::project(input, renamed(row, &columns))
        };
        let mut rows = rows.map(select).collect::<Result<Vec<_>>>()?;
        Ok(Rows {
            plan: if rows.len() == 1 { rows.remove(0) } else { build::union(rows)? },
            columns,
        })
    }
}
