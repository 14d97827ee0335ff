//! Expressions, conditions, subqueries, aggregates and window functions.

use super::Type::{self, Integer, Text};
use super::{Generator, Value, listed};

impl Generator {
    /// A column of a type, or a column of the other type that is converted.
    pub(super) fn column(&mut self, scope: &[Value], of: Type) -> String {
        let typed: Vec<_> = scope.iter().filter(|(_, given)| *given == of).cloned().collect();
        match of {
            _ if !typed.is_empty() => self.pick(&typed).0,
            Integer => format!("length({})", self.pick(scope).0),
            Text => format!("CAST({} AS TEXT)", self.pick(scope).0),
        }
    }

    pub(super) fn expr(&mut self, scope: &[Value], of: Type) -> String {
        let [a, b] = [(); 2].map(|()| self.column(scope, of));
        match (self.random.u8(..14), of) {
            (0, _) => format!("coalesce({a}, {})", self.constant(of)),
            (1, _) => format!("CASE WHEN {} THEN {a} ELSE {b} END", self.comparison(scope, scope)),
            (2, _) => format!("nullif({a}, {b})"),
            (3, Integer) => format!("({a} {} {b})", self.pick(&["+", "-"])),
            (4, Integer) => format!("({a} % {})", self.random.u8(2..4)),
            (3, Text) => format!("left({a} || {b}, 2)"),
            _ => a,
        }
    }

    pub(super) fn any_type(&mut self) -> Type {
        if self.one_in(5) { Text } else { Integer }
    }

    pub(super) fn values(&mut self, scope: &[Value], counts: std::ops::Range<usize>) -> Vec<Value> {
        let types: Vec<_> = (0..self.random.usize(counts)).map(|_| self.any_type()).collect();
        types.into_iter().map(|of| (self.expr(scope, of), of)).collect()
    }

    pub(super) fn columns(
        &mut self,
        scope: &[Value],
        counts: std::ops::Range<usize>,
    ) -> Vec<Value> {
        let mut columns = scope.to_vec();
        self.random.shuffle(&mut columns);
        columns.truncate(self.random.usize(counts));
        columns
    }

    pub(super) fn equality(&mut self, left: &[Value], right: &[Value]) -> String {
        let of = self.any_type();
        format!("{} = {}", self.column(left, of), self.column(right, of))
    }

    pub(super) fn comparison(&mut self, left: &[Value], right: &[Value]) -> String {
        let of = self.any_type();
        let (a, b) = (self.column(left, of), self.column(right, of));
        match (self.random.u8(..9), of) {
            (0, _) => format!("{a} IS {}NULL", self.pick(&["", "NOT "])),
            (1, _) => format!("{b} {} {}", self.pick(&["<", ">=", "<>"]), self.constant(of)),
            (2, _) => format!("{a} IS NOT DISTINCT FROM {b}"),
            (3, Integer) => format!("{a} BETWEEN {b} - 1 AND {b} + {}", self.random.u8(..3)),
            _ => format!("{a} {} {b}", self.pick(&["<", "<=", ">", ">=", "<>", "="])),
        }
    }

    /// What ties the rows of two sides together.
    pub(super) fn tie(&mut self, left: &[Value], right: &[Value], needs_key: bool) -> String {
        let (key, other) = (self.equality(left, right), self.comparison(left, right));
        match self.random.u8(..if needs_key { 6 } else { 10 }) {
            0..3 => key,
            3 => format!("{key} AND {}", self.equality(left, right)),
            4 | 5 => format!("{key} AND {other}"),
            6 => format!("({key} OR {other})"),
            _ => other,
        }
    }

    /// The FROM and WHERE of a subquery, which may use the `outer` columns, and its own columns.
    pub(super) fn inner(&mut self, outer: &[Value], depth: u32) -> (String, Vec<Value>) {
        let (item, scope) = self.item(depth);
        let condition = match self.random.u8(..8) {
            0..2 => return (format!("FROM {item}"), scope),
            2 if depth > 0 => self.test(&[outer, &scope].concat(), 0),
            _ => self.tie(outer, &scope, false),
        };
        (format!("FROM {item} WHERE {condition}"), scope)
    }

    pub(super) fn scalar(&mut self, outer: &[Value], depth: u32) -> Value {
        let (from, scope) = self.inner(outer, depth);
        let (sql, of) = match self.pick(&scope) {
            (value, of) if self.one_in(4) => {
                (format!("{value} {from} ORDER BY {} LIMIT 1", self.directed(&value)), of)
            }
            _ => {
                let (call, of) = self.aggregate(&scope);
                (format!("{call} {from}"), of)
            }
        };
        (format!("(SELECT {sql})"), of)
    }

    /// A condition with a subquery.
    pub(super) fn test(&mut self, outer: &[Value], depth: u32) -> String {
        let (not, operator) = (self.pick(&["", "NOT "]), self.pick(&["<", ">=", "=", "<>"]));
        if self.one_in(4) {
            let (scalar, of) = self.scalar(outer, depth);
            return format!("{} {operator} {scalar}", self.column(outer, of));
        }
        let ((from, scope), of) = (self.inner(outer, depth), self.any_type());
        let (a, b) = (self.column(outer, of), self.column(&scope, of));
        match self.random.u8(..7) {
            0..3 => format!("{not}EXISTS (SELECT 1 {from})"),
            3..6 => format!("{a} {not}IN (SELECT {b} {from})"),
            _ => format!("{a} {operator} {} (SELECT {b} {from})", self.pick(&["ANY", "ALL"])),
        }
    }

    pub(super) fn directed(&mut self, value: &str) -> String {
        format!("{value}{}", self.pick(&["", "", " DESC", " NULLS FIRST", " DESC NULLS LAST"]))
    }

    /// An order, which may leave ties unless the query is portable and `ties_matter`.
    pub(super) fn order(&mut self, scope: &[Value], ties_matter: bool) -> String {
        let counts =
            if self.is_portable && ties_matter { scope.len()..scope.len() + 1 } else { 1..3 };
        listed(self.columns(scope, counts).iter().map(|(column, _)| self.directed(column)))
    }

    pub(super) fn filter_clause(&mut self, scope: &[Value]) -> String {
        if self.one_in(5) {
            format!(" FILTER (WHERE {})", self.comparison(scope, scope))
        } else {
            String::new()
        }
    }

    pub(super) fn aggregate(&mut self, scope: &[Value]) -> Value {
        let (x, y, s) =
            (self.expr(scope, Integer), self.column(scope, Integer), self.column(scope, Text));
        let (distinct, filter) = (self.pick(&["", "", "DISTINCT "]), self.filter_clause(scope));
        let order = |this: &mut Self, value: &str| match distinct {
            "" => this.order(scope, true),
            _ => this.directed(value),
        };
        // PostgreSQL's sums and means are of another type, and its floats round in another way.
        let whole = |call: String| format!("CAST(floor({call}{filter} * 8 + 0.001) AS BIGINT)");
        let text = |sql| (sql, Text);
        let number = match self.random.u8(..16) {
            0 | 1 => format!("count(*){filter}"),
            2 | 3 => format!("count({distinct}{x}){filter}"),
            4 | 5 => format!("CAST(sum({distinct}{x}){filter} AS BIGINT)"),
            6 | 7 => format!("{}({x}){filter}", self.pick(&["min", "max"])),
            8 => whole(format!("{}({distinct}{x})", self.pick(&["avg", "var_pop", "stddev_samp"]))),
            9 => whole(format!("{}({x}, {y})", self.pick(&["covar_pop", "corr", "regr_slope"]))),
            10 => whole(format!("percentile_cont(0.25) WITHIN GROUP (ORDER BY {x})")),
            11 => format!("{}({x}){filter}", self.pick(&["bit_and", "bit_or", "bit_xor"])),
            12 => format!(
                "CAST({}({x} < {y}){filter} AS INTEGER)",
                self.pick(&["bool_and", "bool_or"])
            ),
            13 => return text(format!("{}({s}){filter}", self.pick(&["min", "max"]))),
            14 => {
                return text(format!(
                    "string_agg({distinct}{s}, '-' ORDER BY {}){filter}",
                    order(self, &s)
                ));
            }
            _ => {
                return text(format!(
                    "CAST(array_agg({distinct}{y} ORDER BY {}){filter} AS TEXT)",
                    order(self, &y)
                ));
            }
        };
        (number, Integer)
    }

    pub(super) fn window(&mut self, scope: &[Value]) -> Value {
        let keys = self.columns(scope, 0..3).into_iter().map(|(key, _)| key).collect::<Vec<_>>();
        let partition =
            if keys.is_empty() { String::new() } else { format!("PARTITION BY {}", listed(keys)) };
        let (x, n) = (self.column(scope, Integer), self.random.u8(1..3));
        let bounds = |this: &mut Self| {
            let ends = [
                "UNBOUNDED PRECEDING",
                "2 PRECEDING",
                "1 PRECEDING",
                "CURRENT ROW",
                "1 FOLLOWING",
                "3 FOLLOWING",
                "UNBOUNDED FOLLOWING",
            ];
            let start = this.random.usize(..ends.len() - 1);
            format!("BETWEEN {} AND {}", ends[start], this.pick(&ends[start.max(1)..]))
        };
        let folds = [
            "count(*)".into(),
            format!("count({x})"),
            format!("sum({x})"),
            format!("min({x})"),
            format!("max({x})"),
        ];
        let (fold, filter) = (self.pick(&folds), self.filter_clause(scope));
        let (fold, [total, loose]) = (
            fold + &filter,
            [true, false].map(|ties| format!("ORDER BY {}", self.order(scope, ties))),
        );
        let (call, rest) = match self.random.u8(..11) {
            0 => (self.pick(&["row_number()".into(), format!("ntile({})", n + 1)]), total),
            1 => (self.pick(&["rank()", "dense_rank()"]).into(), loose),
            2 => {
                return (
                    format!(
                        "CAST(floor({}() OVER ({partition} {loose}) * 8 + 0.001) AS BIGINT)",
                        self.pick(&["percent_rank", "cume_dist"])
                    ),
                    Integer,
                );
            }
            3 | 4 => (
                format!(
                    "{}({x}{})",
                    self.pick(&["lag", "lead"]),
                    self.pick(&["", ", 2", ", 1, 9"])
                ),
                total,
            ),
            5 => (
                self.pick(&[
                    format!("first_value({x})"),
                    format!("last_value({x})"),
                    format!("nth_value({x}, {n})"),
                ]),
                format!("{total} ROWS {}", bounds(self)),
            ),
            6 => (fold, self.pick(&[loose, String::new()])),
            7 | 8 => (fold, format!("{total} ROWS {}", bounds(self))),
            9 => (fold, format!("{loose} GROUPS {}", bounds(self))),
            _ => {
                let key = self.column(scope, Integer);
                (fold, format!("ORDER BY {} RANGE {}", self.directed(&key), bounds(self)))
            }
        };
        (format!("CAST({call} OVER ({partition} {rest}) AS BIGINT)"), Integer)
    }
}
