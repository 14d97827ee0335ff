//! Encoded values with weights: one key's rows in a join, or one group's values for min and max.
//!
//! Most bags are small and out of the cache, and most changes add. So a small bag is a vector in no
//! order, where adding is one store that nothing waits for. A value may then stand in it twice,
//! until the vector is full and is sorted anyway. A large bag is a tree.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use freshet_storage::data::Key;
use serde::{Deserialize, Serialize, Serializer};
use smallvec::SmallVec;

use crate::weighted::Weight;

/// Past this many values, a tree is quicker to search than a vector.
const MAX_FLAT: usize = 128;

#[derive(Deserialize)]
#[serde(from = "Vec<(Key, i64)>")]
pub(crate) enum Bag {
    /// Every weight is above zero. One value, as on the unique side of a join, needs no allocation.
    Flat(SmallVec<[(Key, i64); 1]>),
    /// No weight is zero. One is below zero only within a step.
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
            Self::Flat(values) if weight > 0 && values.len() < values.capacity() => {
                values.push((value, weight))
            }
            _ => self.search_and_add(value, weight),
        }
    }

    fn search_and_add(&mut self, value: Key, mut weight: i64) {
        let values = match self {
            Self::Flat(values) => values,
            Self::Tree(tree) => {
                match tree.entry(value) {
                    Entry::Occupied(held) if *held.get() == -weight => _ = held.remove(),
                    entry => entry.or_default().gain(weight),
                }
                if tree.len() <= MAX_FLAT / 4 && tree.values().all(|&weight| weight > 0) {
                    *self = Self::Flat(std::mem::take(tree).into_iter().collect());
                }
                return;
            }
        };
        while weight < 0
            && let Some(place) = values.iter().position(|(held, _)| *held == value)
        {
            weight += values.swap_remove(place).1;
        }
        let full = values.len() == values.capacity();
        if full && values.len() >= 8 {
            values.sort_unstable();
            values.dedup_by(|later, kept| {
                kept.1.gain(if later.0 == kept.0 { later.1 } else { 0 });
                later.0 == kept.0
            });
        }
        if weight < 0 || (weight > 0 && full && values.len() >= MAX_FLAT) {
            let mut tree = BTreeMap::from([(value, weight)]);
            values
                .drain(..)
                .for_each(|(value, weight)| tree.entry(value).or_default().gain(weight));
            *self = Self::Tree(tree);
        } else if weight > 0 {
            values.reserve(if full { values.len().max(3) } else { 0 });
            values.push((value, weight));
        }
    }

    /// How many values [`Bag::iter`] gives.
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Flat(values) => values.len(),
            Self::Tree(values) => values.len(),
        }
    }

    /// Whether a weight could be below zero.
    pub fn may_owe(&self) -> bool {
        matches!(self, Self::Tree(_))
    }

    /// Its values in no order. One may come more than once, with its weight shared out.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (&Key, i64)> {
        let (flat, tree) = match self {
            Self::Flat(values) => (&values[..], None),
            Self::Tree(values) => (&[][..], Some(values)),
        };
        let tree = tree.into_iter().flatten().map(|(value, weight)| (value, *weight));
        flat.iter().map(|(value, weight)| (value, *weight)).chain(tree)
    }

    /// Its greatest value, or its least.
    pub fn extreme(&self, greatest: bool) -> Option<&Key> {
        match self {
            Self::Flat(values) if greatest => values.iter().map(|(value, _)| value).max(),
            Self::Flat(values) => values.iter().map(|(value, _)| value).min(),
            Self::Tree(values) if greatest => values.keys().next_back(),
            Self::Tree(values) => values.keys().next(),
        }
    }
}

impl From<Vec<(Key, i64)>> for Bag {
    fn from(values: Vec<(Key, i64)>) -> Self {
        let mut bag = Self::Flat(SmallVec::with_capacity(values.len().min(MAX_FLAT)));
        values.into_iter().for_each(|(value, weight)| bag.add(value, weight));
        bag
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

#[cfg(test)]
mod tests {
    use freshet_storage::data::Zeros;

    use super::*;

    #[test]
    fn a_bag_holds_what_a_map_of_weights_does() {
        for (seed, range) in (0..).zip([1, 5, 60, 400]) {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut bag, mut model) = (Bag::default(), BTreeMap::<Key, i64>::new());
            for step in 0..6000 {
                let mut value = Key::of(&[random.i64(0..range).into()], Zeros::Equal);
                let mut weight = if random.u8(..50) == 0 { -1 } else { random.i64(1..4) };
                // It fills and empties in turn, and what is below zero is soon made good.
                let owed = model.iter().find(|(_, weight)| **weight < 0 && random.bool());
                if let Some((held, all)) =
                    owed.or(model.iter().next().filter(|_| step / 500 % 2 == 1))
                {
                    (value, weight) =
                        (held.clone(), if random.bool() { -all } else { -all.signum() });
                }
                bag.add(value.clone(), weight);
                *model.entry(value).or_default() += weight;
                model.retain(|_, weight| *weight != 0);
                if random.u8(..100) == 0 {
                    bag = rmp_serde::from_slice(&rmp_serde::to_vec(&bag).unwrap()).unwrap();
                }

                let mut held = BTreeMap::new();
                bag.iter()
                    .for_each(|(value, weight)| *held.entry(value.clone()).or_default() += weight);
                assert_eq!((&held, bag.len() == 0), (&model, model.is_empty()), "seed {seed}");
                assert_eq!(
                    [bag.extreme(false), bag.extreme(true)],
                    [model.keys().next(), model.keys().next_back()]
                );
                assert!(bag.iter().count() <= 4 * MAX_FLAT.max(model.len()));
            }
        }
    }
}
