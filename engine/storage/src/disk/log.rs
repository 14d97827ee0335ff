//! A log of commits, in files named for their first versions.
//!
//! A commit is a frame for each of its pieces, the last one marked, and never spans two files. A
//! file is synced before the next is begun, so only the last can have a torn tail.

use std::sync::Arc;

use rkyv::util::AlignedVec;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::durability::{Durability, Unsynced};
use super::frame::{Frame, FrameReader, FrameWriter, Header};
use super::{FileName, Folder, LogId, record};
use crate::stored::Stored;
use crate::{Commit, Piece, PieceWriter, Pieces, RelationId, Result, Space, Version, error};

/// The kinds of frame.
const ROWS: u8 = 1;
const CATALOG: u8 = 2;
pub(super) const CONSUMER: u8 = 3;
const HEALTH: u8 = 4;
const WATERMARK: u8 = 5;
const DIVERTED: u8 = 6;
const EXPIRY: u8 = 7;
const TICK: u8 = 8;
const TRUNCATE: u8 = 9;
const UPSTREAM: u8 = 10;

/// One file of a log.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct LogFile {
    /// Its first commit.
    pub first: Version,
    /// Its last commit.
    pub last: Version,
    /// Its length.
    pub bytes: u64,
}

/// Appends commits to a log. After an error it must not be used again.
pub struct LogWriter {
    folder: Folder,
    id: LogId,
    file_bytes: u64,
    open: Option<(FrameWriter, Version, Arc<Durability>)>,
    appended: u64,
}

impl LogWriter {
    /// A writer that begins a new file at its first commit, and after each `file_bytes`.
    pub fn new(folder: Folder, id: LogId, file_bytes: u64) -> Self {
        Self { folder, id, file_bytes, open: None, appended: 0 }
    }

    /// Appends a commit of one or more pieces, and returns its file as it now stands.
    pub fn append(&mut self, commit: &Commit) -> Result<LogFile> {
        // A large commit has a file to itself, which is then not kept for the sake of its neighbours.
        let is_large = commit.pieces.bytes() as u64 >= self.file_bytes;
        if self.open.as_ref().is_some_and(|(file, ..)| is_large || file.size() >= self.file_bytes) {
            self.end_file()?;
        }
        let start = self.open.as_ref().map_or(0, |(file, ..)| file.size());
        let (file, first, durability) = match &mut self.open {
            Some(open) => open,
            closed => {
                let name = FileName::Log(self.id, commit.version);
                let file = FrameWriter::create(&self.folder, name)?;
                closed.insert((file, commit.version, Durability::new(&self.folder, name)))
            }
        };
        file.note_synced(durability.synced());
        for (place, piece) in commit.pieces.iter().enumerate() {
            let piece = piece?;
            let header = |kind| Header {
                version: commit.version,
                timestamp: commit.timestamp,
                relation: piece.relation().unwrap_or_default(),
                kind,
                last: place + 1 == commit.pieces.len(),
            };
            encode_piece(&piece, |kind, payload| file.append(header(kind), payload))?;
        }
        self.appended += file.size() - start;
        Ok(LogFile { first: *first, last: commit.version, bytes: file.size() })
    }

    /// The bytes that it has appended to all its files.
    pub fn appended(&self) -> u64 {
        self.appended
    }

    /// Hands everything appended to the operating system.
    pub fn flush(&mut self) -> Result<()> {
        self.open.as_mut().map_or(Ok(()), |(file, ..)| file.flush())
    }

    /// Makes everything appended durable.
    pub fn sync(&mut self) -> Result<()> {
        self.open.as_mut().map_or(Ok(()), |(file, _, durability)| durability.sync(file))
    }

    /// Hands everything appended to the operating system, for another thread to make it durable.
    pub fn flush_for_sync(&mut self) -> Result<Option<Unsynced>> {
        self.flush()?;
        Ok(self.open.as_ref().map(|(file, _, durability)| durability.up_to(file.size())))
    }

    /// Syncs the open file, and leaves the next commit to begin another.
    pub fn end_file(&mut self) -> Result<()> {
        self.sync()?;
        self.open = None;
        Ok(())
    }
}

/// Gives `put` the kind of a piece's frame, and its payload.
pub(super) fn encode_piece(piece: &Piece, put: impl FnOnce(u8, &[u8]) -> Result<()>) -> Result<()> {
    match piece {
        Piece::Rows(batch) => put(ROWS, &record::encode(batch)?),
        Piece::Catalog(change) => put(CATALOG, &pack(change)?),
        Piece::Consumer(change) => put(CONSUMER, &pack(change)?),
        Piece::Health(_, failure) => put(HEALTH, &pack(&Stored(failure))?),
        Piece::Watermark(stream, time) => put(WATERMARK, &pack(&(stream, time))?),
        Piece::Diverted(stream, rows) => put(DIVERTED, &pack(&(stream, rows))?),
        Piece::Expiry(stream, slot) => put(EXPIRY, &pack(&(stream, slot))?),
        Piece::Tick => put(TICK, &pack(&())?),
        Piece::Truncate(_) => put(TRUNCATE, &pack(&())?),
        Piece::Upstream(upstream) => put(UPSTREAM, &pack(upstream)?),
    }
}

pub(super) fn decode_piece(kind: u8, relation: RelationId, bytes: &AlignedVec) -> Result<Piece> {
    match kind {
        ROWS => record::decode(relation, bytes).map(Piece::Rows),
        CATALOG => unpack(bytes).map(Piece::Catalog),
        CONSUMER => unpack(bytes).map(Piece::Consumer),
        HEALTH => unpack(bytes).map(|Stored(failure)| Piece::Health(relation, failure)),
        WATERMARK => unpack(bytes).map(|(stream, time)| Piece::Watermark(stream, time)),
        DIVERTED => unpack(bytes).map(|(stream, rows)| Piece::Diverted(stream, rows)),
        EXPIRY => unpack(bytes).map(|(stream, slot)| Piece::Expiry(stream, slot)),
        TICK => unpack(bytes).map(|()| Piece::Tick),
        TRUNCATE => unpack(bytes).map(|()| Piece::Truncate(relation)),
        UPSTREAM => unpack(bytes).map(Piece::Upstream),
        kind => Err(error!(Corrupt, "a frame has the kind {kind}")),
    }
}

pub(crate) fn pack(value: &impl Serialize) -> Result<Vec<u8>> {
    rmp_serde::to_vec_named(value).map_err(|cause| error!(Internal, "cannot encode: {cause}"))
}

pub(crate) fn unpack<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    rmp_serde::from_slice(bytes).map_err(|cause| error!(Corrupt, "{cause}"))
}

/// A frame of a log, read back.
pub struct Logged {
    /// Its commit's version.
    pub version: Version,
    /// Its commit's timestamp.
    pub timestamp: i64,
    /// Its piece, if that was wanted.
    pub piece: Option<Piece>,
    /// Whether it ends its commit.
    pub last: bool,
}

/// Reads one file of a log, a piece at a time.
pub struct LogReader {
    file: FrameReader,
    /// The same file, for the commits that leave their rows in it.
    shared: Arc<FrameReader>,
}

impl LogReader {
    /// Opens the file that begins with the commit `first`.
    pub fn open(folder: &Folder, id: LogId, first: Version) -> Result<Self> {
        let file = FrameReader::open(folder, FileName::Log(id, first))?;
        Ok(Self { shared: file.at(0).into(), file })
    }

    /// Checks that a file has all that is recorded of it, and that every piece can be read.
    pub fn verify(folder: &Folder, id: LogId, file: LogFile) -> Result<()> {
        let mut reader = Self::open(folder, id, file.first)?;
        while reader.file.offset < file.bytes {
            reader.next(|_, _| true)?;
        }
        Ok(())
    }

    /// The next frame, which the caller knows to have been written. Its piece is decoded only if
    /// `wanted` says so of its version and relation.
    pub fn next(&mut self, wanted: impl FnOnce(Version, RelationId) -> bool) -> Result<Logged> {
        let frame = self.file.expect_frame()?;
        let Header { version, timestamp, relation, last, .. } = frame.header;
        let piece = if wanted(version, relation) {
            Some(self.piece(&frame)?)
        } else {
            self.file.skip(&frame).map(|()| None)?
        };
        Ok(Logged { version, timestamp, piece, last })
    }

    /// The next commit of the WAL, whole. If its rows are many they stay in this file, which it
    /// then keeps open.
    pub fn next_commit(&mut self, space: &Arc<Space>) -> Result<Commit> {
        let (mut pieces, mut rows) = (Pieces::default(), PieceWriter::new(space));
        loop {
            let (shared, offset) = (self.shared.clone(), self.file.offset);
            let read_again = move || {
                let mut log = Self { file: shared.at(offset), shared: shared.clone() };
                Ok(log.next(|_, _| true)?.piece)
            };
            let Logged { version, timestamp, piece, last } = self.next(|_, _| true)?;
            match piece {
                Some(Piece::Rows(batch)) => rows.push_logged(batch, read_again)?,
                other => other.into_iter().for_each(|piece| pieces.push(piece)),
            }
            if last {
                pieces.append(rows.finish()?);
                return Ok(Commit { version, timestamp, pieces });
            }
        }
    }

    fn piece(&mut self, frame: &Frame) -> Result<Piece> {
        let Header { kind, relation, .. } = frame.header;
        let piece = decode_piece(kind, relation, &self.file.payload(frame)?);
        piece.map_err(|cause| self.file.framing.damaged(cause))
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{ArrayRef, Int64Array};

    use super::*;
    use crate::disk::OsVfs;
    use crate::{ChangeBatch, SegmentSettings};

    #[test]
    fn a_commit_that_leaves_its_rows_in_a_file_outlasts_the_removal_of_that() {
        let dir = tempfile::tempdir().unwrap();
        let folder = Folder::new(Arc::new(OsVfs), dir.path().into()).unwrap();
        let rows = |_| {
            let column: ArrayRef = Arc::new(Int64Array::from_iter_values(0..16_000));
            Piece::Rows(ChangeBatch::new(RelationId(1), None, Some([column].into_iter().collect())))
        };
        let (version, pieces) = (Version(1), (0..10).map(rows).collect());
        let mut writer = LogWriter::new(folder.clone(), LogId::Wal, u64::MAX);
        writer.append(&Commit { version, timestamp: 0, pieces }).unwrap();
        writer.end_file().unwrap();

        let space = Space::new(folder.clone(), 1 << 20, SegmentSettings::default());
        let commit = LogReader::open(&folder, LogId::Wal, version).unwrap().next_commit(&space);
        let pieces = commit.unwrap().pieces;
        assert!(pieces.held_bytes() < pieces.bytes() / 2);
        std::fs::remove_file(folder.path_of(FileName::Log(LogId::Wal, version))).unwrap();
        let read = pieces.batches(|_| true).map(|batch| batch.unwrap().rows());
        assert_eq!(read.sum::<usize>(), 160_000);
    }
}
