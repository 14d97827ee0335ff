//! The versions that are held for one purpose.

use std::collections::VecDeque;

use crate::Version;

/// Each in order, with how many hold it. Most are held at the latest version, and not for long.
#[derive(Default)]
pub(super) struct Held(VecDeque<(Version, usize)>);

impl Held {
    #[inline]
    fn place(&self, version: Version) -> Result<usize, usize> {
        match self.0.back() {
            Some(&(last, _)) if last == version => Ok(self.0.len() - 1),
            Some(&(last, _)) if last > version => self.0.binary_search_by_key(&version, |it| it.0),
            _ => Err(self.0.len()),
        }
    }

    #[inline]
    pub fn add(&mut self, version: Version) {
        match self.place(version) {
            Ok(place) => self.0[place].1 += 1,
            Err(place) if place == self.0.len() => self.0.push_back((version, 1)),
            Err(place) => self.0.insert(place, (version, 1)),
        }
    }

    #[inline]
    pub fn remove(&mut self, version: Version) {
        let place = self.place(version).expect("a snapshot's version is held");
        match &mut self.0[place].1 {
            1 => _ = self.0.remove(place),
            count => *count -= 1,
        }
    }

    #[inline]
    pub fn first(&self) -> Option<Version> {
        self.0.front().map(|&(version, _)| version)
    }

    /// The first from `version` on.
    pub fn next(&self, version: Version) -> Option<Version> {
        let (Ok(place) | Err(place)) = self.place(version);
        self.0.get(place).map(|&(version, _)| version)
    }
}
