//! Files and names as a kernel holds them: what readers see, what is durable, and the changes between.
//!
//! When the power goes, each change that was not synced lands or does not, whatever became of the
//! others. A write does so sector by sector.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use fastrand::Rng;

const SECTOR_BYTES: usize = 512;

/// How often each notable thing has happened.
#[derive(Clone, Debug, Default)]
pub struct Tally(pub BTreeMap<String, usize>);

impl Tally {
    pub fn note(&mut self, what: impl Into<String>) {
        *self.0.entry(what.into()).or_default() += 1;
    }

    pub fn note_if(&mut self, happened: bool, what: &str) {
        if happened {
            self.note(what);
        }
    }
}

#[derive(Default)]
pub struct Contents {
    seen: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Edit>,
}

enum Edit {
    Write(usize, Vec<u8>),
    Resize(usize),
}

fn write(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    file.resize(file.len().max(offset + bytes.len()), 0);
    file[offset..][..bytes.len()].copy_from_slice(bytes);
}

/// Decides which of some unsynced changes land: none, all, or any.
fn fate(random: &mut Rng) -> impl FnMut() -> bool + use<> {
    let (chance, mut random) = ([0.0, 0.5, 0.9, 1.0][random.usize(..4)], random.fork());
    move || random.f64() < chance
}

impl Contents {
    pub fn seen(&self) -> &[u8] {
        &self.seen
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        write(&mut self.seen, offset, bytes);
        self.unsynced.push(Edit::Write(offset, bytes.into()));
    }

    pub fn resize(&mut self, size: usize) {
        self.seen.resize(size, 0);
        self.unsynced.push(Edit::Resize(size));
    }

    pub fn sync(&mut self) {
        for edit in self.unsynced.drain(..) {
            match edit {
                Edit::Write(offset, bytes) => write(&mut self.durable, offset, &bytes),
                Edit::Resize(size) => self.durable.resize(size, 0),
            }
        }
        self.durable.resize(self.seen.len(), 0);
    }

    /// What a failed sync does on Linux: the writes stay readable, and no later sync saves them.
    pub fn abandon_writes(&mut self) {
        self.unsynced.retain(|edit| matches!(edit, Edit::Resize(_)));
    }

    pub fn lose_power(&mut self, random: &mut Rng, tally: &mut Tally) {
        let (mut lands, mut dropped_any) = (fate(random), false);
        for edit in self.unsynced.drain(..) {
            match edit {
                Edit::Resize(size) if lands() => self.durable.resize(size, 0),
                Edit::Resize(_) => {}
                Edit::Write(mut offset, bytes) => {
                    let (mut left, mut landed, mut dropped) = (&bytes[..], false, false);
                    while !left.is_empty() {
                        let room = SECTOR_BYTES - offset % SECTOR_BYTES;
                        let sector = left.split_off(..room.min(left.len())).unwrap();
                        if lands() {
                            write(&mut self.durable, offset, sector);
                            tally.note_if(dropped_any && !landed, "a write overtook another");
                            landed = true;
                        } else {
                            dropped = true;
                        }
                        offset += sector.len();
                    }
                    tally.note_if(landed && dropped, "a write was torn");
                    tally.note_if(!landed && dropped, "a write was dropped");
                    dropped_any |= dropped;
                }
            }
        }
        // The length may land without the bytes.
        if self.durable.len() < self.seen.len() && random.u8(..4) == 0 {
            self.durable.resize(self.seen.len(), 0);
        }
        self.seen = self.durable.clone();
    }
}

/// The number of the file that each path leads to.
#[derive(Default)]
pub struct Names {
    pub seen: BTreeMap<PathBuf, usize>,
    durable: BTreeMap<PathBuf, usize>,
    unsynced: Vec<Entry>,
}

pub enum Entry {
    Create(PathBuf, usize),
    Rename(PathBuf, PathBuf, usize),
    Remove(PathBuf),
}

impl Entry {
    fn apply(&self, names: &mut BTreeMap<PathBuf, usize>) {
        if let Self::Rename(path, ..) | Self::Remove(path) = self {
            names.remove(path);
        }
        if let Self::Create(path, file) | Self::Rename(_, path, file) = self {
            names.insert(path.clone(), *file);
        }
    }

    fn is_in(&self, folder: &Path) -> bool {
        let (Self::Create(path, _) | Self::Rename(path, ..) | Self::Remove(path)) = self;
        path.parent() == Some(folder)
    }
}

impl Names {
    pub fn change(&mut self, entry: Entry) {
        entry.apply(&mut self.seen);
        self.unsynced.push(entry);
    }

    /// What the last change that is not synced renamed a file to, if it is a rename.
    pub fn just_renamed(&self) -> Option<&Path> {
        if let Entry::Rename(_, to, _) = self.unsynced.last()? { Some(to) } else { None }
    }

    pub fn sync(&mut self, folder: &Path) {
        let entries = self.unsynced.extract_if(.., |entry| entry.is_in(folder));
        entries.for_each(|entry| entry.apply(&mut self.durable));
    }

    pub fn lose_power(&mut self, random: &mut Rng, tally: &mut Tally) {
        let (mut lands, mut dropped_any) = (fate(random), false);
        for entry in self.unsynced.drain(..) {
            if lands() {
                entry.apply(&mut self.durable);
                tally.note_if(dropped_any, "a change of a name overtook another");
                continue;
            }
            dropped_any = true;
            tally.note(match entry {
                Entry::Create(..) => "a creation was dropped",
                Entry::Rename(..) => "a rename was dropped",
                Entry::Remove(_) => "a removal was dropped",
            });
        }
        self.seen = self.durable.clone();
    }
}
