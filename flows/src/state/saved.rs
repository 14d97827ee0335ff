//! State as a checkpoint has it: blocks of MessagePack, each with its node's number and entries.
//!
//! ```text
//! 0 key                  the key has gone
//! 1 key value            its value, with empty bags
//! 2 bag packed values    part of a bag of the last key, which may be in the block before
//! ```
//!
//! One key may hold all of a view's state, as for `max` without GROUP BY. So bags go in parts, and
//! blocks go to a spill file as they fill, and saving or loading takes little memory.

use std::io::Cursor;

use freshet_storage::data::{KeyRef, PackedKeys};
use freshet_storage::disk::{Folder, Spill, SpillWriter};
use freshet_storage::{Error, Result, error};
use rmp_serde::decode::{Deserializer, ReadReader};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Bag, KeyedState};

/// A block ends with the entry that takes it past this size.
const BLOCK_BYTES: usize = 256 << 10;

const GONE: u8 = 0;
const VALUE: u8 = 1;
const BAG: u8 = 2;

pub(crate) fn write(block: &mut Vec<u8>, value: &impl Serialize) -> Result<()> {
    rmp_serde::encode::write(block, value)
        .map_err(|cause| error!(Internal, "cannot save a view's state: {cause}"))
}

/// Takes values from the front of a block.
pub(crate) struct Reader<'a>(Deserializer<ReadReader<Cursor<&'a [u8]>>>);

impl<'a> Reader<'a> {
    pub fn new(block: &'a [u8]) -> Self {
        Self(Deserializer::new(Cursor::new(block)))
    }

    pub fn is_empty(&self) -> bool {
        self.0.position() >= self.0.get_ref().get_ref().len() as u64
    }

    pub fn read<T: DeserializeOwned>(&mut self) -> Result<T> {
        T::deserialize(&mut self.0).map_err(|cause| error!(Corrupt, "{cause}"))
    }
}

/// A flow's state on its way to a checkpoint.
#[derive(Default)]
pub struct SavedState {
    /// The first blocks. A small state has no others.
    held: Vec<Vec<u8>>,
    spilled: Option<Spill>,
    bytes: usize,
}

impl SavedState {
    /// The size of its blocks. It is 0 if there are none.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Its blocks, in order.
    pub fn into_blocks(self) -> Result<impl Iterator<Item = Result<Vec<u8>>>> {
        let spilled = self.spilled.map(|spill| spill.read()).transpose()?.into_iter().flatten();
        Ok(self.held.into_iter().map(Ok).chain(spilled.map(|block| Ok(block?.into_vec()))))
    }
}

/// Builds a [`SavedState`].
pub(crate) struct StateWriter<'a> {
    folder: &'a Folder,
    saved: SavedState,
    file: Option<SpillWriter>,
    block: Vec<u8>,
    node: usize,
}

impl<'a> StateWriter<'a> {
    pub fn new(folder: &'a Folder) -> Self {
        Self { folder, saved: SavedState::default(), file: None, block: Vec::new(), node: 0 }
    }

    /// The block for a node's next entry.
    pub fn block(&mut self, node: usize) -> Result<&mut Vec<u8>> {
        if std::mem::replace(&mut self.node, node) != node || self.block.len() >= BLOCK_BYTES {
            self.end_block()?;
        }
        if self.block.is_empty() {
            write(&mut self.block, &node)?;
        }
        Ok(&mut self.block)
    }

    fn end_block(&mut self) -> Result<()> {
        let block = std::mem::take(&mut self.block);
        self.saved.bytes += block.len();
        match &mut self.file {
            _ if block.is_empty() => {}
            Some(file) => file.append(&block)?,
            None if self.saved.bytes <= 2 * BLOCK_BYTES => self.saved.held.push(block),
            // The checkpoint compresses it, on a thread that no view waits for.
            none => {
                let folder = self.folder.clone().compressing(false);
                none.insert(SpillWriter::create(&folder)?).append(&block)?;
            }
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<SavedState> {
        self.end_block()?;
        Ok(SavedState { spilled: self.file.map(SpillWriter::finish).transpose()?, ..self.saved })
    }

    fn bag(&mut self, node: usize, number: usize, bag: &Bag) -> Result<()> {
        for part in bag.parts().filter(|part| part.size() > 0) {
            let block = self.block(node)?;
            write(block, &BAG).and_then(|()| write(block, &number))?;
            write(block, part)?;
        }
        Ok(())
    }
}

/// Writes the entries of a node: all of them, or those that have changed since it last did.
pub(crate) fn save(
    state: &mut dyn KeyedState,
    node: usize,
    whole: bool,
    writer: &mut StateWriter,
) -> Result<()> {
    let (removed, changed) = state.keys().take_changes(whole);
    for key in removed {
        let block = writer.block(node)?;
        write(block, &GONE).and_then(|()| write(block, &key))?;
    }
    for id in changed {
        let block = writer.block(node)?;
        write(block, &VALUE).and_then(|()| write(block, state.keys().key(id)))?;
        state.write(id, block)?;
        state.bags(id, &mut |number, bag| writer.bag(node, number, bag))?;
    }
    Ok(())
}

/// Reads the entries of a block. `last` is the id of the node's last key, from block to block.
pub(crate) fn load(
    state: &mut dyn KeyedState,
    last: &mut Option<u32>,
    block: &mut Reader,
) -> Result<()> {
    while !block.is_empty() {
        match block.read()? {
            GONE => {
                *last = None;
                state
                    .keys()
                    .restore(block.read()?, false)
                    .into_iter()
                    .for_each(|id| state.remove(id));
            }
            VALUE => {
                *last = state.keys().restore(block.read()?, true);
                state.read(last.ok_or_else(malformed)?, block)?;
            }
            BAG => {
                let id = last.ok_or_else(malformed)?;
                let (bag, part): (_, PackedKeys) = (block.read()?, block.read()?);
                let values = part.iter().map(|(value, n)| (KeyRef::Packed(value).to_key(), n));
                state.refill(id, bag, values.collect()).ok_or_else(malformed)?;
            }
            _ => return Err(malformed()),
        }
    }
    Ok(())
}

fn malformed() -> Error {
    error!(Corrupt, "a view's state is malformed")
}
