//! Operator state, behind one interface that reports its changed keys.
//!
//! An operator turns each key into a small id with [`Keys`], and keeps its values in vectors by
//! id. A checkpoint asks only for the keys that changed or went since the last one.

mod bag;
mod keys;

use freshet_storage::data::Key;
use freshet_storage::{Result, error};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use self::bag::Bag;
pub(crate) use self::keys::Keys;

/// A block of saved state ends with the entry that takes it past this size.
const BLOCK_BYTES: usize = 1 << 20;

/// An operator's values, by the ids of its keys.
pub(crate) trait KeyedState {
    fn keys(&mut self) -> &mut Keys;
    /// Appends the value of `id`.
    fn write(&self, id: u32, block: &mut Vec<u8>) -> Result<()>;
    /// Replaces the value of `id`, which may be new, with one from the front of `block`.
    fn read(&mut self, id: u32, block: &mut &[u8]) -> Result<()>;
    /// Removes a key and its value.
    fn remove(&mut self, id: u32);
}

pub(crate) fn write(block: &mut Vec<u8>, value: &impl Serialize) -> Result<()> {
    rmp_serde::encode::write(block, value)
        .map_err(|cause| error!(Internal, "cannot save a view's state: {cause}"))
}

pub(crate) fn read<T: DeserializeOwned>(block: &mut &[u8]) -> Result<T> {
    rmp_serde::from_read(block).map_err(|cause| error!(Corrupt, "{cause}"))
}

/// Saved state. Each block starts with the number of the node that it belongs to.
#[derive(Default)]
pub(crate) struct Blocks {
    blocks: Vec<Vec<u8>>,
    node: Option<usize>,
}

impl Blocks {
    /// The block for a node's next entry.
    pub fn current(&mut self, node: usize) -> Result<&mut Vec<u8>> {
        if self.node.replace(node) != Some(node)
            || self.blocks.last().is_some_and(|b| b.len() >= BLOCK_BYTES)
        {
            write(self.blocks.push_mut(Vec::new()), &node)?;
        }
        Ok(self.blocks.last_mut().expect("there is a block"))
    }

    pub fn finish(self) -> Vec<Vec<u8>> {
        self.blocks
    }
}

/// Writes entries of a key and whether it is present, then its value if it is.
pub(crate) fn save(
    state: &mut dyn KeyedState,
    node: usize,
    whole: bool,
    blocks: &mut Blocks,
) -> Result<()> {
    let (removed, changed) = state.keys().take_changes(whole);
    for key in removed {
        write(blocks.current(node)?, &(key, false))?;
    }
    for id in changed {
        let block = blocks.current(node)?;
        write(block, &(state.keys().key(id), true))?;
        state.write(id, block)?;
    }
    Ok(())
}

pub(crate) fn load(state: &mut dyn KeyedState, mut block: &[u8]) -> Result<()> {
    while !block.is_empty() {
        let (key, present): (Key, bool) = read(&mut block)?;
        if let Some(id) = state.keys().restore(key, present) {
            if present { state.read(id, &mut block)? } else { state.remove(id) }
        }
    }
    Ok(())
}
