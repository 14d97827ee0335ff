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
const PAGE_LINES: usize = 128;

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

impl Filter {
    /// Writes a filter, unless it would be larger than the index that it is to spare.
    pub fn write<'a>(
        file: &mut BlockWriter,
        keys: impl ExactSizeIterator<Item = &'a Key>,
        index_bytes: u64,
    ) -> Result<Self> {
        let lines = (keys.len() * BITS_PER_KEY).div_ceil(LINE_BYTES * 8);
        if (lines * LINE_BYTES) as u64 >= index_bytes {
            return Ok(Self::default());
        }
        let mut bytes = vec![0; lines * LINE_BYTES];
        for (line, bits) in keys.map(|key| probe(hash(key), lines)) {
            bits.into_iter().for_each(|(byte, bit)| bytes[line * LINE_BYTES + byte] |= bit);
        }
        let pages = bytes.chunks(PAGE_LINES * LINE_BYTES).map(|page| file.append(page.to_vec()));
        Ok(Self { lines, pages: pages.collect::<Result<_>>()? })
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
            let number = line / PAGE_LINES;
            let page = match &mut pages[number] {
                Some(page) => page,
                unread => {
                    let len = (self.lines - number * PAGE_LINES).min(PAGE_LINES) * LINE_BYTES;
                    let read = |bytes: &[u8]| ensure(bytes.len() == len).map(|()| bytes.to_vec());
                    unread.insert(file.load(self.pages[number], read, Vec::len)?)
                }
            };
            // With no branch on what is read, the cache misses of many keys overlap.
            let line = &page[line % PAGE_LINES * LINE_BYTES..][..LINE_BYTES];
            Ok(bits.iter().fold(true, |all, &(byte, bit)| all & (line[byte] & bit != 0)))
        }
    }
}
