//! Finding where the WAL ends after a crash.
//!
//! Writes that were not synced may be missing, torn or out of order. Each frame records how much
//! of its file was synced when it was written, which tells such a tail from damage:
//!
//! ```text
//! [1] [2] [bad] [4: synced to 2]    frames 3 and 4 were never synced: cut after 2
//! [1] [2] [bad] [4: synced to 3]    frame 3 was durable once: an error
//! ```

use std::fmt;
use std::path::PathBuf;

use super::frame::{FrameReader, PREAMBLE_BYTES};
use super::log::{CONSUMER, unpack};
use super::{FileName, Folder, KeptFile, LastChanges, LogFile, LogId};
use crate::{ConsumerChange, Result, Version};

const REWRITE_BYTES: usize = 1 << 20;

/// The WAL after a checkpoint: whole commits, with no gap, all durable.
#[derive(Default)]
pub struct Recovered {
    /// Its files, in order.
    pub files: Vec<KeptFile>,
    /// What it does to consumers, in order. Replay must know from its start which views have any.
    pub consumers: Vec<ConsumerChange>,
    /// What was cut from its end.
    pub cut: Option<CutTail>,
}

/// The end of the log after a crash: bytes that were not known to be synced, and that began with
/// something other than a whole commit.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CutTail {
    /// The file that it was in.
    pub file: PathBuf,
    /// Its length.
    pub bytes: u64,
    /// The last version before it.
    pub after: Version,
}

impl fmt::Display for CutTail {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { file, bytes, after } = self;
        write!(f, "an unfinished tail of {bytes} bytes after version {after} in {}", file.display())
    }
}

/// Checks the WAL after the version `checkpoint`, cuts its torn tail, and syncs it. It must reach
/// `durable`, which the manifest knows to have been synced.
pub fn recover(folder: &Folder, checkpoint: Version, durable: Version) -> Result<Recovered> {
    let first_version = |name| match name {
        FileName::Log(LogId::Wal, first) if first > checkpoint => Some(first),
        _ => None,
    };
    let mut firsts: Vec<_> = folder.list()?.into_iter().filter_map(first_version).collect();
    firsts.sort_unstable();

    let mut recovered = Recovered::default();
    let missing = |version| folder.damaged(FileName::Log(LogId::Wal, version), "it is missing");
    let mut last = checkpoint;
    for &first in &firsts {
        if first != last.next() {
            return Err(missing(last.next()));
        }
        let mut reader = FrameReader::open_unchecked(folder, FileName::Log(LogId::Wal, first))?;
        let scanned = scan(&mut reader, first, &mut recovered.consumers)?;
        let (size, is_newest) = (reader.size()?, Some(&first) == firsts.last());
        let is_torn = scanned.file.bytes < size;
        if is_torn
            && (!is_newest
                || scanned.file.last < durable
                || was_synced(&mut reader, scanned.intact, size)?)
        {
            return Err(reader.damaged_at(scanned.intact));
        }
        // A whole file that the manifest knows to be synced, as after a clean close, needs nothing.
        let is_settled = !is_torn && (first..=durable).contains(&scanned.file.last);
        if is_newest && !is_settled && scanned.file.last >= durable {
            settle(folder, &scanned)?;
            recovered.cut = is_torn.then(|| CutTail {
                file: reader.framing.path.clone(),
                bytes: size - scanned.file.bytes,
                after: scanned.file.last,
            });
            recovered.cut.iter().for_each(|tail| tracing::warn!("recovery cut {tail}"));
        }
        last = scanned.file.last;
        let Scanned { file, timestamp, changes, .. } = scanned;
        recovered.files.extend((last >= first).then_some(KeptFile { file, timestamp, changes }));
    }
    if last < durable {
        return Err(missing(last.next()));
    }
    Ok(recovered)
}

/// What was found in one file.
struct Scanned {
    /// Its whole commits.
    file: LogFile,
    timestamp: i64,
    changes: LastChanges,
    /// The offset of its first bad byte, or its end.
    intact: u64,
    /// The most that a frame says was synced.
    synced: u64,
}

fn scan(
    reader: &mut FrameReader,
    first: Version,
    consumers: &mut Vec<ConsumerChange>,
) -> Result<Scanned> {
    let (file, (timestamp, changes, intact, synced)) =
        (LogFile { first, last: first.previous(), bytes: 0 }, Default::default());
    let mut scanned = Scanned { file, timestamp, changes, intact, synced };
    if !reader.has_preamble()? {
        return Ok(scanned);
    }
    let Scanned { file, timestamp, changes, intact, synced } = &mut scanned;
    let (mut uncommitted, mut relations) = (Vec::new(), Vec::new());
    *intact = PREAMBLE_BYTES;
    while let Some(frame) = reader.next_frame()? {
        if frame.header.version != file.last.next() || reader.stored(&frame)?.is_none() {
            break;
        }
        if frame.header.kind == CONSUMER {
            uncommitted
                .push(unpack(&reader.payload(&frame)?).map_err(|_| reader.damaged_at(*intact))?);
        }
        (*intact, *synced) = (reader.offset, frame.synced);
        relations.push(frame.header.relation);
        if frame.header.last {
            *timestamp = frame.header.timestamp;
            changes.note(frame.header.version, relations.drain(..));
            (file.last, file.bytes) = (frame.header.version, *intact);
            consumers.append(&mut uncommitted);
        }
    }
    Ok(scanned)
}

/// Cuts the newest file after its last whole commit, and makes the rest durable.
///
/// What may not have been synced is written again. After a failed sync, Linux can go on serving
/// pages that it will never write.
fn settle(folder: &Folder, &Scanned { file, synced, .. }: &Scanned) -> Result<()> {
    let name = FileName::Log(LogId::Wal, file.first);
    if file.last < file.first {
        return folder.remove(name).and_then(|()| folder.sync());
    }
    let (mut handle, mut block) = (folder.open(name)?, Vec::new());
    let mut rewrite = || {
        handle.truncate(file.bytes)?;
        for offset in (synced..file.bytes).step_by(REWRITE_BYTES) {
            block.resize(REWRITE_BYTES.min((file.bytes - offset) as usize), 0);
            handle.read_at(offset, &mut block)?;
            handle.write_at(offset, &block)?;
        }
        handle.sync()
    };
    rewrite().map_err(folder.failed("sync", name))?;
    folder.sync()
}

/// Whether any later frame says that the byte at `bad` had been synced.
fn was_synced(reader: &mut FrameReader, bad: u64, size: u64) -> Result<bool> {
    for offset in bad + 1..size {
        if reader.frame_at(offset)?.is_some_and(|frame| frame.synced > bad) {
            return Ok(true);
        }
    }
    Ok(false)
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::sync::Arc;

    use super::*;
    use crate::disk::{LogWriter, OsVfs};
    use crate::{CatalogChange, Commit, ErrorKind, Piece, RelationId};

    /// A log of four commits of two pieces, the first `synced` of them synced, and where each ends.
    fn log(synced: u64) -> (tempfile::TempDir, Folder, PathBuf, Vec<usize>) {
        let dir = tempfile::tempdir().unwrap();
        let folder = Folder::new(Arc::new(OsVfs), dir.path().into()).unwrap();
        let mut writer = LogWriter::new(folder.clone(), LogId::Wal, u64::MAX);
        let append = |version| {
            let pieces =
                vec![Piece::Catalog(CatalogChange::Drop(RelationId(1))); 2].into_iter().collect();
            let file = writer.append(&Commit { version: Version(version), timestamp: 0, pieces });
            if version <= synced { writer.sync() } else { writer.flush() }.unwrap();
            file.unwrap().bytes as usize
        };
        let ends = (1..=4).map(append).collect();
        let path = folder.path_of(FileName::Log(LogId::Wal, Version(1)));
        (dir, folder, path, ends)
    }

    fn last_version(folder: &Folder, durable: u64) -> Result<usize, ErrorKind> {
        let recovered =
            recover(folder, Version(0), Version(durable)).map_err(|error| error.kind())?;
        Ok(recovered.files.last().map_or(0, |kept| kept.file.last.0 as usize))
    }

    #[test]
    fn a_log_cut_at_any_byte_keeps_its_whole_commits() {
        let (_dir, folder, path, ends) = log(0);
        let bytes = fs::read(&path).unwrap();
        for size in 0..=bytes.len() {
            fs::write(&path, &bytes[..size]).unwrap();
            assert_eq!(last_version(&folder, 4).is_ok(), size == bytes.len());
            let whole = ends.partition_point(|&end| end <= size);
            let cut = size - ends[..whole].last().unwrap_or(&0);
            let reported = recover(&folder, Version(0), Version(0)).unwrap().cut;
            let reported = reported.map(|tail| (tail.bytes as usize, tail.after.0 as usize));
            assert_eq!(reported, (cut > 0).then_some((cut, whole)));
            assert_eq!(last_version(&folder, 0), Ok(whole));
        }
    }

    #[test]
    fn a_flipped_bit_is_damage_if_it_was_synced_and_a_tail_if_not() {
        for (durable, synced) in [(0, 2), (4, 4)] {
            let (_dir, folder, path, ends) = log(2);
            let bytes = fs::read(&path).unwrap();
            for place in 0..ends[3] {
                let mut damaged = bytes.clone();
                damaged[place] ^= 1 << (place % 8);
                fs::write(&path, damaged).unwrap();
                let before = ends.partition_point(|&end| end <= place);
                let expected = if before < synced { Err(ErrorKind::Corrupt) } else { Ok(before) };
                assert_eq!(last_version(&folder, durable), expected, "byte {place}");
            }
        }
    }
}
