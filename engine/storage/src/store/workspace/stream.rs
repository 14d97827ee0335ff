//! A transaction's rows for a stream.
//!
//! Of its own rows with one key it keeps the first. Whether the stream has that key already is for
//! the Writer to say, so writing reads nothing, and conflicts with nobody.

use hashbrown::HashSet;
use roaring::RoaringTreemap;

use super::Workspace;
use crate::data::{Batch, Key};
use crate::store::draft::pick;
use crate::store::overlay::Overlay;
use crate::store::table::TableScan;
use crate::store::{Relation, Table};
use crate::{Result, Version};

impl Workspace<'_> {
    /// Adds at most a batch of rows, less those whose key it has added before.
    pub(super) fn offer(&mut self, stream: &Relation, mut rows: Batch) -> Result<()> {
        let (mut keys, statement) = (stream.rows().keys(&rows), self.draft.statement);
        let overlay = self.overlay_mut(stream);
        let (held, mut seen) = (overlay.added.find_all(&keys, Table::LATEST)?, HashSet::new());
        let rise = keys.is_sorted_by(|a, b| a < b);
        let is_first =
            |&row: &u32| held[row as usize].is_none() && (rise || seen.insert(&keys[row as usize]));
        let firsts = Vec::from_iter((0..keys.len() as u32).filter(is_first));
        drop(seen);
        if firsts.len() < keys.len() {
            overlay.duplicates += (keys.len() - firsts.len()) as u64;
            rows = rows.take(&firsts)?;
            keys = stream.rows().keys(&rows);
        }
        overlay.added.insert(statement, &rows, keys, &[]);
        self.make_room(stream)
    }

    /// Whether this is a stream that has a committed row with `key`, which hides the draft's.
    #[inline]
    pub(super) fn is_held_by_stream(&self, relation: &Relation, key: &Key) -> Result<bool> {
        Ok(relation.definition.stream.is_some()
            && relation.rows().find(key, self.snapshot.version())?.is_some())
    }
}

impl Overlay {
    /// The slots of its rows whose keys a stream has at `version`.
    pub(super) fn duplicates_of(
        &self,
        stream: &Relation,
        version: Version,
    ) -> Result<RoaringTreemap> {
        let (committed, mut slots) = (stream.rows(), RoaringTreemap::new());
        if !committed.has_key() {
            return Ok(slots);
        }
        let mut scan = TableScan::new(self.added.clone(), Table::LATEST);
        scan.with_ids = true;
        for visible in scan {
            let visible = visible?;
            let keys = self.added.keys(&visible.rows(self.added.types().len())?);
            let holders = (0..).zip(committed.find_all(&keys, version)?);
            let taken = Vec::from_iter(holders.filter_map(|(row, holder)| holder.map(|_| row)));
            slots.extend(pick(&visible.slots, &taken).into_iter().map(|slot| slot.0));
        }
        Ok(slots)
    }
}
