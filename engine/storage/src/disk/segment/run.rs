//! A run: the entries of a segment's rows in one order, in a file beside it.
//!
//! Entries that do not fit in memory are sorted a part at a time, into runs in spill files, and
//! those are merged.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Shape;
use super::bytes::ensure;
use super::file::{BlockFile, BlockWriter, FileEntry, are_distinct};
use super::filter::{Filter, FilterWriter, hash};
use super::footer::MAX_SEGMENT_ROWS;
use super::index::{Index, Pages};
use super::order::{Order, Span};
use super::sorted::{Entry, Merge, Sorted, Stored};
use super::statistics::KeyRange;
use crate::data::Key;
use crate::disk::FileName;
use crate::{Result, Slot, Space};

/// No more parts than this are merged at once.
const MAX_PARTS: usize = 16;

/// The manifest's record of a run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct RunEntry {
    pub order: Order,
    pub file: FileEntry,
    keys: KeyRange,
}

#[derive(Serialize, Deserialize)]
struct Footer {
    index: Arc<Index>,
    filter: Arc<Filter>,
}

pub(super) struct Run {
    pub entry: RunEntry,
    file: Arc<BlockFile>,
}

/// A sum of entries that does not depend on their order.
#[derive(Default, PartialEq)]
pub(super) struct Digest(u128);

impl Digest {
    pub fn add(&mut self, (key, Slot(slot)): &Entry) {
        self.0 = self.0.wrapping_add(hash(key).wrapping_mul(u128::from(*slot) << 1 | 1));
    }
}

impl Run {
    /// The run that a manifest describes. Nothing is read yet.
    pub fn open(space: &Arc<Space>, entry: RunEntry) -> Self {
        Self { file: Arc::new(BlockFile::open(space, FileName::Run, entry.file)), entry }
    }

    /// Its entries of the rows in `slots`.
    pub fn sorted(&self, slots: Range<Slot>) -> Result<Sorted> {
        let (footer, keys) = (self.footer()?, self.entry.keys.clone());
        let pages = Pages::new(self.file.clone(), footer.index.clone());
        Ok(Stored { pages, filter: Some(footer.filter.clone()), keys, slots }.sorted())
    }

    /// Reads all of it from the file, and checks it against the digest of the rows in `slots`.
    pub fn verify(&self, slots: &Range<Slot>, rows: Option<&Digest>) -> Result<()> {
        self.file.forget();
        let (footer, keys) = (self.footer()?, &self.entry.keys);
        let mut pages = Pages::new(self.file.clone(), footer.index.clone());
        let mut may_have = footer.filter.tester(&self.file);
        let (mut is_sound, mut digest, mut last) = (pages.has_sound_fences()?, Digest(0), None);
        for place in 0..pages.len() {
            let entry = (pages.key(place)?, Slot(pages.value(place)?));
            let (key, slot) = &entry;
            is_sound &= !keys.is_above(key) && !keys.is_below(key) && may_have(hash(key))?;
            is_sound &= last.as_ref().is_none_or(|last| *last < entry);
            if slots.contains(slot) {
                digest.add(&entry);
            }
            last = Some(entry);
        }
        if is_sound && rows.is_none_or(|rows| digest == *rows) {
            Ok(())
        } else {
            Err(self.file.damaged("its entries do not match its segment's rows"))
        }
    }

    fn footer(&self) -> Result<Arc<Footer>> {
        self.file.footer(|Footer { index, filter }: &Footer| {
            ensure(index.len() <= MAX_SEGMENT_ROWS && filter.is_well_formed())?;
            ensure(are_distinct(index.extents().chain(filter.extents())))?;
            Ok(index.memory() + filter.memory())
        })
    }
}

/// Takes the entries of a run in any order.
pub(super) struct RunWriter<'a> {
    shape: &'a Shape,
    order: &'a Order,
    /// How many it has taken.
    count: usize,
    held: Vec<Entry>,
    held_bytes: usize,
    parts: Vec<Sorted>,
}

impl<'a> RunWriter<'a> {
    pub fn new(shape: &'a Shape, order: &'a Order) -> Self {
        Self { shape, order, count: 0, held: Vec::new(), held_bytes: 0, parts: Vec::new() }
    }

    pub fn push(&mut self, entry: Entry) -> Result<()> {
        self.count += 1;
        self.held_bytes += size_of::<Entry>() + entry.0.heap_bytes();
        self.held.push(entry);
        if self.held_bytes > self.shape.space.memory.buffer_share() {
            let part = self.write(FileName::Spill, self.parts.len() + 1 >= MAX_PARTS)?;
            self.parts.push(part.sorted(Slot(0)..Slot(u64::MAX))?);
        }
        Ok(())
    }

    /// A run of a transaction's own rows is in a spill file, as they are.
    pub fn finish(mut self) -> Result<Run> {
        self.write(if self.shape.is_scratch() { FileName::Spill } else { FileName::Run }, true)
    }

    /// Writes the entries that it holds, merged with its parts or not.
    fn write(&mut self, kind: fn(u64) -> FileName, with_parts: bool) -> Result<Run> {
        let mut held = std::mem::take(&mut self.held);
        held.sort_unstable();
        self.held_bytes = 0;
        if !with_parts || self.parts.is_empty() {
            return self.write_sorted(kind, held.len(), held.into_iter().map(Ok));
        }
        let sources = self.parts.drain(..).chain([Arc::new(held).into()]).collect();
        self.write_sorted(kind, self.count, Merge::new(sources, vec![Span::ALL], false))
    }

    fn write_sorted(
        &self,
        kind: fn(u64) -> FileName,
        count: usize,
        entries: impl Iterator<Item = Result<Entry>>,
    ) -> Result<Run> {
        let Shape { space, checksum, compression, .. } = self.shape;
        let mut file = BlockWriter::create(space, kind, *checksum, *compression)?;
        let (mut filter, mut ends, mut read) =
            (FilterWriter::new(count), Vec::<Key>::new(), Ok(()));
        let entries = entries.map_while(|entry| entry.map_err(|error| read = Err(error)).ok());
        let entries = entries.enumerate().map(|(place, (key, Slot(slot)))| {
            filter.add(&key);
            ends.extend((place == 0 || place + 1 == count).then(|| key.clone()));
            (key, slot)
        });
        let before = file.size();
        let index = Index::write(&mut file, entries.fuse())?.into();
        read?;
        let index_bytes = file.size() - before;
        let filter = filter.finish(&mut file, index_bytes)?.into();
        let file = file.finish(&Footer { index, filter })?;
        let (order, keys) = (self.order.clone(), KeyRange::of(ends.iter()));
        Ok(Run { entry: RunEntry { order, file: file.entry, keys }, file: Arc::new(file) })
    }
}
