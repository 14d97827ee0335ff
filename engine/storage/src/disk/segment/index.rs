//! A sorted index from keys to numbers, in pages that are searched without being decoded.
//!
//! A page holds the bytes that all its keys start with. Of each key it then holds the next eight
//! bytes as a number, and any that remain as a string. So the encodings of numbers apply, and a
//! page of consecutive keys takes under a hundred bytes.

mod pages;

use std::ops::Range;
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
/// So many keys are searched for side by side.
const ABREAST: usize = 32;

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
        let page = self.page_of(key, bound)?;
        Ok(page.and_then(|page| page.find(key.bytes(&mut [0; 16]), bound, 0)))
    }

    /// [`Search::find`] for many keys.
    ///
    /// Each step of a search misses the cache. So several searches take their steps in turn, and have
    /// their misses under way at once.
    pub fn find_all<'k>(
        &mut self,
        mut keys: impl ExactSizeIterator<Item = &'k Key>,
        bound: u64,
    ) -> Result<Vec<Option<u64>>> {
        let (mut found, mut probes) = (Vec::with_capacity(keys.len()), Vec::new());
        while keys.len() > 0 {
            for key in keys.by_ref().take(ABREAST) {
                let page = self.page_of(key, bound)?;
                probes.extend(page.map(|page| Probe::new(key, found.len(), page.clone())));
                found.push(None);
            }
            while probes.iter_mut().fold(false, |is_open, probe| probe.step() | is_open) {}
            for Probe { key, place, page, low, .. } in probes.drain(..) {
                found[place] = page.find(key.bytes(&mut [0; 16]), bound, low);
            }
        }
        Ok(found)
    }

    /// The last page with an entry before `key` and `bound`.
    fn page_of(&mut self, key: &Key, bound: u64) -> Result<Option<&Arc<Page>>> {
        let pages = self.index.pages.partition_point(|page| (&page.key, page.value) < (key, bound));
        let Some(number) = pages.checked_sub(1) else { return Ok(None) };
        if self.page.as_ref().is_none_or(|(held, _)| *held != number) {
            self.page = Some((number, self.index.load(self.file, number)?));
        }
        Ok(self.page.as_ref().map(|(_, page)| page))
    }
}

/// A search by halves for the first entry of a page that has a key's head.
struct Probe<'k> {
    key: &'k Key,
    /// The key's place among those that were asked for.
    place: usize,
    page: Arc<Page>,
    head: i64,
    /// The entries before this one have lesser heads.
    low: usize,
    /// How many entries are left to choose from.
    len: usize,
}

impl<'k> Probe<'k> {
    fn new(key: &'k Key, place: usize, page: Arc<Page>) -> Self {
        let (head, _) = split(key.bytes(&mut [0; 16]).get(page.prefix.len()..).unwrap_or_default());
        Self { key, place, head, low: 0, len: page.heads.len(), page }
    }

    /// Halves what is left, and says whether more than one entry is.
    #[inline]
    fn step(&mut self) -> bool {
        let half = self.len / 2;
        if half > 0 {
            self.low += half * usize::from(self.page.heads.get(self.low + half - 1) < self.head);
            self.len -= half;
        }
        self.len > 1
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

    /// As [`Search::find`], where the entries before `low` are known to be below the key.
    fn find(&self, key: &[u8], bound: u64, low: usize) -> Option<u64> {
        let wanted = split(key.strip_prefix(&*self.prefix)?);
        let value_at = |place| self.values.get(place) as u64;
        let is_below =
            |place| self.rest(place).cmp(&wanted).then_with(|| value_at(place).cmp(&bound)).is_lt();
        let next = self.heads.len().min(low + 1);
        let places = if next < self.heads.len() && is_below(next) {
            next..self.heads.len()
        } else {
            low..next
        };
        let last = partition_point(places, is_below).checked_sub(1);
        last.filter(|&place| self.rest(place) == wanted).map(value_at)
    }

    /// The head and the tail of a key.
    #[inline]
    fn rest(&self, place: usize) -> (i64, &[u8]) {
        (self.heads.get(place), self.tails.as_ref().map_or(&[][..], |tails| tails.get(place)))
    }
}

/// The first of some places that is not below something, or their end.
#[inline]
fn partition_point(mut places: Range<usize>, is_below: impl Fn(usize) -> bool) -> usize {
    while !places.is_empty() {
        let middle = places.start.midpoint(places.end);
        if is_below(middle) { places.start = middle + 1 } else { places.end = middle }
    }
    places.start
}
