//! Gives each key a dense id, and remembers which keys a checkpoint has yet to hear of.

use std::hash::BuildHasher;

use freshet_storage::data::Key;
use hashbrown::hash_table::Entry;
use hashbrown::{DefaultHashBuilder, HashTable};

use super::{key_bytes, vector_bytes};
use crate::time::{Expiry, Time};

#[derive(Clone, Copy, PartialEq)]
enum Status {
    Free,
    /// No checkpoint has it, so it can go without a trace.
    New,
    Saved,
    Changed,
}

impl Status {
    #[inline]
    fn change(&mut self) {
        if *self == Self::Saved {
            *self = Self::Changed;
        }
    }
}

const UNKNOWN: u32 = u32::MAX;

/// A key that is a whole number is also found by that, if it is under this many times the count of ids.
const NUMBERS_FOR_ID: usize = 4;

#[derive(Default)]
pub(crate) struct Keys {
    ids: HashTable<u32>,
    /// The ids of some small numbers, as a counter gives them. It takes a tenth of the cache that the
    /// table and its keys do.
    by_number: Vec<u32>,
    hasher: DefaultHashBuilder,
    keys: Vec<Key>,
    status: Vec<Status>,
    free: Vec<u32>,
    /// Keys that the last checkpoint has, and that have gone.
    removed: Vec<Key>,
    /// What the keys point to, with those that have gone.
    heap_bytes: usize,
    expiry: Option<Expiry>,
}

#[inline]
fn number(key: &Key) -> Option<usize> {
    key.as_whole()?.try_into().ok()
}

impl Keys {
    /// Has it follow the times in its keys, of which it has none yet.
    pub fn set_expiry(&mut self, expiry: Expiry) {
        self.expiry = Some(expiry);
    }

    /// The ids of the keys that no change will reach again.
    pub fn passed(&self, time: &Time) -> Vec<u32> {
        self.expiry.as_ref().map_or(Vec::new(), |expiry| expiry.passed(time))
    }

    /// Every id is below this.
    pub fn id_bound(&self) -> usize {
        self.keys.len()
    }

    pub fn bytes(&self) -> usize {
        let vectors = vector_bytes(&self.keys)
            + vector_bytes(&self.by_number)
            + vector_bytes(&self.status)
            + vector_bytes(&self.free)
            + vector_bytes(&self.removed);
        let expiry = self.expiry.as_ref().map_or(0, Expiry::bytes);
        self.ids.allocation_size() + vectors + self.heap_bytes + expiry
    }

    pub fn key(&self, id: u32) -> &Key {
        &self.keys[id as usize]
    }

    pub fn find(&self, key: &Key) -> Option<u32> {
        self.ids.find(self.hasher.hash_one(key), |&id| self.key(id) == key).copied()
    }

    /// The id of a key whose value is about to change. A new key takes a free id.
    #[inline]
    pub fn touch(&mut self, key: Key) -> u32 {
        if self.ids.len() == self.ids.capacity() && self.free.is_empty() {
            self.grow();
        }
        let Self { ids, hasher, keys, status, free, heap_bytes, expiry, .. } = self;
        let hash_of = |&id: &u32| hasher.hash_one(&keys[id as usize]);
        match ids.entry(hasher.hash_one(&key), |&id| keys[id as usize] == key, hash_of) {
            Entry::Occupied(held) => {
                status[*held.get() as usize].change();
                *held.get()
            }
            Entry::Vacant(vacant) => {
                let id = free.pop().unwrap_or_else(|| {
                    keys.push(Key::EMPTY);
                    status.push(Status::Free);
                    u32::try_from(keys.len() - 1).expect("an operator holds under 2^32 keys")
                });
                *heap_bytes += key_bytes(&key);
                expiry.iter_mut().for_each(|expiry| expiry.insert(&key, id));
                (keys[id as usize], status[id as usize]) = (key, Status::New);
                *vacant.insert(id).get()
            }
        }
    }

    /// Makes a table with room for as many keys again, while no id is free. Growing by itself, the table would read the
    /// keys in its own order, and miss the cache at each.
    #[cold]
    fn grow(&mut self) {
        let mut ids = HashTable::with_capacity(2 * self.ids.len().max(1));
        let hash_of = |&id: &u32| self.hasher.hash_one(self.key(id));
        (0..self.keys.len() as u32).for_each(|id| _ = ids.insert_unique(hash_of(&id), id, hash_of));
        self.ids = ids;
    }

    /// [`Keys::touch`] for many keys.
    ///
    /// A lookup misses the cache in the table, and then at the key that it compares. With a short
    /// loop for each, the processor has many misses under way at once.
    pub fn touch_all(&mut self, mut keys: Vec<Key>) -> Vec<u32> {
        let numbered = |key| number(key).and_then(|it| self.by_number.get(it).copied());
        let mut ids = Vec::from_iter(keys.iter().map(|key| numbered(key).unwrap_or(UNKNOWN)));
        let sought = Vec::from_iter((0..keys.len()).filter(|&row| ids[row] == UNKNOWN));
        let guess =
            |&row: &usize| self.ids.find(self.hasher.hash_one(&keys[row]), |_| true).copied();
        let guesses = Vec::from_iter(sought.iter().map(guess));
        let right = guesses
            .iter()
            .zip(&sought)
            .map(|(id, &row)| id.filter(|&id| *self.key(id) == keys[row]));
        for (id, row) in Vec::from_iter(right).into_iter().zip(sought) {
            let key = std::mem::replace(&mut keys[row], Key::EMPTY);
            let number = number(&key).filter(|&it| it < NUMBERS_FOR_ID * self.keys.len());
            ids[row] = id.unwrap_or_else(|| self.touch(key));
            if let Some(number) = number {
                self.by_number.resize(self.by_number.len().max(number + 1), UNKNOWN);
                self.by_number[number] = ids[row];
            }
        }
        ids.iter().for_each(|&id| self.mark(id));
        ids
    }

    /// Notes that the value of an id is about to change.
    pub fn mark(&mut self, id: u32) {
        self.status[id as usize].change();
    }

    /// Frees an id, unless it is free.
    pub fn remove(&mut self, id: u32) {
        let status = std::mem::replace(&mut self.status[id as usize], Status::Free);
        if status == Status::Free {
            return;
        }
        let key = std::mem::replace(&mut self.keys[id as usize], Key::EMPTY);
        let entry = self.ids.find_entry(self.hasher.hash_one(&key), |&held| held == id);
        entry.expect("an id in use is in the table").remove();
        number(&key)
            .and_then(|it| self.by_number.get_mut(it))
            .into_iter()
            .for_each(|id| *id = UNKNOWN);
        self.free.push(id);
        self.expiry.iter_mut().for_each(|expiry| expiry.remove(&key, id));
        match status {
            Status::New => self.heap_bytes -= key_bytes(&key),
            _ => self.removed.push(key),
        }
    }

    /// The keys that have gone since the last call and the ids that have changed, or with `whole`,
    /// no keys and every id.
    pub fn take_changes(&mut self, whole: bool) -> (Vec<Key>, Vec<u32>) {
        let unsaved = |status: Status| status != Status::Free && (whole || status != Status::Saved);
        let changed = (0..).zip(&mut self.status).filter(|(_, status)| unsaved(**status));
        let changed = changed.map(|(id, status)| {
            *status = Status::Saved;
            id
        });
        let removed = std::mem::take(&mut self.removed);
        self.heap_bytes -= removed.iter().map(key_bytes).sum::<usize>();
        (if whole { Vec::new() } else { removed }, changed.collect())
    }

    /// The id of a key that a checkpoint has as `present`, or has removed. Neither that nor its
    /// removal counts as a change.
    pub fn restore(&mut self, key: Key, present: bool) -> Option<u32> {
        let id = self.find(&key).or_else(|| present.then(|| self.touch(key)))?;
        self.status[id as usize] = if present { Status::Saved } else { Status::New };
        Some(id)
    }
}

#[cfg(test)]
mod tests {
    use freshet_storage::data::Zeros;

    use super::*;

    #[test]
    fn a_checkpoint_hears_only_of_what_changed_since_the_last() {
        let key = |n: i64| Key::of(&[n.into()], Zeros::Equal);
        let mut keys = Keys::default();
        let ids = keys.touch_all((0..4).map(key).collect());
        assert_eq!(keys.take_changes(false), (vec![], ids.clone()));

        keys.touch(key(1));
        keys.remove(ids[2]);
        let fleeting = keys.touch(key(9));
        keys.remove(fleeting);
        assert_eq!(keys.take_changes(false), (vec![key(2)], vec![ids[1]]));
        assert_eq!(keys.take_changes(false), (vec![], vec![]));
        assert_eq!(keys.take_changes(true), (vec![], vec![ids[0], ids[1], ids[3]]));
        assert_eq!(keys.id_bound(), 4);

        let again = keys.touch_all([7, 2, 3, 2].map(key).into());
        assert_eq!(again, [ids[2], 4, ids[3], 4]);
    }
}
