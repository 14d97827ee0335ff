//! The timestamp of each version that history keeps: in memory since the last checkpoint, and in
//! files before that.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::segment::{read_pairs, write_pairs};
use super::{FileClaim, FileName, Folder};
use crate::{Result, Version, error};

/// A checkpoint writes the last page again with its new versions, until it has this many.
const PAGE_VERSIONS: usize = 16_384;

/// The manifest's record of a file with the timestamps of consecutive versions.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PageEntry {
    number: u64,
    first: Version,
    versions: usize,
    first_timestamp: i64,
}

type Page = Arc<(PageEntry, FileClaim)>;

/// Timestamps, which never decrease, of consecutive versions.
pub struct Timeline {
    folder: Folder,
    state: Mutex<State>,
    /// The page that was read last, by its number. The oldest is asked for again and again.
    read: Mutex<Option<(u64, Arc<[i64]>)>>,
}

struct State {
    pages: VecDeque<Page>,
    /// The version after the pages', and the timestamps from there on.
    first: Version,
    recent: VecDeque<i64>,
}

impl PageEntry {
    pub(super) fn file(&self) -> FileName {
        FileName::Timeline(self.number)
    }

    fn end(&self) -> Version {
        Version(self.first.0.saturating_add(self.versions as u64))
    }
}

impl Timeline {
    /// The timeline of a checkpoint at `version`. With no pages, it starts there.
    pub fn open(folder: &Folder, pages: &[PageEntry], version: Version, timestamp: i64) -> Self {
        let (first, recent) = if pages.is_empty() {
            (version, [timestamp].into())
        } else {
            (version.next(), [].into())
        };
        let claim =
            |&entry: &PageEntry| Arc::new((entry, folder.claim(FileName::Timeline, entry.number)));
        let state = State { pages: pages.iter().map(claim).collect(), first, recent };
        Self { folder: folder.clone(), state: state.into(), read: Mutex::default() }
    }

    /// Adds the timestamp of the next version.
    pub fn push(&self, timestamp: i64) {
        self.state.lock().recent.push_back(timestamp);
    }

    /// The timestamp of a version that it has.
    pub fn timestamp(&self, version: Version) -> Result<i64> {
        let missing = || error!(Corrupt, "the history has no timestamp for version {version}");
        let state = self.state.lock();
        if let Some(place) = version.0.checked_sub(state.first.0) {
            return state.recent.get(place as usize).copied().ok_or_else(missing);
        }
        let page = state
            .pages
            .iter()
            .find(|page| (page.0.first..page.0.end()).contains(&version))
            .cloned();
        drop(state);
        let page = page.ok_or_else(missing)?;
        Ok(self.load(&page.0)?[(version.0 - page.0.first.0) as usize])
    }

    /// The last version with no later timestamp than this, if it has one.
    pub fn version_at(&self, timestamp: i64) -> Result<Option<Version>> {
        let state = self.state.lock();
        if let Some(place) = state.recent.partition_point(|&at| at <= timestamp).checked_sub(1) {
            return Ok(Some(Version(state.first.0 + place as u64)));
        }
        let page = state.pages.iter().rfind(|page| page.0.first_timestamp <= timestamp).cloned();
        drop(state);
        let Some(page) = page else { return Ok(None) };
        let after = self.load(&page.0)?.partition_point(|&at| at <= timestamp);
        Ok(Some(Version(page.0.first.0.saturating_add(after as u64)).previous()))
    }

    /// Lets go of what it knows only of versions before `version`.
    pub fn forget_before(&self, version: Version) {
        let state = &mut *self.state.lock();
        while state.pages.pop_front_if(|page| page.0.end() <= version).is_some() {}
        while state.first < version && state.recent.pop_front().is_some() {
            state.first = state.first.next();
        }
    }

    /// Moves the timestamps up to `version` into files, and returns the record of all its files.
    pub fn save(&self, version: Version) -> Result<Vec<PageEntry>> {
        let state = self.state.lock();
        let (mut first, last) = (state.first, state.pages.back().cloned());
        let count = version.next().0.saturating_sub(first.0) as usize;
        let mut timestamps: Vec<_> = state.recent.iter().copied().take(count).collect();
        drop(state);

        // A page that cannot be read stays as it is, and fails only those who need it.
        let open = last.filter(|page| count > 0 && page.0.versions < PAGE_VERSIONS);
        if let Some((page, Ok(earlier))) = open.as_ref().map(|page| (page, self.load(&page.0))) {
            first = page.0.first;
            timestamps.splice(..0, earlier.iter().copied());
        }
        let mut pages = Vec::new();
        for (place, part) in timestamps.chunks(PAGE_VERSIONS).enumerate() {
            let (claim, first) = (
                self.folder.new_file(FileName::Timeline),
                first.0 + (place * PAGE_VERSIONS) as u64,
            );
            self.folder.write(
                claim.name(),
                [Ok(write_pairs((first..).zip(part.iter().map(|&at| at as u64))))],
            )?;
            let entry = PageEntry {
                number: claim.number(),
                first: Version(first),
                versions: part.len(),
                first_timestamp: part[0],
            };
            pages.push(Arc::new((entry, claim)));
        }

        let state = &mut *self.state.lock();
        state.pages.retain(|page| page.0.first < first);
        state.pages.extend(pages);
        while state.first <= version && state.recent.pop_front().is_some() {
            state.first = state.first.next();
        }
        Ok(state.pages.iter().map(|page| page.0).collect())
    }

    fn load(&self, page: &PageEntry) -> Result<Arc<[i64]>> {
        if let Some((_, held)) =
            self.read.lock().as_ref().filter(|(number, _)| *number == page.number)
        {
            return Ok(held.clone());
        }
        let mut pairs = Vec::new();
        self.folder.read(page.file(), |bytes| {
            read_pairs(bytes, PAGE_VERSIONS).map(|read| pairs.extend(read))
        })?;
        if !pairs.iter().map(|&(version, _)| version).eq(page.first.0..page.end().0) {
            return Err(self
                .folder
                .damaged(page.file(), "it has other versions than the manifest says"));
        }
        let timestamps: Arc<[i64]> = pairs.into_iter().map(|(_, at)| at as i64).collect();
        *self.read.lock() = Some((page.number, timestamps.clone()));
        Ok(timestamps)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::OsVfs;

    #[test]
    fn timestamps_are_found_in_memory_in_pages_and_after_reopening() {
        let dir = tempfile::tempdir().unwrap();
        let folder = Folder::new(Arc::new(OsVfs), dir.path().into()).unwrap();
        let time = |version: u64| (version / 2 * 10) as i64;
        let (mut timeline, mut last) = (Timeline::open(&folder, &[], Version(4), time(4)), 4);
        for added in [3, 0, 40_000, 6] {
            (last + 1..=last + added + 2).for_each(|version| timeline.push(time(version)));
            last += added;
            let pages = timeline.save(Version(last)).unwrap();
            assert_eq!(timeline.timestamp(Version(last + 2)), Ok(time(last + 2)));
            assert_eq!(pages.len(), (last as usize - 3).div_ceil(PAGE_VERSIONS));
            timeline = Timeline::open(&folder, &pages, Version(last), time(last));
            for version in (4..=last).step_by(997).chain([last]) {
                assert_eq!(timeline.timestamp(Version(version)), Ok(time(version)));
                assert_eq!(timeline.version_at(time(version) + 9), Ok(Some(Version(version | 1))));
            }
        }
        assert_eq!(timeline.version_at(time(4) - 1), Ok(None));
        timeline.forget_before(Version(20_000));
        assert_eq!(timeline.save(Version(last)).unwrap().len(), 2);
    }
}
