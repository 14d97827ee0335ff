//! How a table now differs from what it was at a version that is still pinned.

use roaring::RoaringTreemap;

use super::{Table, TableScan, end_at};
use crate::{Result, Version};

/// The slots that only one of two versions has live rows in.
pub(in crate::store) struct Difference {
    pub gone: RoaringTreemap,
    pub added: RoaringTreemap,
}

impl Table {
    /// The net change from `version` to everything applied. Only the table's writer may ask.
    pub(in crate::store) fn difference_from(&self, version: Version) -> Result<Difference> {
        let state = self.state.read();
        let held = state.tail.chunks().iter().flat_map(|chunk| chunk.deletions());
        let mut gone: RoaringTreemap =
            held.filter(|&(_, deleted)| deleted > version).map(|(slot, _)| slot.0).collect();
        state.deletions.after(version).for_each(|(_, slots)| gone |= slots);
        gone.insert_range(state.expiry.floor(version).0..state.expiry.floor(Self::LATEST).0);
        let (sealed, last_change) = (state.sealed.clone(), state.last_change(version));
        drop(state);
        for segment in &sealed.segments {
            gone.extend(segment.dead_at(version)?.later().map(|(slot, _)| slot.0));
        }
        let end = end_at(&sealed, last_change, version)?;
        gone.remove_range(end.0..);

        let mut scan = TableScan::new(self.clone().into(), Self::LATEST).starting_at(end);
        scan.with_ids = true;
        let mut added = RoaringTreemap::new();
        for visible in scan {
            added.extend(visible?.slots.iter().map(|slot| slot.0));
        }
        Ok(Difference { gone, added })
    }
}
