//! Encoded values with weights: one key's rows in a join, or one group's values for min and max.
//!
//! Most bags are small and out of the cache, and most changes add. So a bag starts as packed bytes in
//! no order, where adding is one store that nothing waits for. A value may then stand in it twice,
//! until it has to grow. It becomes a tree when it is large, or sooner if it is searched.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use either::Either;
use freshet_storage::data::{Key, KeyRef, PackedKeys};
use hashbrown::HashMap;

use super::key_bytes;
use crate::weighted::Weight;

/// The most values, and bytes of them, that are kept flat while they are only added to.
const MAX_FLAT: (u32, usize) = (4096, 256 << 10);
/// Past these, a tree is quicker to search.
const MAX_SEARCHED: (u32, usize) = (128, 8 << 10);
/// With fewer values, a bag grows without looking for those that repeat.
const MIN_MERGED: u32 = 16;

pub(crate) enum Bag {
    /// With their count. Every weight is above zero.
    Flat(PackedKeys, u32),
    /// No weight is zero. One is below zero only within a step.
    Tree(BTreeMap<Key, i64>),
}

impl Default for Bag {
    fn default() -> Self {
        Self::Flat(PackedKeys::default(), 0)
    }
}

/// What a tree takes for one value. Its nodes are a little over half full.
fn bytes_in_tree(value: &Key) -> usize {
    2 * size_of::<(Key, i64)>() + key_bytes(value)
}

fn add_to_tree(tree: &mut BTreeMap<Key, i64>, value: Key, weight: i64, heap_bytes: &mut usize) {
    let bytes = bytes_in_tree(&value);
    match tree.entry(value) {
        Entry::Vacant(vacant) => {
            vacant.insert(weight);
            *heap_bytes += bytes;
        }
        Entry::Occupied(held) if *held.get() == -weight => {
            held.remove();
            *heap_bytes -= bytes;
        }
        Entry::Occupied(mut held) => held.get_mut().gain(weight),
    }
}

impl Bag {
    /// How many bags to [`fetch`](Bag::fetch) at a time, so that all stay in the nearest cache.
    pub const FETCHED: usize = 128;

    /// Reads a little of some bags that are about to be used. A loop that does nothing else has many
    /// cache misses under way at once, where the work on each bag would wait for its own.
    #[inline]
    pub fn fetch<'a>(bags: impl Iterator<Item = &'a Self>) {
        let ends = |bag: &Self| if let Self::Flat(values, _) = bag { values.ends() } else { 0 };
        std::hint::black_box(bags.fold(0, |all, bag| all ^ ends(bag)));
    }

    /// Adds a weight to a value, and keeps a sum of bags' [`heap_bytes`](Bag::heap_bytes) right.
    #[inline]
    pub fn add(&mut self, value: Key, weight: i64, heap_bytes: &mut usize) {
        if let Self::Flat(values, count) = self
            && weight > 0
            && values.try_push(&value, weight)
        {
            *count += 1;
        } else if weight != 0 {
            self.rearrange_and_add(value, weight, heap_bytes);
        }
    }

    fn rearrange_and_add(&mut self, value: Key, mut weight: i64, heap_bytes: &mut usize) {
        if weight > 0 {
            self.merge_repeats(heap_bytes);
        }
        self.keep_flat_within(if weight > 0 { MAX_FLAT } else { MAX_SEARCHED }, heap_bytes);
        if let Self::Flat(values, count) = self {
            *heap_bytes -= flat_bytes(values);
            while weight < 0
                && let Some(held) = values.remove(&value)
            {
                (weight, *count) = (weight + held, *count - 1);
            }
            if weight > 0 {
                values.push(KeyRef::Whole(&value).bytes(&mut [0; 16]), weight);
                *count += 1;
            }
            *heap_bytes += flat_bytes(values);
            if weight >= 0 {
                return;
            }
        }
        let tree = self.make_tree(heap_bytes);
        add_to_tree(tree, value, weight, heap_bytes);
        let is_small = |tree: &BTreeMap<Key, _>| {
            tree.len() as u32 <= MAX_SEARCHED.0 / 4
                && tree.keys().map(Key::heap_bytes).sum::<usize>() <= MAX_SEARCHED.1 / 4
        };
        if is_small(tree) && tree.values().all(|&weight| weight > 0) {
            self.replace(Self::flat(self.iter()), heap_bytes);
        }
    }

    fn flat<'a>(all: impl Iterator<Item = (KeyRef<'a>, i64)>) -> Self {
        let mut values = PackedKeys::default();
        let count =
            all.map(|(value, weight)| values.push(value.bytes(&mut [0; 16]), weight)).count();
        Self::Flat(values, count as u32)
    }

    fn replace(&mut self, bag: Self, heap_bytes: &mut usize) {
        *heap_bytes += bag.heap_bytes();
        *heap_bytes -= std::mem::replace(self, bag).heap_bytes();
    }

    /// Leaves a full bag with each value once, if that makes it much smaller.
    fn merge_repeats(&mut self, heap_bytes: &mut usize) {
        let Self::Flat(values, count @ MIN_MERGED..) = &*self else { return };
        let mut merged = HashMap::<_, i64>::with_capacity(*count as usize);
        values.iter().for_each(|(value, weight)| merged.entry(value).or_default().gain(weight));
        if merged.len() <= *count as usize / 2 {
            let bag = Self::flat(merged.into_iter().map(|(value, n)| (KeyRef::Packed(value), n)));
            self.replace(bag, heap_bytes);
        }
    }

    fn keep_flat_within(&mut self, (most, bytes): (u32, usize), heap_bytes: &mut usize) {
        if matches!(self, Self::Flat(all, count @ 2..) if *count > most || all.size() > bytes) {
            self.make_tree(heap_bytes);
        }
    }

    fn make_tree(&mut self, heap_bytes: &mut usize) -> &mut BTreeMap<Key, i64> {
        if let Self::Flat(..) = self {
            let mut tree = BTreeMap::new();
            self.iter()
                .for_each(|(value, n)| add_to_tree(&mut tree, value.to_key(), n, heap_bytes));
            *heap_bytes -= std::mem::replace(self, Self::Tree(tree)).heap_bytes();
        }
        let Self::Tree(tree) = self else { unreachable!("it has been made one") };
        tree
    }

    /// The memory that it holds outside itself. This reads every value of a tree.
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Flat(values, _) => flat_bytes(values),
            Self::Tree(tree) => tree.keys().map(bytes_in_tree).sum(),
        }
    }

    /// How many values [`Bag::iter`] gives.
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Flat(_, count) => *count as usize,
            Self::Tree(values) => values.len(),
        }
    }

    /// The weight of one value.
    pub fn weight(&mut self, value: &Key, heap_bytes: &mut usize) -> i64 {
        self.keep_flat_within(MAX_SEARCHED, heap_bytes);
        match self {
            Self::Flat(all, _) => all.weight(value),
            Self::Tree(all) => all.get(value).copied().unwrap_or(0),
        }
    }

    /// Whether a weight could be below zero.
    pub fn may_owe(&self) -> bool {
        matches!(self, Self::Tree(_))
    }

    /// Its values in no order. One may come more than once, with its weight shared out.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (KeyRef<'_>, i64)> {
        match self {
            Self::Flat(all, _) => Either::Left(all.iter().map(|(it, n)| (KeyRef::Packed(it), n))),
            Self::Tree(all) => Either::Right(all.iter().map(|(it, &n)| (KeyRef::Whole(it), n))),
        }
    }

    /// Its greatest value, or its least.
    pub fn extreme(&self, greatest: bool) -> Option<Key> {
        match self {
            Self::Flat(all, _) => {
                let values = all.iter().map(|(value, _)| value);
                Some(KeyRef::Packed(if greatest { values.max() } else { values.min() }?).to_key())
            }
            Self::Tree(values) if greatest => values.keys().next_back().cloned(),
            Self::Tree(values) => values.keys().next().cloned(),
        }
    }
}

/// With the allocator's own.
#[inline]
fn flat_bytes(values: &PackedKeys) -> usize {
    match values.heap_bytes() {
        0 => 0,
        bytes => bytes + 16,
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
                    [bag.extreme(false), bag.extreme(true)],
                    [model.keys().next().cloned(), model.keys().next_back().cloned()]
                );
                assert_eq!(bag.iter().count(), bag.len());
                assert!(bag.len() <= 512.max(4 * model.len()), "{} for {}", bag.len(), model.len());
                if let Some((value, &weight)) = model.first_key_value().filter(|_| step % 700 == 0)
                {
                    assert_eq!(bag.weight(value, &mut heap_bytes), weight);
                }
            }
        }
    }
}
