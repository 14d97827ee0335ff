//! Encoded values in order, each with a weight that is not zero.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use freshet_storage::data::Key;
use serde::{Deserialize, Serialize, Serializer};
use smallvec::SmallVec;

/// Past this many values, a tree is quicker to change than a vector.
const MAX_FLAT: usize = 128;

/// A single value, as on the unique side of a join, needs no allocation.
#[derive(Deserialize)]
#[serde(from = "Vec<(Key, i64)>")]
pub(crate) enum Bag {
    Flat(SmallVec<[(Key, i64); 1]>),
    Tree(BTreeMap<Key, i64>),
}

impl Default for Bag {
    fn default() -> Self {
        Self::Flat(SmallVec::new())
    }
}

impl Bag {
    #[inline]
    pub fn add(&mut self, value: Key, weight: i64) {
        match self {
            Self::Flat(values) => match values.binary_search_by(|(held, _)| held.cmp(&value)) {
                Ok(place) if values[place].1 == -weight => _ = values.remove(place),
                Ok(place) => values[place].1 += weight,
                Err(place) if values.len() < MAX_FLAT => values.insert(place, (value, weight)),
                Err(_) => *self = Self::Tree(values.drain(..).chain([(value, weight)]).collect()),
            },
            Self::Tree(values) => match values.entry(value) {
                Entry::Occupied(held) if *held.get() == -weight => _ = held.remove(),
                entry => *entry.or_default() += weight,
            },
        }
    }

    pub fn is_empty(&self) -> bool {
        self.iter().next().is_none()
    }

    #[inline]
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&Key, i64)> {
        let (flat, tree) = match self {
            Self::Flat(values) => (&values[..], None),
            Self::Tree(values) => (&[][..], Some(values)),
        };
        let tree = tree.into_iter().flatten().map(|(value, weight)| (value, *weight));
        flat.iter().map(|(value, weight)| (value, *weight)).chain(tree)
    }
}

impl From<Vec<(Key, i64)>> for Bag {
    fn from(values: Vec<(Key, i64)>) -> Self {
        if values.len() <= MAX_FLAT {
            Self::Flat(values.into_iter().collect())
        } else {
            Self::Tree(values.into_iter().collect())
        }
    }
}

impl Serialize for Bag {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Flat(values) => serializer.collect_seq(values),
            Self::Tree(values) => serializer.collect_seq(values),
        }
    }
}
