//! Finding rows by their values in some columns.
//!
//! An index leads from a key to slots, and whether a reader sees a row is the slot's concern. So a
//! delete changes no index, nothing of one is logged, and each follows every snapshot:
//!
//! ```text
//! slots       0 ........ 900    900 .. 1400    1400 ........ 1520
//! entries     a run beside      a run beside   a few runs in memory
//!             the segment       the segment
//! ```
//!
//! A run that is missing is made by the first reader who needs it. A checkpoint makes and keeps
//! those that the committed definition wants, and lets go of the rest.

mod lookup;
mod recent;

pub(super) use self::recent::Recent;
use super::scan::rules_out;
use super::{Table, end_at};
use crate::disk::segment::{Order, Sorted};
use crate::store::condition::Matcher;
use crate::{ErrorKind, Result, Slot, Version};

impl Table {
    /// The entries of its rows in an order, oldest source first, and the slot before which the rows
    /// of `version` lie. Entries of later rows and of deleted ones may be among them.
    pub(in crate::store) fn sorted(
        &self,
        order: &Order,
        version: Version,
    ) -> Result<(Vec<Sorted>, Slot)> {
        // It is taken once, or a reader of the latest version might never catch up with a writer.
        let (sealed, last_change) = {
            let state = self.state.read();
            (state.sealed.clone(), state.last_change(version))
        };
        let end = end_at(&sealed, last_change, version)?;
        let (sealed, recent) = loop {
            let state = self.state.read();
            let is_needed = state.sealed.end < end && !state.tail.chunks().is_empty();
            let recent =
                if is_needed { state.tail.recent.sorted(order, end) } else { Some(Vec::new()) };
            if let Some(recent) = recent {
                break (state.sealed.clone(), recent);
            }
            drop(state);
            self.sort_tail(order)?;
        };
        let segments = sealed.segments.iter().take_while(|it| it.entry().slots.start < end);
        let key = self.is_key_order(order).then(|| self.shape.key_ids());
        let stored = segments.filter_map(|segment| match &key {
            // This reader sees no row that was written under another key.
            Some(key) => (segment.entry().key == *key).then(|| segment.sorted_by_key()),
            None => Some(segment.sorted(&self.shape, order)),
        });
        Ok((stored.chain(recent.into_iter().map(Ok)).collect::<Result<_>>()?, end))
    }

    /// Gives each segment the runs that this revision wants, and takes away those that neither it
    /// nor the latest does. A segment that is damaged goes without.
    pub(super) fn save_runs(&self) -> Result<()> {
        let state = self.state.read();
        let (sealed, latest) = (state.sealed.clone(), state.shape.clone());
        drop(state);
        for segment in &sealed.segments {
            segment.keep_runs(|it| self.shape.orders.contains(it) || latest.orders.contains(it));
            match segment.make_runs(&self.shape) {
                Err(error) if error.kind() == ErrorKind::Corrupt => {}
                made => made?,
            }
        }
        Ok(())
    }

    /// How many rows a plain scan would test against some conditions.
    pub(in crate::store) fn rows_to_test(&self, conditions: &[Matcher]) -> Result<usize> {
        if conditions.is_empty() {
            return Ok(self.live_rows());
        }
        let state = self.state.read();
        let mut rows = state.tail.chunks().iter().map(|chunk| chunk.len()).sum();
        let sealed = state.sealed.clone();
        drop(state);
        for segment in &sealed.segments {
            for block in segment.read()?.blocks() {
                if !rules_out(conditions, &block, &self.shape)? {
                    rows += block.rows();
                }
            }
        }
        Ok(rows)
    }

    fn is_key_order(&self, order: &Order) -> bool {
        self.shape.key_order.as_ref() == Some(order)
    }
}
