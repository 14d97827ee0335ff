//! All that storing a relation's rows needs to know of it.
//!
//! Rows keep the shape that they were written in. A reader with another finds each of its columns
//! by id, and gets a column's fill where the rows lack it.

use std::sync::Arc;

use arrow::array::ArrayRef;
use smallvec::SmallVec;

use super::Order;
use crate::data::{Batch, Key, SqlType, Value, Zeros};
use crate::disk::FileName;
use crate::{Checksum, Column, ColumnId, Compression, Definition, Profile, Space};

/// The column in which a view with no key counts the copies of each row.
const COUNT: ColumnId = ColumnId(u32::MAX);

/// The stored columns and the key of a relation, and how its segments are written.
#[derive(Clone)]
pub struct Shape {
    /// Where they are kept.
    pub space: Arc<Space>,
    /// The type of each column.
    pub types: Arc<[SqlType]>,
    /// The order of the rows in a segment.
    pub profile: Profile,
    /// The columns.
    pub columns: Arc<[Column]>,
    /// The order of its key index, if readers can go by that.
    pub key_order: Option<Order>,
    /// The orders that it keeps runs in.
    pub orders: Vec<Order>,
    pub(super) key: Option<(Vec<usize>, Zeros)>,
    pub(super) kind: fn(u64) -> FileName,
    pub(super) checksum: Checksum,
    pub(super) compression: Compression,
}

impl Shape {
    /// The shape of a relation's committed rows.
    pub fn new(space: &Arc<Space>, definition: &Definition) -> Self {
        let mut columns = definition.columns.clone();
        let mut key = definition.key.clone().map(|key| (key, Zeros::Equal));
        if definition.is_counted() {
            key = Some(((0..columns.len()).collect(), Zeros::Distinct));
            let count = Column::new(0, "", SqlType::Integer).added(COUNT, &Value::Null);
            columns = columns.iter().cloned().chain([count]).collect();
        }
        let key_order = Order::of_key(definition);
        Self {
            space: space.clone(),
            types: columns.iter().map(Column::sql_type).collect(),
            profile: definition.layout.profile,
            columns,
            orders: Order::kept_by(definition, key_order.as_ref()),
            key_order,
            key,
            kind: FileName::Segment,
            checksum: definition.layout.checksum.unwrap_or(space.segments.checksum),
            compression: definition.layout.compression.unwrap_or(space.segments.compression),
        }
    }

    /// The shape for a segment that also keeps `dropped` columns, and whose rows were written under
    /// `key`. If a column of that is gone, no reader sees those rows, and they need no key.
    pub fn for_segment(&self, dropped: impl Iterator<Item = Column>, key: &[ColumnId]) -> Self {
        let columns: Arc<[_]> = self.columns.iter().cloned().chain(dropped).collect();
        let types = columns.iter().map(Column::sql_type).collect();
        let mut shape = Self { columns, types, ..self.clone() };
        if self.key_ids() != key {
            let places: Option<Vec<_>> = key.iter().map(|&id| shape.place_of(id)).collect();
            shape.key = places.filter(|key| !key.is_empty()).map(|key| (key, Zeros::Equal));
        }
        shape
    }

    /// The ids of its key's columns.
    pub fn key_ids(&self) -> Vec<ColumnId> {
        self.key.iter().flat_map(|(key, _)| key).map(|&place| self.columns[place].id()).collect()
    }

    /// Whether rows of `other` are rows of this shape as they are.
    #[inline]
    pub fn matches(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
            || self.key == other.key
                && self.columns.iter().map(Column::id).eq(other.columns.iter().map(Column::id))
    }

    /// Rows of the shape `from`, in this one.
    pub fn conform(&self, rows: &Batch, from: &Self) -> Batch {
        if self.matches(from) {
            return rows.clone();
        }
        (0..self.columns.len()).map(|place| self.column_of(rows, from, place)).collect()
    }

    /// Its column at `place`, for rows of the shape `from`.
    pub fn column_of(&self, rows: &Batch, from: &Self, place: usize) -> ArrayRef {
        let held = if std::ptr::eq(self, from) {
            Some(place)
        } else {
            from.place_of(self.columns[place].id())
        };
        held.map_or_else(|| self.filled(place, rows.len()), |held| rows.column(held).clone())
    }

    /// Its column at `place`, for rows that lack it.
    pub fn filled(&self, place: usize, rows: usize) -> ArrayRef {
        self.columns[place].filled(rows)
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

    /// The same, with no allocation for one row.
    #[inline]
    pub fn few_keys(&self, rows: &Batch) -> SmallVec<[Key; 1]> {
        match (rows, &self.key) {
            (Batch::Rows(buffer), Some((columns, zeros))) if buffer.len() == 1 => {
                [Key::of(columns.iter().map(|&column| &buffer.row(0)[column]), *zeros)].into()
            }
            _ => self.keys(rows).into(),
        }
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

    /// Whether its files end with the process.
    pub fn is_scratch(&self) -> bool {
        matches!((self.kind)(0), FileName::Spill(_))
    }

    /// The places of the columns of one of its orders.
    pub fn places_of(&self, order: &Order) -> Vec<usize> {
        let place = |id| self.place_of(id).expect("the catalog has checked the definition");
        order.columns().iter().map(|column| place(column.id)).collect()
    }

    /// The place of the column with this id, if it has one.
    pub fn place_of(&self, id: ColumnId) -> Option<usize> {
        self.columns.iter().position(|column| column.id() == id)
    }
}
