//! The manifest. An input is its payload, and then a byte that chooses a relation to use.

use freshet_storage::Result;
use freshet_storage::disk::{FileName, Manifest, recover};

use crate::disk::Disk;
use crate::exercise::exercise;
use crate::sample::{SAMPLE, folder, open};

pub fn seeds() -> Vec<Vec<u8>> {
    let numbers = 0..SAMPLE.manifest.entries().count() as u8;
    let seeds: Vec<_> = numbers.map(|n| [&SAMPLE.packed_manifest[..], &[n]].concat()).collect();
    seeds.iter().for_each(|seed| try_read(seed).expect("a seed is a sound manifest"));
    seeds
}

pub fn read(input: &[u8]) {
    _ = try_read(input);
}

fn try_read(input: &[u8]) -> Result<()> {
    let Some((&number, payload)) = input.split_last() else { return Ok(()) };
    let folder = folder(Disk::new(0, &SAMPLE.image));
    folder.write(FileName::Manifest, [Ok(payload)])?;
    let manifest = Manifest::load(&folder)?.expect("the folder has files");
    let recovered = recover(&folder, manifest.version, manifest.durable);
    manifest.sweep(&folder, |_, _| false)?;

    let store = open(&folder, &manifest)?;
    let relations = store.relations();
    let relation = relations.get(usize::from(number) % relations.len().max(1));
    let exercised = relation.map_or(Ok(()), |relation| exercise(&store, relation));
    let saved = store.save_history(store.published.get());
    store.version_at(3).and(saved).and(recovered).and(exercised)
}
