//! A large bag: leaves in the order of their values, so that a search reads only one.
//!
//! ```text
//! from  (the least)   40        75
//! leaf  12, 3, 31     66, 40    90, 75, 90
//! ```

use std::collections::BTreeMap;

use freshet_storage::data::Key;

use super::MAX_ADDED_TO;
use super::leaf::{Leaf, Size};
use crate::state::key_bytes;

/// A leaf past the first size is cut into leaves of the second before it is searched. Those pass it by
/// one value's head at most, so none is cut twice.
const MAX_SEARCHED: Size = (64, 4 << 10);
const CUT: Size = (32, 2 << 10);

/// What the map takes for one leaf. Its nodes are a little over half full.
const ENTRY_BYTES: usize = 2 * size_of::<(Key, Leaf)>();

pub(crate) struct Tree {
    /// Each by a bound that none of its values is below. Only the first may be empty, and it never goes.
    leaves: BTreeMap<Key, Leaf>,
    totals: Totals,
}

/// Sums over the leaves.
#[derive(Default)]
struct Totals {
    len: usize,
    owing: usize,
    heap_bytes: usize,
}

impl Totals {
    fn add(&mut self, bound: &Key, leaf: &Leaf) {
        self.len += leaf.len();
        self.owing += usize::from(leaf.owes());
        self.heap_bytes += ENTRY_BYTES + key_bytes(bound) + leaf.heap_bytes();
    }

    fn remove(&mut self, bound: &Key, leaf: &Leaf) {
        self.len -= leaf.len();
        self.owing -= usize::from(leaf.owes());
        self.heap_bytes -= ENTRY_BYTES + key_bytes(bound) + leaf.heap_bytes();
    }
}

impl Tree {
    pub fn of(leaf: Leaf) -> Self {
        let mut tree = Self { leaves: BTreeMap::new(), totals: Totals::default() };
        tree.insert(Key::EMPTY, leaf);
        tree
    }

    pub fn len(&self) -> usize {
        self.totals.len
    }

    pub fn owes(&self) -> bool {
        self.totals.owing > 0
    }

    pub fn heap_bytes(&self) -> usize {
        self.totals.heap_bytes
    }

    pub fn leaves(&self) -> impl DoubleEndedIterator<Item = &Leaf> {
        self.leaves.values()
    }

    pub fn add(&mut self, value: &Key, weight: i64) {
        let size =
            |leaf: &Leaf| if leaf.is_searched_for(weight) { MAX_SEARCHED } else { MAX_ADDED_TO };
        let emptied = self.with_leaf(value, size, |bound, leaf| {
            leaf.add(value, weight);
            (leaf.len() == 0 && *bound != Key::EMPTY).then(|| bound.clone())
        });
        emptied.inspect(|bound| _ = self.remove(bound));
    }

    /// The leaf that would have a value, which is short enough to search.
    pub fn search<T>(&mut self, value: &Key, look: impl FnOnce(&Leaf) -> T) -> T {
        self.with_leaf(value, |_| MAX_SEARCHED, |_, leaf| look(leaf))
    }

    /// The same for the leaf with its greatest value, or its least.
    pub fn search_end<T>(&mut self, greatest: bool, look: impl FnOnce(&Leaf) -> T) -> Option<T> {
        loop {
            let mut held = self.leaves.iter().filter(|(_, leaf)| leaf.len() > 0);
            let (bound, leaf) = if greatest { held.next_back() } else { held.next() }?;
            if !leaf.is_past(MAX_SEARCHED) {
                return Some(look(leaf));
            }
            self.split(bound.clone());
        }
    }

    /// Works on the leaf for a value, once that is within its `size`.
    fn with_leaf<T>(
        &mut self,
        value: &Key,
        size: impl Fn(&Leaf) -> Size,
        work: impl FnOnce(&Key, &mut Leaf) -> T,
    ) -> T {
        loop {
            let (bound, leaf) =
                self.leaves.range_mut(..=value).next_back().expect("the first stays");
            if !leaf.is_past(size(leaf)) {
                self.totals.remove(bound, leaf);
                let outcome = work(bound, leaf);
                self.totals.add(bound, leaf);
                return outcome;
            }
            let bound = bound.clone();
            self.split(bound);
        }
    }

    fn split(&mut self, bound: Key) {
        let mut parts = self.remove(&bound).split(CUT);
        parts[0].0 = bound;
        parts.into_iter().for_each(|(bound, leaf)| self.insert(bound, leaf));
    }

    fn insert(&mut self, bound: Key, leaf: Leaf) {
        self.totals.add(&bound, &leaf);
        self.leaves.insert(bound, leaf);
    }

    fn remove(&mut self, bound: &Key) -> Leaf {
        let leaf = self.leaves.remove(bound).expect("it was found");
        self.totals.remove(bound, &leaf);
        leaf
    }
}
