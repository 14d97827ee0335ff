//! EMIT ON WINDOW CLOSE.
//!
//! Changes gather here and cancel. Once a horizon has passed one of a row's times, nothing can take
//! the row back, and it goes on:
//!
//! ```text
//! (12:00, 1) +1    (12:00, 1) -1, (12:00, 2) +1    the watermark passes    output (12:00, 2) +1
//! ```

use freshet_storage::Result;
use freshet_storage::data::SqlType;

use super::Operator;
use crate::circuit::Output;
use crate::state::{HeldRows, KeyedState};
use crate::time::Expiry;
use crate::weighted::Weighted;

pub(crate) struct Gate {
    held: HeldRows,
    /// The places of the output's columns.
    kept: Vec<usize>,
}

impl Gate {
    pub fn new(types: Vec<SqlType>, expiry: Expiry, kept: Vec<usize>) -> Self {
        let mut held = HeldRows::new(types);
        held.keys.set_expiry(expiry);
        Self { held, kept }
    }
}

impl Operator for Gate {
    fn push(&mut self, _: usize, rows: Weighted, _: &mut Output) -> Result<()> {
        for id in self.held.add(&rows) {
            if self.held.weight(id) == 0 {
                self.held.remove(id);
            }
        }
        Ok(())
    }

    fn finish(&mut self, output: &mut Output) -> Result<()> {
        let closed = self.held.keys.passed(output.time());
        closed.chunks(self.held.batch_len(&closed)).try_for_each(|ids| {
            let rows = self.held.rows(ids);
            ids.iter().for_each(|&id| self.held.remove(id));
            let columns = self.kept.iter().map(|&place| rows.columns[place].clone()).collect();
            output.emit(Weighted { columns, ..rows })
        })
    }

    fn state(&mut self) -> Option<&mut dyn KeyedState> {
        Some(&mut self.held)
    }
}
