//! The segments of a table at one moment. Reading them takes no lock.

use std::sync::Arc;

use arrow::compute::interleave;

use super::gone;
use crate::data::Batch;
use crate::disk::segment::{Segment, SegmentReader, Shape, Sought};
use crate::{Result, RowId, Slot, Version};

#[derive(Clone, Default)]
pub(super) struct Sealed {
    /// In the order of their slots.
    pub segments: Vec<Arc<Segment>>,
    /// The tail's rows lie from this slot on.
    pub end: Slot,
}

/// Some of a list of slots that fall to one segment: the place of each in the list, and its row if
/// the segment has it.
struct Located<'a> {
    segment: &'a Segment,
    reader: SegmentReader,
    rows: Vec<(usize, Option<u32>)>,
}

impl Sealed {
    /// The first segment with a slot from `slot` on.
    pub fn segment_from(&self, slot: Slot) -> Option<&Arc<Segment>> {
        self.segments
            .get(self.segments.partition_point(|segment| segment.entry().slots.end <= slot))
    }

    /// A slot that parts its rows of `version` and before from its later ones, if it has later ones.
    pub fn end_at(&self, version: Version) -> Result<Option<Slot>> {
        let Some(segment) = self.segments.iter().find(|segment| segment.entry().newest > version)
        else {
            return Ok(None);
        };
        let ends = segment.read()?.ends()?;
        let last = ends[..ends.partition_point(|&(created, _)| created <= version)].last();
        Ok(Some(last.map_or(segment.entry().slots.start, |&(_, end)| end)))
    }

    /// The place and the newest slot before `end` of each key that has one, live or not.
    pub fn find(&self, mut keys: Vec<Sought>, end: Slot) -> Result<(Vec<usize>, Vec<Slot>)> {
        keys.sort_unstable_by_key(|sought| sought.key);
        for segment in
            self.segments.iter().rev().filter(|segment| segment.entry().slots.start < end)
        {
            let wanted = segment.entry().in_range(&mut keys);
            if wanted.iter().any(|sought| sought.slot.is_none()) {
                segment.read()?.find(wanted, end)?;
            }
        }
        Ok(keys.iter().filter_map(|sought| Some((sought.place, sought.slot?))).unzip())
    }

    /// Whether each slot holds a row that the saved deletions leave live at `version`.
    pub fn are_live(&self, slots: &[Slot], version: Version) -> Result<Vec<bool>> {
        let mut live = vec![false; slots.len()];
        self.locate(slots, |Located { segment, rows, .. }| {
            let dead = segment.dead_at(version)?;
            rows.into_iter().for_each(|(place, row)| {
                live[place] = row.is_some() && !dead.contains(slots[place])
            });
            Ok(())
        })?;
        Ok(live)
    }

    /// No row in each of `slots` takes more bytes.
    pub fn widths(&self, slots: &[Slot]) -> Result<Vec<usize>> {
        let mut widths = vec![0; slots.len()];
        self.locate(slots, |Located { reader, rows, .. }| {
            rows.into_iter().for_each(|(place, row)| {
                widths[place] = row.map_or(0, |row| reader.widest_near(row))
            });
            Ok(())
        })?;
        Ok(widths)
    }

    /// Adds some columns of the rows in `slots` to `fetched`, at their `places`.
    pub fn fetch(
        &self,
        slots: &[Slot],
        places: &[usize],
        shape: &Shape,
        columns: &[usize],
        fetched: &mut Fetched,
    ) -> Result<()> {
        self.locate(slots, |Located { reader, rows, .. }| {
            let wanted: Option<Vec<_>> =
                rows.iter().map(|&(place, row)| Some((slots[place], row?))).collect();
            let (arrays, row_ids) = reader.fetch(&wanted.ok_or_else(gone)?, shape, columns)?;
            let places = rows.iter().map(|&(at, _)| places[at]);
            fetched.add(places, (arrays.into_iter().collect(), row_ids));
            Ok(())
        })
    }

    /// Goes through the segments that some of `slots` fall to.
    fn locate(&self, slots: &[Slot], mut take: impl FnMut(Located) -> Result<()>) -> Result<()> {
        let mut order = Vec::from_iter(0..slots.len());
        order.sort_unstable_by_key(|&place| slots[place]);
        let mut left = &order[..];
        while let Some(segment) = left.first().and_then(|&place| self.segment_from(slots[place])) {
            let (range, places) = (&segment.entry().slots, left);
            let [start, end] = [range.start, range.end]
                .map(|slot| places.partition_point(|&place| slots[place] < slot));
            left = &places[end..];
            if start < end {
                let reader = segment.read()?;
                let rows = {
                    let mut row_of = reader.row_finder()?;
                    places[start..end]
                        .iter()
                        .map(|&place| Ok((place, row_of(slots[place])?)))
                        .collect::<Result<_>>()?
                };
                take(Located { segment, reader, rows })?;
            }
        }
        Ok(())
    }
}

/// Rows from several sources, to be put in the order in which they were asked for.
pub(super) struct Fetched {
    parts: Vec<Batch>,
    /// The part and the row of each.
    places: Vec<(usize, usize)>,
    row_ids: Vec<RowId>,
}

impl Fetched {
    pub fn new(rows: usize) -> Self {
        Self {
            parts: Vec::new(),
            places: vec![(0, 0); rows],
            row_ids: vec![RowId::default(); rows],
        }
    }

    pub fn add(
        &mut self,
        places: impl IntoIterator<Item = usize>,
        (rows, row_ids): (Batch, Vec<RowId>),
    ) {
        for (row, (place, row_id)) in places.into_iter().zip(row_ids).enumerate() {
            (self.places[place], self.row_ids[place]) = ((self.parts.len(), row), row_id);
        }
        self.parts.push(rows);
    }

    pub fn finish(mut self) -> Result<(Batch, Vec<RowId>)> {
        if self.parts.iter().map(Batch::len).sum::<usize>() < self.places.len() {
            return Err(gone());
        } else if self.parts.len() == 1 && self.places.is_sorted() {
            return Ok((self.parts.remove(0), self.row_ids));
        }
        let column = |column| {
            let arrays: Vec<_> =
                self.parts.iter().map(|rows| rows.column(column).as_ref()).collect();
            interleave(&arrays, &self.places)
        };
        Ok(((0..self.parts[0].width()).map(column).collect::<Result<_, _>>()?, self.row_ids))
    }
}
