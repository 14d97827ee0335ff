//! A segment, its deletes or a run. An input is a byte that chooses the file, its blocks, and its footer.

use std::path::PathBuf;

use crc32c::{crc32c, crc32c_append};
use freshet_storage::{RelationId, Result};

use crate::disk::{Disk, Image, kind_of};
use crate::exercise::exercise;
use crate::sample::{SAMPLE, folder, open, path_of};

const HEADER_BYTES: usize = 64;
const TRAILER_BYTES: usize = 8;
const SALT_OFFSET: usize = 32;
const SALT: u64 = 0x5a17_5a17_5a17_5a17;

/// The sample's files of blocks, each with its relation.
fn files() -> Vec<(RelationId, PathBuf)> {
    let entries = SAMPLE.manifest.entries();
    entries
        .flat_map(|entry| entry.rows.files().map(|name| (entry.definition.id, path_of(name))))
        .collect()
}

/// What lies between a file's header and its trailer, and the length of the blocks in that.
fn body(file: &[u8]) -> (&[u8], usize) {
    let (body, trailer) = file[HEADER_BYTES..].split_last_chunk::<TRAILER_BYTES>().unwrap();
    (body, body.len() - u32::from_le_bytes(*trailer.first_chunk().unwrap()) as usize)
}

/// Gives a file another footer, and right checksums. Its size must stay what the manifest says, so
/// a longer footer covers the last blocks.
fn seal(file: &mut [u8], footer: &[u8]) {
    let end = file.len() - TRAILER_BYTES;
    let footer = &footer[..footer.len().min(end - HEADER_BYTES)];
    let start = end - footer.len();
    file[start..end].copy_from_slice(footer);
    let trailer = [footer.len() as u32, crc32c(footer)].map(u32::to_le_bytes);
    file[end..].copy_from_slice(trailer.as_flattened());

    // Any array of three numbers in the footer may say where a block is.
    let arrays = (0..footer.len()).filter(|&place| footer[place] == 0x93);
    for extent in arrays.map(|place| rmp_serde::from_slice::<(u16, u16, u32)>(&footer[place..])) {
        let Ok((offset @ 64.., bytes, _)) = extent else { continue };
        let block = file[..start].get_mut(offset.into()..usize::from(offset) + usize::from(bytes));
        if let Some((block, sum)) = block.and_then(<[u8]>::split_last_chunk_mut) {
            let seed = crc32c(&(SALT ^ u64::from(offset)).to_le_bytes());
            *sum = crc32c_append(seed, block).to_le_bytes();
        }
    }
}

/// Puts one salt in place of the random ones, in the files and in their manifest.
pub(crate) fn fix_salts(image: &mut Image, manifest: &mut [u8]) {
    let files = image
        .iter_mut()
        .filter(|(path, _)| [".segment", ".deletes", ".index"].contains(&kind_of(path)));
    for (_, file) in files {
        let salt = file[SALT_OFFSET..].first_chunk_mut().unwrap();
        let old = u64::from_le_bytes(std::mem::replace(salt, SALT.to_le_bytes())).to_be_bytes();
        if let Some(place) = manifest.windows(old.len()).position(|bytes| bytes == old) {
            manifest[place..][..old.len()].copy_from_slice(&SALT.to_be_bytes());
        }
        let (header, sum) = file[..HEADER_BYTES].split_last_chunk_mut().unwrap();
        *sum = crc32c(header).to_le_bytes();
        let (body, blocks) = body(file);
        let footer = body[blocks..].to_vec();
        seal(file, &footer);
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |(number, (_, path))| [&[number][..], body(&SAMPLE.image[&path]).0].concat();
    let seeds: Vec<_> = (0..).zip(files()).map(seed).collect();
    seeds.iter().for_each(|seed| try_read(seed).expect("a seed is a sound file"));
    seeds
}

pub fn read(input: &[u8]) {
    _ = try_read(input);
}

fn try_read(input: &[u8]) -> Result<()> {
    let (Some((&number, input)), files) = (input.split_first(), files()) else { return Ok(()) };
    let ((relation, path), mut image) =
        (&files[usize::from(number) % files.len()], SAMPLE.image.clone());
    let file = image.get_mut(path).unwrap();
    let Some((blocks, footer)) = input.split_at_checked(body(file).1) else { return Ok(()) };
    file[HEADER_BYTES..][..blocks.len()].copy_from_slice(blocks);
    seal(file, footer);

    let store = open(&folder(Disk::new(0, &image)), &SAMPLE.manifest)?;
    let relations = store.relations();
    exercise(&store, relations.iter().find(|found| found.definition.id == *relation).unwrap())
}
