//! The rows that have each of some keys. One key may have more rows than fit in memory.

use std::ops::Range;

use roaring::RoaringTreemap;

use crate::data::{Key, MAX_BATCH_ROWS};
use crate::disk::segment::{Order, Sorted, Span};
use crate::store::table::Table;
use crate::{ColumnId, Result, Slot, Version};

/// A batch ends after this many entries of one key, and the next after twice as many. So a reader
/// who wants one row of each key reads few.
const FIRST_STEP: usize = 4;

/// The place of a key among those that were asked for, and the slot of a row that has it.
type Match = (usize, Slot);

/// A lookup that is under way.
struct Matches {
    table: Table,
    version: Version,
    end: Slot,
    /// Those that were found at the start.
    found: Vec<Match>,
    /// Each with the place of its key.
    spans: Vec<(usize, Span)>,
    /// For each key, whether no more of its rows are wanted.
    is_settled: Vec<bool>,
    /// The last is being read.
    sources: Vec<Sorted>,
    /// How many spans have been begun in that source, and the entries that are left of the last.
    begun: usize,
    left: Range<usize>,
    step: usize,
}

impl Table {
    /// The rows at `version` whose values in `columns` have each key, in batches, none empty, in no
    /// promised order. The columns are those of its key, of an index, or of a foreign key. It leaves
    /// out rows that are added after this call, and at [`Table::LATEST`] may give one that is deleted
    /// after it.
    pub fn matches(
        &self,
        columns: &[ColumnId],
        keys: &[Key],
        version: Version,
    ) -> Result<impl Iterator<Item = Result<Vec<Match>>> + Send + use<>> {
        let mut matches = self.begin_lookup(columns, keys, version)?;
        Ok(std::iter::from_fn(move || matches.read().transpose()))
    }

    /// Whether [`Table::matches`] would find, for each key, a row whose slot is not in `except`.
    pub fn holds(
        &self,
        columns: &[ColumnId],
        keys: &[Key],
        version: Version,
        except: &RoaringTreemap,
    ) -> Result<Vec<bool>> {
        let mut matches = self.begin_lookup(columns, keys, version)?;
        while let Some(batch) = matches.read()? {
            for (place, slot) in batch {
                matches.is_settled[place] |= !except.contains(slot.0);
            }
        }
        Ok(matches.is_settled)
    }

    fn begin_lookup(
        &self,
        columns: &[ColumnId],
        keys: &[Key],
        version: Version,
    ) -> Result<Matches> {
        let (end, found, spans, sources, begun, left, step) = Default::default();
        let (table, is_settled) = (self.clone(), vec![false; keys.len()]);
        let empty =
            Matches { table, version, end, found, spans, is_settled, sources, begun, left, step };
        let orders = self.shape.key_order.iter().chain(&self.shape.orders);
        let order = orders.filter(|order| order.begins_with(columns));
        let order = order.min_by_key(|order| order.columns().len());
        let order = order.cloned().unwrap_or_else(|| Order::ascending(columns));
        let is_whole = order.columns().len() == columns.len();
        if is_whole && self.is_key_order(&order) {
            let found = self.find_all(keys, version)?.into_iter().enumerate();
            let found = found.filter_map(|(place, slot)| Some((place, slot?))).collect();
            return Ok(Matches { found, ..empty });
        } else if keys.is_empty() {
            return Ok(empty);
        }

        let types = (!order.is_ascending()).then(|| {
            let places = self.shape.places_of(&order);
            Vec::from_iter(places[..columns.len()].iter().map(|&place| self.shape.types[place]))
        });
        let span = |(place, key): (usize, &Key)| {
            let prefix = match &types {
                Some(types) => order.prefix(&key.split(types)?),
                None => key.clone(),
            };
            Some((place, Span::of_prefix(prefix, is_whole)))
        };
        let mut spans: Vec<_> = keys.iter().enumerate().filter_map(span).collect();
        spans.sort_unstable_by(|(_, a), (_, b)| a.low().cmp(b.low()));
        let (mut sources, end) = self.sorted(&order, version)?;
        sources.reverse();
        Ok(Matches { end, spans, sources, ..empty })
    }
}

impl Matches {
    fn read(&mut self) -> Result<Option<Vec<Match>>> {
        let mut found = std::mem::take(&mut self.found);
        while found.is_empty() && !self.sources.is_empty() {
            found = self.entries()?;
            let slots: Vec<_> = found.iter().map(|&(_, slot)| slot).collect();
            let mut live = self.table.are_live(&slots, self.version)?.into_iter();
            found.retain(|_| live.next() == Some(true));
        }
        Ok(Some(found).filter(|found| !found.is_empty()))
    }

    /// The next entries, whether or not their rows are deleted.
    fn entries(&mut self) -> Result<Vec<Match>> {
        let mut entries = Vec::new();
        while let Some(source) = self.sources.last_mut().filter(|_| entries.len() < MAX_BATCH_ROWS)
        {
            let place = self.begun.checked_sub(1).map(|last| self.spans[last].0);
            if let Some(place) = place.filter(|&it| !self.left.is_empty() && !self.is_settled[it]) {
                for entry in self.left.by_ref().take(self.step.min(MAX_BATCH_ROWS - entries.len()))
                {
                    let slot = source.slot(entry)?.filter(|&slot| slot < self.end);
                    entries.extend(slot.map(|slot| (place, slot)));
                }
                if !self.left.is_empty() {
                    self.step = self.step.saturating_mul(2);
                    break;
                }
            } else if let Some((place, span)) = self.spans.get(self.begun) {
                self.left = if self.is_settled[*place] { 0..0 } else { source.find(span)? };
                (self.begun, self.step) = (self.begun + 1, FIRST_STEP);
            } else {
                self.sources.pop();
                self.begun = 0;
            }
        }
        Ok(entries)
    }
}
