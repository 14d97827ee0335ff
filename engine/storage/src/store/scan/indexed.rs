//! Reading a scan's rows through an index: its entries give slots, and the rows in those that the
//! reader sees are fetched.

use std::iter::from_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use roaring::RoaringTreemap;

use super::route::{Route, Walk};
use super::{Batches, Scan, Scanned, flatten};
use crate::disk::segment::{BLOCK_ROWS, Merge, Sorted};
use crate::store::Table;
use crate::store::overlay::FIRST_PRIVATE;
use crate::{Result, Slot, Version};

/// Turns slots into batches of rows.
struct Fetcher {
    scan: Scan,
    columns: Vec<usize>,
    /// The places of the conditions that the index has not answered.
    tests: Vec<usize>,
    /// For each of the scan's tables, the slot before which the reader's rows lie.
    ends: Vec<Slot>,
}

impl Scan {
    /// The rows of a route, in the order of their slots, which reads each block once.
    pub(super) fn read_route(self, route: Arc<Route>, columns: Vec<usize>) -> Result<Batches> {
        if route.is_by_key {
            let mut slots = Vec::new();
            for (table, version) in self.tables() {
                slots
                    .extend(table.find_all(&route.bounds.prefixes, version)?.into_iter().flatten());
            }
            slots.sort_unstable();
            return Ok(Fetcher::new(self, &route, columns, vec![Slot(u64::MAX); 2]).fetch(slots));
        }
        let (sources, fetcher) = self.open(&route, columns)?;
        let read = move |mut source: Sorted| -> Result<Batches> {
            let mut slots = RoaringTreemap::new();
            for span in &route.bounds.spans {
                for entry in source.find(span)? {
                    source.slot(entry)?.map(|slot| slots.insert(slot.0));
                }
            }
            let (fetcher, mut slots) = (fetcher.clone(), slots.into_iter().map(Slot).peekable());
            let batches = from_fn(move || {
                slots.peek()?;
                Some(fetcher.fetch(slots.by_ref().take(BLOCK_ROWS).collect()))
            });
            Ok(Box::new(batches.flatten()))
        };
        Ok(Box::new(sources.into_iter().map(read).flat_map(flatten)))
    }

    /// The rows of a walk in its order, in batches that grow. If it runs out of patience, the
    /// rest follow in no order.
    pub(super) fn read_walk(mut self, walk: Arc<Walk>, columns: Vec<usize>) -> Result<Batches> {
        let (sources, fetcher) = self.clone().open(&walk.route, columns.clone())?;
        let mut spans = walk.route.bounds.spans.clone();
        if walk.is_backward {
            spans.reverse();
        }
        let mut entries = Merge::new(sources, spans, walk.is_backward).peekable();
        // One more than is wanted shows whether the last has ties.
        let (mut count, mut passed) = (walk.rows + 1, RoaringTreemap::new());
        let mut next = move || -> Result<Option<Batches>> {
            if self.walk.is_none() || entries.peek().is_none() {
                return Ok(None);
            } else if passed.len() as usize >= walk.patience {
                self.walk = None;
                self.counts.has_left_order.store(true, Relaxed);
                self.removed.iter().for_each(|removed| passed |= &**removed);
                self.removed = Some(Arc::new(std::mem::take(&mut passed)));
                return Ok(Some(self.clone().read_unordered(columns.clone(), true)));
            }
            let slots = entries.by_ref().take(count.min(BLOCK_ROWS)).map(|entry| Ok(entry?.1));
            let slots: Vec<_> = slots.collect::<Result<_>>()?;
            passed.extend(slots.iter().map(|slot| slot.0));
            count = count.saturating_mul(2);
            Ok(Some(fetcher.fetch(slots)))
        };
        Ok(Box::new(from_fn(move || next().transpose()).flat_map(flatten)))
    }

    fn open(self, route: &Route, columns: Vec<usize>) -> Result<(Vec<Sorted>, Arc<Fetcher>)> {
        let (mut sources, mut ends) = (Vec::new(), Vec::new());
        for (table, version) in self.tables() {
            let (sorted, end) = table.sorted(&route.order, version)?;
            sources.extend(sorted);
            ends.push(end);
        }
        Ok((sources, Fetcher::new(self, route, columns, ends)))
    }
}

impl Fetcher {
    fn new(scan: Scan, route: &Route, columns: Vec<usize>, ends: Vec<Slot>) -> Arc<Self> {
        let tests = (0..scan.matchers().len()).filter(|place| !route.conditions().contains(place));
        Arc::new(Self { tests: tests.collect(), scan, columns, ends })
    }

    /// The rows in `slots` that the reader sees and that pass the conditions, in that order.
    fn fetch(self: &Arc<Self>, slots: Vec<Slot>) -> Batches {
        self.scan.counts.entries.fetch_add(slots.len() as u64, Relaxed);
        let parts = slots.chunk_by(|&a, &b| (a < FIRST_PRIVATE) == (b < FIRST_PRIVATE));
        let (parts, fetcher) = (Vec::from_iter(parts.map(<[Slot]>::to_vec)), self.clone());
        Box::new(parts.into_iter().flat_map(move |part| flatten(fetcher.fetch_from_one(part))))
    }

    fn fetch_from_one(self: &Arc<Self>, mut slots: Vec<Slot>) -> Result<Batches> {
        let (table, version, end) = self.owner(slots[0]);
        let hidden = self.scan.removed.as_deref();
        slots.retain(|slot| *slot < end && !hidden.is_some_and(|hidden| hidden.contains(slot.0)));
        let mut live = table.are_live(&slots, version)?.into_iter();
        slots.retain(|_| live.next() == Some(true));
        self.scan.counts.fetched.fetch_add(slots.len() as u64, Relaxed);
        let (runs, fetcher) = (table.batches(&slots)?, self.clone());
        Ok(Box::new(runs.into_iter().filter_map(move |run| fetcher.rows(&slots[run]).transpose())))
    }

    fn rows(&self, slots: &[Slot]) -> Result<Option<Scanned>> {
        let ((table, ..), mut slots) = (self.owner(slots[0]), slots.to_vec());
        for matcher in self.tests.iter().map(|&place| &self.scan.matchers()[place]) {
            let (values, _) = table.fetch_columns(&slots, &[matcher.column])?;
            slots = matcher.test(values.column(0))?.set_indices().map(|row| slots[row]).collect();
            if slots.is_empty() {
                return Ok(None);
            }
        }
        let columns = match self.columns.is_empty() {
            true => Vec::new(),
            false => table.fetch_columns(&slots, &self.columns)?.0.columns().cloned().collect(),
        };
        Ok(Some(Scanned { rows: slots.len(), columns, slots }))
    }

    /// The table that has a slot, the version at which it is read, and where that version ends.
    fn owner(&self, slot: Slot) -> (&Table, Version, Slot) {
        let place = usize::from(slot >= FIRST_PRIVATE);
        let (table, version) = self.scan.tables().nth(place).expect("the slot came from it");
        (table, version, self.ends[place])
    }
}
