//! A table under ALTER. No row is touched: each revision has a handle of its own on the same rows.
//!
//! A change of key comes with the deletion of every row. So a reader finds its rows under its own
//! key, as long as rows that were written under different keys never share a segment.

use std::sync::Arc;

use super::Table;
use crate::disk::segment::Shape;
use crate::{ColumnId, Version};

impl Table {
    /// The same rows in another shape, which may never be committed.
    pub(in crate::store) fn reshaped(&self, shape: Shape) -> Self {
        Self { shape: Arc::new(shape), ..self.clone() }
    }

    /// Whether another handle is on the same rows.
    pub fn shares_rows_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.state, &other.state)
    }

    /// Makes this handle's shape the table's own from `version` on.
    pub(in crate::store) fn adopt(&self, version: Version) {
        let mut state = self.state.write();
        let former = std::mem::replace(&mut state.shape, self.shape.clone());
        state.dropped.extend(former.columns.iter().map(|column| (version, column.clone())));
        state.dropped.retain(|(_, column)| self.shape.place_of(column.id()).is_none());
    }

    /// The handle that writes a segment of rows with `key`. It has every column that a reader from
    /// `horizon` on may want.
    pub(super) fn for_segment(&self, key: &[ColumnId], horizon: Version) -> Self {
        let state = self.state.read();
        let wanted = state.dropped.iter().filter(|&&(version, _)| version > horizon);
        self.reshaped(state.shape.for_segment(wanted.map(|(_, column)| column.clone()), key))
    }
}
