//! A join's condition, taken apart into what state can be arranged by.
//!
//! ```text
//! a.k = b.k AND a.t BETWEEN b.t AND b.t + 5 AND a.x <> b.x
//!
//! keys            a.k, b.k
//! inequalities    a.t >= b.t, a.t <= b.t + 5
//! ```

use datafusion::common::NullEquality;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Join, Operator};
use freshet_sql::{can_fail, condition_terms};
use freshet_storage::data::SqlType;

/// An expression over each side.
type Operands = [Expr; 2];

pub(crate) struct Equality {
    pub operands: Operands,
    pub nulls_match: bool,
}

#[derive(Clone)]
pub(crate) struct Inequality {
    pub operands: Operands,
    /// The side whose operand is the lesser.
    pub lesser: usize,
    pub inclusive: bool,
    /// Whether it holds when an operand is NULL, as for `x < ALL (...)`.
    pub nulls_pass: bool,
    /// Whether a pair that it rules out would not have failed in an earlier term.
    can_skip: bool,
}

pub(crate) struct Condition {
    pub keys: Vec<Equality>,
    /// Some that every match satisfies, with the best to search by first.
    inequalities: Vec<Inequality>,
    /// Whether any term is neither a key nor stated in full by inequalities.
    has_others: bool,
}

impl Condition {
    pub fn of(join: &Join) -> Self {
        let nulls_match = join.null_equality == NullEquality::NullEqualsNull;
        let key = |on: &(Expr, Expr)| Equality { operands: on.clone().into(), nulls_match };
        let keys = join.on.iter().map(key).collect();
        let (mut condition, mut can_skip) =
            (Self { keys, inequalities: Vec::new(), has_others: false }, true);
        for term in join.filter.iter().flat_map(condition_terms) {
            let may_fail = can_fail(term).unwrap_or(true);
            // A join's keys all treat NULL in one way, so DataFusion leaves the others here.
            if let Some((operands, op @ (Operator::Eq | Operator::IsNotDistinctFrom))) =
                compared(term, join).filter(|_| can_skip && !may_fail)
            {
                condition.keys.push(Equality { operands, nulls_match: op != Operator::Eq });
                continue;
            }
            let parts = match term {
                Expr::Literal(value, _) if *value == true.into() => Vec::new(),
                Expr::IsNotFalse(test) if !may_fail => split_conjunction(test),
                Expr::IsNotFalse(test) => vec![&**test],
                _ => vec![term],
            };
            for part in parts {
                let nulls_pass = matches!(term, Expr::IsNotFalse(_));
                let found = inequalities(part, join, nulls_pass, can_skip);
                condition.has_others |= found.is_empty();
                can_skip &= !(found.is_empty() && may_fail);
                condition.inequalities.extend(found);
            }
        }
        condition.put_band_first();
        condition
    }

    /// Two bounds on one value, from above and below, find fewer rows than any other two.
    fn put_band_first(&mut self) {
        let all = self.searchable();
        let mut pairs =
            (0..all.len()).flat_map(|second| (0..second).map(move |first| (first, second)));
        let band = pairs.find(|&(first, second)| {
            let (first, second) = (&all[first], &all[second]);
            let shares = |side: usize| first.operands[side] == second.operands[side];
            first.lesser != second.lesser && (shares(0) || shares(1))
        });
        if let Some((first, second)) = band {
            self.inequalities.swap(0, first);
            self.inequalities.swap(1, second);
        }
    }

    /// The inequalities that a search may go by. It uses the first two.
    pub fn searchable(&self) -> &[Inequality] {
        &self.inequalities[..self.inequalities.partition_point(|found| found.can_skip)]
    }

    pub fn is_keys_alone(&self) -> bool {
        !self.has_others && self.inequalities.is_empty()
    }

    /// Whether every pair that the keys and a search find is a match.
    pub fn is_exact(&self) -> bool {
        !self.has_others && self.inequalities.len() <= 2
    }

    /// Operands whose order is the same in every match, and the side whose is not the greater.
    pub fn orders(&self) -> impl Iterator<Item = (usize, &Operands)> {
        let strict = self.inequalities.iter().filter(|found| !found.nulls_pass);
        let equal = self.keys.iter().flat_map(|key| [0, 1].map(|side| (side, &key.operands)));
        strict.map(|found| (found.lesser, &found.operands)).chain(equal)
    }
}

/// A term as `left op right`, if its operands' keys compare as they do.
fn compared(term: &Expr, join: &Join) -> Option<(Operands, Operator)> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = term else { return None };
    let schemas = [join.left.schema(), join.right.schema()];
    let is_of = |operand: &Expr, side: usize| {
        let columns = operand.column_refs();
        !columns.is_empty() && columns.iter().all(|column| schemas[side].has_column(column))
    };
    let (left, op, right) =
        if is_of(left, 0) { (left, *op, right) } else { (right, op.swap()?, left) };
    let data_type = left.get_type(schemas[0]).ok()?;
    let is_by_key = !data_type.is_nested()
        && !matches!(SqlType::holding(&data_type)?, SqlType::Interval | SqlType::Json);
    (is_by_key
        && is_of(left, 0)
        && is_of(right, 1)
        && right.get_type(schemas[1]).ok()? == data_type)
        .then(|| ([(**left).clone(), (**right).clone()], op))
}

/// The inequalities that together say what `test` does, or none.
fn inequalities(test: &Expr, join: &Join, nulls_pass: bool, can_skip: bool) -> Vec<Inequality> {
    let Some((operands, op)) = compared(test, join) else { return Vec::new() };
    let lesser_sides: &[usize] = match op {
        Operator::Lt | Operator::LtEq => &[0],
        Operator::Gt | Operator::GtEq => &[1],
        Operator::Eq => &[0, 1],
        _ => &[],
    };
    let inclusive = !matches!(op, Operator::Lt | Operator::Gt);
    let inequality = |&lesser| Inequality {
        operands: operands.clone(),
        lesser,
        inclusive,
        nulls_pass,
        can_skip,
    };
    lesser_sides.iter().map(inequality).collect()
}
