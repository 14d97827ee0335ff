//! Finding rows by their ids.
//!
//! An id is its row's first slot, so a row that has never been updated lies there. Nothing leads from
//! that slot to a later version, which is sought among the ids of the rows after it.

use std::collections::{BTreeMap, BTreeSet};

use super::{Table, TableScan, end_at};
use crate::{Result, RowId, Slot, Version};

impl Table {
    /// The slot of each of some rows that is live at `version`. Any number may be asked for.
    pub fn slots_of(&self, ids: &[RowId], version: Version) -> Result<BTreeMap<RowId, Slot>> {
        let state = self.state.read();
        let (sealed, last_change) = (state.sealed.clone(), state.last_change(version));
        drop(state);
        let end = end_at(&sealed, last_change, version)?;
        let firsts = Vec::from_iter(ids.iter().map(|id| Slot(id.0)).filter(|&slot| slot < end));

        let (mut unmoved, mut sought) = (Vec::new(), BTreeSet::new());
        for (&slot, is_live) in firsts.iter().zip(self.are_live(&firsts, version)?) {
            if is_live { unmoved.push(slot) } else { _ = sought.insert(RowId(slot.0)) }
        }
        let mut found = BTreeMap::new();
        for run in self.batches(&unmoved)? {
            let held = self.row_ids(&unmoved[run.clone()])?.into_iter().zip(&unmoved[run]);
            // A slot that holds a later version of another row is no row's id.
            found.extend(held.filter(|(id, slot)| id.0 == slot.0).map(|(id, &slot)| (id, slot)));
        }

        let Some(least) = sought.first() else { return Ok(found) };
        let mut scan = TableScan::new(self.clone().into(), version).starting_at(Slot(least.0));
        scan.with_ids = true;
        while !sought.is_empty()
            && let Some(visible) = scan.next().transpose()?
        {
            let rows = visible.row_ids.into_iter().zip(visible.slots);
            found.extend(rows.filter(|(id, _)| sought.remove(id)));
        }
        Ok(found)
    }
}
