//! A sorted index from keys to numbers, in pages that are searched without being decoded.
//!
//! A page holds the bytes that all its keys start with. Of each key it then holds the next eight
//! bytes as a number, and any that remain as a string. So the encodings of numbers apply, and a
//! page of consecutive keys takes under a hundred bytes.

mod pages;

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

pub(super) use self::pages::Pages;
use super::bytes::{Input, ensure, write_count};
use super::file::{BlockFile, BlockWriter, Extent};
use super::numbers::{self, Numbers};
use super::strings::{self, Strings};
use crate::Result;
use crate::data::Key;

/// A page ends with the entry that brings it to either.
const PAGE_ENTRIES: usize = 1024;
const PAGE_BYTES: usize = 256 << 10;

/// Entries in the order of their keys, and then of their numbers.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Index {
    pages: Vec<Fence>,
    #[serde(skip)]
    starts: OnceLock<Vec<usize>>,
}

/// A page, and a bound that is above every entry before it and no higher than its first.
#[derive(Serialize, Deserialize)]
struct Fence {
    /// No more of its first key than sets that apart from the one before.
    key: Key,
    value: u64,
    entries: u16,
    extent: Extent,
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

/// How many bytes two keys start with alike.
fn shared_bytes(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

impl Index {
    /// Writes entries that are in order.
    pub fn write(
        file: &mut BlockWriter,
        entries: impl Iterator<Item = (Key, u64)>,
    ) -> Result<Self> {
        let (mut pages, mut entries, mut before) = (Vec::new(), entries.peekable(), Key::EMPTY);
        while entries.peek().is_some() {
            let (mut page, mut bytes) = (Vec::new(), 0);
            while let Some(entry) =
                entries.next_if(|_| page.len() < PAGE_ENTRIES && bytes < PAGE_BYTES)
            {
                bytes += entry.0.heap_bytes();
                page.push(entry);
            }
            let (mut scratch, (first, value)) = ([0; 16], &page[0]);
            let first = first.bytes(&mut scratch);
            let (key, value) =
                match first.split_at_checked(shared_bytes(first, before.bytes(&mut [0; 16])) + 1) {
                    Some((start, [_, ..])) => (Key::from_bytes(start), 0),
                    _ => (Key::from_bytes(first), *value),
                };
            pages.push(Fence {
                key,
                value,
                entries: page.len() as u16,
                extent: file.append(Page::write(&page))?,
            });
            before = page.swap_remove(page.len() - 1).0;
        }
        Ok(Self { pages, starts: OnceLock::new() })
    }

    pub fn len(&self) -> usize {
        self.pages.iter().map(|page| usize::from(page.entries)).sum()
    }

    pub fn extents(&self) -> impl Iterator<Item = Extent> {
        self.pages.iter().map(|page| page.extent)
    }

    pub fn memory(&self) -> usize {
        self.pages
            .iter()
            .map(|page| size_of_val(page) + size_of::<usize>() + page.key.heap_bytes())
            .sum()
    }

    pub fn search<'a>(&'a self, file: &'a BlockFile) -> Search<'a> {
        Search { index: self, file, page: None }
    }

    fn load(&self, file: &BlockFile, number: usize) -> Result<Arc<Page>> {
        let Fence { entries, extent, .. } = self.pages[number];
        file.load(extent, |bytes| Page::read(bytes, entries.into()), Page::memory)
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
        let pages = self.index.pages.partition_point(|page| (&page.key, page.value) < (key, bound));
        let Some(number) = pages.checked_sub(1) else { return Ok(None) };
        Ok(self.page(number)?.find(key.bytes(&mut [0; 16]), bound))
    }

    /// Reads every page.
    pub fn read_all(&mut self) -> Result<()> {
        (0..self.index.pages.len()).try_for_each(|number| self.page(number).map(drop))
    }

    fn page(&mut self, number: usize) -> Result<&Page> {
        if self.page.as_ref().is_none_or(|(held, _)| *held != number) {
            self.page = Some((number, self.index.load(self.file, number)?));
        }
        Ok(&self.page.as_ref().expect("it was loaded").1)
    }
}

impl Page {
    fn write(entries: &[(Key, u64)]) -> Vec<u8> {
        let mut scratch = vec![[0; 16]; entries.len()];
        let keys: Vec<_> =
            entries.iter().zip(&mut scratch).map(|((key, _), room)| key.bytes(room)).collect();
        let shared = shared_bytes(keys[0], keys[keys.len() - 1]);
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
        let value_at = |place| self.values.get(place) as u64;
        let is_below =
            |place| self.rest(place).cmp(&wanted).then_with(|| value_at(place).cmp(&bound)).is_lt();
        let last = self.partition_point(is_below).checked_sub(1);
        last.filter(|&place| self.rest(place) == wanted).map(value_at)
    }

    /// The head and the tail of a key.
    #[inline]
    fn rest(&self, place: usize) -> (i64, &[u8]) {
        (self.heads.get(place), self.tails.as_ref().map_or(&[][..], |tails| tails.get(place)))
    }

    /// The first place that is not below something.
    #[inline]
    fn partition_point(&self, is_below: impl Fn(usize) -> bool) -> usize {
        let (mut low, mut high) = (0, self.heads.len());
        while low < high {
            let middle = low.midpoint(high);
            if is_below(middle) { low = middle + 1 } else { high = middle }
        }
        low
    }
}
