//! A sorted index from keys to numbers, in pages that are searched without being decoded.
//!
//! A page holds the bytes that all its keys start with. Of each key it then holds the next eight
//! bytes as a number, and any that remain as a string. So the encodings of numbers apply, and a
//! page of consecutive keys takes under a hundred bytes.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::bytes::{Input, ensure, write_count};
use super::file::{BlockFile, BlockWriter, Extent};
use super::numbers::{self, Numbers};
use super::strings::{self, Strings};
use crate::Result;
use crate::data::Key;

const PAGE_ENTRIES: usize = 1024;

/// Entries in the order of their keys, and then of their numbers.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Index {
    entries: usize,
    /// Each page's first entry. All but the last page are full.
    pages: Vec<(Key, u64, Extent)>,
}

struct Page {
    prefix: Box<[u8]>,
    heads: Numbers,
    /// None if no key has bytes after its head.
    tails: Option<Strings>,
    values: Numbers,
}

/// The head and the tail of a key's bytes after the prefix. No key is a prefix of another, so the
/// zeros that fill a short head confuse nothing.
fn split(rest: &[u8]) -> (i64, &[u8]) {
    let (mut head, (start, tail)) = ([0; 8], rest.split_at(rest.len().min(8)));
    head[..start.len()].copy_from_slice(start);
    (i64::from_be_bytes(head) ^ i64::MIN, tail)
}

impl Index {
    /// Writes entries that are in order.
    pub fn write(
        file: &mut BlockWriter,
        entries: impl Iterator<Item = (Key, u64)>,
    ) -> Result<Self> {
        let (mut index, mut entries) = (Self::default(), entries.peekable());
        while entries.peek().is_some() {
            let mut page: Vec<_> = entries.by_ref().take(PAGE_ENTRIES).collect();
            let extent = file.append(Page::write(&page))?;
            index.entries += page.len();
            let (key, value) = page.swap_remove(0);
            index.pages.push((key, value, extent));
        }
        Ok(index)
    }

    pub fn len(&self) -> usize {
        self.entries
    }

    pub fn is_well_formed(&self) -> bool {
        self.entries.div_ceil(PAGE_ENTRIES) == self.pages.len()
    }

    pub fn extents(&self) -> impl Iterator<Item = Extent> {
        self.pages.iter().map(|page| page.2)
    }

    pub fn memory(&self) -> usize {
        self.pages.iter().map(|page| size_of_val(page) + page.0.heap_bytes()).sum()
    }

    pub fn search<'a>(&'a self, file: &'a BlockFile) -> Search<'a> {
        Search { index: self, file, page: None }
    }
}

/// Lookups in one index. It keeps its last page, so keys are best looked up in order.
pub(super) struct Search<'a> {
    index: &'a Index,
    file: &'a BlockFile,
    page: Option<(usize, Arc<Page>)>,
}

impl Search<'_> {
    /// The greatest number of `key` that is less than `bound`.
    pub fn find(&mut self, key: &Key, bound: u64) -> Result<Option<u64>> {
        let pages =
            self.index.pages.partition_point(|(first, value, _)| (first, *value) < (key, bound));
        let Some(number) = pages.checked_sub(1) else { return Ok(None) };
        Ok(self.page(number)?.find(key.bytes(&mut [0; 16]), bound))
    }

    /// The number of the entry at `place`.
    pub fn value(&mut self, place: usize) -> Result<u64> {
        Ok(self.page(place / PAGE_ENTRIES)?.values.get(place % PAGE_ENTRIES) as u64)
    }

    fn page(&mut self, number: usize) -> Result<&Page> {
        if self.page.as_ref().is_none_or(|(held, _)| *held != number) {
            let len = (self.index.entries - number * PAGE_ENTRIES).min(PAGE_ENTRIES);
            let read = |bytes: &[u8]| Page::read(bytes, len);
            self.page =
                Some((number, self.file.load(self.index.pages[number].2, read, Page::memory)?));
        }
        Ok(&self.page.as_ref().expect("it was loaded").1)
    }
}

impl Page {
    fn write(entries: &[(Key, u64)]) -> Vec<u8> {
        let mut scratch = vec![[0; 16]; entries.len()];
        let keys: Vec<_> =
            entries.iter().zip(&mut scratch).map(|((key, _), room)| key.bytes(room)).collect();
        let shared = keys[0].iter().zip(keys[keys.len() - 1]).take_while(|(a, b)| a == b).count();
        let (heads, tails): (Vec<_>, Vec<_>) = keys.iter().map(|key| split(&key[shared..])).unzip();

        let mut out = Vec::new();
        write_count(&mut out, shared);
        out.extend(&keys[0][..shared]);
        numbers::write(&heads, &mut out);
        numbers::write(&Vec::from_iter(entries.iter().map(|&(_, value)| value as i64)), &mut out);
        if tails.iter().any(|tail| !tail.is_empty()) {
            strings::write(&tails, &mut out);
        }
        out
    }

    fn read(bytes: &[u8], len: usize) -> Result<Self> {
        let input = &mut Input(bytes);
        let shared = input.count(bytes.len())?;
        let prefix = input.take(shared)?.into();
        let (heads, values) = (Numbers::read(input, len)?, Numbers::read(input, len)?);
        let tails = (!input.0.is_empty()).then(|| Strings::read(input, len)).transpose()?;
        ensure(input.0.is_empty()).map(|()| Self { prefix, heads, tails, values })
    }

    fn memory(&self) -> usize {
        let tails = self.tails.as_ref().map_or(0, Strings::memory);
        self.prefix.len() + self.heads.memory() + self.values.memory() + tails
    }

    fn find(&self, key: &[u8], bound: u64) -> Option<u64> {
        let wanted = split(key.strip_prefix(&*self.prefix)?);
        let key_at =
            |place| (self.heads.get(place), self.tails.as_ref().map_or(&[][..], |t| t.get(place)));
        let value_at = |place| self.values.get(place) as u64;
        let (mut low, mut high) = (0, self.heads.len());
        while low < high {
            let middle = low.midpoint(high);
            let order = key_at(middle).cmp(&wanted).then_with(|| value_at(middle).cmp(&bound));
            if order.is_lt() { low = middle + 1 } else { high = middle }
        }
        low.checked_sub(1).filter(|&place| key_at(place) == wanted).map(value_at)
    }
}
