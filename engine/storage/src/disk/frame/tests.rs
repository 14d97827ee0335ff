//! Files whose checksums are right and whose contents are not.

use std::fs;
use std::sync::Arc;

use super::*;
use crate::ErrorKind;
use crate::disk::{EncryptionKey, OsVfs};

const NAME: FileName = FileName::State(1);
const FIRST: usize = PREAMBLE_BYTES as usize;

/// A folder with a file of one block.
fn folder(key: Option<&EncryptionKey>, block: &[u8]) -> (tempfile::TempDir, Folder) {
    let dir = tempfile::tempdir().unwrap();
    let folder = Folder::at(Arc::new(OsVfs), dir.path().into()).unlock(key).unwrap();
    folder.write(NAME, [Ok(block)]).unwrap();
    (dir, folder)
}

/// Reads the file with its first frame changed, and that frame's checksums made right again.
fn read_forged(folder: &Folder, change: impl FnOnce(&mut [u8])) -> Result<(), ErrorKind> {
    let path = folder.path_of(NAME);
    let intact = fs::read(&path).unwrap();
    let mut bytes = intact.clone();
    let stored_bytes = u32::from_le_bytes(field(&bytes, FIRST + 8)) as usize;
    let frame = &mut bytes[FIRST..][..HEADER_BYTES + stored_bytes];
    change(frame);
    let checksum = crc32c::crc32c(&frame[HEADER_BYTES..]);
    frame[4..8].copy_from_slice(&checksum.to_le_bytes());
    let checksum =
        header_checksum(folder.framing(NAME).seed(), PREAMBLE_BYTES, &frame[..HEADER_BYTES]);
    frame[..4].copy_from_slice(&checksum.to_le_bytes());
    fs::write(&path, bytes).unwrap();
    let outcome = folder.verify(NAME).map_err(|error| error.kind());
    fs::write(path, intact).unwrap();
    outcome
}

#[test]
fn a_length_that_the_file_cannot_hold_is_refused_before_room_is_made_for_it() {
    let (_dir, folder) = folder(None, &[7; 10]);
    assert_eq!(read_forged(&folder, |_| ()), Ok(()));
    for (field, length) in [8, 12].into_iter().flat_map(|f| [2551, 1 << 31, !0].map(|n| (f, n))) {
        let lie = |frame: &mut [u8]| frame[field..][..4].copy_from_slice(&u32::to_le_bytes(length));
        assert_eq!(read_forged(&folder, lie), Err(ErrorKind::Corrupt));
    }
}

#[test]
fn the_best_compression_is_within_the_bound_on_expansion() {
    let (_dir, folder) = folder(None, &vec![0; 4 << 20]);
    assert!(fs::metadata(folder.path_of(NAME)).unwrap().len() < (4 << 20) / 250);
    folder.verify(NAME).unwrap();
}

#[test]
fn under_a_key_no_byte_of_a_frame_can_be_forged() {
    let (_dir, folder) = folder(Some(&EncryptionKey::raw(&[1; 32])), b"text");
    assert_eq!(read_forged(&folder, |_| ()), Ok(()));
    for place in AUTHENTICATED..HEADER_BYTES + 4 + OVERHEAD {
        let forged = read_forged(&folder, |frame| frame[place] ^= 1);
        assert_eq!(forged, Err(ErrorKind::Corrupt), "byte {place}");
    }
    folder.clone().with_keyring(None).write(NAME, [Ok(b"plain")]).unwrap();
    assert_eq!(folder.verify(NAME).unwrap_err().kind(), ErrorKind::Corrupt);
}

#[test]
fn a_block_decrypts_only_at_its_own_place() {
    let (_dir, folder) = folder(Some(&EncryptionKey::raw(&[1; 32])), b"");
    let sealed = folder.encrypt(NAME, 64, b"text".to_vec()).unwrap();
    assert_eq!(folder.decrypt(NAME, 64, sealed.clone()).unwrap(), b"text");
    assert!(folder.decrypt(NAME, 65, sealed.clone()).is_err());
    assert!(folder.decrypt(FileName::State(2), 64, sealed.clone()).is_err());
    assert!(folder.of_database(9).decrypt(NAME, 64, sealed).is_err());
}

#[test]
fn a_newer_format_is_refused_as_such() {
    let (_dir, folder) = folder(None, b"text");
    let mut bytes = fs::read(folder.path_of(NAME)).unwrap();
    bytes[8] += 1;
    let checksum = crc32c::crc32c(&bytes[..12]);
    bytes[12..16].copy_from_slice(&checksum.to_le_bytes());
    fs::write(folder.path_of(NAME), bytes).unwrap();
    let error = folder.verify(NAME).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert!(
        error.to_string().ends_with("format 2, and this Freshet reads format 1. Upgrade Freshet")
    );
}
