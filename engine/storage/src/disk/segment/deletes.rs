//! The rows of a segment that had been deleted at a checkpoint, in a file beside it.
//!
//! A bitmap of slots answers for the latest readers. Deletions that an earlier reader must not see
//! are also listed with their versions, in a block that only such a reader loads.

use std::sync::Arc;

use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};

use super::bytes::{ensure, malformed};
use super::file::{BlockFile, BlockWriter, Extent, FileEntry};
use super::footer::MAX_SEGMENT_ROWS;
use super::{Shape, numbers};
use crate::disk::FileName;
use crate::{Result, Slot, Version};

/// A deletion and its version.
pub type Stamp = (Slot, Version);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct DeletesEntry {
    pub file: FileEntry,
    pub rows: usize,
    /// A reader from this version on sees every one of the deletions.
    pub newest: Version,
}

#[derive(Serialize, Deserialize)]
struct Footer {
    slots: Extent,
    stamps: Extent,
}

pub(super) struct Deletes {
    pub entry: DeletesEntry,
    pub file: BlockFile,
}

/// A segment's saved deletions as a reader at one version sees them.
#[derive(Clone, Default)]
pub struct Dead {
    slots: Arc<RoaringTreemap>,
    /// By slot. It is left empty if no deletion is after `version`.
    stamps: Arc<Vec<Stamp>>,
    version: Version,
}

impl Deletes {
    pub fn write(shape: &Shape, mut slots: RoaringTreemap, mut stamps: Vec<Stamp>) -> Result<Self> {
        stamps.sort_unstable();
        slots.optimize();
        let mut bitmap = Vec::new();
        slots.serialize_into(&mut bitmap).expect("a vector takes any write");
        let mut file = BlockWriter::create(
            &shape.space,
            FileName::Deletes,
            shape.checksum,
            shape.compression,
        )?;
        let pairs = numbers::write_pairs(stamps.iter().map(|(slot, version)| (slot.0, version.0)));
        let footer = Footer { slots: file.append(bitmap)?, stamps: file.append(pairs)? };
        let file = file.finish(&footer)?;
        let newest = stamps.iter().map(|&(_, version)| version).max().unwrap_or_default();
        Ok(Self {
            entry: DeletesEntry { file: file.entry, rows: slots.len() as usize, newest },
            file,
        })
    }

    pub fn at(&self, version: Version) -> Result<Dead> {
        let footer = self.file.footer(|footer: &Footer| Ok(size_of_val(footer)))?;
        let bitmap = |bytes: &[u8]| {
            let slots = RoaringTreemap::deserialize_from(bytes).map_err(|_| malformed())?;
            ensure(slots.len() == self.entry.rows as u64 && self.entry.rows <= MAX_SEGMENT_ROWS)
                .map(|()| slots)
        };
        let slots = self.file.load(footer.slots, bitmap, RoaringTreemap::serialized_size)?;
        let stamps =
            if version < self.entry.newest { self.stamps(&footer)? } else { Arc::default() };
        Ok(Dead { slots, stamps, version })
    }

    /// Reads all of it from the file.
    pub fn verify(&self) -> Result<Dead> {
        self.file.forget();
        let (dead, footer) = (self.at(Version::MAX)?, self.file.footer(|_: &Footer| Ok(0))?);
        let listed = self
            .stamps(&footer)?
            .iter()
            .all(|&(slot, version)| dead.contains(slot) && version <= self.entry.newest);
        if listed {
            Ok(dead)
        } else {
            Err(self.file.damaged("its versions do not match its bitmap"))
        }
    }

    fn stamps(&self, footer: &Footer) -> Result<Arc<Vec<Stamp>>> {
        let read = |bytes: &[u8]| {
            let pairs = numbers::read_pairs(bytes, self.entry.rows)?;
            let stamps: Vec<_> =
                pairs.map(|(slot, version)| (Slot(slot), Version(version))).collect();
            ensure(stamps.is_sorted()).map(|()| stamps)
        };
        self.file.load(footer.stamps, read, |stamps| size_of_val(&**stamps))
    }
}

impl Dead {
    /// Whether the reader sees that the row in `slot` is deleted.
    pub fn contains(&self, slot: Slot) -> bool {
        let stamp = || self.stamps.binary_search_by_key(&slot, |&(slot, _)| slot).ok();
        self.slots.contains(slot.0)
            && stamp().is_none_or(|place| self.stamps[place].1 <= self.version)
    }

    /// The slots that the reader sees deleted.
    pub fn slots(&self) -> RoaringTreemap {
        &*self.slots - RoaringTreemap::from_iter(self.later().map(|(slot, _)| slot.0))
    }

    /// The deletions that it does not see.
    pub fn later(&self) -> impl Iterator<Item = Stamp> {
        self.stamps.iter().copied().filter(|&(_, version)| version > self.version)
    }
}
