//! Which rows of a chunk have been deleted, and when.
//!
//! Nearly every reader is newer than all its deletions, and needs only a bit for each row. An older one
//! takes back the end of a log:
//!
//! ```text
//! bits  0 1 0 1 1      rows  3 1 | 4      versions  5 from 0, 8 from 2      at 7, row 4 is live
//! ```

use arrow::array::BooleanBufferBuilder;
use arrow::buffer::BooleanBuffer;

use crate::Version;

#[derive(Default)]
pub(super) struct Dead {
    /// They may end before the rows do.
    bits: Vec<u8>,
    /// In the order of their deletion.
    rows: Vec<u32>,
    /// Each version that deleted some, with the place of its first in `rows`.
    versions: Vec<(Version, u32)>,
}

impl Dead {
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    #[inline]
    fn has(&self, row: usize) -> bool {
        self.bits.get(row / 8).is_some_and(|bits| bits >> (row % 8) & 1 == 1)
    }

    /// The rows that were deleted after `version`.
    #[inline]
    fn after(&self, version: Version) -> &[u32] {
        if self.versions.last().is_none_or(|&(last, _)| last <= version) {
            return &[];
        }
        let (_, start) = self.versions[self.versions.partition_point(|&(it, _)| it <= version)];
        &self.rows[start as usize..]
    }

    #[inline]
    pub fn is_live(&self, row: usize, version: Version) -> bool {
        !self.has(row) || self.after(version).contains(&(row as u32))
    }

    /// [`Dead::is_live`] for each of so many rows.
    pub fn live(&self, rows: usize, version: Version) -> BooleanBuffer {
        let mut dead = BooleanBufferBuilder::new(rows);
        dead.append_packed_range(0..rows.min(8 * self.bits.len()), &self.bits);
        dead.resize(rows);
        self.after(version).iter().for_each(|&row| dead.set_bit(row as usize, false));
        !&dead.finish()
    }

    /// Deletes a row at a version that is no earlier than the last, and says whether it was live.
    #[inline]
    pub fn add(&mut self, row: usize, version: Version) -> bool {
        if self.has(row) {
            return false;
        } else if self.bits.len() <= row / 8 {
            self.bits.resize(row / 8 + 1, 0);
        }
        self.bits[row / 8] |= 1 << (row % 8);
        if self.versions.last().is_none_or(|&(last, _)| last != version) {
            debug_assert!(self.after(version).is_empty());
            self.versions.push((version, self.rows.len() as u32));
        }
        self.rows.push(row as u32);
        true
    }

    /// Each row with the version that deleted it, the earliest first.
    pub fn iter(&self) -> impl Iterator<Item = (usize, Version)> {
        let ends = self.versions.iter().skip(1).map(|&(_, it)| it as usize).chain([self.len()]);
        self.versions.iter().zip(ends).flat_map(|(&(version, start), end)| {
            self.rows[start as usize..end].iter().map(move |&row| (row as usize, version))
        })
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
            assert_eq!(dead.add(row, version), model[row] == Version::MAX);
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
