//! SESSION, and GROUP BY over whole sessions.
//!
//! The rows are all that is saved. Their sessions, and the aggregates of those, are made again when
//! they have been loaded. With aggregates, a row that extends a session costs two rows of output.
//! Without, every row of the session gets the new end:
//!
//! ```text
//! gap 5    rows 1, 3    add 4    counted: ([1, 8), 2) -1, ([1, 9), 3) +1
//! ```

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, TimestampMicrosecondArray};
use arrow::datatypes::TimestampMicrosecondType;
use freshet_sql::time::{Edge, Sessions};
use freshet_storage::data::{Key, SqlType, Zeros, rows_per_batch};
use freshet_storage::{Error, Result};

use super::{Accumulator, Operator};
use crate::circuit::Output;
use crate::state::{HeldRows, KeyedState, Keys, Reader, vector_bytes};
use crate::state::{Move, Reshaped, SessionIndex, Span};
use crate::time::{Horizon, Time};
use crate::weighted::Weighted;

/// A column of the output.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Shown {
    /// One of the input's columns, or with aggregates, one of the partition's and then of those.
    Value(usize),
    /// An end of the session, plus some microseconds.
    Edge(Edge, i64),
}

/// Accumulators, each with the places of its arguments.
type Aggregates = Vec<(Box<dyn Accumulator>, Range<usize>)>;

/// A row or a slot that is to be emitted, with its session and its weight.
type Entry = (u32, Span, i64);

/// The input has the columns of the partition, then the time, then any others.
pub(crate) struct Session {
    gap: i64,
    /// The types of the partition and of the time.
    types: Vec<SqlType>,
    /// With these it gives a row for each session, and otherwise one for each row.
    aggregates: Option<Aggregates>,
    shown: Vec<Shown>,
    horizon: Option<Horizon>,
    held: HeldRows,
    index: SessionIndex,
    /// The rows whose weights the index has yet to hear of.
    changed: Vec<u32>,
    is_loading: bool,
}

impl Session {
    pub fn new(
        sessions: &Sessions,
        mut types: Vec<SqlType>,
        aggregates: Option<Aggregates>,
        shown: Vec<Shown>,
        horizon: Option<Horizon>,
    ) -> Self {
        let (gap, held) = (sessions.gap, HeldRows::new(types.clone()));
        types.truncate(sessions.partition.len() + 1);
        let (index, changed) = (SessionIndex::new(gap), Vec::new());
        Self { gap, types, aggregates, shown, horizon, held, index, changed, is_loading: false }
    }

    /// Tells the index of the rows that changed. New ones go first and in order, so that neither an
    /// update nor a load splits a session only to merge it again.
    fn sort_in(&mut self) -> (Vec<Reshaped>, Vec<Move>) {
        self.changed.sort_unstable();
        self.changed.dedup();
        let (width, mut changes) = (self.types.len() - 1, Vec::with_capacity(self.changed.len()));
        for ids in self.changed.chunks(self.held.batch_len(&self.changed)) {
            let columns = Key::decode(ids.iter().map(|&id| self.held.keys.key(id)), &self.types);
            let partitions = Key::of_arrays(&columns[..width], ids.len(), Zeros::Equal);
            let times = columns[width].as_primitive::<TimestampMicrosecondType>().values();
            let rows = ids.iter().zip(times).zip(partitions);
            changes
                .extend(rows.map(|((&id, &time), key)| (self.held.weight(id) == 0, time, id, key)));
        }
        changes.sort_unstable();
        for (_, time, id, partition) in changes {
            self.index.set(partition, time, id, self.held.weight(id));
        }
        self.index.take_changes()
    }

    fn accumulate(&mut self, reshaped: &[Reshaped], moves: &[Move]) -> Result<()> {
        let Some(aggregates) = &mut self.aggregates else { return Ok(()) };
        aggregates
            .iter_mut()
            .for_each(|(accumulator, _)| accumulator.grow(self.index.slot_bound()));
        let ids = Vec::from_iter(moves.iter().map(|moved| moved.row));
        let len = self.held.batch_len(&ids);
        for (ids, moves) in ids.chunks(len).zip(moves.chunks(len)) {
            let columns = self.held.rows(ids).columns;
            let (slots, weights): (Vec<_>, Vec<_>) =
                moves.iter().map(|m| (m.slot, m.weight)).unzip();
            for (accumulator, arguments) in aggregates.iter_mut() {
                accumulator.add(&slots, &columns[arguments.clone()], &weights);
            }
        }
        let slots = Vec::from_iter(reshaped.iter().filter_map(|s| s.after.and(Some(s.slot))));
        aggregates.iter_mut().try_for_each(|(accumulator, _)| accumulator.settle(&slots))
    }

    /// Makes the sessions of the rows that were loaded, whose output has been given.
    fn end_loading(&mut self) -> Result<()> {
        if std::mem::take(&mut self.is_loading) {
            self.changed = (0..self.held.keys.id_bound() as u32).collect();
            self.changed.retain(|&id| self.held.weight(id) != 0);
            let (reshaped, moves) = self.sort_in();
            self.accumulate(&reshaped, &moves)?;
            self.changed = Vec::new();
        }
        Ok(())
    }

    /// A session whose shown ends are the same gives only the rows that moved. Another gives all its
    /// rows anew, and takes back those that it had: the present ones, less the moves.
    fn emit_rows(
        &self,
        reshaped: &[Reshaped],
        moves: &mut [Move],
        output: &mut Output,
    ) -> Result<()> {
        moves.sort_unstable_by_key(|moved| moved.slot);
        let mut entries = Vec::new();
        for &Reshaped { slot, before, after } in reshaped {
            let own = &moves[moves.partition_point(|moved| moved.slot < slot)..];
            let own = own.iter().take_while(|moved| moved.slot == slot);
            entries.extend(own.filter_map(|moved| Some((moved.row, before?, moved.weight))));
            let looks_alike = |(a, b): (Span, Span)| {
                self.shown.iter().all(|shown| match shown {
                    Shown::Edge(Edge::Start, _) => a.first == b.first,
                    Shown::Edge(Edge::End, _) => a.last == b.last,
                    Shown::Value(_) => true,
                })
            };
            if !before.zip(after).is_some_and(looks_alike) {
                for (row, weight) in self.index.rows(slot) {
                    entries.extend(before.map(|span| (row, span, -weight)));
                    entries.extend(after.map(|span| (row, span, weight)));
                }
            }
        }
        let ids = Vec::from_iter(entries.iter().map(|entry| entry.0));
        let len = self.held.batch_len(&ids);
        ids.chunks(len).zip(entries.chunks(len)).try_for_each(|(ids, entries)| {
            self.emit(entries, &self.held.rows(ids).columns, Vec::new(), output)
        })
    }

    fn emit_groups(&self, entries: Vec<Entry>, output: &mut Output) -> Result<()> {
        let accumulators = || self.aggregates.iter().flatten().map(|(accumulator, _)| accumulator);
        let widest_key = entries.iter().map(|e| self.index.partition(e.0).heap_bytes()).max();
        let widest = widest_key.unwrap_or(0) + accumulators().map(|a| a.widest()).sum::<usize>();
        entries.chunks(rows_per_batch(widest)).try_for_each(|entries| {
            let slots = Vec::from_iter(entries.iter().map(|entry| entry.0));
            let partitions = slots.iter().map(|&slot| self.index.partition(slot));
            let mut values = Key::decode(partitions, &self.types[..self.types.len() - 1]);
            let mut failures = Vec::new();
            values.extend(accumulators().map(|a| a.results(&slots, &mut failures)));
            self.emit(entries, &values, failures, output)
        })
    }

    fn emit(
        &self,
        entries: &[Entry],
        values: &[ArrayRef],
        mut failures: Vec<(usize, Error)>,
        output: &mut Output,
    ) -> Result<()> {
        let column = |shown: &Shown| -> ArrayRef {
            let (edge, shift) = match *shown {
                Shown::Value(place) => return values[place].clone(),
                Shown::Edge(edge, shift) => (edge, shift),
            };
            let times = entries.iter().enumerate().map(|(row, (_, span, _))| match edge {
                Edge::Start => span.first + shift,
                Edge::End => Sessions::end(span.last, self.gap)
                    .map_err(|error| failures.push((row, error)))
                    .map_or(0, |end| end + shift),
            });
            let data_type = self.types[self.types.len() - 1].arrow_type();
            Arc::new(TimestampMicrosecondArray::from_iter_values(times).with_data_type(data_type))
        };
        let rows = Weighted {
            columns: self.shown.iter().map(column).collect(),
            weights: entries.iter().map(|entry| entry.2).collect(),
        };
        let mut sound = vec![true; rows.len()];
        for (row, error) in failures {
            sound[row] = false;
            // Its time is the last at which an event could join its session.
            let time = entries[row].1.last.saturating_add(self.gap - 1);
            let time: ArrayRef = Arc::new(TimestampMicrosecondArray::from_value(time, 1));
            output.fail_row(error, rows.weights[row], &[time], 0);
        }
        output.emit(rows.filter(&BooleanArray::from(sound))?)
    }

    fn release(&mut self, slot: u32) {
        self.index.rows(slot).for_each(|(row, _)| self.held.remove(row));
        self.index.release(slot);
        self.aggregates.iter_mut().flatten().for_each(|(accumulator, _)| accumulator.clear(slot));
    }
}

impl Operator for Session {
    fn push(&mut self, _: usize, rows: Weighted, _: &mut Output) -> Result<()> {
        self.end_loading()?;
        self.changed.extend(self.held.add(&rows));
        Ok(())
    }

    fn finish(&mut self, output: &mut Output) -> Result<()> {
        self.end_loading()?;
        let (reshaped, mut moves) = self.sort_in();
        if self.aggregates.is_some() {
            let old = reshaped.iter().filter_map(|s| Some((s.slot, s.before?, -1)));
            self.emit_groups(old.collect(), output)?;
            self.accumulate(&reshaped, &moves)?;
            let new = reshaped.iter().filter_map(|s| Some((s.slot, s.after?, 1)));
            self.emit_groups(new.collect(), output)?;
        } else {
            self.emit_rows(&reshaped, &mut moves, output)?;
        }
        reshaped.iter().filter(|s| s.after.is_none()).for_each(|s| self.release(s.slot));
        for id in std::mem::take(&mut self.changed) {
            if self.held.weight(id) == 0 {
                self.held.remove(id);
            }
        }
        Ok(())
    }

    fn expire(&mut self, time: &Time) -> Result<()> {
        let horizon = self.horizon.as_ref().and_then(|horizon| horizon.at(time));
        while let Some(slot) = horizon.and_then(|horizon| self.index.closed_by(horizon)) {
            self.release(slot);
        }
        Ok(())
    }

    fn state(&mut self) -> Option<&mut dyn KeyedState> {
        Some(self)
    }
}

impl KeyedState for Session {
    fn keys(&mut self) -> &mut Keys {
        &mut self.held.keys
    }

    fn bytes(&self) -> usize {
        let aggregates: usize = self.aggregates.iter().flatten().map(|(a, _)| a.bytes()).sum();
        self.held.bytes() + self.index.bytes() + vector_bytes(&self.changed) + aggregates
    }

    fn write(&self, id: u32, block: &mut Vec<u8>) -> Result<()> {
        self.held.write(id, block)
    }

    fn read(&mut self, id: u32, block: &mut Reader) -> Result<()> {
        self.is_loading = true;
        self.held.read(id, block)
    }

    /// Only loading removes a row this way, before the index has it.
    fn remove(&mut self, id: u32) {
        self.held.remove(id);
    }
}
