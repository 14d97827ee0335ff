//! The scheduled snapshots of one database, in a folder that may hold anything else.
//!
//! Each is a backup named for its time and its database, as in
//! `20260314T092653.589793Z-5f0c29e1b7a43d68.backup`. So their names sort as they were taken.

use std::path::PathBuf;
use std::sync::Arc;

use chrono::{DateTime, NaiveDateTime};

use super::backup::PARTIAL;
use super::framing::failed;
use super::{Folder, Manifest, Vfs};
use crate::{Result, error};

const TIME: &str = "%Y%m%dT%H%M%S%.6fZ";

/// Names the snapshots of a database, and removes the old ones.
pub struct Series {
    vfs: Arc<dyn Vfs>,
    folder: PathBuf,
    /// What follows the time in a name.
    ending: String,
}

impl Series {
    /// The series in `folder` of the database that has this manifest.
    pub fn new(vfs: Arc<dyn Vfs>, folder: PathBuf, manifest: &Manifest) -> Self {
        Self { vfs, folder, ending: format!("-{:016x}.backup", manifest.id) }
    }

    /// The time of the newest, in microseconds since 1970.
    pub fn newest(&self) -> Result<Option<i64>> {
        Ok(self.names()?.iter().filter_map(|name| self.time_of(name)).max())
    }

    /// Makes the folder, and a path that is after all the others even if the clock has gone back.
    pub fn next(&self, now: i64) -> Result<PathBuf> {
        self.vfs.create_folder(&self.folder).map_err(failed("create", &self.folder))?;
        let time = self.newest()?.map_or(now, |newest| now.max(newest + 1));
        let time = DateTime::from_timestamp_micros(time);
        let time = time.ok_or_else(|| error!(OutOfRange, "the clock is out of range"))?;
        Ok(self.folder.join(format!("{}{}", time.format(TIME), self.ending)))
    }

    /// Removes all but the last `keep`, and any that a crash left unfinished.
    pub fn prune(&self, keep: usize) -> Result<()> {
        let names = self.names()?;
        let is_unfinished = |name: &&String| {
            let whole = name.strip_suffix(PARTIAL).and_then(|name| name.rsplit_once('.'));
            whole.is_some_and(|(whole, _)| self.time_of(whole).is_some())
        };
        let old = names.iter().rev().filter(|name| self.time_of(name).is_some()).skip(keep);
        old.chain(names.iter().filter(is_unfinished)).try_for_each(|name| {
            let path = self.folder.join(name);
            self.vfs.remove(&path).map_err(failed("remove", &path))
        })
    }

    fn time_of(&self, name: &str) -> Option<i64> {
        let time = NaiveDateTime::parse_from_str(name.strip_suffix(&self.ending)?, TIME).ok()?;
        Some(time.and_utc().timestamp_micros())
    }

    fn names(&self) -> Result<Vec<String>> {
        let mut names = Folder::at(self.vfs.clone(), self.folder.clone()).entries()?;
        names.sort_unstable();
        Ok(names)
    }
}
