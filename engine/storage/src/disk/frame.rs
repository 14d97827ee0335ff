//! The container of every file: a preamble, then checksummed frames of LZ4-compressed bytes.

use rkyv::util::AlignedVec;

use super::{FileName, Folder, VfsFile};
use crate::{RelationId, Result, Version, bail};

const MAGIC: &[u8; 8] = b"FRESHET\n";
const FORMAT: u32 = 1;
pub(super) const PREAMBLE_BYTES: u64 = 16;
const HEADER_BYTES: usize = 48;

/// The most that a frame holds, before or after compression.
const MAX_PAYLOAD: usize = 1 << 31;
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
}

fn preamble() -> Vec<u8> {
    let mut bytes = [&MAGIC[..], &FORMAT.to_le_bytes()].concat();
    bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
    bytes
}

fn header_checksum(seed: u32, offset: u64, header: &[u8]) -> u32 {
    crc32c::crc32c_append(crc32c::crc32c_append(seed, &offset.to_le_bytes()), &header[4..])
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    bytes[at..at + N].try_into().expect("N bytes")
}

/// Appends frames to a new file.
pub(super) struct FrameWriter {
    folder: Folder,
    name: FileName,
    file: Box<dyn VfsFile>,
    seed: u32,
    unwritten: Vec<u8>,
    written: u64,
    synced: u64,
}

impl FrameWriter {
    pub fn create(folder: &Folder, name: FileName) -> Result<Self> {
        let (file, seed) = (folder.create(name)?, folder.seed(name));
        Ok(Self {
            folder: folder.clone(),
            name,
            file,
            seed,
            unwritten: preamble(),
            written: 0,
            synced: 0,
        })
    }

    /// The file's length once everything appended is written.
    pub fn size(&self) -> u64 {
        self.written + self.unwritten.len() as u64
    }

    pub fn is_synced(&self) -> bool {
        self.synced == self.size()
    }

    pub fn append(&mut self, header: Header, payload: &[u8]) -> Result<()> {
        if payload.len() > MAX_PAYLOAD {
            bail!(Limit, "a record of {} bytes is over the limit of 2 GiB", payload.len());
        }
        let compressed =
            (payload.len() >= MIN_COMPRESSED).then(|| lz4_flex::block::compress(payload));
        let (stored, raw_bytes) = match &compressed {
            Some(compressed) if compressed.len() < payload.len() => {
                (&compressed[..], payload.len())
            }
            _ => (payload, 0),
        };
        let mut bytes = [0; HEADER_BYTES];
        bytes[4..8].copy_from_slice(&crc32c::crc32c(stored).to_le_bytes());
        bytes[8..12].copy_from_slice(&(stored.len() as u32).to_le_bytes());
        bytes[12..16].copy_from_slice(&(raw_bytes as u32).to_le_bytes());
        bytes[16..24].copy_from_slice(&self.synced.to_le_bytes());
        bytes[24..32].copy_from_slice(&header.version.0.to_le_bytes());
        bytes[32..40].copy_from_slice(&header.timestamp.to_le_bytes());
        bytes[40..44].copy_from_slice(&header.relation.0.to_le_bytes());
        (bytes[44], bytes[45]) = (header.kind, header.last.into());
        let checksum = header_checksum(self.seed, self.size(), &bytes);
        bytes[..4].copy_from_slice(&checksum.to_le_bytes());
        self.unwritten.extend_from_slice(&bytes);
        self.unwritten.extend_from_slice(stored);
        if self.unwritten.len() >= IO_BYTES { self.flush() } else { Ok(()) }
    }

    /// Hands everything appended to the operating system.
    pub fn flush(&mut self) -> Result<()> {
        if !self.unwritten.is_empty() {
            let written = self.file.write_at(self.written, &self.unwritten);
            written.map_err(self.folder.failed("write", self.name))?;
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
            self.file.sync().map_err(self.folder.failed("sync", self.name))?;
            self.synced = self.written;
        }
        Ok(())
    }
}

/// Reads the frames of a file, which may still be growing.
pub(super) struct FrameReader {
    folder: Folder,
    pub name: FileName,
    file: Box<dyn VfsFile>,
    seed: u32,
    /// Where the next frame starts.
    pub offset: u64,
    window: Vec<u8>,
    window_offset: u64,
}

impl FrameReader {
    pub fn open(folder: &Folder, name: FileName) -> Result<Self> {
        let mut reader = Self::open_unchecked(folder, name)?;
        if !reader.has_preamble()? {
            return Err(folder.damaged(name, "it does not start as a Freshet file does"));
        }
        Ok(reader)
    }

    pub fn open_unchecked(folder: &Folder, name: FileName) -> Result<Self> {
        let (file, seed, folder) = (folder.open(name)?, folder.seed(name), folder.clone());
        Ok(Self {
            folder,
            name,
            file,
            seed,
            offset: PREAMBLE_BYTES,
            window: Vec::new(),
            window_offset: 0,
        })
    }

    /// Whether the file starts as ours do. One that does, in another format, is an error.
    pub fn has_preamble(&mut self) -> Result<bool> {
        let Some(bytes) = self.bytes(0, PREAMBLE_BYTES as usize)? else { return Ok(false) };
        let intact =
            bytes.starts_with(MAGIC) && crc32c::crc32c(&bytes[..12]).to_le_bytes() == bytes[12..];
        let format = u32::from_le_bytes(field(bytes, 8));
        if intact && format != FORMAT {
            bail!(
                Unsupported,
                "{} has format {format}, and this Freshet reads format {FORMAT}. Upgrade Freshet",
                self.folder.path_of(self.name).display()
            );
        }
        Ok(intact)
    }

    pub fn size(&mut self) -> Result<u64> {
        self.file.size().map_err(self.folder.failed("read", self.name))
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
        let (checksum, stored_bytes, raw_bytes) = (word(4), word(8) as usize, word(12) as usize);
        let payload_offset = offset + HEADER_BYTES as u64;
        let frame = Frame { header, synced, payload_offset, stored_bytes, raw_bytes, checksum };
        Ok(Some(frame).filter(|_| stored_bytes.max(raw_bytes) <= MAX_PAYLOAD))
    }

    /// The frame's payload as stored, if it is all there and passes its checksum.
    pub fn stored(&mut self, frame: &Frame) -> Result<Option<&[u8]>> {
        let bytes = self.bytes(frame.payload_offset, frame.stored_bytes)?;
        Ok(bytes.filter(|bytes| crc32c::crc32c(bytes) == frame.checksum))
    }

    /// The frame's payload, aligned for rkyv.
    pub fn payload(&mut self, frame: &Frame) -> Result<AlignedVec> {
        let mut payload = AlignedVec::new();
        let intact = self.stored(frame)?.is_some_and(|stored| {
            if frame.raw_bytes == 0 {
                payload.extend_from_slice(stored);
                return true;
            }
            payload.resize(frame.raw_bytes, 0);
            lz4_flex::block::decompress_into(stored, &mut payload).ok() == Some(frame.raw_bytes)
        });
        if intact { Ok(payload) } else { Err(self.damaged_at(frame.payload_offset)) }
    }

    pub fn damaged_at(&self, offset: u64) -> crate::Error {
        self.folder
            .damaged(self.name, format_args!("it is cut or fails its checksum at byte {offset}"))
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
                return Err(self.folder.failed("read", self.name)(error));
            }
        }
        Ok(Some(&self.window[(offset - self.window_offset) as usize..][..len]))
    }
}
