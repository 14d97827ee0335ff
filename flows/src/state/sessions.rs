//! Rows in the order of their times, cut into sessions wherever a gap lies between two.
//!
//! A session has a *slot*, which it keeps as it grows. When two merge or one splits, the longer part
//! keeps the slot and the rows of the shorter move. So a change costs what moves:
//!
//! ```text
//! gap 5    slot 0: 1, 2, 3    slot 1: 9    add 6    slot 0: 1, 2, 3, 6, 9    moves: 9 from 1 to 0
//! ```

use std::collections::{BTreeMap, BTreeSet};

use freshet_storage::data::Key;

use super::{Keys, vector_bytes};

/// The times of a session's first and last rows.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Span {
    pub first: i64,
    pub last: i64,
}

/// A session that a step has changed. It has no span while it has no rows.
pub(crate) struct Reshaped {
    pub slot: u32,
    pub before: Option<Span>,
    pub after: Option<Span>,
}

/// A change to the weight that a row has in a slot.
pub(crate) struct Move {
    pub slot: u32,
    pub row: u32,
    pub weight: i64,
}

#[derive(Clone, Copy, Default)]
struct Slot {
    partition: u32,
    span: Option<Span>,
    is_touched: bool,
}

#[derive(Default)]
pub(crate) struct SessionIndex {
    gap: i64,
    partitions: Keys,
    /// The weight of each row, by its partition, its time and its id.
    rows: BTreeMap<(u32, i64, u32), i64>,
    slots: Vec<Slot>,
    free: Vec<u32>,
    /// The slots that have a span, by their partitions and first times, and by their last times.
    firsts: BTreeMap<(u32, i64), u32>,
    lasts: BTreeSet<(i64, u32)>,
    touched: Vec<(u32, Option<Span>)>,
    moves: Vec<Move>,
}

impl SessionIndex {
    pub fn new(gap: i64) -> Self {
        Self { gap, ..Self::default() }
    }

    /// A tree's nodes are a little over half full.
    pub fn bytes(&self) -> usize {
        let trees = 2 * (24 * self.rows.len() + (20 + 16) * self.firsts.len());
        trees + self.partitions.bytes() + vector_bytes(&self.slots) + vector_bytes(&self.free)
    }

    /// Every slot is below this.
    pub fn slot_bound(&self) -> usize {
        self.slots.len()
    }

    pub fn partition(&self, slot: u32) -> &Key {
        self.partitions.key(self.slots[slot as usize].partition)
    }

    /// The id and the weight of each row in a slot.
    pub fn rows(&self, slot: u32) -> impl Iterator<Item = (u32, i64)> {
        let Slot { partition, span, .. } = self.slots[slot as usize];
        span.into_iter().flat_map(move |span| self.within(partition, span))
    }

    fn within(&self, partition: u32, span: Span) -> impl Iterator<Item = (u32, i64)> {
        let rows = self.rows.range((partition, span.first, 0)..=(partition, span.last, u32::MAX));
        rows.map(|(&(.., row), &weight)| (row, weight))
    }

    /// Gives a row its new weight, which is not below zero.
    pub fn set(&mut self, partition: Key, time: i64, row: u32, weight: i64) {
        let known = self.partitions.find(&partition);
        let old = known.and_then(|known| self.rows.get(&(known, time, row))).copied().unwrap_or(0);
        if weight == old {
            return;
        }
        let partition = known.unwrap_or_else(|| self.partitions.touch(partition));
        let (slot, span) = self.cover(partition, time);
        self.moves.push(Move { slot, row, weight: weight - old });
        if weight != 0 {
            self.rows.insert((partition, time, row), weight);
        } else {
            self.rows.remove(&(partition, time, row));
            self.uncover(slot, span, time);
        }
    }

    /// Makes one session reach `time`, and gives it.
    fn cover(&mut self, partition: u32, time: i64) -> (u32, Span) {
        let found = |(_, &slot): (_, &u32)| Some((slot, self.slots[slot as usize].span?));
        let before = self.firsts.range((partition, i64::MIN)..=(partition, time)).next_back();
        let before = before.and_then(found).filter(|(_, span)| self.are_near(span.last, time));
        let after = self.firsts.range((partition, time + 1)..(partition + 1, i64::MIN)).next();
        let after = after.and_then(found).filter(|(_, span)| self.are_near(time, span.first));
        let span = Span {
            first: before.map_or(time, |(_, span)| span.first),
            last: after.or(before).map_or(time, |(_, span)| span.last.max(time)),
        };
        let slot = match (before, after) {
            (None, None) => self.open(partition),
            (Some((slot, _)), None) | (None, Some((slot, _))) => slot,
            (Some(a), Some(b)) => {
                let [(from, moved), (to, _)] =
                    if self.is_shorter(partition, a.1, b.1) { [a, b] } else { [b, a] };
                self.shift(moved, from, to);
                self.reshape(from, None);
                to
            }
        };
        self.reshape(slot, Some(span));
        (slot, span)
    }

    /// Shrinks, splits or ends a session that has lost a row at `time`.
    fn uncover(&mut self, slot: u32, Span { first, last }: Span, time: i64) {
        let partition = self.slots[slot as usize].partition;
        let times = |from, to| {
            let rows = self.rows.range((partition, from, 0)..=(partition, to, u32::MAX));
            rows.map(|(&(_, time, _), _)| time)
        };
        let before = times(first, time).next_back().map(|last| Span { first, last });
        let after = times(time, last).next().map(|first| Span { first, last });
        match (before, after) {
            (Some(a), Some(b)) if self.are_near(a.last, b.first) => {}
            (Some(a), Some(b)) => {
                let [moved, kept] = if self.is_shorter(partition, a, b) { [a, b] } else { [b, a] };
                let new = self.open(partition);
                self.shift(moved, slot, new);
                self.reshape(slot, Some(kept));
                self.reshape(new, Some(moved));
            }
            _ => self.reshape(slot, before.or(after)),
        }
    }

    fn are_near(&self, earlier: i64, later: i64) -> bool {
        later < earlier.saturating_add(self.gap)
    }

    /// It reads no more rows of either than the shorter has.
    fn is_shorter(&self, partition: u32, a: Span, b: Span) -> bool {
        let mut others = self.within(partition, b);
        self.within(partition, a).all(|_| others.next().is_some())
    }

    fn shift(&mut self, span: Span, from: u32, to: u32) {
        let mut moves = std::mem::take(&mut self.moves);
        for (row, weight) in self.within(self.slots[from as usize].partition, span) {
            moves.extend([
                Move { slot: from, row, weight: -weight },
                Move { slot: to, row, weight },
            ]);
        }
        self.moves = moves;
    }

    fn open(&mut self, partition: u32) -> u32 {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(Slot::default());
            u32::try_from(self.slots.len() - 1).expect("there are no more sessions than rows")
        });
        self.slots[slot as usize].partition = partition;
        slot
    }

    fn reshape(&mut self, slot: u32, span: Option<Span>) {
        let held = &mut self.slots[slot as usize];
        if !std::mem::replace(&mut held.is_touched, true) {
            self.touched.push((slot, held.span));
        }
        self.file(slot, span);
    }

    fn file(&mut self, slot: u32, span: Option<Span>) {
        let held = &mut self.slots[slot as usize];
        if let Some(old) = std::mem::replace(&mut held.span, span) {
            self.firsts.remove(&(held.partition, old.first));
            self.lasts.remove(&(old.last, slot));
        }
        if let Some(new) = span {
            self.firsts.insert((held.partition, new.first), slot);
            self.lasts.insert((new.last, slot));
        }
    }

    /// What has changed since the last call. A slot that is left empty must then be released.
    pub fn take_changes(&mut self) -> (Vec<Reshaped>, Vec<Move>) {
        let reshaped = std::mem::take(&mut self.touched).into_iter().map(|(slot, before)| {
            let held = &mut self.slots[slot as usize];
            held.is_touched = false;
            Reshaped { slot, before, after: held.span }
        });
        (reshaped.collect(), std::mem::take(&mut self.moves))
    }

    /// A session that no row at `time` or later can join, if there is one.
    pub fn closed_by(&self, time: i64) -> Option<u32> {
        self.lasts.first().filter(|(last, _)| !self.are_near(*last, time)).map(|&(_, slot)| slot)
    }

    /// Frees a slot with its rows. That counts as no change.
    pub fn release(&mut self, slot: u32) {
        let Slot { partition, span, .. } = self.slots[slot as usize];
        if let Some(Span { first, last }) = span {
            let rows = (partition, first, 0)..=(partition, last, u32::MAX);
            self.rows.extract_if(rows, |_, _| true).for_each(drop);
        }
        self.file(slot, None);
        self.free.push(slot);
        if self.firsts.range((partition, i64::MIN)..(partition + 1, i64::MIN)).next().is_none() {
            self.partitions.remove(partition);
        }
    }
}
