//! Operator state, behind one interface that reports its size and its changed keys.
//!
//! An operator turns each key into a small id with [`Keys`], and keeps its values in vectors by
//! id. A checkpoint asks only for the keys that changed or went since the last one.

mod bag;
mod held;
mod keys;
pub(crate) mod ordered;
mod saved;
mod sessions;

use freshet_storage::Result;
use freshet_storage::data::Key;

pub(crate) use self::bag::Bag;
pub(crate) use self::held::HeldRows;
pub(crate) use self::keys::Keys;
pub use self::saved::SavedState;
pub(crate) use self::saved::{Reader, StateWriter, load, save, write};
pub(crate) use self::sessions::{Move, Reshaped, SessionIndex, Span};

/// An operator's values, by the ids of its keys. A value may have bags, of any size.
pub(crate) trait KeyedState {
    fn keys(&mut self) -> &mut Keys;
    /// Close to the memory that it takes. This is asked after every batch.
    fn bytes(&self) -> usize;
    /// Appends the value of `id`, without what is in its bags.
    fn write(&self, id: u32, block: &mut Vec<u8>) -> Result<()>;
    /// Replaces the value of `id`, which may be new, with one that was written. Its bags are empty.
    fn read(&mut self, id: u32, block: &mut Reader) -> Result<()>;
    /// Gives `take` each bag of `id`, with a number for it.
    fn bags(&self, _id: u32, _take: &mut dyn FnMut(usize, &Bag) -> Result<()>) -> Result<()> {
        Ok(())
    }
    /// Adds to the bag of that number, if there is one.
    fn refill(&mut self, _id: u32, _bag: usize, _values: Vec<(Key, i64)>) -> Option<()> {
        None
    }
    /// Removes a key and its value.
    fn remove(&mut self, id: u32);
}

/// The memory of a vector, but for what its items point to.
pub(crate) fn vector_bytes<T>(items: &Vec<T>) -> usize {
    items.capacity() * size_of::<T>()
}

/// The memory that a key points to, with its header and the allocator's.
#[inline]
pub(crate) fn key_bytes(key: &Key) -> usize {
    match key.heap_bytes() {
        0 => 0,
        len => len + 32,
    }
}
