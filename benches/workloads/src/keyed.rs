//! Statements by key, each a transaction of its own, on `items(id, name, amount)`.

use std::time::Instant;

use serde::{Deserialize, Serialize};

use crate::{Digest, Key, Measure, Meter, Result, prose};

/// What each statement does.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Operation {
    /// Reads a row that was inserted before the clock started.
    Select,
    /// Inserts the next row.
    Insert,
    /// Sets the amount of such a row.
    Update,
}

/// An engine, with the statements of [`Keyed::statements`] prepared.
pub trait Items<K> {
    /// Runs the first.
    fn insert(&mut self, id: &K, name: Option<&str>, amount: i64) -> Result<()>;
    /// Runs the second.
    fn update(&mut self, id: &K, amount: i64) -> Result<()>;
    /// Runs the third, and gives the length of the name and the amount.
    fn select(&mut self, id: &K) -> Result<(usize, i64)>;
}

/// The rows, and the ones that each statement goes to.
pub struct Keyed<K> {
    ids: Vec<K>,
    /// Each with its place in `ids`.
    chosen: Vec<(K, usize)>,
}

fn name<K: Key>(place: usize) -> Option<&'static str> {
    let text = prose(place as i64);
    if K::IS_WIDE { text } else { Some(text.map_or("none", |text| &text[..10])) }
}

impl<K: Key> Keyed<K> {
    /// So many rows, and as many statements.
    pub fn generate(count: usize) -> Self {
        let (mut random, count) = (fastrand::Rng::with_seed(11), count as i64);
        let chosen = (0..count).map(|_| K::choose(&mut random, count));
        let chosen = chosen.map(|number| (K::row(number), number as usize)).collect();
        Self { ids: (0..count).map(K::row).collect(), chosen }
    }

    /// The statement that makes the table.
    pub fn table() -> String {
        format!("CREATE TABLE items (id {} PRIMARY KEY, name TEXT, amount INTEGER)", K::SQL)
    }

    /// The statements of [`Items`]. A parameter is `sign` and a number.
    pub fn statements(sign: char) -> [String; 3] {
        [
            "INSERT INTO items VALUES ($1, $2, $3)",
            "UPDATE items SET amount = $2 WHERE id = $1",
            "SELECT name, amount FROM items WHERE id = $1",
        ]
        .map(|sql| sql.replace('$', &sign.to_string()))
    }

    /// Inserts the rows, updates some if that is asked for, and then selects some, which checks
    /// the rest. Only `operation` is timed.
    pub fn run(
        &self,
        operation: Operation,
        meter: Meter,
        items: &mut impl Items<K>,
    ) -> Result<Measure> {
        let updated = if operation == Operation::Update { &self.chosen[..] } else { &[] };
        let start = Instant::now();
        for (place, id) in self.ids.iter().enumerate() {
            items.insert(id, name::<K>(place), place as i64)?;
        }
        let inserted = Instant::now();
        (0..).zip(updated).try_for_each(|(turn, (id, _))| items.update(id, -turn))?;
        let written = Instant::now();
        let found = self.chosen.iter().map(|(id, _)| items.select(id)).collect::<Result<_>>()?;
        let time = match operation {
            Operation::Insert => inserted - start,
            Operation::Update => written - inserted,
            Operation::Select => written.elapsed(),
        };

        let mut amounts = Vec::from_iter(0..self.ids.len() as i64);
        (0..).zip(updated).for_each(|(turn, &(_, place))| amounts[place] = -turn);
        let row = |&(_, place): &(K, usize)| (name::<K>(place).map_or(0, str::len), amounts[place]);
        meter.finish(self.ids.len(), time, found, Digest::from_iter(self.chosen.iter().map(row)))
    }
}
