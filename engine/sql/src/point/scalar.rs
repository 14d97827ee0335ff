//! The expressions of a point plan. Each step calls the function that the planner's arrays use.

use datafusion::sql::sqlparser::ast::{self, CastKind, Expr, UnaryOperator};
use freshet_storage::data::{SqlType, Value};
use freshet_storage::{Definition, Result};
use smallvec::SmallVec;

use crate::dml::EXCLUDED;
use crate::functions::Arithmetic;
use crate::text::{ident, literal, parameter};
use crate::types::{is_limited, sql_type};

/// The relation whose columns an expression may name.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    pub relation: &'a Definition,
    pub alias: &'a str,
    /// Whether the row has the columns of `excluded` after its own.
    pub has_excluded: bool,
}

impl Scope<'_> {
    /// The place of the column that `expr` is, if it is one.
    pub fn column(self, expr: &Expr) -> Option<usize> {
        let name = match expr {
            Expr::Identifier(name) => name,
            Expr::CompoundIdentifier(names) => match &names[..] {
                [table, name] if self.has_excluded && ident(table) == EXCLUDED => {
                    let place = self.relation.column(&ident(name)).ok()?;
                    return Some(self.relation.columns.len() + place);
                }
                [table, name] if ident(table) == self.alias => name,
                [schema, table, name]
                    if ident(schema) == self.relation.name.schema()
                        && ident(table) == self.relation.name.bare()
                        && ident(table) == self.alias =>
                {
                    name
                }
                _ => return None,
            },
            _ => return None,
        };
        self.relation.column(&ident(name)).ok()
    }
}

/// Expressions deeper than this go to the planner, which guards its stack.
const MAX_DEPTH: usize = 32;

pub(crate) enum Scalar {
    Literal(Value),
    Parameter(usize),
    Column(usize),
    Cast(Box<Scalar>, SqlType),
    Arithmetic(Arithmetic, Box<[Scalar; 2]>),
}

impl Scalar {
    pub fn compile(expr: &Expr, scope: Option<Scope>) -> Option<Self> {
        Self::within(expr, scope, MAX_DEPTH)
    }

    fn within(expr: &Expr, scope: Option<Scope>, depth: usize) -> Option<Self> {
        let depth = depth.checked_sub(1)?;
        let inner = |expr| Self::within(expr, scope, depth);
        let cast = |scalar, to| {
            Some(Self::Cast(Box::new(scalar), sql_type(to).ok().filter(|_| !is_limited(to))?))
        };
        match expr {
            Expr::Nested(expr) => inner(expr),
            Expr::Value(value) => Self::leaf(&value.value),
            Expr::TypedString(typed) => cast(Self::leaf(&typed.value.value)?, &typed.data_type),
            Expr::Cast {
                kind: CastKind::Cast | CastKind::DoubleColon,
                expr,
                data_type,
                format: None,
            } => cast(inner(expr)?, data_type),
            Expr::Interval(ast::Interval {
                value,
                leading_field: None,
                leading_precision: None,
                ..
            }) => Some(Self::Cast(Box::new(inner(value)?), SqlType::Interval)),
            Expr::UnaryOp { op: UnaryOperator::Minus, expr } => Some(Self::Arithmetic(
                Arithmetic::Multiply,
                Box::new([inner(expr)?, Self::Literal((-1).into())]),
            )),
            Expr::BinaryOp { left, op, right } => {
                let operator = Arithmetic::written(op)?;
                Some(Self::Arithmetic(operator, Box::new([inner(left)?, inner(right)?])))
            }
            _ => scope?.column(expr).map(Self::Column),
        }
    }

    fn leaf(value: &ast::Value) -> Option<Self> {
        match value {
            ast::Value::Placeholder(name) => parameter(name).ok().map(Self::Parameter),
            other => literal(other).map(Self::Literal),
        }
    }

    /// Its value, or `None` if the types that it meets need the planner.
    pub fn evaluate(&self, arguments: &[Value], row: &[Value]) -> Result<Option<Value>> {
        match self {
            Self::Literal(value) => Ok(Some(value.clone())),
            Self::Parameter(place) => Ok(Some(arguments[*place].clone())),
            Self::Column(place) => Ok(Some(row[*place].clone())),
            Self::Cast(scalar, to) => {
                scalar.evaluate(arguments, row)?.map(|v| v.cast(*to)).transpose()
            }
            Self::Arithmetic(operator, operands) => {
                let (left, right) =
                    (operands[0].evaluate(arguments, row)?, operands[1].evaluate(arguments, row)?);
                let Some(mut values) = left.zip(right).map(<[_; 2]>::from) else { return Ok(None) };
                if values.iter().any(|value| matches!(value, Value::Decimal(_))) {
                    // Where a quotient is rounded depends on the declared types of its operands.
                    let is_exact = *operator != Arithmetic::Divide
                        && operands
                            .iter()
                            .zip(&mut values)
                            .all(|(operand, value)| operand.make_exact(value));
                    if !is_exact {
                        return Ok(None);
                    }
                }
                operator.values(&values[0], &values[1])
            }
        }
    }

    /// Readies its value to stand beside a DECIMAL, unless that takes the planner.
    fn make_exact(&self, value: &mut Value) -> bool {
        match (self, &*value) {
            (Self::Literal(_) | Self::Parameter(_), Value::Float(_)) => {
                value.clone().cast(SqlType::Numeric).map(|exact| *value = exact).is_ok()
            }
            _ => !matches!(value, Value::Float(_)),
        }
    }
}

/// The value of each, unless one needs the planner.
pub(super) fn evaluate(
    scalars: &[Scalar],
    arguments: &[Value],
    row: &[Value],
) -> Result<Option<SmallVec<[Value; 4]>>> {
    scalars.iter().map(|scalar| scalar.evaluate(arguments, row)).collect()
}
