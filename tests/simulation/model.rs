//! What the simulated database should hold at one version, and random transactions on both.

use std::collections::BTreeMap;

use fastrand::Rng;
use freshetdb::{ColumnarBuffer, Result, SqlType, Transaction};

use crate::alter::Altered;

const SCHEMA: [&str; 7] = [
    "CREATE TABLE item (id INTEGER PRIMARY KEY, kind INTEGER, n INTEGER, body TEXT)",
    "CREATE INDEX by_kind ON item (kind)",
    "CREATE TABLE event (at INTEGER, item INTEGER)
     WITH (profile = 'timeseries', time_column = 'at', checksum = 'xxh3', compression = 'zstd')",
    "CREATE MATERIALIZED VIEW total AS SELECT kind, count(*), sum(n), max(n) FROM item GROUP BY kind",
    "CREATE MATERIALIZED VIEW joined AS SELECT at, n FROM event JOIN item ON event.item = id",
    "CREATE MATERIALIZED VIEW wide AS SELECT id, body FROM item WHERE kind = 0",
    "CREATE MATERIALIZED VIEW peak AS SELECT id, n FROM item JOIN total USING (kind) WHERE n = max",
];

/// The relations of the schema, which stay once they are there.
pub const LASTING: [&str; 6] = ["item", "event", "total", "joined", "wide", "peak"];
/// A table and a view of it, which come and go.
pub const PASSING: [&str; 2] = ["extra", "extras"];
/// A table whose name, columns, key and indexes change, and a view of it.
pub const ALTERED: [&str; 2] = ["altered", "tally"];

const IDS: i64 = 160;
const KINDS: i64 = 5;
/// A hundred such rows outgrow the tails' share of the least memory limit.
const LONG_BODY_BYTES: usize = 3000;

#[derive(Clone, Default)]
pub struct Model {
    pub has_schema: bool,
    items: BTreeMap<i64, Item>,
    events: Vec<(i64, i64)>,
    /// The greatest `n` that `total` leaves out, once it has been replaced.
    left_out: Option<i64>,
    extra: Option<Vec<i64>>,
    altered: Altered,
}

#[derive(Clone, Copy)]
struct Item {
    kind: i64,
    n: i64,
    /// A word, and how often it is repeated.
    body: (u32, usize),
}

impl Item {
    fn new(random: &mut Rng, is_long: bool) -> Self {
        let body = (random.u32(..), if is_long { LONG_BODY_BYTES / 8 } else { 1 });
        Self { kind: random.i64(0..KINDS), n: random.i64(0..1000), body }
    }

    fn body(&self) -> String {
        format!("{:08x}", self.body.0).repeat(self.body.1)
    }
}

impl Model {
    /// A relation's rows as [`crate::lines`] gives them, if it exists. Those of a view are its
    /// query's, worked out here.
    pub fn lines(&self, relation: &str) -> Option<Vec<String>> {
        let (items, events) = (self.items.iter(), self.events.iter());
        let mut lines: Vec<_> = match relation {
            _ if !self.has_schema => return None,
            "item" => self.items.keys().filter_map(|&id| self.item(id)).collect(),
            "event" => events.map(|(at, item)| format!("({at}, {item})")).collect(),
            "total" => (0..KINDS).filter_map(|kind| self.total(kind)).collect(),
            "joined" => events
                .filter_map(|(at, id)| Some(format!("({at}, {})", self.items.get(id)?.n)))
                .collect(),
            "wide" => items
                .filter(|(_, item)| item.kind == 0)
                .map(|(id, item)| format!("({id}, {})", item.body()))
                .collect(),
            "peak" => items
                .filter(|(_, item)| self.counted(item.kind).max() == Some(item.n))
                .map(|(id, item)| format!("({id}, {})", item.n))
                .collect(),
            "extra" => self.extra.as_ref()?.iter().map(|n| format!("({n})")).collect(),
            "extras" => vec![format!("({})", self.extra.as_ref()?.len())],
            "altered" => self.altered.lines(),
            "tally" => self.altered.tally(),
            _ => unreachable!("{relation} is no relation"),
        };
        lines.sort();
        Some(lines)
    }

    /// The query of all the rows of a relation.
    pub fn select(&self, relation: &str) -> String {
        let name = if relation == "altered" { self.altered.name() } else { relation.into() };
        format!("SELECT * FROM {name}")
    }

    /// A key of `item`, whether or not a row has it.
    pub fn any_id(random: &mut Rng) -> i64 {
        random.i64(0..IDS)
    }

    /// The row of `item` with a key.
    pub fn item(&self, id: i64) -> Option<String> {
        self.items
            .get(&id)
            .map(|item| format!("({id}, {}, {}, {})", item.kind, item.n, item.body()))
    }

    /// The values of `n` that `total` has for a kind.
    fn counted(&self, kind: i64) -> impl Iterator<Item = i64> {
        let items = self.items.values().filter(move |item| item.kind == kind);
        items.map(|item| item.n).filter(|&n| Some(n) > self.left_out)
    }

    fn total(&self, kind: i64) -> Option<String> {
        let ns = || self.counted(kind);
        Some(format!("({kind}, {}, {}, {})", ns().count(), ns().sum::<i64>(), ns().max()?))
    }

    /// Makes random changes here and in a transaction. They never cancel out.
    pub fn write(&mut self, random: &mut Rng, tx: &mut Transaction, now: i64) -> Result<()> {
        if !std::mem::replace(&mut self.has_schema, true) {
            SCHEMA
                .iter()
                .chain(&Altered::SCHEMA)
                .try_for_each(|sql| tx.execute(sql, ()).map(drop))?;
        }
        (0..random.usize(1..4)).try_for_each(|_| self.statement(random, tx, now))?;
        for _ in 0..random.usize(..3) {
            tx.execute(&self.altered.change(random), ())?;
        }
        if random.u8(..8) == 0 {
            tx.execute(&self.refill(random), ())?;
        }
        let event = (now - random.i64(0..5), Self::any_id(random));
        self.events.push(event);
        tx.execute("INSERT INTO event VALUES ($1, $2)", event).map(drop)
    }

    fn statement(&mut self, random: &mut Rng, tx: &mut Transaction, now: i64) -> Result<()> {
        let (id, kind) = (Self::any_id(random), random.i64(0..KINDS));
        let is_long = |item: &Item| item.body.1 > 1;
        let (changed, expected) = match random.u8(..40) {
            0 => return self.upsert(random, tx, 180, true),
            // Long rows are slow in a debug build, so they do not stay long.
            1..8 if self.items.values().any(is_long) => (
                tx.execute("DELETE FROM item WHERE length(body) > 8", ())?,
                self.items.extract_if(.., |_, item| is_long(item)).count(),
            ),
            1..16 => return self.upsert(random, tx, 12, false),
            16..23 => (
                tx.execute("UPDATE item SET kind = $2 WHERE id = $1", (id, kind))?,
                self.items.get_mut(&id).map(|item| item.kind = kind).into_iter().count(),
            ),
            23..30 => (
                tx.execute("DELETE FROM item WHERE id = $1", (id,))?,
                self.items.remove(&id).into_iter().count(),
            ),
            30 => {
                let items = self.items.values_mut().filter(|item| item.kind == kind);
                let expected = items.fold(0, |count, item| {
                    item.n += 1;
                    count + 1
                });
                (tx.execute("UPDATE item SET n = n + 1 WHERE kind = $1", (kind,))?, expected)
            }
            31..33 => (
                tx.execute("DELETE FROM item WHERE id >= $1", (id,))?,
                self.items.split_off(&id).len(),
            ),
            33 => (
                tx.execute("DELETE FROM event WHERE at < $1", (now - 30,))?,
                self.events.extract_if(.., |(at, _)| *at < now - 30).count(),
            ),
            _ => return self.alter(random, tx),
        };
        assert_eq!(changed, expected as u64, "a statement changed other rows than it should");
        Ok(())
    }

    fn upsert(
        &mut self,
        random: &mut Rng,
        tx: &mut Transaction,
        rows: usize,
        are_long: bool,
    ) -> Result<()> {
        use SqlType::{Integer, Text};
        let mut buffer = ColumnarBuffer::new([Integer, Integer, Integer, Text]);
        for _ in 0..rows {
            let (id, item) = (Self::any_id(random), Item::new(random, are_long));
            buffer.push([id.into(), item.kind.into(), item.n.into(), item.body().into()])?;
            self.items.insert(id, item);
        }
        tx.upsert("item", &buffer.to_batch(["id", "kind", "n", "body"])?).map(drop)
    }

    /// A statement that replaces or refreshes a view.
    fn refill(&mut self, random: &mut Rng) -> String {
        if random.bool() {
            let view = random.choice(["total", "joined", "peak"]).unwrap();
            return format!("REFRESH MATERIALIZED VIEW {view}");
        }
        format!(
            "CREATE OR REPLACE MATERIALIZED VIEW total AS
             SELECT kind, count(*), sum(n), max(n) FROM item WHERE n > {} GROUP BY kind",
            self.left_out.insert(random.i64(0..1000))
        )
    }

    /// Creates, fills or drops the relations that come and go.
    fn alter(&mut self, random: &mut Rng, tx: &mut Transaction) -> Result<()> {
        if self.extra.take_if(|_| random.u8(..4) == 0).is_some() {
            return tx.execute("DROP TABLE extra CASCADE", ()).map(drop);
        } else if self.extra.is_none() {
            tx.execute("CREATE TABLE extra (n INTEGER) WITH (checksum = 'shake256')", ())?;
            tx.execute("CREATE MATERIALIZED VIEW extras AS SELECT count(*) FROM extra", ())?;
        }
        let n = random.i64(0..3);
        self.extra.get_or_insert_default().push(n);
        tx.execute("INSERT INTO extra VALUES ($1)", (n,)).map(drop)
    }
}
