//! Reading rows by their slots, from the tail and the segments alike.

use std::ops::Range;

use super::sealed::Fetched;
use super::{FEW_ROWS, Table};
use crate::data::{Batch, ColumnarBuffer, MAX_BATCH_BYTES, MAX_BATCH_ROWS};
use crate::{Result, RowId, Slot};

impl Table {
    /// Calls `look` with a batch that has the row in `slot`, and its place there. Writers wait for it.
    #[inline]
    pub(in crate::store) fn look_at<T>(
        &self,
        slot: Slot,
        look: impl FnOnce(&Batch, usize) -> T,
    ) -> Result<T> {
        let state = self.state.read();
        match state.tail.row(slot).filter(|(chunk, _)| self.shape.matches(&chunk.shape)) {
            Some((chunk, row)) => Ok(look(&chunk.rows, row)),
            None => {
                drop(state);
                Ok(look(&self.fetch(&[slot])?.0, 0))
            }
        }
    }

    /// [`Table::fetch`] for one row.
    pub(in crate::store) fn fetch_one(&self, slot: Slot) -> Result<(Batch, RowId)> {
        let state = self.state.read();
        match state.tail.row(slot).filter(|(chunk, _)| self.shape.matches(&chunk.shape)) {
            Some((chunk, row)) => {
                let (types, values) = (self.types().clone(), chunk.rows.row(row).collect());
                Ok((ColumnarBuffer::of_fitting(types, values).into(), chunk.row_id(row)))
            }
            None => {
                drop(state);
                self.fetch(&[slot]).map(|(rows, row_ids)| (rows, row_ids[0]))
            }
        }
    }

    /// The id of the row in each slot.
    pub fn row_ids(&self, slots: &[Slot]) -> Result<Vec<RowId>> {
        let state = self.state.read();
        let held =
            slots.iter().map(|&slot| state.tail.row(slot).map(|(chunk, row)| chunk.row_id(row)));
        let held: Option<_> = held.collect();
        drop(state);
        held.map_or_else(|| Ok(self.fetch_columns(slots, &[0])?.1), Ok)
    }

    /// Cuts a list of slots into runs whose rows are sure to fit in a batch.
    pub fn batches(&self, slots: &[Slot]) -> Result<Vec<Range<usize>>> {
        // A batch is copied several times on its way to a log, so it is well within a buffer's share.
        let bytes = self.shape.space.memory.buffer_share() / 2;
        self.runs(slots, MAX_BATCH_ROWS, bytes.min(MAX_BATCH_BYTES))
    }

    pub(super) fn runs(
        &self,
        slots: &[Slot],
        most_rows: usize,
        most_bytes: usize,
    ) -> Result<Vec<Range<usize>>> {
        let state = self.state.read();
        if state.widest_row.saturating_mul(slots.len().min(most_rows)) <= most_bytes {
            let starts = (0..slots.len()).step_by(most_rows);
            return Ok(starts.map(|start| start..slots.len().min(start + most_rows)).collect());
        }
        let held =
            slots.iter().map(|&slot| state.tail.row(slot).map_or(0, |(chunk, _)| chunk.widest_row));
        let (held, sealed): (Vec<_>, _) = (held.collect(), state.sealed.clone());
        drop(state);
        let (mut runs, mut bytes) = (Vec::<Range<usize>>::new(), 0);
        for (place, width) in
            sealed.widths(slots)?.into_iter().zip(held).map(|(a, b)| a + b).enumerate()
        {
            bytes += width;
            match runs.last_mut() {
                Some(run) if run.len() < most_rows && bytes <= most_bytes => run.end += 1,
                _ => {
                    runs.push(place..place + 1);
                    bytes = width;
                }
            }
        }
        Ok(runs)
    }

    /// The rows in `slots` and their ids. A row that is gone was deleted by another transaction.
    pub fn fetch(&self, slots: &[Slot]) -> Result<(Batch, Vec<RowId>)> {
        let columns = smallvec::SmallVec::<[usize; 16]>::from_iter(0..self.shape.types.len());
        let (rows, row_ids) = self.fetch_columns(slots, &columns)?;
        if rows.len() > FEW_ROWS || matches!(rows, Batch::Rows(_)) {
            return Ok((rows, row_ids));
        }
        let mut buffer = ColumnarBuffer::new(self.shape.types.clone());
        (0..rows.len()).try_for_each(|row| buffer.push(rows.row(row)))?;
        Ok((buffer.into(), row_ids))
    }

    pub(in crate::store) fn fetch_columns(
        &self,
        slots: &[Slot],
        columns: &[usize],
    ) -> Result<(Batch, Vec<RowId>)> {
        let state = self.state.read();
        if slots.iter().all(|&slot| slot >= state.sealed.end) {
            return state.tail.fetch(slots, &self.shape, columns);
        }
        let (mut fetched, sealed) = (Fetched::new(slots.len()), state.sealed.clone());
        let part = |is_in: &dyn Fn(Slot) -> bool| -> (Vec<_>, Vec<_>) {
            slots.iter().copied().enumerate().filter(|&(_, slot)| is_in(slot)).unzip()
        };
        let (places, held) = part(&|slot| slot >= sealed.end);
        if !held.is_empty() {
            fetched.add(places, state.tail.fetch(&held, &self.shape, columns)?);
        }
        let (places, held) = part(&|slot| slot < sealed.end && state.warm.covers(slot));
        if !held.is_empty() {
            fetched.add(places, state.warm.fetch(&held, &self.shape, columns)?);
        }
        let (places, cold) = part(&|slot| slot < sealed.end && !state.warm.covers(slot));
        drop(state);
        sealed.fetch(&cold, &places, &self.shape, columns, &mut fetched)?;
        fetched.finish()
    }
}
