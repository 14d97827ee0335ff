//! The WAL after a checkpoint, recovered and replayed. An input is the file.

use crc32c::{crc32c, crc32c_append};
use freshet_storage::Result;
use freshet_storage::disk::{FileName, LogId, LogReader, recover};
use freshet_storage::store::Sequencer;

use crate::disk::Disk;
use crate::exercise::exercise;
use crate::sample::{ID, SAMPLE, folder, open, path_of};

const PREAMBLE_BYTES: usize = 16;
const HEADER_BYTES: usize = 48;

fn name() -> FileName {
    FileName::Log(LogId::Wal, SAMPLE.manifest.version.next())
}

/// Gives right checksums to each frame that the lengths lead to. What follows is a torn tail.
fn seal(file: &mut [u8]) {
    let (seed, mut offset) = (crc32c(format!("{ID:016x}/{}", name()).as_bytes()), PREAMBLE_BYTES);
    while let Some((header, rest)) =
        file.get_mut(offset..).and_then(<[u8]>::split_first_chunk_mut::<HEADER_BYTES>)
    {
        let bytes = u32::from_le_bytes(*header[8..].first_chunk().unwrap()) as usize;
        header[4..8].copy_from_slice(&crc32c(&rest[..bytes.min(rest.len())]).to_le_bytes());
        let sum = crc32c_append(crc32c_append(seed, &(offset as u64).to_le_bytes()), &header[4..]);
        header[..4].copy_from_slice(&sum.to_le_bytes());
        offset += HEADER_BYTES + bytes;
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seed = SAMPLE.image[&path_of(name())].clone();
    assert_eq!(try_read(&seed), Ok(4), "the seed's commits are replayed");
    vec![seed]
}

pub fn read(input: &[u8]) {
    _ = try_read(input);
}

/// The number of commits that it has replayed.
fn try_read(input: &[u8]) -> Result<u64> {
    let (mut image, mut file, manifest) = (SAMPLE.image.clone(), input.to_vec(), &SAMPLE.manifest);
    seal(&mut file);
    image.insert(path_of(name()), file);
    let folder = folder(Disk::new(0, &image));
    let (recovered, store) =
        (recover(&folder, manifest.version, manifest.durable)?, open(&folder, manifest)?);
    let mut sequencer = Sequencer::new(store.clone(), manifest);
    for file in recovered.files.iter().map(|kept| kept.file) {
        let mut log = LogReader::open(&folder, LogId::Wal, file.first)?;
        while sequencer.version() < file.last {
            let applied = sequencer.after(log.next_commit(&store.space)?)?;
            sequencer.apply(&applied)?;
            store.publish(applied.edition());
        }
    }
    // One relation is enough for one input, and the checksum chooses evenly.
    let relations = store.relations();
    exercise(&store, &relations[crc32c(input) as usize % relations.len()])?;
    Ok(sequencer.version().0 - manifest.version.0)
}
