//! Expressions, for filters, computed columns, defaults and checks.

use std::ops::{Add, Div, Mul, Not, Sub};

use freshet_storage::{ToValue, error};

use super::TableName;
use super::fragment::{Fragment, Part};

/// Half of the parentheses that a statement may nest.
const MAX_DEPTH: usize = 100;

/// An expression. Any value that can be a parameter converts into one, so text is never a column.
///
/// `+`, `-`, `*`, `/` and `!` are SQL's. It may nest 100 deep, where a run of one operator counts
/// once. A mistake in it is reported when its statement is run.
#[derive(Clone, Debug)]
#[must_use]
pub struct Expr {
    fragment: Fragment,
    /// What is applied last, if it needs parentheses to be an operand.
    operator: Option<&'static str>,
    depth: usize,
}

const AND: &str = " AND ";
const OR: &str = " OR ";

impl Expr {
    /// The column of this name, as it is stored.
    pub fn column(name: &str) -> Self {
        Self::new(Fragment::default().name(name), None, 0)
    }

    /// A column of one of the tables of a join.
    pub fn column_of(table: impl Into<TableName>, name: &str) -> Self {
        Self::new(table.into().fragment().words(".").name(name), None, 0)
    }

    /// A value that is given at each run, as for `$1`. They are numbered from 1.
    pub fn parameter(number: u16) -> Self {
        Self::new(Fragment::default().part(Part::Parameter(number)), None, 0)
    }

    /// A call of a function or an aggregate, whose name is in lower case.
    pub fn call(function: &str, arguments: impl IntoIterator<Item = Self>) -> Self {
        let (arguments, depth) = Self::listed(arguments);
        Self::new(Fragment::default().name(function).then(arguments), None, depth)
    }

    /// A value alone sorts nothing, and was meant as a column's name or place.
    pub(super) fn into_sort_key(self) -> Fragment {
        match self.fragment.is_value() {
            true => Fragment::refused(error!(
                InvalidArgument,
                "a value is no key to order by. Use Expr::column"
            )),
            false => self.into_fragment(),
        }
    }

    /// `count(*)`.
    pub fn count_rows() -> Self {
        Self::new(Fragment::of("count(*)"), None, 0)
    }

    /// `=`, which is never true of NULL.
    pub fn eq(self, other: impl Into<Self>) -> Self {
        self.compare(" = ", other.into())
    }

    /// `<>`.
    pub fn ne(self, other: impl Into<Self>) -> Self {
        self.compare(" <> ", other.into())
    }

    /// `<`.
    pub fn lt(self, other: impl Into<Self>) -> Self {
        self.compare(" < ", other.into())
    }

    /// `<=`.
    pub fn le(self, other: impl Into<Self>) -> Self {
        self.compare(" <= ", other.into())
    }

    /// `>`.
    pub fn gt(self, other: impl Into<Self>) -> Self {
        self.compare(" > ", other.into())
    }

    /// `>=`.
    pub fn ge(self, other: impl Into<Self>) -> Self {
        self.compare(" >= ", other.into())
    }

    /// `LIKE`. In the pattern, `%` and `_` are wild.
    pub fn like(self, pattern: impl Into<Self>) -> Self {
        self.compare(" LIKE ", pattern.into())
    }

    /// `IN`. With no item it is false.
    pub fn is_in(self, items: impl IntoIterator<Item: Into<Self>>) -> Self {
        let mut items = items.into_iter().map(Into::into).peekable();
        if items.peek().is_none() {
            // Its mistakes are still reported.
            return self.is_null().and(Self::new(Fragment::of("FALSE"), None, 0));
        }
        let (items, depth) = Self::listed(items);
        self.compare(" IN ", Self::new(items, None, depth))
    }

    /// `IS NULL`.
    pub fn is_null(self) -> Self {
        self.compare(" IS ", Self::new(Fragment::of("NULL"), None, 0))
    }

    /// `AND`.
    pub fn and(self, other: Self) -> Self {
        self.chain(AND, other)
    }

    /// `OR`.
    pub fn or(self, other: Self) -> Self {
        self.chain(OR, other)
    }

    /// Its SQL, which nothing beside it can take apart.
    pub(super) fn into_fragment(self) -> Fragment {
        self.operand().fragment
    }

    fn new(fragment: Fragment, operator: Option<&'static str>, depth: usize) -> Self {
        if depth <= MAX_DEPTH {
            return Self { fragment, operator, depth };
        }
        let refusal = error!(Limit, "the expression is nested over the limit of {MAX_DEPTH} deep");
        Self { fragment: Fragment::refused(refusal), operator: None, depth: 0 }
    }

    fn operand(self) -> Self {
        match self.operator {
            Some(_) => {
                Self::new(Fragment::of("(").then(self.fragment).words(")"), None, self.depth + 1)
            }
            None => self,
        }
    }

    /// `(a, b)`, and how deep that is.
    fn listed(items: impl IntoIterator<Item = Self>) -> (Fragment, usize) {
        let mut depth = 0;
        let items = items.into_iter().map(|item| {
            depth = item.depth.max(depth);
            item.fragment
        });
        (Fragment::of("(").then(Fragment::list("", items, ", ")).words(")"), depth + 1)
    }

    fn compare(self, operator: &'static str, other: Self) -> Self {
        self.operand().join(operator, other.operand())
    }

    /// Applies an operator that binds from the left, so that a run of it needs no parentheses.
    fn chain(self, operator: &'static str, other: Self) -> Self {
        let left = if self.operator == Some(operator) { self } else { self.operand() };
        let is_run = other.operator == Some(operator) && [AND, OR].contains(&operator);
        left.join(operator, if is_run { other } else { other.operand() })
    }

    fn join(self, operator: &'static str, other: Self) -> Self {
        let depth = self.depth.max(other.depth);
        Self::new(self.fragment.words(operator).then(other.fragment), Some(operator), depth)
    }
}

impl<T: ToValue> From<T> for Expr {
    fn from(value: T) -> Self {
        let part = |value| Fragment::default().part(Part::Value(value));
        Self::new(value.to_value().map_or_else(Fragment::refused, part), None, 0)
    }
}

impl Not for Expr {
    type Output = Self;

    fn not(self) -> Self {
        let Self { fragment, depth, .. } = self.operand();
        Self::new(Fragment::of("NOT ").then(fragment), Some("NOT "), depth)
    }
}

macro_rules! arithmetic {
    ($($trait:ident $method:ident $operator:literal),*) => {$(
        impl<T: Into<Expr>> $trait<T> for Expr {
            type Output = Self;

            fn $method(self, other: T) -> Self {
                self.chain($operator, other.into())
            }
        }
    )*};
}

arithmetic!(Add add " + ", Sub sub " - ", Mul mul " * ", Div div " / ");
