//! Each kind of query, over tables, views and other queries.

use super::Type::Integer;
use super::{Generator, Relation, Value, listed};

fn select(values: &[Value], rest: String) -> Relation {
    let named = values.iter().enumerate().map(|(place, (value, _))| format!("{value} AS c{place}"));
    let types = values.iter().map(|&(_, of)| of).collect();
    Relation { sql: format!("SELECT {} {rest}", listed(named)), types }
}

impl Generator {
    /// A query with up to `depth` levels of queries within it.
    pub fn query(&mut self, depth: u32) -> Relation {
        let (item, scope) = self.item(depth);
        match self.random.u8(..27) {
            0 => {
                let condition = self.comparison(&scope, &scope);
                let (values, distinct) =
                    (self.values(&scope, 1..4), self.pick(&["SELECT", "SELECT DISTINCT"]));
                let Relation { sql, types } =
                    select(&values, format!("FROM {item} WHERE {condition}"));
                Relation { sql: sql.replacen("SELECT", distinct, 1), types }
            }
            1..6 => self.join(&item, &scope, depth),
            6..10 => self.group(&item, &scope),
            10..13 => {
                let mut condition = self.test(&scope, depth);
                if self.one_in(4) {
                    condition = format!(
                        "{condition} {} {}",
                        self.pick(&["AND", "OR"]),
                        self.comparison(&scope, &scope)
                    );
                }
                select(&self.columns(&scope, 1..4), format!("FROM {item} WHERE {condition}"))
            }
            13 | 14 => {
                let value = match self.one_in(3) {
                    true => (format!("CAST({} AS INTEGER)", self.test(&scope, depth)), Integer),
                    false => self.scalar(&scope, depth),
                };
                select(&[self.columns(&scope, 0..3), vec![value]].concat(), format!("FROM {item}"))
            }
            15..18 => self.combine(&item, &scope, depth),
            18..21 => self.first_rows(&item, &scope),
            21..24 => {
                let calls: Vec<_> =
                    (0..self.random.u8(1..3)).map(|_| self.window(&scope)).collect();
                select(&[self.columns(&scope, 1..4), calls].concat(), format!("FROM {item}"))
            }
            24 | 25 => self.lateral(&item, &scope, depth),
            _ => self.recursion(&item, &scope),
        }
    }

    fn join(&mut self, left: &str, scope: &[Value], depth: u32) -> Relation {
        let (right, others) = self.item(depth);
        let kind = self.pick(&["INNER", "INNER", "LEFT", "LEFT", "RIGHT", "FULL", "FULL", "CROSS"]);
        let on = format!("ON {}", self.tie(scope, &others, self.is_portable && kind == "FULL"));
        let values = [self.values(scope, 1..3), self.values(&others, 1..3)].concat();
        let mut rest =
            format!("FROM {left} {kind} JOIN {right} {}", if kind == "CROSS" { "" } else { &on });
        if self.one_in(4) {
            rest += &format!(" WHERE {}", self.comparison(&others, scope));
        }
        select(&values, rest)
    }

    fn group(&mut self, item: &str, scope: &[Value]) -> Relation {
        let mut keys = self.columns(scope, 0..3);
        let names = listed(keys.iter().map(|(key, _)| key));
        let mut calls: Vec<_> = (0..self.random.u8(1..4)).map(|_| self.aggregate(scope)).collect();
        let mut rest = match self.random.u8(..10) {
            _ if keys.is_empty() => String::new(),
            0 => format!("GROUP BY {} ({names})", self.pick(&["ROLLUP", "CUBE"])),
            1 => {
                calls.push((format!("grouping({names})"), Integer));
                format!("GROUP BY GROUPING SETS (({names}), ({}), (), ())", keys[0].0)
            }
            _ => format!("GROUP BY {names}"),
        };
        if self.one_in(4) {
            rest += &format!(" HAVING {}", self.comparison(&calls, &calls));
        }
        keys.retain(|_| !self.one_in(6));
        select(&[keys, calls].concat(), format!("FROM {item} {rest}"))
    }

    fn combine(&mut self, item: &str, scope: &[Value], depth: u32) -> Relation {
        let (left, (other, others)) =
            (select(&self.values(scope, 1..3), format!("FROM {item}")), self.item(depth));
        let row = |this: &mut Self| listed(left.types.iter().map(|&of| this.constant(of)));
        let right = match self.random.u8(..8) {
            0 => format!("VALUES ({}), ({})", row(self), row(self)),
            1 => format!("SELECT {}", row(self)),
            _ => format!(
                "SELECT {} FROM {other}",
                listed(left.types.iter().map(|&of| self.expr(&others, of)))
            ),
        };
        let operator =
            format!("{}{}", self.pick(&["UNION", "INTERSECT", "EXCEPT"]), self.pick(&["", " ALL"]));
        Relation { sql: format!("{} {operator} {right}", left.sql), ..left }
    }

    fn limit(&mut self) -> String {
        let count = self.random.u8(1..5);
        match self.random.u8(..8) {
            0 => format!("OFFSET {count}"),
            1 | 2 => format!("LIMIT {count} OFFSET {}", self.random.u8(1..3)),
            _ => format!("LIMIT {count}"),
        }
    }

    fn first_rows(&mut self, item: &str, scope: &[Value]) -> Relation {
        let (values, order, (key, _)) =
            (self.columns(scope, 1..4), self.order(scope, true), self.pick(scope));
        match self.random.u8(..8) {
            0..3 => select(&values, format!("FROM {item} ORDER BY {order} {}", self.limit())),
            3 => select(
                &values,
                format!(
                    "FROM {item} ORDER BY {} FETCH FIRST 2 ROWS WITH TIES",
                    self.order(scope, false)
                ),
            ),
            4 => {
                let Relation { sql, types } =
                    select(&values, format!("FROM {item} ORDER BY {key}, {order}"));
                Relation {
                    sql: sql.replacen("SELECT", &format!("SELECT DISTINCT ON ({key})"), 1),
                    types,
                }
            }
            _ => {
                let function = self.pick(&["row_number", "row_number", "rank", "dense_rank"]);
                let order = self.order(scope, function == "row_number");
                let place =
                    (format!("{function}() OVER (PARTITION BY {key} ORDER BY {order})"), Integer);
                let (ranked, columns) =
                    self.aliased(select(&[vec![place], values].concat(), format!("FROM {item}")));
                let bound = self.pick(&["= 1", "<= 2", "< 4", "= 2", "BETWEEN 2 AND 3"]);
                select(
                    &columns[self.random.usize(..2)..],
                    format!("FROM {ranked} WHERE {} {bound}", columns[0].0),
                )
            }
        }
    }

    fn lateral(&mut self, item: &str, scope: &[Value], depth: u32) -> Relation {
        let [a, b] = [(); 2].map(|()| self.column(scope, Integer));
        let spread = |call: String| select(&[(call, Integer)], String::new());
        let right = match self.random.u8(..5) {
            0 => spread(format!("unnest(ARRAY[{a}, {b}])")),
            1 => spread(format!("generate_series(0, {a} % 3)")),
            _ => {
                let (from, inner) = self.inner(scope, depth);
                let rest = format!("{from} ORDER BY {} {}", self.order(&inner, true), self.limit());
                select(&self.columns(&inner, 1..3), rest)
            }
        };
        let ((right, others), kind) = (self.aliased(right), self.pick(&["INNER", "LEFT"]));
        select(
            &[self.columns(scope, 1..3), others].concat(),
            format!("FROM {item} {kind} JOIN LATERAL {right} ON true"),
        )
    }

    /// Paths along edges, which have cycles.
    fn recursion(&mut self, item: &str, scope: &[Value]) -> Relation {
        let edge =
            [(); 2].map(|()| (format!("CAST({} AS BIGINT)", self.column(scope, Integer)), Integer));
        let edges = select(&edge, format!("FROM {item}")).sql;
        let (name, first) = (format!("w{}", self.aliases), self.pick(&["", " WHERE c0 < 2"]));
        let (union, length, bound) = self.pick(&[
            ("UNION", "c2", ""),
            ("UNION", "c2", ""),
            ("UNION", "c2 + 1", " AND c2 < 4"),
            ("UNION ALL", "c2 + 1", " AND c2 < 3"),
        ]);
        let sql = format!(
            "WITH RECURSIVE {name}e AS ({edges}), {name} (c0, c1, c2) AS (SELECT c0, c1, 1 FROM {name}e{first} \
             {union} SELECT p.c0, e.c1, {length} FROM {name} p JOIN {name}e e ON p.c1 = e.c0{bound}) SELECT * FROM {name}"
        );
        Relation { sql, types: vec![Integer; 3] }
    }
}
