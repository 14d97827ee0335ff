//! Which numbered files are in use. A sweep leaves those alone, whatever the manifest says.

use std::hash::{BuildHasher, RandomState};

use hashbrown::HashSet;
use parking_lot::Mutex;

use super::{FileName, Folder};

pub(super) struct Claims(Mutex<Numbers>);

struct Numbers {
    next: u64,
    /// A spill file may outlive its database's close, and is removed by name. So these start
    /// anywhere above all others, and a later open does not use the same.
    next_spill: u64,
    claimed: HashSet<FileName>,
}

impl Default for Claims {
    fn default() -> Self {
        let next_spill = 1 << 62 | RandomState::new().hash_one(0) >> 2;
        Self(Mutex::new(Numbers { next: 0, next_spill, claimed: HashSet::new() }))
    }
}

/// Keeps a file from being swept. A spill file is removed when this is dropped.
pub struct FileClaim {
    folder: Folder,
    name: FileName,
    number: u64,
    is_scratch: bool,
}

impl Folder {
    /// Claims a number that no file has had, for a file that is yet to be created.
    pub fn new_file(&self, kind: fn(u64) -> FileName) -> FileClaim {
        let number = {
            let Numbers { next, next_spill, .. } = &mut *self.claims().0.lock();
            let next = if matches!(kind(0), FileName::Spill(_)) { next_spill } else { next };
            std::mem::replace(next, *next + 1)
        };
        self.claim(kind, number)
    }

    /// Claims a file that the manifest names. A file has one claim at a time.
    pub fn claim(&self, kind: fn(u64) -> FileName, number: u64) -> FileClaim {
        let name = kind(number);
        self.claims().0.lock().claimed.insert(name);
        let is_scratch = matches!(name, FileName::Spill(_));
        FileClaim { folder: self.clone(), name, number, is_scratch }
    }

    /// Above the number of every file that has been claimed, but for spill files.
    pub fn next_number(&self) -> u64 {
        self.claims().0.lock().next
    }

    /// Gives new files numbers from `number` on.
    pub fn number_from(&self, number: u64) {
        self.claims().0.lock().next = number;
    }

    /// Whether a file has a claim.
    pub fn is_claimed(&self, name: FileName) -> bool {
        self.claims().0.lock().claimed.contains(&name)
    }
}

impl FileClaim {
    /// The file's name.
    pub fn name(&self) -> FileName {
        self.name
    }

    /// The number in its name.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// The folder that it is in.
    pub fn folder(&self) -> &Folder {
        &self.folder
    }

    /// Whether the file ends with its claim, and so need not be synced.
    pub fn is_scratch(&self) -> bool {
        self.is_scratch
    }
}

impl Drop for FileClaim {
    fn drop(&mut self) {
        if self.is_scratch {
            // It may never have been created. If it stays, the next sweep takes it.
            _ = self.folder.remove(self.name);
        }
        self.folder.claims().0.lock().claimed.remove(&self.name);
    }
}
