//! Reading an index by the places of its entries, which gives ranges and their sizes.

use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::{Index, Page, partition_point, split};
use crate::Result;
use crate::data::Key;
use crate::disk::segment::file::BlockFile;

/// An index with its file. It keeps its last page, so neighbours are cheap to read.
pub(in crate::disk::segment) struct Pages {
    pub file: Arc<BlockFile>,
    index: Arc<Index>,
    page: Option<(Range<usize>, Arc<Page>)>,
}

impl Index {
    /// How many entries lie before each page, and then how many there are.
    fn starts(&self) -> &[usize] {
        self.starts.get_or_init(|| {
            let ends = self.pages.iter().scan(0, |end, page| {
                *end += usize::from(page.entries);
                Some(*end)
            });
            [0].into_iter().chain(ends).collect()
        })
    }
}

impl Pages {
    pub fn new(file: Arc<BlockFile>, index: Arc<Index>) -> Self {
        Self { file, index, page: None }
    }

    pub fn len(&self) -> usize {
        self.index.starts()[self.index.pages.len()]
    }

    /// How many entries have a key below `bound`, which does not end in a zero.
    pub fn rank(&mut self, bound: &Key) -> Result<usize> {
        let below = self.index.pages.partition_point(|page| page.key < *bound);
        let Some(last) = self.index.starts()[below].checked_sub(1) else { return Ok(0) };
        let (page, within) = self.page_of(last)?;
        Ok(last - within + page.rank(bound.bytes(&mut [0; 16])))
    }

    /// The number of an entry.
    pub fn value(&mut self, place: usize) -> Result<u64> {
        self.page_of(place).map(|(page, within)| page.values.get(within) as u64)
    }

    /// The key of an entry, without the zeros at its end.
    pub fn key(&mut self, place: usize) -> Result<Key> {
        self.page_of(place).map(|(page, within)| page.key(within))
    }

    /// Whether each page's bound lies between its first entry and the one before.
    pub fn has_sound_fences(&mut self) -> Result<bool> {
        let index = self.index.clone();
        for (fence, &start) in index.pages.iter().zip(index.starts()) {
            let before = start.checked_sub(1).map_or(Ok(Key::EMPTY), |last| self.key(last))?;
            if fence.entries == 0 || fence.key < before || self.key(start)? < fence.key {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The page that has an entry, and its place there.
    fn page_of(&mut self, place: usize) -> Result<(&Page, usize)> {
        if self.page.as_ref().is_none_or(|(held, _)| !held.contains(&place)) {
            let starts = self.index.starts();
            let number = starts.partition_point(|&start| start <= place) - 1;
            let page = self.index.load(&self.file, number)?;
            self.page = Some((starts[number]..starts[number + 1], page));
        }
        let (held, page) = self.page.as_ref().expect("it was loaded");
        Ok((page, place - held.start))
    }
}

impl Page {
    fn rank(&self, bound: &[u8]) -> usize {
        let Some(rest) = bound.strip_prefix(&*self.prefix) else {
            return if *bound < *self.prefix { 0 } else { self.heads.len() };
        };
        let bound = split(rest);
        partition_point(0..self.heads.len(), |place| self.rest(place) < bound)
    }

    fn key(&self, place: usize) -> Key {
        let (head, tail) = self.rest(place);
        let mut bytes = SmallVec::<[u8; 64]>::from_slice(&self.prefix);
        bytes.extend_from_slice(&(head ^ i64::MIN).to_be_bytes());
        bytes.extend_from_slice(tail);
        while bytes.last() == Some(&0) {
            bytes.pop();
        }
        Key::from_bytes(&bytes)
    }
}
