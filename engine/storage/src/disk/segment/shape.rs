//! All that storing a relation's rows needs to know of it.

use std::sync::Arc;

use crate::data::{Batch, Key, SqlType, Zeros};
use crate::disk::FileName;
use crate::{Checksum, ColumnId, Compression, Definition, Profile, Space};

/// The column in which a view with no key counts the copies of each row.
const COUNT: ColumnId = ColumnId(u32::MAX);

/// The stored columns and the key of a relation, and how its segments are written.
pub struct Shape {
    /// Where they are kept.
    pub space: Arc<Space>,
    /// The type of each column.
    pub types: Arc<[SqlType]>,
    /// The order of the rows in a segment.
    pub profile: Profile,
    pub(super) columns: Vec<(ColumnId, SqlType)>,
    pub(super) key: Option<(Vec<usize>, Zeros)>,
    pub(super) kind: fn(u64) -> FileName,
    pub(super) checksum: Checksum,
    pub(super) compression: Compression,
}

impl Shape {
    /// The shape of a relation's committed rows.
    pub fn new(space: &Arc<Space>, definition: &Definition) -> Self {
        let mut columns: Vec<_> =
            definition.columns.iter().map(|c| (c.id(), c.sql_type())).collect();
        let mut key = definition.key.clone().map(|key| (key, Zeros::Equal));
        if definition.is_counted() {
            key = Some(((0..columns.len()).collect(), Zeros::Distinct));
            columns.push((COUNT, SqlType::Integer));
        }
        Self {
            space: space.clone(),
            types: columns.iter().map(|&(_, sql_type)| sql_type).collect(),
            profile: definition.layout.profile,
            columns,
            key,
            kind: FileName::Segment,
            checksum: definition.layout.checksum.unwrap_or(space.segments.checksum),
            compression: definition.layout.compression.unwrap_or(space.segments.compression),
        }
    }

    /// The shape of a transaction's rows, which are read once, and in the order in which they came.
    pub fn for_drafts(self) -> Self {
        let (profile, checksum, compression) = Default::default();
        Self { kind: FileName::Spill, profile, checksum, compression, ..self }
    }

    /// The key of each row of a batch. A table with no key gives none.
    pub fn keys(&self, rows: &Batch) -> Vec<Key> {
        self.key
            .as_ref()
            .map_or(Vec::new(), |(columns, zeros)| Key::of_batch(rows, columns, *zeros))
    }

    /// Whether a batch has its columns.
    pub fn fits(&self, rows: &Batch) -> bool {
        match rows {
            Batch::Rows(buffer) => buffer.types() == &*self.types,
            Batch::Columns(arrays) => {
                let types = arrays.iter().map(|array| SqlType::holding(array.data_type()));
                types.eq(self.types.iter().copied().map(Some))
            }
        }
    }

    /// The place of the column that its profile orders rows by.
    pub fn ordering_column(&self) -> Option<usize> {
        let (Profile::Timeseries(id) | Profile::Spatial(id)) = self.profile else { return None };
        self.place_of(id)
    }

    /// The place of the column with this id, if it has one.
    pub fn place_of(&self, id: ColumnId) -> Option<usize> {
        self.columns.iter().position(|&(column, _)| column == id)
    }
}
