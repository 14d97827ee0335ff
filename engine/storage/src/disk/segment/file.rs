//! The container of a segment, its deletes and its runs: a header, blocks, and a footer that says
//! where they are.
//!
//! ```text
//! | header, 64 bytes | block, checksum | block, checksum | ... | footer | its length | its CRC32C |
//! ```
//!
//! A block is compressed, then encrypted, then given its checksum. That is seeded with the file's
//! salt and the block's offset, so a block is valid only at its own place in its own file.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::disk::frame::{check_preamble, preamble};
use crate::disk::log::unpack;
use crate::disk::{FileClaim, FileName, VfsFile};
use crate::{Checksum, Compression, Error, Result, Space, error};

const HEADER_BYTES: u64 = 64;
const TRAILER_BYTES: u64 = 8;
/// How much is gathered for one write.
const WRITE_BYTES: usize = 256 << 10;

/// Where a block is.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Extent {
    offset: u64,
    /// With its checksum.
    stored_bytes: u32,
    /// 0 if it is not compressed.
    raw_bytes: u32,
}

/// Whether no two blocks start at one place. The cache knows a block by its place, and would give
/// what was decoded as one of them for the other.
pub(super) fn are_distinct(extents: impl Iterator<Item = Extent>) -> bool {
    let mut offsets: Vec<_> = extents.map(|extent| extent.offset).collect();
    offsets.sort_unstable();
    offsets.is_sorted_by(|a, b| a < b)
}

/// The manifest's record of a file. It is all that the file's header says.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct FileEntry {
    pub number: u64,
    pub bytes: u64,
    salt: u64,
    #[serde(with = "crate::stored")]
    checksum: Checksum,
    #[serde(with = "crate::stored")]
    compression: Compression,
}

impl FileEntry {
    fn header(&self, name: FileName, encrypted: bool) -> Vec<u8> {
        let mut bytes = preamble();
        let kind = match name {
            FileName::Deletes(_) => 2,
            FileName::Run(_) => 3,
            _ => 1,
        };
        bytes.extend([kind, encrypted.into(), self.checksum.number(), self.compression.number()]);
        bytes.resize(24, 0);
        bytes.extend([self.number, self.salt, self.bytes].into_iter().flat_map(u64::to_le_bytes));
        bytes.resize(HEADER_BYTES as usize - 4, 0);
        bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
        bytes
    }
}

/// Writes a [`BlockFile`]. If it is dropped unfinished, it removes what it wrote.
pub(super) struct BlockWriter {
    target: BlockFile,
    file: Box<dyn VfsFile>,
    unwritten: Vec<u8>,
    written: u64,
}

impl BlockWriter {
    pub fn create(
        space: &Arc<Space>,
        kind: fn(u64) -> FileName,
        checksum: Checksum,
        compression: Compression,
    ) -> Result<Self> {
        let salt =
            getrandom::u64().map_err(|cause| error!(Io, "cannot draw a random number: {cause}"))?;
        let claim = space.folder.new_file(kind);
        let file = space.folder.create(claim.name())?;
        let entry = FileEntry { number: claim.number(), bytes: 0, salt, checksum, compression };
        let target = BlockFile { space: space.clone(), claim, entry, is_whole: false };
        Ok(Self { target, file, unwritten: Vec::new(), written: HEADER_BYTES })
    }

    /// The file's length so far.
    pub fn size(&self) -> u64 {
        self.written + self.unwritten.len() as u64
    }

    pub fn append(&mut self, block: Vec<u8>) -> Result<Extent> {
        let (BlockFile { space, claim, entry, .. }, offset) = (&self.target, self.size());
        let (raw_bytes, block) = match entry.compression.compress(&block) {
            Some(compressed) => (block.len(), compressed),
            None => (0, block),
        };
        let block = space.folder.encrypt(claim.name(), offset, block)?;
        self.unwritten.extend_from_slice(&block);
        self.unwritten.extend(entry.checksum.of(entry.salt ^ offset, &block));
        let extent = Extent {
            offset,
            stored_bytes: length(self.size() - offset)?,
            raw_bytes: length(raw_bytes as u64)?,
        };
        if self.unwritten.len() >= WRITE_BYTES {
            self.flush()?;
        }
        Ok(extent)
    }

    /// Ends the file, and syncs it if it can outlive the process. Its name is not yet durable.
    pub fn finish(mut self, footer: &impl Serialize) -> Result<BlockFile> {
        let (folder, name) = (self.target.space.folder.clone(), self.target.claim.name());
        let footer = rmp_serde::to_vec(footer)
            .map_err(|cause| error!(Internal, "cannot encode: {cause}"))?;
        let footer = folder.encrypt(name, self.size(), footer)?;
        self.unwritten.extend_from_slice(&footer);
        self.unwritten.extend(length(footer.len() as u64)?.to_le_bytes());
        self.unwritten.extend(crc32c::crc32c(&footer).to_le_bytes());
        self.flush()?;

        self.target.entry.bytes = self.written;
        let header = self.target.entry.header(name, folder.is_encrypted());
        self.file.write_at(0, &header).map_err(folder.failed("write", name))?;
        if !self.target.claim.is_scratch() && !folder.is_temporary() {
            self.file.sync().map_err(folder.failed("sync", name))?;
        }
        self.target.is_whole = true;
        Ok(self.target)
    }

    fn flush(&mut self) -> Result<()> {
        let written = self.file.write_at(self.written, &self.unwritten);
        written.map_err(self.target.space.folder.failed("write", self.target.claim.name()))?;
        self.written = self.size();
        self.unwritten.clear();
        Ok(())
    }
}

fn length(bytes: u64) -> Result<u32> {
    bytes
        .try_into()
        .map_err(|_| error!(Limit, "a block of {bytes} bytes is over the limit of 4 GiB"))
}

/// A file that never changes. Nothing of it is read until it is needed, and then through the cache.
pub(super) struct BlockFile {
    space: Arc<Space>,
    claim: FileClaim,
    pub entry: FileEntry,
    is_whole: bool,
}

impl BlockFile {
    pub fn open(space: &Arc<Space>, kind: fn(u64) -> FileName, entry: FileEntry) -> Self {
        Self {
            space: space.clone(),
            claim: space.folder.claim(kind, entry.number),
            entry,
            is_whole: true,
        }
    }

    /// Its footer, which `weigh` checks and gives the memory of.
    pub fn footer<T: DeserializeOwned + Send + Sync + 'static>(
        &self,
        weigh: impl FnOnce(&T) -> Result<usize>,
    ) -> Result<Arc<T>> {
        self.space.cache.block((self.entry.number, 0), || {
            let end = self.entry.bytes.saturating_sub(TRAILER_BYTES);
            let trailer = self.read(end, TRAILER_BYTES)?;
            let len = u32::from_le_bytes(*trailer.first_chunk().expect("8 bytes"));
            let offset = end.saturating_sub(len.into());
            let stored = self.read(offset, len.into())?;
            if crc32c::crc32c(&stored).to_le_bytes() != trailer[4..] {
                return Err(self.damaged("its footer fails its checksum"));
            }
            let bytes = self.space.folder.decrypt(self.claim.name(), offset, stored)?;
            let footer = unpack(&bytes).and_then(|footer| Ok((weigh(&footer)?, footer)));
            footer.map(|(bytes, footer)| (footer, bytes)).map_err(|cause| self.damaged(cause))
        })
    }

    /// One block, as `parse` makes it of its bytes.
    pub fn load<T: Send + Sync + 'static>(
        &self,
        extent: Extent,
        parse: impl FnOnce(&[u8]) -> Result<T>,
        weigh: impl FnOnce(&T) -> usize,
    ) -> Result<Arc<T>> {
        self.space.cache.block((self.entry.number, extent.offset), || {
            let block = parse(&self.block(extent)?).map_err(|cause| self.damaged(cause))?;
            let bytes = weigh(&block);
            Ok((block, bytes))
        })
    }

    /// Makes sure that what is read next comes from the file.
    pub fn forget(&self) {
        self.space.cache.forget(self.entry.number);
    }

    pub fn damaged(&self, how: impl std::fmt::Display) -> Error {
        self.space.folder.damaged(self.claim.name(), how)
    }

    fn block(&self, Extent { offset, stored_bytes, raw_bytes }: Extent) -> Result<Vec<u8>> {
        let FileEntry { salt, checksum, compression, .. } = self.entry;
        let mut bytes = self.read(offset, stored_bytes.into())?;
        let len = bytes.len().saturating_sub(checksum.len());
        if checksum.of(salt ^ offset, &bytes[..len])[..] != bytes[len..] {
            return Err(self.damaged(format_args!("the block at byte {offset} fails its checksum")));
        }
        bytes.truncate(len);
        let bytes = self.space.folder.decrypt(self.claim.name(), offset, bytes)?;
        if raw_bytes == 0 {
            return Ok(bytes);
        }
        let raw = compression.decompress(&bytes, raw_bytes as usize);
        raw.ok_or_else(|| {
            self.damaged(format_args!("the block at byte {offset} does not decompress"))
        })
    }

    fn read(&self, offset: u64, len: u64) -> Result<Vec<u8>> {
        let file = self.space.cache.file(self.entry.number, || self.check_header())?;
        if offset < HEADER_BYTES || offset.saturating_add(len) > self.entry.bytes {
            return Err(self.damaged("it refers to bytes that it does not have"));
        }
        let mut bytes = vec![0; len as usize];
        file.read_at(offset, &mut bytes)
            .map_err(self.space.folder.failed("read", self.claim.name()))?;
        Ok(bytes)
    }

    /// Opens the file, if it is the one that the manifest means.
    fn check_header(&self) -> Result<Arc<dyn VfsFile>> {
        let (folder, name) = (&self.space.folder, self.claim.name());
        let (file, mut header) = (folder.open(name)?, [0; HEADER_BYTES as usize]);
        let size = file.size().map_err(folder.failed("read", name))?;
        if size >= HEADER_BYTES {
            file.read_at(0, &mut header).map_err(folder.failed("read", name))?;
            check_preamble(folder, name, &header[..preamble().len()])?;
        }
        if size != self.entry.bytes {
            return Err(self.damaged(format_args!(
                "it has {size} bytes, and should have {}",
                self.entry.bytes
            )));
        } else if header[..] != self.entry.header(name, folder.is_encrypted()) {
            return Err(self.damaged("its header is not the one that was written"));
        }
        Ok(file.into())
    }
}

impl Drop for BlockFile {
    fn drop(&mut self) {
        self.space.cache.close(self.entry.number, self.entry.bytes);
        if !self.is_whole && !self.claim.is_scratch() {
            // On a full disk no checkpoint would come to sweep it.
            _ = self.space.folder.remove(self.claim.name());
        }
    }
}
