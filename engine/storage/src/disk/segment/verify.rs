//! Reads every byte of a segment, and checks its statistics and indexes against its rows.

use std::sync::Arc;

use super::{Segment, Statistics, filter};
use crate::data::{Batch, Key, Zeros};
use crate::{Result, Slot};

impl Segment {
    /// Finds the first damage in its files, whatever the cache holds.
    pub fn verify(self: &Arc<Self>) -> Result<()> {
        let check = |holds: bool, what: &str| {
            if holds {
                Ok(())
            } else {
                Err(self.file.damaged(format_args!("its {what} not match its rows")))
            }
        };
        self.file.forget();
        let reader = self.read()?;
        reader.ends()?;
        let (mut row_of, mut keys, mut row) = (reader.row_finder()?, Vec::new(), 0);
        let stored = &reader.footer.columns;
        let place = |id: &_| stored.iter().position(|(held, _)| held == id);
        let key: Option<Vec<_>> = self.entry.key.iter().map(place).collect();
        let zeros = self.shape.key.as_ref().map_or(Zeros::Equal, |&(_, zeros)| zeros);
        check(key.is_some() && !stored.is_empty(), "columns do")?;
        let key = key.filter(|key| !key.is_empty() || reader.footer.keys.len() > 0);
        for block in reader.blocks() {
            (0..self.shape.types.len())
                .try_for_each(|c| block.statistics(&self.shape, c).map(drop))?;
            let columns = (0..stored.len()).map(|column| block.stored_column(column, None));
            let (rows, slots) = (columns.collect::<Result<Batch>>()?, block.slots()?);
            block.row_ids(&slots)?;
            for (column, (array, &(_, sql_type))) in rows.columns().zip(stored).enumerate() {
                let statistics = Statistics::of(sql_type, array, &sql_type.to_physical(array));
                check(statistics == *block.stored_statistics(column), "statistics do")?;
            }
            for &slot in &slots {
                check(
                    block.slot_range().contains(&slot) && row_of(slot)? == Some(row),
                    "slot index does",
                )?;
                row += 1;
            }
            keys.extend(key.iter().flat_map(|key| Key::of_batch(&rows, key, zeros)).zip(slots));
        }

        keys.sort_unstable();
        check(keys.len() == reader.footer.keys.len(), "key index does")?;
        let (mut may_have, mut index) =
            (reader.footer.filter.tester(&self.file), reader.footer.keys.search(&self.file));
        for (key, Slot(slot)) in &keys {
            let in_range = !self.entry.keys.is_above(key) && !self.entry.keys.is_below(key);
            check(
                in_range
                    && may_have(filter::hash(key))?
                    && index.find(key, slot + 1)? == Some(*slot),
                "key index does",
            )?;
        }

        let slots = reader.slots()?;
        check(slots.len() == self.entry.rows, "count in the manifest does")?;
        let Some(deletes) = &self.deletes else { return Ok(()) };
        if deletes.verify()?.slots().iter().any(|slot| slots.binary_search(&Slot(slot)).is_err()) {
            return Err(deletes.file.damaged("it deletes rows that its segment does not have"));
        }
        Ok(())
    }
}
