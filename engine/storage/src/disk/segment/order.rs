//! The order of an index's entries, and ranges of them.
//!
//! An entry's key is its values' keys in turn, with the bytes of a descending one inverted, and
//! without the zeros at its end. So every range is one of plain bytes:
//!
//! ```text
//! (a, b DESC)    a = 1              from 81 01           to before 81 02
//!                a = 1 AND b < 5    from 81 01 7e fb     to before 81 02
//! ```

use std::ops::Bound;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::data::{Batch, Key, Zeros};
use crate::{ColumnId, Definition, IndexColumn};

/// The columns that a run is sorted by. The first is ascending, since a run is read either way. So
/// indexes that mirror each other share their runs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Order(Arc<[IndexColumn]>);

/// The entries from one key to before another.
#[derive(Clone, Debug, PartialEq)]
pub struct Span {
    pub(super) low: Key,
    /// `None` is past every entry.
    pub(super) high: Option<Key>,
    /// Whether every entry in it has the key `low`, so that a filter can rule it out.
    pub(super) is_one_key: bool,
}

impl Order {
    /// The order that serves an index of these columns.
    pub fn new(columns: &[IndexColumn]) -> Self {
        let is_mirrored = columns.first().is_some_and(|first| first.is_descending);
        let column = |&IndexColumn { id, is_descending }: &IndexColumn| IndexColumn {
            id,
            is_descending: is_descending != is_mirrored,
        };
        Self(columns.iter().map(column).collect())
    }

    /// The order of some columns, all ascending.
    pub fn ascending(columns: &[ColumnId]) -> Self {
        Self(columns.iter().map(|&id| IndexColumn { id, is_descending: false }).collect())
    }

    /// The order of the key index in a relation's segments. A counted view's is of no use here, as
    /// it tells equal values apart.
    pub fn of_key(definition: &Definition) -> Option<Self> {
        definition.key_ids().filter(|ids| !ids.is_empty()).map(|ids| Self::ascending(&ids))
    }

    /// The orders that a relation keeps runs in: those of its indexes and its foreign keys, unless
    /// its key or another of them will do.
    pub fn kept_by(definition: &Definition, key: Option<&Self>) -> Vec<Self> {
        let mut kept = Vec::new();
        for order in definition.indexes.iter().map(|index| Self::new(&index.columns)) {
            if !kept.contains(&order) && !key.is_some_and(|key| key.refines(&order)) {
                kept.push(order);
            }
        }
        for (_, reference) in definition.foreign_keys() {
            if !kept.iter().chain(key).any(|order| order.begins_with(&reference.columns)) {
                kept.push(Self::ascending(&reference.columns));
            }
        }
        kept
    }

    /// Its columns.
    pub fn columns(&self) -> &[IndexColumn] {
        &self.0
    }

    /// Whether what is in this order is also in the other.
    fn refines(&self, other: &Self) -> bool {
        self.0.starts_with(&other.0)
    }

    /// Whether these are its first columns, in either direction.
    pub fn begins_with(&self, columns: &[ColumnId]) -> bool {
        self.0.iter().map(|column| &column.id).take(columns.len()).eq(columns)
    }

    /// Whether its entries' keys are plain keys of their values.
    pub fn is_ascending(&self) -> bool {
        self.0.iter().all(|column| !column.is_descending)
    }

    /// What the keys of entries begin with whose first values have these keys.
    pub fn prefix<'a>(&self, values: impl IntoIterator<Item = &'a Key>) -> Key {
        let add = |key: Key, (value, column): (_, &IndexColumn)| {
            key.followed_by(value, column.is_descending)
        };
        values.into_iter().zip(&*self.0).fold(Key::EMPTY, add)
    }

    /// The key of each row's entry, given the place in the batch of each of its columns.
    pub fn keys(&self, rows: &Batch, places: &[usize]) -> Vec<Key> {
        if self.is_ascending() {
            return Key::of_batch(rows, places, Zeros::Equal)
                .into_iter()
                .map(Key::trimmed)
                .collect();
        }
        let values: Vec<_> =
            places.iter().map(|&place| Key::of_batch(rows, &[place], Zeros::Equal)).collect();
        let key = |row: usize| self.prefix(values.iter().map(|column| &column[row])).trimmed();
        (0..rows.len()).map(key).collect()
    }
}

impl Span {
    /// Every entry.
    pub const ALL: Self = Self { low: Key::EMPTY, high: None, is_one_key: false };

    /// The entries whose keys begin with `prefix`, which may have a value for every column.
    pub fn of_prefix(prefix: Key, is_whole: bool) -> Self {
        Self { high: prefix.successor(), low: prefix.trimmed(), is_one_key: is_whole }
    }

    /// The entries whose keys begin with `prefix` and go on with a value in a range, if any can.
    pub fn of_range(prefix: &Key, range: &[Bound<Key>; 2], is_descending: bool) -> Option<Self> {
        let at = |value| prefix.followed_by(value, is_descending);
        let low = match &range[usize::from(is_descending)] {
            Bound::Unbounded => prefix.clone(),
            Bound::Included(value) => at(value),
            Bound::Excluded(value) => at(value).successor()?,
        };
        let high = match &range[usize::from(!is_descending)] {
            Bound::Unbounded => prefix.successor(),
            Bound::Included(value) => at(value).successor(),
            Bound::Excluded(value) => Some(at(value)),
        };
        Self::between(low.trimmed(), high.map(Key::trimmed))
    }

    fn between(low: Key, high: Option<Key>) -> Option<Self> {
        let is_empty = high.as_ref().is_some_and(|high| *high <= low);
        (!is_empty).then_some(Self { low, high, is_one_key: false })
    }

    /// The entries that are in both, if there can be any.
    pub fn within(&self, other: &Self) -> Option<Self> {
        let high = self.high.iter().chain(&other.high).min().cloned();
        Self::between((&self.low).max(&other.low).clone(), high)
    }

    /// Where it begins.
    pub fn low(&self) -> &Key {
        &self.low
    }
}
