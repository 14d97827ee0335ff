//! A relation's rows at a checkpoint.
//!
//! Each segment holds the rows that were live in a range of slots when it was written, and never
//! changes. A checkpoint writes the slots that are new since the last. For a segment that has lost
//! rows it writes the list of those that remain, until half are gone and it is written anew.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::log::{pack, unpack};
use super::{FileName, Folder, record};
use crate::data::{Batch, SqlType};
use crate::store::{Relation, Table, Visible};
use crate::{ChangeBatch, Definition, Result, Slot, Version, bail};

/// A segment ends with the chunk that takes it past this many rows.
const SEGMENT_ROWS: usize = 1 << 20;

/// The manifest's record of a relation's rows.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RowsEntry {
    /// The last version that changed them.
    changed: Version,
    next_slot: Slot,
    segments: Vec<Segment>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Segment {
    file: u64,
    slots: Range<Slot>,
    rows: usize,
    live_rows: usize,
    /// The list of live slots, once some are not.
    live_file: Option<u64>,
}

impl RowsEntry {
    /// The files that it refers to.
    pub fn files(&self) -> impl Iterator<Item = FileName> {
        let files = |s: &Segment| {
            s.live_file.map(FileName::Live).into_iter().chain([FileName::Segment(s.file)])
        };
        self.segments.iter().flat_map(files)
    }

    /// Writes what has changed from this entry to `version`, which the caller has pinned. New
    /// files take their numbers from `next_file`.
    pub fn save(
        &self,
        folder: &Folder,
        next_file: &mut u64,
        relation: &Relation,
        version: Version,
    ) -> Result<Self> {
        let (changed, next_slot) = relation.rows().last_change(version);
        if (changed, next_slot) == (self.changed, self.next_slot) {
            return Ok(self.clone());
        }
        let mut saver = Saver { folder, next_file, relation, version, segments: Vec::new() };

        // New rows take in the segments before them that are no larger, so segments stay few.
        let (mut older, mut fresh) = (&self.segments[..], self.next_slot..next_slot);
        let mut fresh_rows = saver.count(fresh.clone());
        while let [rest @ .., last] = older
            && last.live_rows <= fresh_rows
            && last.live_rows + fresh_rows <= SEGMENT_ROWS
        {
            (older, fresh.start, fresh_rows) =
                (rest, last.slots.start, fresh_rows + last.live_rows);
        }
        older.iter().try_for_each(|segment| saver.refresh(segment))?;
        saver.write(fresh)?;
        Ok(Self { changed, next_slot, segments: saver.segments })
    }

    /// Reads the rows back.
    pub fn load(&self, folder: &Folder, definition: Arc<Definition>) -> Result<Relation> {
        let mut table = Table::new(&definition, Slot(0));
        for segment in &self.segments {
            let mut live = vec![segment.slots.clone()];
            if let Some(file) = segment.live_file {
                folder.read(FileName::Live(file), |bytes| unpack(bytes).map(|runs| live = runs))?;
            }
            let (name, rows_before) = (FileName::Segment(segment.file), table.live_rows());
            folder.read(name, |bytes| {
                restore(&mut table, record::decode(definition.id, bytes)?, &live)
            })?;
            if table.live_rows() - rows_before != segment.live_rows {
                return Err(
                    folder.damaged(name, "it does not have the rows that the manifest counts")
                );
            }
        }
        table.end_version(self.changed, self.next_slot);
        Ok(Relation::with_rows(definition, table))
    }
}

fn restore(table: &mut Table, block: ChangeBatch, live: &[Range<Slot>]) -> Result<()> {
    let fits = |rows: &Batch| {
        let types = rows.columns().map(|column| SqlType::holding(column.data_type()));
        types.eq(table.types().iter().copied().map(Some))
            && [block.slots.len(), block.row_ids.len()] == [rows.len(); 2]
    };
    let Some(rows) = block.after.filter(fits) else {
        bail!(Corrupt, "its rows are another table's")
    };
    let is_live = |slot: Slot| {
        live.get(live.partition_point(|run| run.end <= slot)).is_some_and(|run| run.start <= slot)
    };
    let kept: Vec<u32> =
        (0..rows.len() as u32).filter(|&r| is_live(block.slots[r as usize])).collect();
    if !kept.is_empty() {
        let ids = kept.iter().map(|&row| (block.slots[row as usize], block.row_ids[row as usize]));
        let (slots, row_ids) = ids.unzip();
        table.restore(slots, row_ids, rows.take(&kept)?);
    }
    Ok(())
}

struct Saver<'a> {
    folder: &'a Folder,
    next_file: &'a mut u64,
    relation: &'a Relation,
    version: Version,
    segments: Vec<Segment>,
}

impl<'a> Saver<'a> {
    fn chunks(
        &self,
        mut slots: Range<Slot>,
        with_ids: bool,
    ) -> impl Iterator<Item = Visible> + use<'a> {
        let (relation, version) = (self.relation, self.version);
        let chunks =
            std::iter::from_fn(move || relation.rows().next(&mut slots, version, with_ids));
        chunks.filter(|visible| visible.count() > 0)
    }

    fn count(&self, slots: Range<Slot>) -> usize {
        self.chunks(slots, false).map(|visible| visible.count()).sum()
    }

    fn new_file(&mut self) -> u64 {
        *self.next_file += 1;
        *self.next_file - 1
    }

    /// Carries a segment over. It can only have lost rows, so an equal count means no change.
    fn refresh(&mut self, segment: &Segment) -> Result<()> {
        let (live_rows, mut live_file) = (self.count(segment.slots.clone()), segment.live_file);
        if live_rows * 2 < segment.rows {
            return self.write(segment.slots.clone());
        }
        if live_rows < segment.live_rows {
            let mut runs: Vec<Range<Slot>> = Vec::new();
            for slot in self.chunks(segment.slots.clone(), true).flat_map(|visible| visible.slots) {
                match runs.last_mut() {
                    Some(run) if run.end == slot => run.end = slot.plus(1),
                    _ => runs.push(slot..slot.plus(1)),
                }
            }
            let file = *live_file.insert(self.new_file());
            self.folder.write(FileName::Live(file), [pack(&runs)])?;
        }
        self.segments.push(Segment { live_rows, live_file, ..segment.clone() });
        Ok(())
    }

    /// Writes the live rows in `slots` as new segments.
    fn write(&mut self, slots: Range<Slot>) -> Result<()> {
        let mut chunks = self.chunks(slots, true).peekable();
        while let Some(first) = chunks.peek().map(|visible| visible.slots[0]) {
            let (file, mut rows, mut end) = (self.new_file(), 0, first);
            let blocks = std::iter::from_fn(|| {
                let visible = chunks.next_if(|_| rows < SEGMENT_ROWS)?;
                rows += visible.slots.len();
                end = visible.slots.last()?.plus(1);
                Some(visible.columns(0..visible.rows.width()).and_then(|columns| {
                    let (after, slots, row_ids) =
                        (columns.into_iter().collect(), visible.slots, visible.row_ids);
                    record::encode(&ChangeBatch {
                        after: Some(after),
                        slots,
                        row_ids,
                        ..Default::default()
                    })
                }))
            });
            self.folder.write(FileName::Segment(file), blocks)?;
            self.segments.push(Segment {
                file,
                slots: first..end,
                rows,
                live_rows: rows,
                live_file: None,
            });
        }
        Ok(())
    }
}
