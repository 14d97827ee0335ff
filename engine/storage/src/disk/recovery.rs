//! Finding where the WAL ends after a crash.
//!
//! Writes that were not synced may be missing, torn or out of order. Each frame records how much
//! of its file was synced when it was written, which tells such a tail from damage:
//!
//! ```text
//! [1] [2] [bad] [4: synced to 2]    frames 3 and 4 were never synced: cut after 2
//! [1] [2] [bad] [4: synced to 3]    frame 3 was durable once: an error
//! ```

use super::frame::{FrameReader, PREAMBLE_BYTES};
use super::log::{CONSUMER, MARK, unpack};
use super::{FileName, Folder, LogFile, LogId};
use crate::{ConsumerChange, Result, Version};

/// The WAL after a checkpoint: whole commits, with no gap, all durable.
#[derive(Default)]
pub struct Recovered {
    /// Its files, in order.
    pub files: Vec<LogFile>,
    /// What it does to consumers, in order. Replay must know from its start which views have any.
    pub consumers: Vec<ConsumerChange>,
}

/// Checks the WAL after the version `checkpoint`, cuts its torn tail, and syncs it.
pub fn recover(folder: &Folder, checkpoint: Version) -> Result<Recovered> {
    let first_version = |name| match name {
        FileName::Log(LogId::Wal, first) if first > checkpoint => Some(first),
        _ => None,
    };
    let mut firsts: Vec<_> = folder.list()?.into_iter().filter_map(first_version).collect();
    firsts.sort_unstable();

    let mut recovered = Recovered::default();
    for &first in &firsts {
        let next = recovered.files.last().map_or(checkpoint, |file| file.last).next();
        if first != next {
            return Err(folder.damaged(FileName::Log(LogId::Wal, next), "it is missing"));
        }
        let name = FileName::Log(LogId::Wal, first);
        let mut reader = FrameReader::open_unchecked(folder, name)?;
        let (file, intact) = scan(&mut reader, first, &mut recovered.consumers)?;
        let size = reader.size()?;
        if file.bytes < size {
            if Some(&first) != firsts.last() || was_synced(&mut reader, intact, size)? {
                return Err(reader.damaged_at(intact));
            }
            let (path, cut) = (folder.path_of(name), size - file.bytes);
            tracing::warn!(file = %path.display(), bytes = cut, "cut the log's unsynced tail");
        }
        if file.last < first {
            folder.remove(name)?;
            continue;
        }
        let mut handle = folder.open(name)?;
        handle
            .truncate(file.bytes)
            .and_then(|()| handle.sync())
            .map_err(folder.failed("sync", name))?;
        recovered.files.push(file);
    }
    if !firsts.is_empty() {
        folder.sync()?;
    }
    Ok(recovered)
}

/// The whole commits at the start of a file, and the offset of its first bad byte or its end.
fn scan(
    reader: &mut FrameReader,
    first: Version,
    consumers: &mut Vec<ConsumerChange>,
) -> Result<(LogFile, u64)> {
    let mut file = LogFile { first, last: first.previous(), bytes: 0 };
    if !reader.has_preamble()? {
        return Ok((file, 0));
    }
    let (mut intact, mut uncommitted) = (PREAMBLE_BYTES, Vec::new());
    while let Some(frame) = reader.next_frame()? {
        let header = frame.header;
        let in_order = header.kind == MARK || header.version == file.last.next();
        if !in_order || reader.stored(&frame)?.is_none() {
            break;
        }
        if header.kind == CONSUMER {
            uncommitted
                .push(unpack(&reader.payload(&frame)?).map_err(|_| reader.damaged_at(intact))?);
        }
        intact = reader.offset;
        if header.last {
            (file.last, file.bytes) = (file.last.max(header.version), intact);
            consumers.append(&mut uncommitted);
        }
    }
    Ok((file, intact))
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
    use std::path::PathBuf;
    use std::sync::Arc;

    use super::*;
    use crate::disk::{LogWriter, OsVfs};
    use crate::{CatalogChange, Commit, ErrorKind, Piece, RelationId};

    /// A log of four commits of two pieces, the first `synced` of them synced, and where each ends.
    fn log(synced: u64, close: bool) -> (tempfile::TempDir, Folder, PathBuf, Vec<usize>) {
        let dir = tempfile::tempdir().unwrap();
        let folder = Folder::new(Arc::new(OsVfs), dir.path().into()).unwrap();
        let mut writer = LogWriter::new(folder.clone(), LogId::Wal, u64::MAX);
        let append = |version| {
            let pieces = vec![Piece::Catalog(CatalogChange::Drop(RelationId(1))); 2];
            let file = writer.append(&Commit { version: Version(version), timestamp: 0, pieces });
            if version <= synced { writer.sync() } else { writer.flush() }.unwrap();
            file.unwrap().bytes as usize
        };
        let ends = (1..=4).map(append).collect();
        if close {
            writer.close().unwrap();
        }
        let path = folder.path_of(FileName::Log(LogId::Wal, Version(1)));
        (dir, folder, path, ends)
    }

    fn last_version(folder: &Folder) -> Result<usize, ErrorKind> {
        let recovered = recover(folder, Version(0)).map_err(|error| error.kind())?;
        Ok(recovered.files.last().map_or(0, |file| file.last.0 as usize))
    }

    #[test]
    fn a_log_cut_at_any_byte_keeps_its_whole_commits() {
        let (_dir, folder, path, ends) = log(0, false);
        let bytes = fs::read(&path).unwrap();
        for size in 0..=bytes.len() {
            fs::write(&path, &bytes[..size]).unwrap();
            assert_eq!(last_version(&folder), Ok(ends.partition_point(|&end| end <= size)));
        }
    }

    #[test]
    fn a_flipped_bit_is_damage_if_it_was_synced_and_a_tail_if_not() {
        for (close, synced) in [(false, 2), (true, 4)] {
            let (_dir, folder, path, ends) = log(2, close);
            let bytes = fs::read(&path).unwrap();
            for place in 0..ends[3] {
                let mut damaged = bytes.clone();
                damaged[place] ^= 1 << (place % 8);
                fs::write(&path, damaged).unwrap();
                let before = ends.partition_point(|&end| end <= place);
                let expected = if before < synced { Err(ErrorKind::Corrupt) } else { Ok(before) };
                assert_eq!(last_version(&folder), expected, "byte {place}");
            }
        }
    }
}
