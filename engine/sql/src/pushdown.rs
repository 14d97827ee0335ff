//! The terms of a WHERE that a scan can test by itself, with exactly the same meaning.
//!
//! None of them can fail on a row. So taking one ahead of the rest can spare an error, as in
//! `a / b > 1 AND b <> 0`, and can never bring one about.

use datafusion::logical_expr::expr::InList;
use datafusion::logical_expr::utils::split_binary;
use datafusion::logical_expr::{BinaryExpr, Expr, Like, Operator};
use freshet_storage::Definition;
use freshet_storage::data::{BoundingBox, Cells, MICROS_PER_DAY, SqlType, Value};
use freshet_storage::store::{Comparison, Condition, Test};

use crate::written::literal;

const COMPARISONS: [(Operator, Comparison); 6] = [
    (Operator::Eq, Comparison::Eq),
    (Operator::NotEq, Comparison::Ne),
    (Operator::Lt, Comparison::Lt),
    (Operator::LtEq, Comparison::Le),
    (Operator::Gt, Comparison::Gt),
    (Operator::GtEq, Comparison::Ge),
];

/// A longer list is cut short in EXPLAIN.
const SHOWN_VALUES: usize = 8;

/// The condition that is true of the same rows as `term`, if there is one.
pub(crate) fn condition(term: &Expr, relation: &Definition) -> Option<Condition> {
    let operand = |expr: &Expr| Operand::of(expr, relation);
    let truth = |truth: bool| Test::Compare(Comparison::Eq, truth.into());
    let (operand, test) = match term {
        Expr::IsNull(expr) => (operand(expr)?, Test::IsNull),
        Expr::IsNotNull(expr) => (operand(expr)?, Test::IsNotNull),
        Expr::Column(_) => (operand(term)?, truth(true)),
        Expr::IsTrue(expr) => (operand(expr)?, truth(true)),
        Expr::Not(expr) | Expr::IsFalse(expr) => (operand(expr)?, truth(false)),
        Expr::BinaryExpr(BinaryExpr { op: Operator::Or, .. }) => return any_equal(term, relation),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            let (operand, op, other) = match operand(left) {
                Some(operand) => (operand, *op, right),
                None => (operand(right)?, op.swap()?, left),
            };
            let (_, comparison) = COMPARISONS.into_iter().find(|&(known, _)| known == op)?;
            let value = match operand.constant(other)? {
                Value::Null => return None,
                Value::Timestamp(micros) | Value::TimestampTz(micros)
                    if operand.stored == SqlType::Date =>
                {
                    day_bound(comparison, micros)?
                }
                value => value,
            };
            (operand, Test::Compare(comparison, value))
        }
        Expr::InList(InList { expr, list, negated: false }) => {
            let operand = operand(expr)?;
            let mut values: Vec<_> =
                list.iter().map(|item| operand.constant(item)).collect::<Option<_>>()?;
            values.retain(|value| *value != Value::Null);
            values
                .iter()
                .all(|value| operand.stored != SqlType::Date || matches!(value, Value::Date(_)))
                .then_some(())?;
            (operand, Test::In(values))
        }
        Expr::ScalarFunction(call) if call.name() == "boxes_overlap" => {
            let [a, b] = &call.args[..] else { return None };
            let (operand, other) = operand(a).map(|a| (a, b)).or_else(|| Some((operand(b)?, a)))?;
            let Value::Geometry(shape) = operand.constant(other)? else { return None };
            (operand, Test::Overlaps(BoundingBox::of_wkb(shape.as_wkb())?))
        }
        _ => return None,
    };
    operand.allows(&test).then_some(Condition { column: operand.column, test })
}

/// Conditions that are true of every row that `term` is true of, and perhaps of more: the range of
/// the text that a pattern begins with.
pub(crate) fn implied(term: &Expr, relation: &Definition) -> Vec<Condition> {
    let Expr::Like(Like { negated: false, case_insensitive: false, expr, pattern, escape_char }) =
        term
    else {
        return Vec::new();
    };
    let operand = Operand::of(expr, relation).filter(|operand| operand.stored == SqlType::Text);
    let Some((Operand { column, .. }, Value::Text(pattern))) =
        operand.and_then(|operand| Some((operand, operand.constant(pattern)?)))
    else {
        return Vec::new();
    };
    let is_special = |c| matches!(c, '%' | '_' | '\\') || Some(c) == *escape_char;
    let start = pattern.split(is_special).next().unwrap_or_default();
    let after = start.char_indices().rev().find_map(|(place, last)| {
        Some(format!("{}{}", &start[..place], (last..=char::MAX).nth(1)?))
    });
    let low = (!start.is_empty()).then(|| Test::Compare(Comparison::Ge, start.into()));
    let high = after.map(|after| Test::Compare(Comparison::Lt, after.into()));
    low.into_iter().chain(high).map(|test| Condition { column, test }).collect()
}

/// `a = 1 OR a = 2`, which is also what the optimiser makes of a short IN.
fn any_equal(terms: &Expr, relation: &Definition) -> Option<Condition> {
    let (mut only, mut values) = (None, Vec::new());
    for term in split_binary(terms, Operator::Or) {
        let Condition { column, test } = condition(term, relation)?;
        (*only.get_or_insert(column) == column).then_some(())?;
        match test {
            Test::Compare(Comparison::Eq, value) => values.push(value),
            Test::In(list) => values.extend(list),
            _ => return None,
        }
    }
    Some(Condition { column: only?, test: Test::In(values) })
}

/// The date that lets the same dates pass a comparison as a time does.
fn day_bound(comparison: Comparison, micros: i64) -> Option<Value> {
    let day = micros.div_euclid(MICROS_PER_DAY);
    let day = match comparison {
        _ if micros % MICROS_PER_DAY == 0 => day,
        Comparison::Gt | Comparison::Le => day,
        Comparison::Ge | Comparison::Lt => day + 1,
        Comparison::Eq | Comparison::Ne => return None,
    };
    day.try_into().ok().map(Value::Date)
}

/// A column, as a term uses it.
#[derive(Clone, Copy)]
struct Operand {
    column: usize,
    stored: SqlType,
    /// What it is cast to first. Each value is one value of that type, and in the same order.
    seen: SqlType,
}

impl Operand {
    fn of(expr: &Expr, relation: &Definition) -> Option<Self> {
        use SqlType::{Date, Timestamp, TimestampTz};
        let (inner, to) = match expr {
            Expr::Column(column) => {
                let column = relation.column(&column.name).ok()?;
                let stored = relation.columns[column].sql_type();
                return Some(Self { column, stored, seen: stored });
            }
            Expr::ScalarFunction(call) if call.name() == "cast_timestamp" => {
                (call.args.first()?, Timestamp)
            }
            Expr::ScalarFunction(call) if call.name() == "cast_timestamptz" => {
                (call.args.first()?, TimestampTz)
            }
            _ => return None,
        };
        let operand = Self::of(inner, relation)?;
        matches!(operand.stored, Date | Timestamp | TimestampTz)
            .then_some(Self { seen: to, ..operand })
    }

    /// The value of a literal of its type, as the column would hold it. A time stays one for a DATE.
    fn constant(self, expr: &Expr) -> Option<Value> {
        let array = expr.as_literal()?.to_array().ok()?;
        (*array.data_type() == self.seen.arrow_type()).then_some(())?;
        match (Cells::of(&array).value(0), self.stored) {
            (Value::TimestampTz(micros), SqlType::Timestamp) => Some(Value::Timestamp(micros)),
            (Value::Timestamp(micros), SqlType::TimestampTz) => Some(Value::TimestampTz(micros)),
            (value, _) => Some(value),
        }
    }

    /// Whether the store and the planner agree on what the test means for its type.
    fn allows(self, test: &Test) -> bool {
        match test {
            Test::IsNull | Test::IsNotNull => true,
            Test::Overlaps(_) => self.stored == SqlType::Geometry,
            Test::Compare(..) | Test::In(_) => is_comparable(self.stored),
        }
    }
}

/// Whether a plan compares values of a type as they are, and in the order of their keys.
pub(crate) fn is_comparable(sql_type: SqlType) -> bool {
    use SqlType::*;
    matches!(
        sql_type,
        Integer
            | Float
            | Decimal { .. }
            | Numeric
            | Boolean
            | Text
            | Bytes
            | Uuid
            | Date
            | Time
            | Timestamp
            | TimestampTz
    )
}

/// A condition as EXPLAIN shows it.
pub(crate) fn describe(Condition { column, test }: &Condition, relation: &Definition) -> String {
    let name = relation.columns[*column].name();
    match test {
        Test::Compare(comparison, value) => {
            let known = COMPARISONS.iter().find(|(_, known)| known == comparison);
            format!("{name} {} {}", known.expect("all are listed").0, literal(value))
        }
        Test::In(values) => {
            let mut list: Vec<_> = values.iter().take(SHOWN_VALUES).map(literal).collect();
            list.extend((values.len() > SHOWN_VALUES).then(|| "...".into()));
            format!("{name} IN ({})", list.join(", "))
        }
        Test::IsNull => format!("{name} IS NULL"),
        Test::IsNotNull => format!("{name} IS NOT NULL"),
        Test::Overlaps(BoundingBox { min: [left, low], max: [right, high] }) => {
            format!("{name} && BOX({left} {low}, {right} {high})")
        }
    }
}
