//! Where everything in a segment is, and what is known of each block without reading it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::bytes::ensure;
use super::file::{Extent, are_distinct};
use super::filter::Filter;
use super::index::Index;
use super::slots::SlotIndex;
use super::statistics::Statistics;
use crate::data::SqlType;
use crate::{ColumnId, Profile, Result, Slot};

/// The most rows in a block.
pub const BLOCK_ROWS: usize = 8192;
/// The most rows in a segment, whatever the settings.
pub const MAX_SEGMENT_ROWS: usize = 1 << 22;

#[derive(Serialize, Deserialize)]
pub(super) struct Footer {
    pub profile: Profile,
    #[serde(with = "crate::stored")]
    pub columns: Vec<(ColumnId, SqlType)>,
    pub blocks: Vec<Block>,
    pub slots: SlotIndex,
    /// From each key to the slots of its versions. It is empty if the relation has no key.
    pub keys: Arc<Index>,
    pub filter: Filter,
    /// The slot after each version's rows.
    pub ends: Extent,
}

/// A run of rows.
#[derive(Serialize, Deserialize)]
pub(super) struct Block {
    /// How many rows of the segment lie before it.
    pub first_row: u32,
    pub rows: u32,
    /// No row of it takes more bytes.
    pub widest_row: u32,
    pub least_slot: Slot,
    pub greatest_slot: Slot,
    pub slots: Extent,
    /// How far each row's id lies before its slot.
    pub row_ids: Extent,
    pub columns: Vec<(Extent, Statistics)>,
}

impl Footer {
    /// Its memory, if it is well formed.
    pub fn weigh(&self) -> Result<usize> {
        let mut rows = 0;
        for block in &self.blocks {
            ensure(
                block.first_row as usize == rows
                    && (1..=BLOCK_ROWS).contains(&(block.rows as usize)),
            )?;
            ensure(block.columns.len() == self.columns.len())?;
            ensure(
                block.least_slot <= block.greatest_slot && block.greatest_slot < Slot(u64::MAX),
            )?;
            rows += block.rows as usize;
        }
        ensure((1..=MAX_SEGMENT_ROWS).contains(&rows))?;
        ensure(self.slots.is_well_formed(rows) && [0, rows].contains(&self.keys.len()))?;
        ensure(self.filter.is_well_formed() && are_distinct(self.extents()))?;
        let statistics = self.blocks.iter().flat_map(|block| &block.columns);
        let statistics: usize =
            statistics.map(|column| size_of_val(column) + column.1.range.heap_bytes()).sum();
        Ok(size_of_val(&*self.blocks)
            + statistics
            + self.slots.memory()
            + self.keys.memory()
            + self.filter.memory())
    }

    fn extents(&self) -> impl Iterator<Item = Extent> {
        let blocks = self.blocks.iter().flat_map(|block| {
            block.columns.iter().map(|column| column.0).chain([block.slots, block.row_ids])
        });
        let indexes = self.keys.extents().chain(self.filter.extents()).chain(self.slots.extents());
        blocks.chain(indexes).chain([self.ends])
    }

    pub fn rows(&self) -> usize {
        self.blocks.last().map_or(0, |last| (last.first_row + last.rows) as usize)
    }

    /// The number of the block that holds a row.
    pub fn block_of(&self, row: u32) -> usize {
        self.blocks.partition_point(|block| block.first_row <= row) - 1
    }
}
