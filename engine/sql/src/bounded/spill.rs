//! DataFusion's spill files as ours, so that they are checked, encrypted and swept like any other.

use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::{fmt, io};

use bytes::Bytes;
use datafusion::common::{Result, human_readable_size, internal_datafusion_err};
use datafusion::execution::{SpillFile, TempFileFactory};
use freshet_storage::Space;
use freshet_storage::disk::{Spill, SpillWriter};
use futures::Stream;

use crate::error::external;

const BLOCK_BYTES: usize = 64 << 10;

/// Makes the files of one operator, and counts them.
pub(super) struct Spills {
    space: Arc<Space>,
    counts: Arc<Counts>,
}

#[derive(Default)]
struct Counts {
    files: AtomicUsize,
    bytes: AtomicUsize,
}

/// A file that is written once, and then read any number of times.
#[derive(Clone)]
struct File {
    space: Arc<Space>,
    counts: Arc<Counts>,
    written: Arc<OnceLock<Spill>>,
}

struct Writer {
    file: File,
    /// Taken when it is finished.
    blocks: Option<SpillWriter>,
    block: Vec<u8>,
}

impl Spills {
    pub fn new(space: &Arc<Space>) -> Arc<Self> {
        Arc::new(Self { space: space.clone(), counts: Arc::default() })
    }
}

/// The end of an operator's line in EXPLAIN ANALYZE.
impl fmt::Display for Spills {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let size = human_readable_size(self.counts.bytes.load(Ordering::Relaxed));
        match self.counts.files.load(Ordering::Relaxed) {
            0 => Ok(()),
            1 => write!(f, "; spilled {size} in 1 file"),
            files => write!(f, "; spilled {size} in {files} files"),
        }
    }
}

impl TempFileFactory for Spills {
    fn create_temp_file(&self, _: &str) -> Result<Arc<dyn SpillFile>> {
        let (space, counts) = (self.space.clone(), self.counts.clone());
        Ok(Arc::new(File { space, counts, written: Arc::default() }))
    }
}

impl SpillFile for File {
    fn size(&self) -> Option<u64> {
        self.written.get().map(Spill::bytes)
    }

    fn read_stream(&self) -> Result<Pin<Box<dyn Stream<Item = Result<Bytes>> + Send>>> {
        let spill = self.written.get().ok_or_else(|| internal_datafusion_err!("no spill yet"))?;
        let blocks = spill.read().map_err(external)?;
        let blocks = blocks.map(|block| block.map(Bytes::from_owner).map_err(external));
        Ok(Box::pin(futures::stream::iter(blocks)))
    }

    fn open_writer(&self) -> Result<Box<dyn datafusion::execution::SpillWriter>> {
        let blocks = Some(SpillWriter::create(&self.space.folder).map_err(external)?);
        Ok(Box::new(Writer { file: self.clone(), blocks, block: Vec::new() }))
    }
}

impl Writer {
    fn end_block(&mut self) -> freshet_storage::Result<()> {
        crate::interrupt::check()?;
        if let Some(blocks) = self.blocks.as_mut().filter(|_| !self.block.is_empty()) {
            blocks.append(&self.block)?;
            self.block.clear();
        }
        Ok(())
    }
}

impl io::Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.block.len() == BLOCK_BYTES {
            self.end_block().map_err(io::Error::other)?;
        }
        let taken = bytes.len().min(BLOCK_BYTES - self.block.len());
        self.block.extend_from_slice(&bytes[..taken]);
        Ok(taken)
    }

    /// Nothing reads the file before it is finished.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl datafusion::execution::SpillWriter for Writer {
    fn finish(&mut self) -> Result<()> {
        self.end_block().map_err(external)?;
        if let Some(blocks) = self.blocks.take() {
            let spill = blocks.finish().map_err(external)?;
            self.file.counts.files.fetch_add(1, Ordering::Relaxed);
            self.file.counts.bytes.fetch_add(spill.bytes() as usize, Ordering::Relaxed);
            _ = self.file.written.set(spill);
        }
        Ok(())
    }
}
