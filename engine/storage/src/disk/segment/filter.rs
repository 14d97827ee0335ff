//! A Bloom filter of a segment's keys, which spares most lookups of absent ones a page of the index.
//!
//! A key's hash chooses a line of 512 bits and six bits within it. The lines lie in pages, so one
//! lookup never has to read the whole filter.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

use super::bytes::ensure;
use super::file::{BlockFile, BlockWriter, Extent};
use crate::Result;
use crate::data::Key;

/// About one absent key in a hundred gets through.
const BITS_PER_KEY: usize = 10;
const LINE_BYTES: usize = 64;
const PAGE_LINES: usize = 512;

/// With no lines, it lets every key through.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Filter {
    lines: usize,
    pages: Vec<Extent>,
}

pub(super) fn hash(key: &Key) -> u128 {
    XxHash3_128::oneshot(key.bytes(&mut [0; 16]))
}

/// A key's line, and the byte and the bit of each of its bits in that line.
#[inline]
fn probe(hash: u128, lines: usize) -> (usize, [(usize, u8); 6]) {
    let bit = |n: usize| (hash as u64 >> (9 * n)) as usize % 512;
    let line = (((hash >> 64) * lines as u128) >> 64) as usize;
    (line, std::array::from_fn(|n| (bit(n) / 8, 1 << (bit(n) % 8))))
}

/// With no branch on what is read, the cache misses of many keys overlap.
#[inline]
fn has_bits(page: &[u8], line: usize, bits: [(usize, u8); 6]) -> bool {
    let line = &page[line % PAGE_LINES * LINE_BYTES..][..LINE_BYTES];
    bits.iter().fold(true, |all, &(byte, bit)| all & (line[byte] & bit != 0))
}

/// The lines of a filter that is being filled.
pub(super) struct FilterWriter(Vec<u8>);

impl FilterWriter {
    pub fn new(keys: usize) -> Self {
        Self(vec![0; (keys * BITS_PER_KEY).div_ceil(LINE_BYTES * 8) * LINE_BYTES])
    }

    pub fn add(&mut self, key: &Key) {
        let (line, bits) = probe(hash(key), self.0.len() / LINE_BYTES);
        bits.into_iter().for_each(|(byte, bit)| self.0[line * LINE_BYTES + byte] |= bit);
    }

    /// Whether it is smaller than the index that it is to spare.
    fn is_worthwhile(&self, index_bytes: u64) -> bool {
        (self.0.len() as u64) < index_bytes
    }

    /// Writes the filter, if it is worthwhile.
    pub fn finish(self, file: &mut BlockWriter, index_bytes: u64) -> Result<Filter> {
        if !self.is_worthwhile(index_bytes) {
            return Ok(Filter::default());
        }
        let pages = self.0.chunks(PAGE_LINES * LINE_BYTES).map(|page| file.append(page.to_vec()));
        Ok(Filter { lines: self.0.len() / LINE_BYTES, pages: pages.collect::<Result<_>>()? })
    }
}

impl Filter {
    /// Writes a filter, unless it would be larger than the index that it is to spare.
    pub fn write<'a>(
        file: &mut BlockWriter,
        keys: impl ExactSizeIterator<Item = &'a Key>,
        index_bytes: u64,
    ) -> Result<Self> {
        let mut writer = FilterWriter::new(keys.len());
        if writer.is_worthwhile(index_bytes) {
            keys.for_each(|key| writer.add(key));
        }
        writer.finish(file, index_bytes)
    }

    pub fn is_well_formed(&self) -> bool {
        self.lines.div_ceil(PAGE_LINES) == self.pages.len()
    }

    pub fn extents(&self) -> impl Iterator<Item = Extent> {
        self.pages.iter().copied()
    }

    pub fn memory(&self) -> usize {
        size_of_val(&*self.pages)
    }

    /// A test of whether a key with some hash may be in the segment. It keeps the pages that it has read.
    pub fn tester<'a>(&'a self, file: &'a BlockFile) -> impl FnMut(u128) -> Result<bool> + 'a {
        let mut pages: Vec<Option<Arc<Vec<u8>>>> = vec![None; self.pages.len()];
        move |hash| {
            if self.lines == 0 {
                return Ok(true);
            }
            let (line, bits) = probe(hash, self.lines);
            let page = match &mut pages[line / PAGE_LINES] {
                Some(page) => page,
                unread => unread.insert(self.page(file, line / PAGE_LINES)?),
            };
            Ok(has_bits(page, line, bits))
        }
    }

    /// [`Filter::tester`] for one key.
    pub fn may_have(&self, file: &BlockFile, hash: u128) -> Result<bool> {
        let (line, bits) = probe(hash, self.lines);
        Ok(self.lines == 0 || has_bits(&self.page(file, line / PAGE_LINES)?, line, bits))
    }

    fn page(&self, file: &BlockFile, number: usize) -> Result<Arc<Vec<u8>>> {
        let len = (self.lines - number * PAGE_LINES).min(PAGE_LINES) * LINE_BYTES;
        let read = |bytes: &[u8]| ensure(bytes.len() == len).map(|()| bytes.to_vec());
        file.load(self.pages[number], read, Vec::len)
    }
}
