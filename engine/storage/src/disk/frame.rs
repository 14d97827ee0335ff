//! The container of logs, the manifest, flow state, spills and backups: a preamble, then frames.
//!
//! A payload is compressed, then encrypted, then checksummed. So a torn or damaged frame is found
//! with no key, and one that passes its checksum and does not decrypt has been tampered with.

use std::borrow::Cow;
use std::sync::Arc;

use rkyv::util::AlignedVec;

use super::framing::{Framing, Medium, failed};
use super::keyring::OVERHEAD;
use super::{FileName, Folder, VfsFile};
use crate::{Error, RelationId, Result, Version, bail};

const FORMAT: u32 = 1;
pub(super) const PREAMBLE_BYTES: u64 = 16;
const HEADER_BYTES: usize = 48;
/// A header is authenticated from here on, after its two checksums.
const AUTHENTICATED: usize = 8;

/// The most that a frame holds.
const MAX_PAYLOAD: usize = 1 << 31;
/// No byte of an LZ4 block stands for more than this many.
const MAX_EXPANSION: usize = 255;
/// Less than this is not worth compressing.
const MIN_COMPRESSED: usize = 512;
/// How much is gathered for one write, and fetched by one read.
const IO_BYTES: usize = 256 << 10;

/// What a frame says of its payload, so that a reader can pass over it unread. Outside logs,
/// only `last` is used.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Header {
    pub version: Version,
    pub timestamp: i64,
    pub relation: RelationId,
    pub kind: u8,
    /// It ends its commit, or its file of blocks.
    pub last: bool,
}

/// A frame whose header has passed its checksum.
pub(super) struct Frame {
    pub header: Header,
    /// The file was durable up to this offset when the frame was written.
    pub synced: u64,
    payload_offset: u64,
    stored_bytes: usize,
    /// 0 if the payload is not compressed.
    raw_bytes: usize,
    checksum: u32,
    is_encrypted: bool,
    /// The header as it is stored.
    bytes: [u8; HEADER_BYTES],
}

/// How each file in a database's folder starts.
pub(super) fn preamble() -> Vec<u8> {
    preamble_of(Medium::Database)
}

fn preamble_of(medium: Medium) -> Vec<u8> {
    let mut bytes = [&medium.magic()[..], &FORMAT.to_le_bytes()].concat();
    bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
    bytes
}

/// Whether a file's first bytes are a preamble. One of another format is an error.
pub(super) fn check_preamble(folder: &Folder, name: FileName, bytes: &[u8]) -> Result<bool> {
    is_preamble(&folder.framing(name), bytes)
}

fn is_preamble(framing: &Framing, bytes: &[u8]) -> Result<bool> {
    let Some(bytes) = bytes.get(..PREAMBLE_BYTES as usize) else { return Ok(false) };
    let intact = bytes.starts_with(framing.medium.magic())
        && crc32c::crc32c(&bytes[..12]).to_le_bytes() == bytes[12..];
    let format = u32::from_le_bytes(field(bytes, 8));
    if intact && format != FORMAT {
        bail!(
            Unsupported,
            "{} has format {format}, and this Freshet reads format {FORMAT}. Upgrade Freshet",
            framing.path.display()
        );
    }
    Ok(intact)
}

fn header_checksum(seed: u32, offset: u64, header: &[u8]) -> u32 {
    crc32c::crc32c_append(crc32c::crc32c_append(seed, &offset.to_le_bytes()), &header[4..])
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    bytes[at..at + N].try_into().expect("N bytes")
}

/// Appends frames to a new file.
pub(super) struct FrameWriter {
    framing: Framing,
    file: Box<dyn VfsFile>,
    seed: u32,
    unwritten: Vec<u8>,
    written: u64,
    synced: u64,
}

impl FrameWriter {
    pub fn create(folder: &Folder, name: FileName) -> Result<Self> {
        Ok(Self::new(folder.create(name)?, folder.framing(name)))
    }

    pub fn new(file: Box<dyn VfsFile>, framing: Framing) -> Self {
        let (seed, unwritten) = (framing.seed(), preamble_of(framing.medium));
        Self { framing, file, seed, unwritten, written: 0, synced: 0 }
    }

    /// Frames what follows in another way.
    pub fn reframe(&mut self, framing: Framing) {
        (self.seed, self.framing) = (framing.seed(), framing);
    }

    /// The file's length once everything appended is written.
    pub fn size(&self) -> u64 {
        self.written + self.unwritten.len() as u64
    }

    /// Records that another thread has made the file durable up to `bytes`.
    pub fn note_synced(&mut self, bytes: u64) {
        self.synced = self.synced.max(bytes);
    }

    pub fn is_synced(&self) -> bool {
        self.synced == self.size()
    }

    pub fn append(&mut self, header: Header, payload: &[u8]) -> Result<()> {
        if payload.len() > MAX_PAYLOAD {
            bail!(Limit, "a record of {} bytes is over the limit of 2 GiB", payload.len());
        }
        let compressed = (self.framing.compresses && payload.len() >= MIN_COMPRESSED)
            .then(|| lz4_flex::block::compress(payload))
            .filter(|compressed| compressed.len() < payload.len());
        let raw_bytes = if compressed.is_some() { payload.len() } else { 0 };
        let mut stored = compressed.map_or(Cow::Borrowed(payload), Cow::Owned);
        let keyring = self.framing.keyring.as_ref();
        let stored_bytes = stored.len() + keyring.map_or(0, |_| OVERHEAD);

        let mut bytes = [0; HEADER_BYTES];
        bytes[8..12].copy_from_slice(&(stored_bytes as u32).to_le_bytes());
        bytes[12..16].copy_from_slice(&(raw_bytes as u32).to_le_bytes());
        bytes[16..24].copy_from_slice(&self.synced.to_le_bytes());
        bytes[24..32].copy_from_slice(&header.version.0.to_le_bytes());
        bytes[32..40].copy_from_slice(&header.timestamp.to_le_bytes());
        bytes[40..44].copy_from_slice(&header.relation.0.to_le_bytes());
        bytes[44..47].copy_from_slice(&[header.kind, header.last.into(), keyring.is_some().into()]);
        if let Some(keyring) = keyring {
            let context = self.framing.context(self.size(), &bytes[AUTHENTICATED..]);
            stored = keyring.encrypt(&context, stored.into_owned())?.into();
        }
        bytes[4..8].copy_from_slice(&crc32c::crc32c(&stored).to_le_bytes());
        let checksum = header_checksum(self.seed, self.size(), &bytes);
        bytes[..4].copy_from_slice(&checksum.to_le_bytes());
        self.unwritten.extend_from_slice(&bytes);
        self.unwritten.extend_from_slice(&stored);
        if self.unwritten.len() >= IO_BYTES { self.flush() } else { Ok(()) }
    }

    /// Hands everything appended to the operating system.
    pub fn flush(&mut self) -> Result<()> {
        if !self.unwritten.is_empty() {
            let written = self.file.write_at(self.written, &self.unwritten);
            written.map_err(failed("write", &self.framing.path))?;
            self.written = self.size();
            self.unwritten.clear();
            self.unwritten.shrink_to(4 * IO_BYTES);
        }
        Ok(())
    }

    /// Makes everything appended durable.
    pub fn sync(&mut self) -> Result<()> {
        if !self.is_synced() {
            self.flush()?;
            self.file.sync().map_err(failed("sync", &self.framing.path))?;
            self.synced = self.written;
        }
        Ok(())
    }
}

/// Reads the frames of a file, which may still be growing.
pub(super) struct FrameReader {
    pub framing: Framing,
    file: Arc<dyn VfsFile>,
    seed: u32,
    /// Where the next frame starts.
    pub offset: u64,
    window: Vec<u8>,
    window_offset: u64,
}

impl FrameReader {
    pub fn open(folder: &Folder, name: FileName) -> Result<Self> {
        Self::open_unchecked(folder, name)?.checked()
    }

    pub fn open_unchecked(folder: &Folder, name: FileName) -> Result<Self> {
        Ok(Self::new(folder.open(name)?, folder.framing(name)))
    }

    pub fn new(file: Box<dyn VfsFile>, framing: Framing) -> Self {
        let (seed, file) = (framing.seed(), file.into());
        Self { framing, file, seed, offset: PREAMBLE_BYTES, window: Vec::new(), window_offset: 0 }
    }

    /// Another reader of the same open file, which works even if that has since been removed.
    pub fn at(&self, offset: u64) -> Self {
        let (framing, file) = (self.framing.clone(), self.file.clone());
        Self { framing, file, seed: self.seed, offset, window: Vec::new(), window_offset: 0 }
    }

    /// Refuses a file with no preamble.
    pub fn checked(mut self) -> Result<Self> {
        if !self.has_preamble()? {
            let noun = self.framing.medium.noun();
            return Err(self
                .framing
                .damaged(format!("it does not start as a Freshet {noun} does")));
        }
        Ok(self)
    }

    /// Expects what follows to be framed in another way.
    pub fn reframe(&mut self, framing: Framing) {
        (self.seed, self.framing) = (framing.seed(), framing);
    }

    /// Whether the file starts as ours do. One that does, in another format, is an error.
    pub fn has_preamble(&mut self) -> Result<bool> {
        let bytes = self.bytes(0, PREAMBLE_BYTES as usize)?.unwrap_or_default().to_vec();
        is_preamble(&self.framing, &bytes)
    }

    pub fn size(&mut self) -> Result<u64> {
        self.file.size().map_err(failed("read", &self.framing.path))
    }

    /// The next frame, or `None` if no intact header comes next.
    pub fn next_frame(&mut self) -> Result<Option<Frame>> {
        let frame = self.frame_at(self.offset)?;
        if let Some(frame) = &frame {
            self.offset = frame.payload_offset + frame.stored_bytes as u64;
        }
        Ok(frame)
    }

    pub fn expect_frame(&mut self) -> Result<Frame> {
        self.next_frame()?.ok_or_else(|| self.damaged_at(self.offset))
    }

    pub fn frame_at(&mut self, offset: u64) -> Result<Option<Frame>> {
        let seed = self.seed;
        let Some(bytes) = self.bytes(offset, HEADER_BYTES)? else { return Ok(None) };
        let word = |at| u32::from_le_bytes(field(bytes, at));
        let synced = u64::from_le_bytes(field(bytes, 16));
        if synced > offset || word(0) != header_checksum(seed, offset, bytes) {
            return Ok(None);
        }
        let header = Header {
            version: Version(u64::from_le_bytes(field(bytes, 24))),
            timestamp: i64::from_le_bytes(field(bytes, 32)),
            relation: RelationId(word(40)),
            kind: bytes[44],
            last: bytes[45] != 0,
        };
        let (stored_bytes, raw_bytes) = (word(8) as usize, word(12) as usize);
        let is_possible = stored_bytes <= MAX_PAYLOAD + OVERHEAD
            && raw_bytes <= stored_bytes.saturating_mul(MAX_EXPANSION).min(MAX_PAYLOAD);
        Ok(is_possible.then(|| Frame {
            header,
            synced,
            payload_offset: offset + HEADER_BYTES as u64,
            stored_bytes,
            raw_bytes,
            checksum: word(4),
            is_encrypted: bytes[46] != 0,
            bytes: field(bytes, 0),
        }))
    }

    /// The frame's payload as stored, if it is all there and passes its checksum.
    pub fn stored(&mut self, frame: &Frame) -> Result<Option<&[u8]>> {
        let bytes = self.bytes(frame.payload_offset, frame.stored_bytes)?;
        Ok(bytes.filter(|bytes| crc32c::crc32c(bytes) == frame.checksum))
    }

    /// The frame's payload, aligned for rkyv.
    pub fn payload(&mut self, frame: &Frame) -> Result<AlignedVec> {
        let (packed, mut payload) = (self.packed(frame)?, AlignedVec::new());
        if frame.raw_bytes == 0 {
            payload.extend_from_slice(&packed);
            return Ok(payload);
        }
        payload.reserve_exact(frame.raw_bytes);
        payload.resize(frame.raw_bytes, 0);
        match lz4_flex::block::decompress_into(&packed, &mut payload) {
            Ok(bytes) if bytes == frame.raw_bytes => Ok(payload),
            _ => Err(self.damaged_at(frame.payload_offset)),
        }
    }

    /// Passes over a frame. Under a key, its header counts only once its payload has decrypted.
    pub fn skip(&mut self, frame: &Frame) -> Result<()> {
        if self.framing.keyring.is_some() { self.packed(frame).map(drop) } else { Ok(()) }
    }

    /// The frame's payload, checked and decrypted, and still compressed.
    fn packed(&mut self, frame: &Frame) -> Result<Cow<'_, [u8]>> {
        if self.stored(frame)?.is_none() {
            return Err(self.damaged_at(frame.payload_offset));
        }
        let (framing, offset) = (&self.framing, frame.payload_offset - HEADER_BYTES as u64);
        let stored = self.in_window(frame.payload_offset, frame.stored_bytes);
        match &framing.keyring {
            Some(keyring) => {
                let context = framing.context(offset, &frame.bytes[AUTHENTICATED..]);
                let plain = keyring.decrypt(&context, stored.to_vec());
                plain.map(Cow::Owned).ok_or_else(|| framing.forged(offset))
            }
            None if frame.is_encrypted => {
                Err(framing.damaged("it is encrypted, and the keyring is missing"))
            }
            None => Ok(stored.into()),
        }
    }

    pub fn damaged_at(&self, offset: u64) -> Error {
        self.framing.damaged(format_args!("it is cut or fails its checksum at byte {offset}"))
    }

    /// `len` bytes from `offset` on, or `None` if the file is too short.
    fn bytes(&mut self, offset: u64, len: usize) -> Result<Option<&[u8]>> {
        let window = self.window_offset..=self.window_offset + self.window.len() as u64;
        if !window.contains(&offset) || !window.contains(&(offset + len as u64)) {
            let left = self.size()?.saturating_sub(offset);
            if left < len as u64 {
                return Ok(None);
            }
            self.window.resize(left.min(len.max(IO_BYTES) as u64) as usize, 0);
            self.window_offset = offset;
            if let Err(error) = self.file.read_at(offset, &mut self.window) {
                self.window.clear();
                return Err(failed("read", &self.framing.path)(error));
            }
        }
        Ok(Some(self.in_window(offset, len)))
    }

    fn in_window(&self, offset: u64, len: usize) -> &[u8] {
        &self.window[(offset - self.window_offset) as usize..][..len]
    }
}

#[cfg(test)]
mod tests;
