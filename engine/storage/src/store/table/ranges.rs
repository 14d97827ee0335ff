//! Sharing a table's rows out among several readers.

use std::ops::Range;

use super::Table;
use crate::{Result, Slot};

impl Table {
    /// Cuts all slots into at most so many ranges, with about as many rows in each. No block or chunk
    /// lies in two of them, unless it is rewritten meanwhile.
    pub(in crate::store) fn ranges(&self, count: usize) -> Result<Vec<Range<Slot>>> {
        let pieces = self.pieces()?;
        let each = pieces.iter().map(|(_, rows)| rows).sum::<usize>().div_ceil(count);
        let (mut starts, mut before) = (vec![Slot(0)], 0);
        for (first, rows) in pieces {
            if before > 0 && starts.len() < count && before + rows / 2 >= starts.len() * each {
                starts.push(first);
            }
            before += rows;
        }
        let ends = starts.iter().skip(1).copied().chain([Slot(u64::MAX)]);
        Ok(starts.iter().zip(ends).map(|(&start, end)| start..end).collect())
    }

    /// The first slot and the count of each run of rows that is read as a whole, in order.
    fn pieces(&self) -> Result<Vec<(Slot, usize)>> {
        let state = self.state.read();
        let chunks = Vec::from_iter(state.tail.chunks().iter().map(|it| (it.first, it.len())));
        let (sealed, mut pieces) = (state.sealed.clone(), Vec::new());
        drop(state);
        for segment in &sealed.segments {
            let (entry, mut blocks) = (segment.entry(), segment.read()?.blocks().peekable());
            if blocks.peek().is_some_and(|block| block.is_in_slot_order()) {
                let blocks = blocks.map(|block| (*block.slot_range().start(), block.rows()));
                pieces.extend(blocks.filter(|(first, _)| entry.slots.contains(first)));
            } else {
                pieces.push((entry.slots.start, entry.rows));
            }
        }
        pieces.extend(chunks);
        Ok(pieces)
    }
}
