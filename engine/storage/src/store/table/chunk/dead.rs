//! Which rows of a chunk have been deleted, and when.
//!
//! Nearly every reader is newer than all its deletions, and needs only a bit for each row. An older one
//! looks up the version:
//!
//! ```text
//! bits  0 1 0 1 1      stamps  - 0 - 0 1      versions  5, 8      at 7, row 4 is live
//! ```

use arrow::array::BooleanBufferBuilder;
use arrow::buffer::BooleanBuffer;
use arrow::util::bit_iterator::BitIndexIterator;

use crate::Version;

/// Its vectors may end before the rows do.
#[derive(Default)]
pub(super) struct Dead {
    bits: Vec<u8>,
    /// For a deleted row, the place of its version.
    stamps: Vec<u16>,
    versions: Vec<Version>,
    newest: Version,
    count: usize,
}

impl Dead {
    pub fn len(&self) -> usize {
        self.count
    }

    #[inline]
    fn has(&self, row: usize) -> bool {
        self.bits.get(row / 8).is_some_and(|bits| bits >> (row % 8) & 1 == 1)
    }

    #[inline]
    fn version(&self, row: usize) -> Version {
        self.versions[usize::from(self.stamps[row])]
    }

    #[inline]
    pub fn is_live(&self, row: usize, version: Version) -> bool {
        !self.has(row) || self.newest > version && self.version(row) > version
    }

    /// [`Dead::is_live`] for each of so many rows.
    pub fn live(&self, rows: usize, version: Version) -> BooleanBuffer {
        if self.newest > version {
            return BooleanBuffer::collect_bool(rows, |row| self.is_live(row, version));
        }
        let mut dead = BooleanBufferBuilder::new(rows);
        dead.append_packed_range(0..rows.min(8 * self.bits.len()), &self.bits);
        dead.resize(rows);
        !&dead.finish()
    }

    /// Deletes one of so many rows, and says whether it was live.
    #[inline]
    pub fn add(&mut self, row: usize, rows: usize, version: Version) -> bool {
        if self.has(row) {
            return false;
        } else if self.stamps.len() <= row {
            self.stamps.resize(rows, 0);
            self.bits.resize(rows.div_ceil(8), 0);
        }
        if self.versions.last() != Some(&version) {
            self.versions.push(version);
            self.newest = self.newest.max(version);
        }
        self.bits[row / 8] |= 1 << (row % 8);
        self.stamps[row] = (self.versions.len() - 1).try_into().expect("a chunk is one batch");
        self.count += 1;
        true
    }

    /// Each deleted row, with the version that deleted it.
    pub fn iter(&self) -> impl Iterator<Item = (usize, Version)> {
        BitIndexIterator::new(&self.bits, 0, self.stamps.len()).map(|row| (row, self.version(row)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_gives_what_a_version_for_each_row_does() {
        let (mut random, mut dead) = (fastrand::Rng::with_seed(1), Dead::default());
        let mut model = [Version::MAX; 70];
        for version in (0..60).map(|step| Version(2 + step / 3 * 2)) {
            let row = random.usize(..model.len());
            assert_eq!(dead.add(row, model.len(), version), model[row] == Version::MAX);
            model[row] = model[row].min(version);
            assert!(dead.iter().all(|(row, version)| model[row] == version));
            assert_eq!(dead.iter().count(), model.iter().filter(|&&it| it != Version::MAX).count());
            for reader in (0..=version.0 + 1).map(Version) {
                let live = || model.iter().map(|&deleted| deleted > reader);
                assert!(dead.live(model.len(), reader).iter().eq(live()));
                assert!((0..model.len()).map(|row| dead.is_live(row, reader)).eq(live()));
            }
        }
    }
}
