//! Filters on `now()`.
//!
//! This operator gives each row the time as a last column, and a plain filter then decides. It
//! holds a row for as long as a comparison with the clock has yet to turn. When one does, the row
//! is taken back with the time just before, and given with the present:
//!
//! ```text
//! WHERE at > now() - 10    at time 3: (at 2, now 3) +1    at time 14: (at 2, now 11) -1, (at 2, now 14) +1
//! ```

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, TimestampMicrosecondArray};
use datafusion::logical_expr::Operator as Comparison;
use freshet_storage::data::{Cells, SqlType, conform_array};
use freshet_storage::{Result, TimeStep};

use super::{Expressions, Operator, of_rows};
use crate::circuit::Output;
use crate::state::{self, HeldRows, KeyedState, Keys, Reader, vector_bytes};
use crate::time::micros;
use crate::weighted::Weighted;

/// A comparison of the clock, after some steps, with a time of the row.
pub(crate) struct Deadline {
    pub steps: Vec<TimeStep>,
    pub comparison: Comparison,
    pub time: Expressions,
}

impl Deadline {
    /// Brings each row's next turn forward to when this comparison next turns, after `now`.
    fn advance(&self, rows: &Weighted, now: i64, turns: &mut [Option<i64>]) -> Result<()> {
        let times = self.time.evaluate(rows).and_then(|times| conform_array(&times[0]));
        let times = match (of_rows(times)?, rows.len() / 2) {
            (Ok((times, _)), _) => times,
            // The filter reports such a row, if its condition gets that far.
            (Err(_), 0) => return Ok(()),
            (Err(_), half) => {
                let (first, second) = turns.split_at_mut(half);
                self.advance(&rows.slice(0, half), now, first)?;
                return self.advance(&rows.slice(half, second.len()), now, second);
            }
        };
        let (times, mut results, mut crossings) = (Cells::of(&times), Vec::new(), Vec::new());
        for (row, turn) in turns.iter_mut().enumerate() {
            let Some(time) = micros(&times.value(row)) else { continue };
            crossings.clear();
            match self.comparison {
                Comparison::Lt | Comparison::GtEq => crossings.push(time),
                Comparison::LtEq | Comparison::Gt => crossings.push(time.saturating_add(1)),
                _ => crossings.extend([time, time.saturating_add(1)]),
            }
            for step in self.steps.iter().rev() {
                std::mem::swap(&mut results, &mut crossings);
                crossings.clear();
                results.iter().for_each(|&result| step.crossings(result, &mut crossings));
                crossings.sort_unstable();
                crossings.dedup();
            }
            *turn = crossings.iter().copied().filter(|&time| time > now).chain(*turn).min();
        }
        Ok(())
    }
}

pub(crate) struct Clock {
    deadlines: Vec<Deadline>,
    held: HeldRows,
    /// When each row next turns, by its id and in order.
    turns: Vec<i64>,
    queue: BTreeSet<(i64, u32)>,
}

impl Clock {
    pub fn new(types: Vec<SqlType>, deadlines: Vec<Deadline>) -> Self {
        Self { deadlines, held: HeldRows::new(types), turns: Vec::new(), queue: BTreeSet::new() }
    }

    fn schedule(&mut self, id: u32, turn: i64) {
        self.turns.resize(self.held.keys.id_bound(), 0);
        self.queue.remove(&(std::mem::replace(&mut self.turns[id as usize], turn), id));
        self.queue.insert((turn, id));
    }

    /// Emits rows as of now, and holds those that will turn.
    fn admit(&mut self, rows: Weighted, output: &mut Output) -> Result<()> {
        let (now, mut turns) = (output.time().now, vec![None; rows.len()]);
        self.deadlines.iter().try_for_each(|deadline| deadline.advance(&rows, now, &mut turns))?;
        output.emit(stamped(&rows, std::iter::repeat_n(now, rows.len()), 1))?;
        let waiting =
            rows.filter(&BooleanArray::from_iter(turns.iter().map(|t| Some(t.is_some()))))?;
        for (id, turn) in self.held.add(&waiting).into_iter().zip(turns.into_iter().flatten()) {
            self.schedule(id, turn);
            if self.held.weight(id) == 0 {
                self.remove(id);
            }
        }
        Ok(())
    }

    /// Brings the rows that have turned up to the present.
    fn catch_up(&mut self, output: &mut Output) -> Result<()> {
        let due = self.queue.range(..=(output.time().now, u32::MAX));
        let due = Vec::from_iter(due.map(|&(_, id)| id));
        for ids in due.chunks(self.held.batch_len(&due)) {
            let rows = self.held.rows(ids);
            output.emit(stamped(&rows, ids.iter().map(|&id| self.turns[id as usize] - 1), -1))?;
            ids.iter().for_each(|&id| self.remove(id));
            self.admit(rows, output)?;
        }
        Ok(())
    }
}

fn stamped(rows: &Weighted, times: impl Iterator<Item = i64>, sign: i64) -> Weighted {
    let times = TimestampMicrosecondArray::from_iter_values(times);
    let times: ArrayRef = Arc::new(times.with_data_type(SqlType::TimestampTz.arrow_type()));
    Weighted {
        columns: rows.columns.iter().cloned().chain([times]).collect(),
        weights: rows.weights.iter().map(|weight| sign * weight).collect(),
    }
}

impl Operator for Clock {
    fn push(&mut self, _: usize, rows: Weighted, output: &mut Output) -> Result<()> {
        self.catch_up(output)?;
        self.admit(rows, output)
    }

    fn finish(&mut self, output: &mut Output) -> Result<()> {
        self.catch_up(output)
    }

    fn due(&self) -> Option<i64> {
        self.queue.first().map(|&(turn, _)| turn)
    }

    fn state(&mut self) -> Option<&mut dyn KeyedState> {
        Some(self)
    }
}

impl KeyedState for Clock {
    fn keys(&mut self) -> &mut Keys {
        &mut self.held.keys
    }

    fn bytes(&self) -> usize {
        self.held.bytes()
            + vector_bytes(&self.turns)
            + 2 * self.queue.len() * size_of::<(i64, u32)>()
    }

    fn write(&self, id: u32, block: &mut Vec<u8>) -> Result<()> {
        state::write(block, &(self.held.weight(id), self.turns[id as usize]))
    }

    fn read(&mut self, id: u32, block: &mut Reader) -> Result<()> {
        let (weight, turn) = block.read()?;
        self.held.restore(id, weight);
        self.schedule(id, turn);
        Ok(())
    }

    fn remove(&mut self, id: u32) {
        self.held.remove(id);
        self.queue.remove(&(self.turns[id as usize], id));
    }
}
