//! Blocks that do not fit in memory, in a file that is never synced and goes when it is dropped.

use std::sync::Arc;

use rkyv::util::AlignedVec;

use super::frame::{FrameReader, FrameWriter, Header};
use super::{FileClaim, FileName, Folder};
use crate::Result;

/// Writes a [`Spill`].
pub struct SpillWriter {
    file: FrameWriter,
    claim: FileClaim,
    blocks: usize,
}

/// Blocks that can be read any number of times. Clones share the file.
#[derive(Clone)]
pub struct Spill {
    claim: Arc<FileClaim>,
    blocks: usize,
    bytes: u64,
}

/// The blocks of a [`Spill`], in order.
pub struct SpillReader {
    file: FrameReader,
    left: Spill,
}

impl SpillWriter {
    /// Creates its file.
    pub fn create(folder: &Folder) -> Result<Self> {
        let claim = folder.new_file(FileName::Spill);
        Ok(Self { file: FrameWriter::create(folder, claim.name())?, claim, blocks: 0 })
    }

    /// Adds a block.
    pub fn append(&mut self, block: &[u8]) -> Result<()> {
        self.blocks += 1;
        self.file.append(Header::default(), block)
    }

    /// Ends the file.
    pub fn finish(mut self) -> Result<Spill> {
        self.file.flush()?;
        Ok(Spill { claim: Arc::new(self.claim), blocks: self.blocks, bytes: self.file.size() })
    }
}

impl Spill {
    /// Reads it from its start.
    pub fn read(&self) -> Result<SpillReader> {
        let file = FrameReader::open(self.claim.folder(), self.claim.name())?;
        Ok(SpillReader { file, left: self.clone() })
    }

    /// The size of its file.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }
}

impl Iterator for SpillReader {
    type Item = Result<AlignedVec>;

    fn next(&mut self) -> Option<Self::Item> {
        self.left.blocks = self.left.blocks.checked_sub(1)?;
        Some(self.file.expect_frame().and_then(|frame| self.file.payload(&frame)))
    }
}
