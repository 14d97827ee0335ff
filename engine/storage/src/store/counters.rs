//! The numbers of AUTO_INCREMENT, SERIAL and identity columns.
//!
//! A counter is outside transactions, so two writers never conflict over it, and a rollback leaves a
//! gap. It is logged only with DDL: replay moves it past every committed value, and a checkpoint saves it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use super::Relation;
use crate::data::{Batch, Value};
use crate::{ColumnId, Definition, Result, error};

/// The counters of one revision of a table. Revisions share one until it is restarted.
#[derive(Default)]
pub(super) struct Counters(Vec<Count>);

struct Count {
    place: usize,
    /// The column, and how often its counter has been restarted.
    run: (ColumnId, u32),
    next: Arc<AtomicI64>,
}

impl Counters {
    /// The counters of another revision.
    pub fn under(&self, definition: &Definition) -> Self {
        let columns = definition.columns.iter().enumerate();
        let counts = columns.filter_map(|(place, column)| {
            let counter = column.counter()?;
            let run = (column.id(), counter.restarts);
            let next =
                self.of(run).map_or_else(|| Arc::new(counter.start.into()), |c| c.next.clone());
            Some(Count { place, run, next })
        });
        Self(counts.collect())
    }

    fn at(&self, place: usize) -> Option<&Count> {
        self.0.iter().find(|count| count.place == place)
    }

    fn of(&self, run: (ColumnId, u32)) -> Option<&Count> {
        self.0.iter().find(|count| count.run == run)
    }

    /// Moves each counter as far as the same one of `other` has gone.
    pub fn catch_up(&self, other: &Self) {
        for (count, ahead) in self.0.iter().filter_map(|c| Some((c, other.of(c.run)?))) {
            count.next.fetch_max(ahead.next.load(Ordering::Relaxed), Ordering::Relaxed);
        }
    }

    /// Moves each counter past the values that some rows have.
    pub fn pass_all(&self, rows: &Batch) {
        for count in &self.0 {
            let number = |row| match rows.value(row, count.place) {
                Value::Integer(number) => Some(number),
                _ => None,
            };
            (0..rows.len()).filter_map(number).max().inspect(|&most| count.pass(most));
        }
    }

    /// The next number of each, in the order of their columns.
    pub fn save(&self) -> Vec<i64> {
        self.0.iter().map(|count| count.next.load(Ordering::Relaxed)).collect()
    }

    /// Moves each on to what was saved.
    pub fn restore(&self, saved: &[i64]) {
        for (count, &next) in self.0.iter().zip(saved) {
            count.next.fetch_max(next, Ordering::Relaxed);
        }
    }
}

impl Count {
    fn pass(&self, value: i64) {
        self.next.fetch_max(value.saturating_add(1), Ordering::Relaxed);
    }
}

impl Relation {
    /// Takes `count` numbers from the counter of the column at `place`.
    pub fn next_numbers(&self, place: usize, count: usize) -> Result<Range<i64>> {
        let take = |next: i64| next.checked_add(count as i64);
        let taken = self.count(place).next.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take);
        taken.map(|first| first..first + count as i64).map_err(|_| {
            let (table, column) = (&self.definition.name, self.definition.columns[place].name());
            error!(
                CounterExhausted,
                "the counter of column \"{column}\" of \"{table}\" has reached the greatest INTEGER"
            )
        })
    }

    /// Moves the counter of the column at `place` past a value that a write gives it.
    pub fn pass_number(&self, place: usize, value: i64) {
        self.count(place).pass(value);
    }

    /// Has the counter of the column at `place` go on from that of a column of `former`, if both
    /// have one and it has not been restarted.
    pub fn continue_counter(&self, place: usize, former: &Relation, former_place: usize) {
        if let Some((count, was)) = self.counters.at(place).zip(former.counters.at(former_place))
            && count.run.1 == was.run.1
        {
            count.next.fetch_max(was.next.load(Ordering::Relaxed), Ordering::Relaxed);
        }
    }

    fn count(&self, place: usize) -> &Count {
        self.counters.at(place).expect("the column has a counter")
    }
}
