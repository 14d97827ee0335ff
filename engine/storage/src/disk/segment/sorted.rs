//! The sorted entries of one index for some of a table's slots, and the merge of several such.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::Arc;

use super::filter::{Filter, hash};
use super::index::Pages;
use super::order::Span;
use super::statistics::KeyRange;
use crate::data::Key;
use crate::{Result, Slot};

/// A version of a row, under its key in some order.
pub type Entry = (Key, Slot);

/// Entries by key and then by slot. They say nothing of who sees their rows.
pub struct Sorted(Source);

enum Source {
    Held(Arc<Vec<Entry>>),
    Stored(Stored),
}

pub(super) struct Stored {
    pub pages: Pages,
    pub filter: Option<Arc<Filter>>,
    pub keys: KeyRange,
    /// It may have entries past these, of rows that a crash has taken back.
    pub slots: Range<Slot>,
}

impl From<Arc<Vec<Entry>>> for Sorted {
    fn from(entries: Arc<Vec<Entry>>) -> Self {
        Self(Source::Held(entries))
    }
}

impl Stored {
    pub fn sorted(self) -> Sorted {
        Sorted(Source::Stored(self))
    }

    fn find(&mut self, Span { low, high, is_one_key }: &Span) -> Result<Range<usize>> {
        let is_outside =
            self.keys.is_below(low) || high.as_ref().is_some_and(|high| self.keys.is_above(high));
        let filter = self.filter.as_ref().filter(|_| *is_one_key);
        if is_outside || !filter.map_or(Ok(true), |it| it.may_have(&self.pages.file, hash(low)))? {
            return Ok(0..0);
        }
        let start = self.pages.rank(low)?;
        Ok(start..high.as_ref().map_or(Ok(self.pages.len()), |high| self.pages.rank(high))?)
    }
}

impl Sorted {
    /// The places of its entries in a span.
    pub fn find(&mut self, span: &Span) -> Result<Range<usize>> {
        match &mut self.0 {
            Source::Stored(stored) => stored.find(span),
            Source::Held(entries) => {
                let rank = |bound| entries.partition_point(|(key, _)| key < bound);
                Ok(rank(&span.low)..span.high.as_ref().map_or(entries.len(), rank))
            }
        }
    }

    /// The slot of an entry, unless its row was never committed.
    pub fn slot(&mut self, place: usize) -> Result<Option<Slot>> {
        match &mut self.0 {
            Source::Held(entries) => Ok(Some(entries[place].1)),
            Source::Stored(Stored { pages, slots, .. }) => {
                Ok(Some(Slot(pages.value(place)?)).filter(|slot| slots.contains(slot)))
            }
        }
    }

    fn key(&mut self, place: usize) -> Result<Key> {
        match &mut self.0 {
            Source::Held(entries) => Ok(entries[place].0.clone()),
            Source::Stored(stored) => stored.pages.key(place),
        }
    }
}

/// The entries of several sources in each of some spans in turn, forwards or backwards.
pub struct Merge {
    /// Each with the places that are left of the current span.
    sources: Vec<(Sorted, Range<usize>)>,
    spans: std::vec::IntoIter<Span>,
    heads: BinaryHeap<Head>,
    is_backward: bool,
}

/// The next entry of a source. The greatest head is the one to take.
#[derive(PartialEq, Eq)]
struct Head {
    entry: Entry,
    source: usize,
    is_backward: bool,
}

impl Ord for Head {
    fn cmp(&self, other: &Self) -> Ordering {
        let order = (&self.entry, self.source).cmp(&(&other.entry, other.source));
        if self.is_backward { order } else { order.reverse() }
    }
}

impl PartialOrd for Head {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Merge {
    /// Nothing is read yet.
    pub fn new(sources: Vec<Sorted>, spans: Vec<Span>, is_backward: bool) -> Self {
        let sources = sources.into_iter().map(|source| (source, 0..0)).collect();
        Self { sources, spans: spans.into_iter(), heads: BinaryHeap::new(), is_backward }
    }

    fn read(&mut self) -> Result<Option<Entry>> {
        loop {
            if let Some(Head { entry, source, .. }) = self.heads.pop() {
                self.advance(source)?;
                return Ok(Some(entry));
            }
            let Some(span) = self.spans.next() else { return Ok(None) };
            for source in 0..self.sources.len() {
                let (sorted, left) = &mut self.sources[source];
                *left = sorted.find(&span)?;
                self.advance(source)?;
            }
        }
    }

    fn advance(&mut self, source: usize) -> Result<()> {
        let ((sorted, left), is_backward) = (&mut self.sources[source], self.is_backward);
        while let Some(place) = if is_backward { left.next_back() } else { left.next() } {
            if let Some(slot) = sorted.slot(place)? {
                self.heads.push(Head { entry: (sorted.key(place)?, slot), source, is_backward });
                break;
            }
        }
        Ok(())
    }
}

impl Iterator for Merge {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Result<Entry>> {
        self.read().transpose()
    }
}
