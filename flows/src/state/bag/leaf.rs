//! Values with weights, packed end to end in no order.
//!
//! Adding is one store that nothing waits for, so a value may stand in a leaf twice, until that has to
//! grow. A weight below zero stands alone.

use freshet_storage::data::{Key, KeyRef, PackedKeys};
use hashbrown::HashMap;

use crate::weighted::Weight;

/// With fewer values, a leaf grows without looking for those that repeat.
const MIN_MERGED: u32 = 16;

/// A count of values, and their bytes.
pub(super) type Size = (u32, usize);

#[derive(Default)]
pub(crate) struct Leaf {
    values: PackedKeys,
    count: u32,
    /// Whether a weight is below zero.
    owes: bool,
}

impl<'a> FromIterator<(&'a [u8], i64)> for Leaf {
    /// A weight below zero must be its value's only one.
    fn from_iter<I: IntoIterator<Item = (&'a [u8], i64)>>(values: I) -> Self {
        let mut leaf = Self::default();
        values.into_iter().for_each(|(value, weight)| leaf.push(value, weight));
        leaf
    }
}

impl Leaf {
    #[inline]
    pub fn values(&self) -> &PackedKeys {
        &self.values
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.count as usize
    }

    #[inline]
    pub fn owes(&self) -> bool {
        self.owes
    }

    /// With the allocator's own.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        match self.values.heap_bytes() {
            0 => 0,
            bytes => bytes + 16,
        }
    }

    /// One value is past no size.
    pub fn is_past(&self, (count, bytes): Size) -> bool {
        self.count > count || self.count > 1 && self.values.size() > bytes
    }

    /// Whether adding a weight means reading its values.
    pub fn is_searched_for(&self, weight: i64) -> bool {
        weight < 0 || self.owes
    }

    /// Adds a weight, unless it would have to search or grow for that.
    #[inline]
    pub fn try_add(&mut self, value: &Key, weight: i64) -> bool {
        let fits = weight > 0 && !self.owes && self.values.try_push(value, weight);
        self.count += u32::from(fits);
        fits
    }

    pub fn add(&mut self, value: &Key, mut weight: i64) {
        let owed = self.owes;
        if self.is_searched_for(weight) {
            while let Some(held) = self.values.remove(value) {
                weight.gain(held);
                self.count -= 1;
                if weight >= 0 {
                    break;
                }
            }
        } else if self.try_add(value, weight) {
            return;
        } else {
            self.merge_repeats();
        }
        self.owes = owed && self.values.iter().any(|(_, weight)| weight < 0);
        if weight != 0 {
            self.push(KeyRef::Whole(value).bytes(&mut [0; 16]), weight);
        }
    }

    fn push(&mut self, value: &[u8], weight: i64) {
        self.values.push(value, weight);
        (self.count, self.owes) = (self.count + 1, self.owes || weight < 0);
    }

    /// Leaves each value once, if that makes it much smaller.
    fn merge_repeats(&mut self) {
        if self.count < MIN_MERGED {
            return;
        }
        let mut merged = HashMap::<_, i64>::with_capacity(self.len());
        self.values.iter().for_each(|(value, n)| merged.entry(value).or_default().gain(n));
        if merged.len() <= self.len() / 2 {
            *self = merged.into_iter().collect();
        }
    }

    /// Its values once each, in leaves of about `size`. Each comes with its least value, in order.
    pub fn split(&self, size: Size) -> Vec<(Key, Self)> {
        let mut values = Vec::from_iter(self.values.iter());
        values.sort_unstable_by_key(|&(value, _)| value);
        let mut parts = Vec::<(Key, Self)>::new();
        for same in values.chunk_by(|a, b| a.0 == b.0) {
            let (value, mut weight) = (same[0].0, 0);
            same.iter().for_each(|&(_, part)| weight.gain(part));
            let has_room =
                |leaf: &Self| leaf.count < size.0 && leaf.values.size() + value.len() < size.1;
            match parts.last_mut() {
                Some((_, leaf)) if has_room(leaf) => leaf.push(value, weight),
                _ => {
                    parts.push((KeyRef::Packed(value).to_key(), Self::from_iter([(value, weight)])))
                }
            }
        }
        parts
    }
}
