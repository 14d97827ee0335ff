//! Reading a table at one version, a block or a chunk at a time.
//!
//! A block is skipped if its statistics rule it out or its rows are all deleted. Otherwise
//! deletions and conditions narrow a selection, and only then are the wanted columns decoded, for
//! the selected rows alone.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use arrow::array::{ArrayRef, BooleanArray, BooleanBufferBuilder};
use arrow::buffer::BooleanBuffer;
use arrow::compute::FilterBuilder;
use roaring::RoaringTreemap;

use super::deletions::within;
use super::{Table, end_at};
use crate::data::{Batch, Coded};
use crate::disk::segment::{BlockReader, Shape};
use crate::store::condition::Matcher;
use crate::{Result, RowId, Slot, Version};

/// What a scan has done so far. A chunk in memory counts as a block.
#[derive(Debug, Default)]
pub struct ScanCounts {
    /// Blocks that it has read.
    pub read: AtomicU64,
    /// Blocks whose statistics showed that no row passes its conditions.
    pub skipped_by_statistics: AtomicU64,
    /// Blocks with no row that is live at its version.
    pub skipped_as_deleted: AtomicU64,
    /// Columns of blocks that it has decoded.
    pub columns_decoded: AtomicU64,
    /// Entries of an index that it has read.
    pub entries: AtomicU64,
    /// Rows that it has fetched for those.
    pub fetched: AtomicU64,
    /// Whether it has given up following an index in order. It is set before any row comes out of order.
    pub has_left_order: AtomicBool,
}

/// The rows of a table at a version, in no promised order.
pub(in crate::store) struct TableScan {
    table: Arc<Table>,
    version: Version,
    /// The slots that are left. Its end is not known until the first read.
    next: Slot,
    end: Option<Slot>,
    /// It reads no slot from here on.
    limit: Slot,
    segment: Option<SegmentScan>,
    /// Whether the slots and the ids of rows are wanted.
    pub with_ids: bool,
    /// Rows to leave out.
    pub hidden: Option<Arc<RoaringTreemap>>,
    pub conditions: Option<Arc<[Matcher]>>,
    pub counts: Option<Arc<ScanCounts>>,
}

struct SegmentScan {
    blocks: Box<dyn Iterator<Item = BlockReader> + Send + Sync>,
    slots: Range<Slot>,
    dead: RoaringTreemap,
}

/// One or more rows of a block or a chunk that a reader sees.
pub(in crate::store) struct Visible {
    source: Source,
    /// `None` is all.
    selection: Option<BooleanBuffer>,
    /// Columns that conditions have had decoded, whole.
    decoded: Vec<(usize, ArrayRef)>,
    counts: Option<Arc<ScanCounts>>,
    /// The slot and the id of each selected row, if they were asked for.
    pub slots: Vec<Slot>,
    pub row_ids: Vec<RowId>,
}

enum Source {
    Chunk(Batch),
    /// With the shape that the reader wants.
    Block(BlockReader, Arc<Shape>),
}

fn count(counts: &Option<Arc<ScanCounts>>, counter: fn(&ScanCounts) -> &AtomicU64) {
    counts.iter().for_each(|counts| _ = counter(counts).fetch_add(1, Ordering::Relaxed));
}

/// Whether a block's statistics show that none of its rows passes all the conditions.
pub(super) fn rules_out(
    conditions: &[Matcher],
    block: &BlockReader,
    shape: &Shape,
) -> Result<bool> {
    for condition in conditions {
        let statistics = block.statistics(shape, condition.column)?;
        if statistics.is_some_and(|statistics| condition.rules_out(statistics, block.rows())) {
            return Ok(true);
        }
    }
    Ok(false)
}

impl TableScan {
    pub fn new(table: Arc<Table>, version: Version) -> Self {
        let (next, end, segment, with_ids, hidden, conditions, counts) = Default::default();
        let limit = Slot(u64::MAX);
        Self { table, version, next, end, limit, segment, with_ids, hidden, conditions, counts }
    }

    /// Leaves out the rows that are not in `slots`.
    pub fn within(self, slots: Range<Slot>) -> Self {
        Self { limit: slots.end, ..self.starting_at(slots.start) }
    }

    /// Leaves out the rows before `slot`.
    pub fn starting_at(self, slot: Slot) -> Self {
        Self { next: slot, ..self }
    }

    fn read(&mut self) -> Result<Option<Visible>> {
        loop {
            let found = match self.segment.as_mut().map(|segment| segment.blocks.next()) {
                Some(Some(block)) => self.open_block(block)?,
                _ if self.end.is_some_and(|end| self.next >= end) => return Ok(None),
                _ => self.advance()?,
            };
            if let Some(mut visible) = found {
                count(&self.counts, |counts| &counts.read);
                visible.narrow(self.conditions.as_deref().unwrap_or_default())?;
                if visible.count() > 0 {
                    return Ok(Some(visible.with_selected_ids(self.with_ids)));
                }
            }
        }
    }

    /// Moves on to the next segment, or takes the next chunk. The table may have sealed or merged
    /// rows since the last call, so it finds its place by slot.
    fn advance(&mut self) -> Result<Option<Visible>> {
        self.segment = None;
        let state = self.table.state.read();
        let Some(end) = self.end else {
            let (sealed, last_change) = (state.sealed.clone(), state.last_change(self.version));
            self.next = self.next.max(state.expiry.floor(self.version));
            drop(state);
            self.end = Some(end_at(&sealed, last_change, self.version)?.min(self.limit));
            return Ok(None);
        };
        let from = std::mem::replace(&mut self.next, end);
        if let Some(segment) = state.sealed.segment_from(from).cloned() {
            let slots = from.max(segment.entry().slots.start)..end.min(segment.entry().slots.end);
            if !slots.is_empty() {
                let mut dead = state.deletions.at(self.version, &slots);
                drop(state);
                dead |= segment.dead_at(self.version)?.slots();
                dead.extend(self.hidden.iter().flat_map(|hidden| within(hidden, &slots)));
                self.next = slots.end;
                self.segment =
                    Some(SegmentScan { blocks: Box::new(segment.read()?.blocks()), slots, dead });
            }
            return Ok(None);
        }
        let Some(chunk) = state.tail.chunk_from(from).filter(|chunk| chunk.first < end) else {
            return Ok(None);
        };
        self.next = chunk.end();
        let rows = Source::Chunk(self.table.shape.conform(&chunk.rows, &chunk.shape));
        let mut visible = self.visible(rows, chunk.selection(from, end, self.version));
        if self.with_ids || self.hidden.is_some() {
            (visible.slots, visible.row_ids) =
                (0..chunk.len()).map(|row| (chunk.slot(row), chunk.row_id(row))).unzip();
        }
        drop(state);
        if let Some(hidden) = &self.hidden {
            visible.select(visible.slots.iter().map(|slot| !hidden.contains(slot.0)).collect());
        }
        Ok(self.unless_deleted(visible))
    }

    fn open_block(&self, block: BlockReader) -> Result<Option<Visible>> {
        let SegmentScan { slots: wanted, dead, .. } =
            self.segment.as_ref().expect("a block has a segment");
        let ((least, greatest), rows) = (block.slot_range().into_inner(), block.rows());
        if greatest < wanted.start || least >= wanted.end {
            return Ok(None);
        }
        if rules_out(self.conditions.as_deref().unwrap_or_default(), &block, &self.table.shape)? {
            count(&self.counts, |counts| &counts.skipped_by_statistics);
            return Ok(None);
        }
        let deleted = dead.range_cardinality(least.0..=greatest.0);
        if block.is_in_slot_order() && deleted == rows as u64 {
            count(&self.counts, |counts| &counts.skipped_as_deleted);
            return Ok(None);
        }

        let is_whole = deleted == 0 && wanted.start <= least && greatest < wanted.end;
        let slots = if is_whole && !self.with_ids { Vec::new() } else { block.slots()? };
        let selection = (!is_whole).then(|| {
            if !block.is_in_slot_order() {
                return slots
                    .iter()
                    .map(|slot| wanted.contains(slot) && !dead.contains(slot.0))
                    .collect();
            }
            let mut live = BooleanBufferBuilder::new(rows);
            live.append_buffer(&BooleanBuffer::collect_bool(rows, |row| {
                wanted.contains(&slots[row])
            }));
            let found = within(dead, &(least..greatest.plus(1)))
                .flat_map(|slot| slots.binary_search(&Slot(slot)));
            found.for_each(|row| live.set_bit(row, false));
            live.finish()
        });
        let row_ids = if self.with_ids { block.row_ids(&slots)? } else { Vec::new() };
        Ok(self.unless_deleted(Visible {
            slots,
            row_ids,
            ..self.visible(Source::Block(block, self.table.shape.clone()), selection)
        }))
    }

    fn visible(&self, source: Source, selection: Option<BooleanBuffer>) -> Visible {
        let (decoded, slots, row_ids) = Default::default();
        Visible { source, selection, decoded, counts: self.counts.clone(), slots, row_ids }
    }

    fn unless_deleted(&self, visible: Visible) -> Option<Visible> {
        if visible.count() == 0 {
            count(&self.counts, |counts| &counts.skipped_as_deleted);
            return None;
        }
        Some(visible)
    }
}

impl Iterator for TableScan {
    type Item = Result<Visible>;

    fn next(&mut self) -> Option<Result<Visible>> {
        self.read().transpose()
    }
}

impl Visible {
    /// How many rows the reader sees.
    pub fn count(&self) -> usize {
        match (&self.selection, &self.source) {
            (Some(selection), _) => selection.count_set_bits(),
            (None, Source::Chunk(rows)) => rows.len(),
            (None, Source::Block(block, _)) => block.rows(),
        }
    }

    /// Some columns of the selected rows. Those in `coded` may be left [`Coded`].
    pub fn columns(
        &self,
        columns: impl Iterator<Item = usize>,
        coded: &[usize],
    ) -> Result<Vec<ArrayRef>> {
        let selection = self.selection.as_ref().filter(|selection| self.count() < selection.len());
        let mut filter = None;
        let column = |column| {
            if coded.contains(&column)
                && let Some(array) = self.coded(column, selection)?
            {
                return Ok(Arc::new(array) as ArrayRef);
            }
            let (whole, selection) = match (self.held(column), selection) {
                (None, _) => return self.decode(column, selection),
                (Some(whole), None) => return Ok(whole.clone()),
                (Some(whole), Some(selection)) => (whole, selection),
            };
            let build = || {
                FilterBuilder::new(&BooleanArray::new(selection.clone(), None)).optimize().build()
            };
            Ok(filter.get_or_insert_with(build).filter(whole)?)
        };
        columns.map(column).collect()
    }

    /// The selected rows, which have `width` columns. Those that are held as rows stay rows.
    pub fn rows(&self, width: usize) -> Result<Batch> {
        match (&self.source, &self.selection) {
            (Source::Chunk(rows), None) => Ok(rows.clone()),
            (Source::Chunk(rows), Some(selection)) => {
                rows.take(&Vec::from_iter(selection.set_indices_u32()))
            }
            (Source::Block(..), _) => Ok(self.columns(0..width, &[])?.into_iter().collect()),
        }
    }

    fn held(&self, column: usize) -> Option<&ArrayRef> {
        match &self.source {
            Source::Chunk(rows) => Some(rows.column(column)),
            Source::Block(..) => {
                self.decoded.iter().find(|(held, _)| *held == column).map(|(_, array)| array)
            }
        }
    }

    fn decode(&self, column: usize, selection: Option<&BooleanBuffer>) -> Result<ArrayRef> {
        let Source::Block(block, shape) = &self.source else {
            unreachable!("a chunk's columns are held")
        };
        count(&self.counts, |counts| &counts.columns_decoded);
        block.column(shape, column, selection)
    }

    fn coded(&self, column: usize, selection: Option<&BooleanBuffer>) -> Result<Option<Coded>> {
        let Source::Block(block, shape) = &self.source else { return Ok(None) };
        let coded = block.coded(shape, column, selection)?;
        Ok(coded.inspect(|_| count(&self.counts, |counts| &counts.columns_decoded)))
    }

    fn select(&mut self, rows: BooleanBuffer) {
        self.selection =
            Some(self.selection.as_ref().map_or_else(|| rows.clone(), |selected| selected & &rows));
    }

    fn narrow(&mut self, conditions: &[Matcher]) -> Result<()> {
        for condition in conditions {
            if self.count() == 0 {
                break;
            } else if self.held(condition.column).is_none() {
                if let Some(coded) = self.coded(condition.column, None)? {
                    self.select(condition.test_coded(&coded)?);
                    continue;
                }
                self.decoded.push((condition.column, self.decode(condition.column, None)?));
            }
            self.select(condition.test(self.held(condition.column).expect("it was decoded"))?);
        }
        Ok(())
    }

    fn with_selected_ids(mut self, wanted: bool) -> Self {
        match &self.selection {
            _ if !wanted => (self.slots, self.row_ids) = Default::default(),
            Some(selection) => {
                (self.slots, self.row_ids) =
                    selection.set_indices().map(|row| (self.slots[row], self.row_ids[row])).unzip();
            }
            None => {}
        }
        self
    }
}
