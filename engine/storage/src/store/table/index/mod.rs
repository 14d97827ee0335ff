//! Finding rows by columns other than the key.

use std::sync::Arc;

use hashbrown::HashMap;

use super::{Table, TableScan};
use crate::data::{Key, Zeros};
use crate::{ColumnId, Result, Slot, Version};

impl Table {
    /// The rows at `version` whose values in `columns` have each key, as the key's place and the
    /// row's slot. The columns are those of its key, of an index, or of one of its foreign keys.
    pub fn lookup(
        self: &Arc<Self>,
        columns: &[ColumnId],
        keys: &[Key],
        version: Version,
    ) -> Result<Vec<(usize, Slot)>> {
        let places: Vec<_> = columns.iter().flat_map(|&id| self.shape.place_of(id)).collect();
        let mut wanted = HashMap::<_, Vec<_>>::new();
        keys.iter().enumerate().for_each(|(place, key)| wanted.entry(key).or_default().push(place));
        let (mut scan, mut found) = (TableScan::new(self.clone(), version), Vec::new());
        scan.with_ids = true;
        for visible in scan {
            let visible = visible?;
            let arrays = visible.columns(places.iter().copied())?;
            for (key, &slot) in
                Key::of_arrays(&arrays, visible.count(), Zeros::Equal).iter().zip(&visible.slots)
            {
                found.extend(wanted.get(key).into_iter().flatten().map(|&place| (place, slot)));
            }
        }
        Ok(found)
    }
}
