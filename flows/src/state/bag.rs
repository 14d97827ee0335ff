//! Encoded values with weights: one key's rows in a join, or one group's values for min and max.
//!
//! Most bags are small and out of the cache, and most changes add. So a bag is one [`Leaf`] of packed
//! values in no order. It becomes a [`Tree`] of leaves when it is large, or sooner if it is searched.

mod leaf;
mod tree;

use either::Either;
use freshet_storage::data::{Key, KeyRef, PackedKeys};

use self::leaf::{Leaf, Size};
use self::tree::Tree;

/// The most that a leaf holds while it is only added to.
const MAX_ADDED_TO: Size = (4096, 256 << 10);
/// Past this, a tree's misses of the cache cost less than reading every value.
const MAX_FLAT: Size = (512, 8 << 10);
/// The same where every change looks for its value.
const MAX_LOOKED_UP: Size = (128, 8 << 10);
/// A tree that has shrunk to this becomes one leaf.
const MIN_TREE: Size = (32, 8 << 10);

/// No weight is zero. One is below zero only within a step.
pub(crate) enum Bag {
    Flat(Leaf),
    Tree(Box<Tree>),
}

impl Default for Bag {
    fn default() -> Self {
        Self::Flat(Leaf::default())
    }
}

impl Bag {
    /// How many bags to [`fetch`](Bag::fetch) at a time, so that all stay in the nearest cache.
    pub const FETCHED: usize = 128;

    /// Reads a little of some bags that are about to be used. A loop that does nothing else has many
    /// cache misses under way at once, where the work on each bag would wait for its own.
    #[inline]
    pub fn fetch<'a>(bags: impl Iterator<Item = &'a Self>) {
        let ends = |bag: &Self| if let Self::Flat(leaf) = bag { leaf.values().ends() } else { 0 };
        std::hint::black_box(bags.fold(0, |all, bag| all ^ ends(bag)));
    }

    /// [`Bag::add`] for each value, to the bag at its id.
    pub fn add_all(
        bags: &mut [Self],
        ids: &[u32],
        values: Vec<Key>,
        weights: &[i64],
        heap_bytes: &mut usize,
    ) {
        let mut changes = values.into_iter().zip(weights);
        for ids in ids.chunks(Self::FETCHED) {
            Self::fetch(ids.iter().map(|&id| &bags[id as usize]));
            for (&id, (value, &weight)) in ids.iter().zip(changes.by_ref()) {
                bags[id as usize].add(value, weight, heap_bytes);
            }
        }
    }

    /// Adds a weight to a value, and keeps a sum of bags' [`heap_bytes`](Bag::heap_bytes) right.
    #[inline]
    pub fn add(&mut self, value: Key, weight: i64, heap_bytes: &mut usize) {
        let is_added =
            if let Self::Flat(leaf) = self { leaf.try_add(&value, weight) } else { false };
        if !is_added && weight != 0 {
            self.counting(heap_bytes, |bag| bag.rearrange_and_add(&value, weight));
        }
    }

    #[inline(never)]
    fn rearrange_and_add(&mut self, value: &Key, weight: i64) {
        let is_searched = matches!(self, Self::Flat(leaf) if leaf.is_searched_for(weight));
        match self.flat_within(if is_searched { MAX_FLAT } else { MAX_ADDED_TO }) {
            Self::Flat(leaf) => leaf.add(value, weight),
            Self::Tree(tree) => {
                tree.add(value, weight);
                if tree.len() <= MIN_TREE.0 as usize && tree.heap_bytes() <= MIN_TREE.1 {
                    *self = Self::Flat(tree.leaves().flat_map(|it| it.values().iter()).collect());
                }
            }
        }
    }

    /// Itself, as a tree if it is past a size.
    fn flat_within(&mut self, size: Size) -> &mut Self {
        if let Self::Flat(leaf) = self
            && leaf.is_past(size)
        {
            *self = Self::Tree(Tree::of(std::mem::take(leaf)).into());
        }
        self
    }

    /// Does something that may change its memory.
    #[inline]
    fn counting<T>(&mut self, heap_bytes: &mut usize, work: impl FnOnce(&mut Self) -> T) -> T {
        *heap_bytes -= self.heap_bytes();
        let outcome = work(self);
        *heap_bytes += self.heap_bytes();
        outcome
    }

    /// The memory that it holds outside itself.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Flat(leaf) => leaf.heap_bytes(),
            Self::Tree(tree) => tree.heap_bytes(),
        }
    }

    /// How many values [`Bag::iter`] gives.
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Flat(leaf) => leaf.len(),
            Self::Tree(tree) => tree.len(),
        }
    }

    /// Whether a weight is below zero.
    #[inline]
    pub fn owes(&self) -> bool {
        match self {
            Self::Flat(leaf) => leaf.owes(),
            Self::Tree(tree) => tree.owes(),
        }
    }

    /// The weight of one value.
    pub fn weight(&mut self, value: &Key, heap_bytes: &mut usize) -> i64 {
        let weight = |leaf: &Leaf| leaf.values().weight(value);
        self.counting(heap_bytes, |bag| match bag.flat_within(MAX_LOOKED_UP) {
            Self::Flat(leaf) => weight(leaf),
            Self::Tree(tree) => tree.search(value, weight),
        })
    }

    /// Its greatest value, or its least.
    pub fn extreme(&mut self, greatest: bool, heap_bytes: &mut usize) -> Option<Key> {
        let extreme = |leaf: &Leaf| {
            let values = leaf.values().iter().map(|(value, _)| value);
            Some(KeyRef::Packed(if greatest { values.max() } else { values.min() }?).to_key())
        };
        self.counting(heap_bytes, |bag| match bag.flat_within(MAX_FLAT) {
            Self::Flat(leaf) => extreme(leaf),
            Self::Tree(tree) => tree.search_end(greatest, extreme)?,
        })
    }

    /// Its values as they are packed. No part is much larger than [`MAX_ADDED_TO`], but for one value.
    #[inline]
    pub fn parts(&self) -> impl Iterator<Item = &PackedKeys> {
        match self {
            Self::Flat(leaf) => Either::Left(std::iter::once(leaf.values())),
            Self::Tree(tree) => Either::Right(tree.leaves().map(Leaf::values)),
        }
    }

    /// Its values in no order. One may come more than once, with its weight shared out.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (KeyRef<'_>, i64)> {
        let values = match self {
            Self::Flat(leaf) => Either::Left(leaf.values().iter()),
            Self::Tree(tree) => Either::Right(tree.leaves().flat_map(|leaf| leaf.values().iter())),
        };
        values.map(|(value, weight)| (KeyRef::Packed(value), weight))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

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
                let text = format!("{number:>0$}", if number % 9 == 8 { 300 } else { number % 30 });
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
                    .for_each(|(value, weight)| *held.entry(value.to_key()).or_default() += weight);
                assert_eq!((&held, bag.len() == 0), (&model, model.is_empty()), "seed {seed}");
                assert_eq!(
                    [false, true].map(|greatest| bag.extreme(greatest, &mut heap_bytes)),
                    [model.keys().next().cloned(), model.keys().next_back().cloned()]
                );
                assert_eq!(bag.iter().count(), bag.len());
                assert_eq!(bag.owes(), model.values().any(|&weight| weight < 0));
                assert!(bag.len() <= 512.max(4 * model.len()), "{} for {}", bag.len(), model.len());
                if let Some((value, &weight)) = model.first_key_value().filter(|_| step % 700 == 0)
                {
                    assert_eq!(bag.weight(value, &mut heap_bytes), weight);
                }
            }
        }
    }

    #[test]
    fn values_of_about_a_leaf_are_cut_apart() {
        for bytes in 2020..2060 {
            let value = |n: usize| {
                Key::of(&[format!("{n}{}", "x".repeat(bytes + n)).into()], Zeros::Distinct)
            };
            let (mut bag, mut heap_bytes) = (Bag::default(), 0);
            (0..9).for_each(|n| bag.add(value(n), 1 + n as i64 % 2, &mut heap_bytes));
            bag.add(value(0), -1, &mut heap_bytes);
            assert_eq!(bag.extreme(false, &mut heap_bytes), Some(value(1)));
        }
    }
}
