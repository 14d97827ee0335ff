//! Encoded values with weights: one key's rows in a join, or one group's values for min and max.
//!
//! Most bags are small and out of the cache, and most changes add. So a small bag is a vector in no
//! order, where adding is one store that nothing waits for. A value may then stand in it twice,
//! until the vector is full and is sorted anyway. A large bag is a tree.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use freshet_storage::data::Key;
use smallvec::SmallVec;

use super::key_bytes;
use crate::weighted::Weight;

/// Past this many values, a tree is quicker to search than a vector.
const MAX_FLAT: usize = 128;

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

/// Adds a weight in a tree. `heap_bytes` has counted the value, and drops it if the tree does.
fn add_to_tree(tree: &mut BTreeMap<Key, i64>, value: Key, weight: i64, heap_bytes: &mut usize) {
    let bytes = key_bytes(&value);
    match tree.entry(value) {
        Entry::Vacant(vacant) => _ = vacant.insert(weight),
        Entry::Occupied(held) if *held.get() == -weight => {
            held.remove();
            *heap_bytes -= 2 * bytes;
        }
        Entry::Occupied(mut held) => {
            held.get_mut().gain(weight);
            *heap_bytes -= bytes;
        }
    }
}

impl Bag {
    /// Adds a weight to a value, and keeps a sum of bags' [`heap_bytes`](Bag::heap_bytes) right.
    #[inline]
    pub fn add(&mut self, value: Key, weight: i64, heap_bytes: &mut usize) {
        *heap_bytes += key_bytes(&value);
        match self {
            Self::Flat(values) if weight > 0 && values.len() < values.capacity() => {
                values.push((value, weight))
            }
            _ => {
                *heap_bytes -= self.frame_bytes();
                self.search_and_add(value, weight, heap_bytes);
                *heap_bytes += self.frame_bytes();
            }
        }
    }

    fn search_and_add(&mut self, value: Key, mut weight: i64, heap_bytes: &mut usize) {
        let values = match self {
            Self::Flat(values) => values,
            Self::Tree(tree) => {
                add_to_tree(tree, value, weight, heap_bytes);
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
            *heap_bytes -= key_bytes(&value);
        }
        let full = values.len() == values.capacity();
        if full && values.len() >= 8 {
            values.sort_unstable();
            values.dedup_by(|later, kept| {
                if later.0 == kept.0 {
                    kept.1.gain(later.1);
                    *heap_bytes -= key_bytes(&later.0);
                }
                later.0 == kept.0
            });
        }
        if weight < 0 || (weight > 0 && full && values.len() >= MAX_FLAT) {
            let mut tree = BTreeMap::from([(value, weight)]);
            values
                .drain(..)
                .for_each(|(value, weight)| add_to_tree(&mut tree, value, weight, heap_bytes));
            *self = Self::Tree(tree);
        } else if weight > 0 {
            values.reserve(if full { values.len().max(3) } else { 0 });
            values.push((value, weight));
        } else {
            *heap_bytes -= key_bytes(&value);
        }
    }

    /// The memory that it holds outside itself. This reads every value.
    pub fn heap_bytes(&self) -> usize {
        self.frame_bytes() + self.iter().map(|(value, _)| key_bytes(value)).sum::<usize>()
    }

    /// That of the vector or the tree alone. A tree's nodes are a little over half full.
    fn frame_bytes(&self) -> usize {
        match self {
            Self::Flat(values) if values.spilled() => {
                16 + values.capacity() * size_of::<(Key, i64)>()
            }
            Self::Flat(_) => 0,
            Self::Tree(tree) => 2 * tree.len() * size_of::<(Key, i64)>(),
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

    /// The weight of one value.
    pub fn weight(&self, value: &Key) -> i64 {
        match self {
            Self::Flat(all) => all.iter().filter(|(held, _)| held == value).map(|(_, n)| n).sum(),
            Self::Tree(all) => all.get(value).copied().unwrap_or(0),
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

#[cfg(test)]
mod tests {
    use freshet_storage::data::Zeros;

    use super::*;

    #[test]
    fn a_bag_holds_what_a_map_of_weights_does() {
        for (seed, range) in (0..).zip([1, 5, 60, 400]) {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut bag, mut model) = (Bag::default(), BTreeMap::<Key, i64>::new());
            let mut heap_bytes = 0;
            for step in 0..6000 {
                let number = random.usize(0..range);
                let text = format!("{number:>0$}", number % 30);
                let mut value = Key::of(&[text.into()], Zeros::Equal);
                let mut weight = if random.u8(..50) == 0 { -1 } else { random.i64(1..4) };
                // It fills and empties in turn, and what is below zero is soon made good.
                let owed = model.iter().find(|(_, weight)| **weight < 0 && random.bool());
                if let Some((held, all)) =
                    owed.or(model.iter().next().filter(|_| step / 500 % 2 == 1))
                {
                    (value, weight) =
                        (held.clone(), if random.bool() { -all } else { -all.signum() });
                }
                bag.add(value.clone(), weight, &mut heap_bytes);
                *model.entry(value).or_default() += weight;
                model.retain(|_, weight| *weight != 0);
                assert_eq!(heap_bytes, bag.heap_bytes());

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
