//! The tail's index, from a key to the newest slot that has it.
//!
//! Keys that count up, as a counter's do, take no room each and no hashing. A run of them is one entry,
//! and a new one is known to be absent since it is the greatest. All others are in a hash table, as is
//! a key of a run once its row is updated:
//!
//! ```text
//! slot  0  1  2  3  4  5       runs    keys 7..10 from slot 0, keys 10..12 from slot 4
//! key   7  8  9  8  10 11      others  8 at slot 3
//! ```

use std::collections::VecDeque;

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

use crate::Slot;
use crate::data::Key;

#[derive(Default)]
pub(super) struct Newest {
    /// In the order of both their keys and their slots.
    runs: VecDeque<Run>,
    others: HashMap<Key, Slot>,
    /// The greatest key that is one whole number, of all that it has had.
    greatest: Option<i64>,
    /// What the long keys hold.
    key_bytes: usize,
}

/// Consecutive keys in consecutive slots.
struct Run {
    key: i64,
    slot: Slot,
    len: usize,
}

impl Run {
    fn end(&self) -> Slot {
        self.slot.plus(self.len)
    }
}

impl Newest {
    pub fn bytes(&self) -> usize {
        self.runs.capacity() * size_of::<Run>() + self.others.allocation_size() + self.key_bytes
    }

    /// The slot of a key. It may be that of a row that was deleted long ago, and is gone.
    #[inline]
    pub fn get(&self, key: &Key) -> Option<Slot> {
        match key.as_whole() {
            Some(number) if Some(number) > self.greatest => None,
            Some(number) => self.others.get(key).copied().or_else(|| self.in_runs(number)),
            None => self.others.get(key).copied(),
        }
    }

    #[inline]
    fn in_runs(&self, number: i64) -> Option<Slot> {
        let run = &self.runs[self.run_from(number)?];
        let place = number.abs_diff(run.key);
        (place < run.len as u64).then(|| run.slot.plus(place as usize))
    }

    /// The place of the last run that starts at `number` or before.
    ///
    /// Halving would miss the cache at each step. Runs are much of a length, so a few guesses by their
    /// mean come close, and a search that doubles its reach from there is never much worse.
    #[inline]
    fn run_from(&self, number: i64) -> Option<usize> {
        let (runs, last) = (&self.runs, self.runs.len().checked_sub(1)?);
        if number < runs[0].key || number >= runs[last].key {
            return (number >= runs[0].key).then_some(last);
        }
        let runs_in_key = last as f64 / runs[last].key.abs_diff(runs[0].key) as f64;
        let guess = |at: usize, _| {
            let further = number.saturating_sub(runs[at].key) as f64 * runs_in_key;
            ((at as f64 + further) as usize).min(last - 1)
        };
        let mut low = (0..3).fold(0, guess);
        let (mut high, mut reach) = (low + 1, 1);
        while runs[low].key > number {
            (low, high, reach) = (low.saturating_sub(reach), low, 2 * reach);
        }
        while runs[high].key <= number {
            (low, high, reach) = (high, last.min(high + reach), 2 * reach);
        }
        while let middle = low.midpoint(high)
            && middle > low
        {
            *if runs[middle].key <= number { &mut low } else { &mut high } = middle;
        }
        Some(low)
    }

    /// Gives a key a slot after all others, and returns the one that it had.
    #[inline]
    pub fn insert(&mut self, key: Key, slot: Slot) -> Option<Slot> {
        let whole = key.as_whole();
        if let Some(number) = whole.filter(|&number| Some(number) > self.greatest) {
            let before = self.greatest.replace(number);
            if before.is_none_or(|before| before + 1 == number) {
                let goes_on =
                    |run: &&mut Run| run.end() == slot && run.key + run.len as i64 == number;
                match self.runs.back_mut().filter(goes_on) {
                    Some(run) => run.len += 1,
                    None => self.runs.push_back(Run { key: number, slot, len: 1 }),
                }
                return None;
            }
        }
        let key_bytes = key.heap_bytes();
        self.others.insert(key, slot).or_else(|| {
            self.key_bytes += key_bytes;
            self.in_runs(whole?)
        })
    }

    /// Forgets a key whose row no reader can see, unless it has another slot by now.
    pub fn retire(&mut self, key: Key, slot: Slot) {
        if let Entry::Occupied(entry) = self.others.entry(key)
            && *entry.get() == slot
        {
            self.key_bytes -= entry.remove_entry().0.heap_bytes();
        }
    }

    /// Forgets the runs that lie before a slot.
    pub fn trim_runs(&mut self, slot: Slot) {
        while self.runs.pop_front_if(|run| run.end() <= slot).is_some() {}
    }

    /// The same for all keys, which reads every one.
    pub fn trim(&mut self, end: Slot) {
        self.trim_runs(end);
        self.others.retain(|_, slot| *slot >= end);
        self.key_bytes = self.others.keys().map(Key::heap_bytes).sum();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::Zeros;

    #[test]
    fn it_gives_what_a_map_does_and_keys_that_count_up_take_no_room() {
        let key = |number: i64| Key::of(&[number.into()], Zeros::Equal);
        for (seed, start) in (0..).zip([i64::MIN, -300, 0, 1 << 40, i64::MAX - 9000]) {
            let (mut random, mut next) = (fastrand::Rng::with_seed(seed), start);
            let (mut index, mut model) = (Newest::default(), HashMap::new());
            for slot in (0..2000).map(Slot) {
                let number = match random.u8(..10) {
                    0 => random.i64(start..=next),
                    1 => next + random.i64(1..4),
                    _ => next + 1,
                };
                next = next.max(number);
                assert_eq!(index.insert(key(number), slot), model.insert(number, slot), "{seed}");
            }
            (start..=next + 1).for_each(|n| assert_eq!(index.get(&key(n)), model.get(&n).copied()));
        }
        let mut index = Newest::default();
        (0..10_000).for_each(|n| assert_eq!(index.insert(key(n), Slot(n as u64)), None));
        assert!(index.bytes() < 200);
    }
}
