//! Random nested queries, and random writes to the tables under them, as SQL.
//!
//! Every query names its columns `c0`, `c1` and so on, and each is an integer or text. Values are few
//! and often NULL, so that rows meet, repeat and tie.

mod queries;
mod values;

use fastrand::Rng;

use self::Type::{Integer, Text};

pub const TABLES: [&str; 3] = [
    "CREATE TABLE t0 (c0 BIGINT PRIMARY KEY, c1 BIGINT, c2 BIGINT, c3 TEXT)",
    "CREATE TABLE t1 (c0 BIGINT, c1 BIGINT, c2 BIGINT, c3 TEXT)",
    "CREATE TABLE t2 (c0 BIGINT PRIMARY KEY, c1 BIGINT, c2 BIGINT, c3 TEXT)",
];

#[derive(Clone, Copy, PartialEq)]
pub enum Type {
    Integer,
    Text,
}

/// A query, or the name of a table or a view.
#[derive(Clone)]
pub struct Relation {
    pub sql: String,
    pub types: Vec<Type>,
}

/// An expression and its type.
type Value = (String, Type);

pub struct Generator {
    pub random: Rng,
    /// Whether to write only what PostgreSQL runs, and leave no tie for an engine to break.
    is_portable: bool,
    /// The tables, and the views that later queries may read.
    pub stored: Vec<Relation>,
    aliases: usize,
}

fn listed(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

impl Generator {
    pub fn new(seed: u64, is_portable: bool) -> Self {
        let types = vec![Integer, Integer, Integer, Text];
        let stored =
            (0..TABLES.len()).map(|t| Relation { sql: format!("t{t}"), types: types.clone() });
        Self { random: Rng::with_seed(seed), is_portable, stored: stored.collect(), aliases: 0 }
    }

    fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.random.usize(..items.len())].clone()
    }

    fn one_in(&mut self, chances: u8) -> bool {
        self.random.u8(..chances) == 0
    }

    fn constant(&mut self, of: Type) -> String {
        match of {
            _ if self.one_in(7) => {
                format!("CAST(NULL AS {})", if of == Text { "TEXT" } else { "BIGINT" })
            }
            Integer => format!("({})", self.random.i64(-1..5)),
            Text => {
                format!("'{}'", self.pick(&["a", "b", "b", "c", "a text that is no short key"]))
            }
        }
    }

    /// One statement that changes a table, and breaks no key.
    pub fn write(&mut self) -> String {
        let table = self.random.usize(..TABLES.len());
        let (column, number, id) =
            (self.random.u8(1..3), self.constant(Integer), self.random.u8(..8));
        match self.random.u8(..20) {
            0..10 => {
                let rows = (0..self.random.u8(1..4)).map(|row| {
                    let id = if table == 1 {
                        self.constant(Integer)
                    } else {
                        ((id + row) % 8).to_string()
                    };
                    let row = format!(
                        "({id}, {})",
                        listed([Integer, Integer, Text].map(|of| self.constant(of)))
                    );
                    if table == 1 && self.one_in(3) { format!("{row}, {row}") } else { row }
                });
                let upsert = " ON CONFLICT (c0) DO UPDATE SET c1 = excluded.c1, c3 = excluded.c3";
                format!(
                    "INSERT INTO t{table} VALUES {}{}",
                    listed(rows),
                    if table == 1 { "" } else { upsert }
                )
            }
            10..13 => format!("UPDATE t{table} SET c{column} = {number} WHERE c0 % 4 = {}", id % 4),
            13 => format!("UPDATE t{table} SET c1 = c2, c2 = c1"),
            14 => format!(
                "UPDATE t{table} SET c3 = {} WHERE c{column} > {number}",
                self.constant(Text)
            ),
            15..17 => format!("DELETE FROM t{table} WHERE c0 = {id} OR c0 IS NULL"),
            17..19 => format!("DELETE FROM t{table} WHERE c{column} IS NOT DISTINCT FROM {number}"),
            _ => format!("DELETE FROM t{table}"),
        }
    }

    /// An item of FROM, and its columns.
    fn item(&mut self, depth: u32) -> (String, Vec<Value>) {
        let relation = match depth {
            1.. if !self.one_in(4) => self.query(depth - 1),
            _ if self.stored.len() > TABLES.len() && self.one_in(3) => {
                self.pick(&self.stored.clone())
            }
            _ => self.stored[self.random.usize(..TABLES.len())].clone(),
        };
        self.aliased(relation)
    }

    fn aliased(&mut self, Relation { sql, types }: Relation) -> (String, Vec<Value>) {
        self.aliases += 1;
        let alias = format!("r{}", self.aliases);
        let columns =
            (0..).zip(types).map(|(place, of)| (format!("{alias}.c{place}"), of)).collect();
        (
            if sql.contains(' ') { format!("({sql}) {alias}") } else { format!("{sql} {alias}") },
            columns,
        )
    }
}
