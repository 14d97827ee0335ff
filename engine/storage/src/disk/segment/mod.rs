//! A segment: the rows of one relation in a range of slots, by column, in a file that never changes.
//!
//! Its rows lie in blocks, in the order of the relation's profile. Two indexes lead to them:
//!
//! ```text
//! key --filter, key index--> slot --slot index--> row --> block --> one value of each column
//! ```
//!
//! Everything outside names a row by its slot, so a segment can be merged, reordered or rid of its
//! garbage and nothing else changes. Its deletions are in a file of their own, which a checkpoint
//! replaces. So are its entries in each of the relation's other indexes, as a run.

mod bytes;
mod cache;
mod codec;
mod column;
mod deletes;
mod file;
mod filter;
mod footer;
mod index;
mod numbers;
mod order;
mod packed;
mod reader;
mod run;
mod runs;
mod shape;
mod slots;
mod sorted;
mod statistics;
mod strings;
mod verify;
mod writer;

use std::ops::Range;
use std::sync::Arc;

use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};

pub use self::cache::Cache;
pub use self::deletes::{Dead, Stamp};
use self::deletes::{Deletes, DeletesEntry};
use self::file::{BlockFile, FileEntry};
pub use self::footer::{BLOCK_ROWS, MAX_SEGMENT_ROWS};
pub(super) use self::numbers::{read_pairs, write_pairs};
pub use self::order::{Order, Span};
pub use self::reader::{BlockReader, SegmentReader, Sought};
use self::run::RunEntry;
use self::runs::Runs;
pub use self::shape::Shape;
pub use self::sorted::{Entry, Merge, Sorted};
use self::statistics::KeyRange;
pub use self::statistics::Statistics;
pub use self::writer::SegmentWriter;
use super::FileName;
use crate::{ColumnId, Result, Slot, Version};

/// The manifest's record of a segment: enough to open a database without reading it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SegmentEntry {
    file: FileEntry,
    /// The file may go on past the end, with rows that a crash has taken back.
    pub slots: Range<Slot>,
    /// How many rows it has in those slots, deleted or not.
    pub rows: usize,
    /// A reader from this version on sees every row.
    pub newest: Version,
    /// The columns that its key index is made of: the key that its rows were written under.
    pub key: Vec<ColumnId>,
    keys: KeyRange,
    /// The memory that writing its indexes takes.
    pub index_bytes: usize,
    deletes: Option<DeletesEntry>,
    /// An open segment has its runs themselves, and none here.
    runs: Vec<RunEntry>,
}

/// A segment with its deletions as of a checkpoint. Its files stay as long as it does.
#[derive(Clone)]
pub struct Segment {
    shape: Arc<Shape>,
    entry: SegmentEntry,
    file: Arc<BlockFile>,
    deletes: Option<Arc<Deletes>>,
    runs: Arc<Runs>,
}

impl SegmentEntry {
    /// The files that it refers to.
    pub fn files(&self) -> impl Iterator<Item = FileName> {
        let deletes = self.deletes.map(|deletes| FileName::Deletes(deletes.file.number));
        let runs = self.runs.iter().map(|run| FileName::Run(run.file.number));
        [FileName::Segment(self.file.number)].into_iter().chain(deletes).chain(runs)
    }

    /// The size of its file of rows.
    pub fn bytes(&self) -> u64 {
        self.file.bytes
    }

    /// How many of its rows have saved deletions.
    pub fn deleted_rows(&self) -> usize {
        self.deletes.map_or(0, |deletes| deletes.rows)
    }

    /// Whether its numbers are possible.
    pub fn is_well_formed(&self) -> bool {
        !self.slots.is_empty() && self.deleted_rows() <= self.rows && self.rows <= MAX_SEGMENT_ROWS
    }

    /// Those of some keys, which are in order, that it may have.
    pub fn in_range<'a, 'k>(&self, sorted: &'a mut [Sought<'k>]) -> &'a mut [Sought<'k>] {
        let start = sorted.partition_point(|sought| self.keys.is_above(sought.key));
        let end = sorted.partition_point(|sought| !self.keys.is_below(sought.key));
        &mut sorted[start..end.max(start)]
    }
}

impl Segment {
    /// The segment that a manifest describes. Nothing is read yet.
    pub fn open(shape: &Arc<Shape>, mut entry: SegmentEntry) -> Self {
        let file = Arc::new(BlockFile::open(&shape.space, FileName::Segment, entry.file));
        let deletes = entry.deletes.map(|entry| {
            Arc::new(Deletes {
                entry,
                file: BlockFile::open(&shape.space, FileName::Deletes, entry.file),
            })
        });
        let runs = Runs::open(&shape.space, std::mem::take(&mut entry.runs)).into();
        Self { shape: shape.clone(), entry, file, deletes, runs }
    }

    /// What is known of it without reading it.
    pub fn entry(&self) -> &SegmentEntry {
        &self.entry
    }

    /// Its record in a checkpoint at `version`, whose rows end before the slot `end`, and whose
    /// definition wants runs in `orders`.
    pub fn entry_at(
        self: &Arc<Self>,
        version: Version,
        end: Slot,
        orders: &[Order],
    ) -> Result<SegmentEntry> {
        let mut entry = SegmentEntry { runs: self.runs.entries(orders), ..self.entry.clone() };
        if end < entry.slots.end {
            entry.rows = self.read()?.slots()?.partition_point(|&slot| slot < end);
            (entry.slots.end, entry.newest) = (end, entry.newest.min(version));
        }
        Ok(entry)
    }

    /// Its saved deletions, for a reader at `version`.
    pub fn dead_at(&self, version: Version) -> Result<Dead> {
        self.deletes.as_ref().map_or_else(|| Ok(Dead::default()), |deletes| deletes.at(version))
    }

    /// How many of its rows no reader from `horizon` on can see, by its saved deletions.
    pub fn garbage(&self, horizon: Version) -> Result<usize> {
        let unseen = match &self.deletes {
            Some(deletes) if horizon < deletes.entry.newest => deletes.at(horizon)?.later().count(),
            _ => 0,
        };
        Ok(self.entry.deleted_rows() - unseen)
    }

    /// The segment with more deletions saved. `stamps` has those that some reader must not see,
    /// and no reader is older than `horizon`.
    pub fn with_deleted(
        &self,
        slots: RoaringTreemap,
        mut stamps: Vec<Stamp>,
        horizon: Version,
    ) -> Result<Self> {
        stamps.extend(self.dead_at(horizon)?.later());
        let deletes =
            Deletes::write(&self.shape, slots | self.dead_at(Version::MAX)?.slots(), stamps)?;
        let entry = SegmentEntry { deletes: Some(deletes.entry), ..self.entry.clone() };
        Ok(Self { entry, deletes: Some(Arc::new(deletes)), ..self.clone() })
    }
}
