//! What a scan can know of a column's block without reading it.

use arrow::array::{Array, ArrayRef};
use arrow::compute::{max, max_binary, min, min_binary};
use serde::{Deserialize, Serialize};

use crate::data::{BoundingBox, Key, Physical, SqlType, Zeros};

/// A longer key is left out, which leaves that end of a range open.
const MAX_KEY_BYTES: usize = 128;

/// The statistics of one column of one block. Deleted rows count.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Statistics {
    /// How many values are NULL.
    pub nulls: u32,
    /// The range of the others.
    pub range: KeyRange,
    /// For geometries, the box around them all. There is none if all are empty or NULL.
    pub bounds: Option<BoundingBox>,
}

/// The least and the greatest of some keys, where they are known.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct KeyRange {
    /// No key is less.
    pub least: Option<Key>,
    /// No key is greater.
    pub greatest: Option<Key>,
}

impl KeyRange {
    pub(super) fn of<'a>(keys: impl Iterator<Item = &'a Key> + Clone) -> Self {
        let short =
            |key: Option<&Key>| key.filter(|key| key.heap_bytes() <= MAX_KEY_BYTES).cloned();
        Self { least: short(keys.clone().min()), greatest: short(keys.max()) }
    }

    /// Whether every key is greater than `key`.
    pub fn is_above(&self, key: &Key) -> bool {
        self.least.as_ref().is_some_and(|least| least > key)
    }

    /// Whether every key is less than `key`.
    pub fn is_below(&self, key: &Key) -> bool {
        self.greatest.as_ref().is_some_and(|greatest| greatest < key)
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.least.iter().chain(&self.greatest).map(Key::heap_bytes).sum()
    }
}

impl Statistics {
    pub(super) fn of(sql_type: SqlType, array: &ArrayRef, physical: &Physical) -> Self {
        let nulls = array.null_count() as u32;
        let extremes = match physical {
            Physical::Bytes(shapes) if sql_type == SqlType::Geometry => {
                let bounds = shapes
                    .iter()
                    .flatten()
                    .filter_map(BoundingBox::of_wkb)
                    .reduce(BoundingBox::union);
                return Self { nulls, bounds, ..Self::default() };
            }
            _ if !sql_type.is_same_when_equal() => None,
            Physical::Numbers(n) => {
                Some([min(n), max(n)].map(|end| n.iter().position(|x| x == end)))
            }
            Physical::Bytes(b) => {
                Some([min_binary(b), max_binary(b)].map(|end| b.iter().position(|x| x == end)))
            }
        };
        let keys = |array: ArrayRef| {
            let keys = Key::of_arrays(std::slice::from_ref(&array), array.len(), Zeros::Equal);
            keys.into_iter()
                .enumerate()
                .filter(move |&(row, _)| array.is_valid(row))
                .map(|(_, key)| key)
        };
        let candidates: Vec<_> = match extremes {
            Some(rows) => {
                rows.into_iter().flatten().flat_map(|row| keys(array.slice(row, 1))).collect()
            }
            None => keys(array.clone()).collect(),
        };
        Self { nulls, range: KeyRange::of(candidates.iter()), bounds: None }
    }
}
