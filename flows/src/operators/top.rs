//! The rows of each partition whose numbers are within bounds: LIMIT and OFFSET, top-N for each
//! group, and with no bounds, `row_number`, `rank` and `dense_rank`.
//!
//! A change shifts the numbers of all rows up to the next change by the same amount. So the rows
//! that it alters lie in ranges of numbers, which are found without reading the others:
//!
//! ```text
//! state b c d e, LIMIT 2 OFFSET 1    change a +1    output b +1, d -1
//! ```
//!
//! Numbers count from 0 here, and from 1 in the output.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::Int64Array;
use freshet_storage::Result;
use freshet_storage::data::{Key, MAX_BATCH_BYTES, MAX_BATCH_ROWS, Zeros};

use super::Operator;
use crate::circuit::Output;
use crate::state::KeyedState;
use crate::state::ordered::{Change, Decoded, Layout, Notes, Ordered, Partition, Partitions, Row};
use crate::weighted::Weighted;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Numbering {
    /// The copies before a row's copy.
    RowNumber,
    /// The copies before a row's peers.
    Rank,
    /// The sets of peers before a row's.
    DenseRank,
}

/// For `dense_rank`, each set of peers as a row with one copy.
#[derive(Default)]
struct PeerSets(Option<Box<Ordered>>);

impl Notes for PeerSets {
    fn bytes(&self) -> usize {
        self.0.as_ref().map_or(0, |sets| size_of::<Ordered>() + sets.bytes())
    }
}

fn peer_set(row: &Row) -> Row {
    Row { peers: row.peers.clone(), rest: Key::EMPTY }
}

/// Which rows a [`Top`] gives.
pub(crate) struct Ranking {
    pub layout: Layout,
    pub numbering: Numbering,
    /// It ends at `i64::MAX` if it has no end.
    pub bounds: Range<i64>,
    /// The places of the output's columns among the input's.
    pub kept: Vec<usize>,
    /// Whether the number follows them.
    pub is_numbered: bool,
    /// If no row ever leaves, those past the bounds can never come within them.
    pub is_append_only: bool,
}

pub(crate) struct Top {
    ranking: Ranking,
    partitions: Partitions<PeerSets>,
}

impl Top {
    pub fn new(ranking: Ranking) -> Self {
        Self { ranking, partitions: Partitions::default() }
    }
}

impl Operator for Top {
    fn push(&mut self, _: usize, rows: Weighted, output: &mut Output) -> Result<()> {
        let rows = self.ranking.contenders(rows)?;
        let waiting = self.partitions.push(&self.ranking.layout, rows);
        let is_due = self.ranking.is_append_only && waiting >= MAX_BATCH_ROWS;
        if is_due { self.finish(output) } else { Ok(()) }
    }

    fn finish(&mut self, output: &mut Output) -> Result<()> {
        let (ranking, changes) = (&self.ranking, self.partitions.take_changes());
        let (rows, numbers, weights) = (Decoded::new(&ranking.layout), Vec::new(), Vec::new());
        let mut altered = Altered { ranking, rows, numbers, weights, output };
        for changes in changes.chunk_by(|a, b| a.partition == b.partition) {
            self.partitions.change(changes[0].partition, |key, partition| {
                ranking.take_notes(partition);
                let needed = altered.by(changes, key, partition)?;
                changes[..needed].iter().try_for_each(|it| add(partition, &it.row, it.weight))?;
                ranking.drop_losers(partition)
            })?;
        }
        altered.flush()
    }

    fn state(&mut self) -> Option<&mut dyn KeyedState> {
        Some(&mut self.partitions)
    }
}

fn add(partition: &mut Partition<PeerSets>, row: &Row, weight: i64) -> Result<()> {
    partition.add(row, weight)?;
    if let Some(sets) = &mut partition.notes.0 {
        match size(&partition.rows.peers(&row.peers)) {
            0 => sets.add(&peer_set(row), -1),
            copies if copies == weight => sets.add(&peer_set(row), 1),
            _ => None,
        };
    }
    Ok(())
}

impl Ranking {
    /// Where no row leaves, one that enough others of its batch beat on the first key will never be
    /// shown. Those are dropped before their other columns are looked at.
    fn contenders(&self, rows: Weighted) -> Result<Weighted> {
        let (width, most) = (self.layout.partition_width, self.bounds.end as usize);
        let Some(order) = self.layout.peer_order.get(..1) else { return Ok(rows) };
        if !self.is_append_only || most >= rows.len() / 8 {
            return Ok(rows);
        }
        let partitions = Key::of_arrays(&rows.columns[..width], rows.len(), Zeros::Equal);
        let firsts = Key::of_sorted(&rows.columns[width..=width], order, rows.len());
        let mut ranked = Vec::from_iter(partitions.into_iter().zip(firsts).zip(0..rows.len()));
        ranked.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let mut stays = vec![false; rows.len()];
        for partition in ranked.chunk_by(|(a, _), (b, _)| a.0 == b.0) {
            let best = partition.chunk_by(|(a, _), (b, _)| a.1 == b.1).take(most);
            best.flatten().for_each(|&(_, row)| stays[row] = true);
        }
        rows.filter(&stays.into())
    }

    fn take_notes(&self, Partition { rows, notes }: &mut Partition<PeerSets>) {
        if self.numbering == Numbering::DenseRank && notes.0.is_none() {
            let (sets, mut last) = (notes.0.insert(Box::default()), None);
            for (row, _) in rows.range(0..i64::MAX) {
                if last.replace(&row.peers) != Some(&row.peers) {
                    sets.add(&peer_set(row), 1);
                }
            }
        }
    }

    /// The first place whose number is at least `number`.
    fn place(&self, number: i64, Partition { rows, notes }: &Partition<PeerSets>) -> i64 {
        match &notes.0 {
            _ if number >= notes.0.as_deref().unwrap_or(rows).copies() => rows.copies(),
            _ if number == 0 || self.numbering == Numbering::RowNumber => number,
            Some(sets) => rows.peers(&sets.at(number).0.peers).start,
            None => rows.peers(&rows.at(number - 1).0.peers).end,
        }
    }

    fn drop_losers(&self, partition: &mut Partition<PeerSets>) -> Result<()> {
        let end =
            if self.is_append_only { self.place(self.bounds.end, partition) } else { i64::MAX };
        while partition.rows.copies() > end {
            let (row, places) = partition.rows.at(partition.rows.copies() - 1);
            add(partition, &row.clone(), places.start.max(end) - places.end)?;
        }
        Ok(())
    }
}

fn size(range: &Range<i64>) -> i64 {
    range.end - range.start
}

fn both(a: &Range<i64>, b: &Range<i64>) -> Range<i64> {
    a.start.max(b.start)..a.end.min(b.end)
}

fn shifted(range: &Range<i64>, by: i64) -> Range<i64> {
    range.start.saturating_add(by)..range.end.saturating_add(by)
}

/// The output of a step, on its way out a batch at a time.
struct Altered<'a, 'b> {
    ranking: &'a Ranking,
    rows: Decoded<'a>,
    numbers: Vec<i64>,
    weights: Vec<i64>,
    output: &'a mut Output<'b>,
}

impl Altered<'_, '_> {
    /// Emits what a partition's changes alter, before they are made. It says how many of them must
    /// be made, from the first.
    fn by(&mut self, changes: &[Change], key: &Key, old: &Partition<PeerSets>) -> Result<usize> {
        let Ranking { numbering, ref bounds, is_append_only, .. } = *self.ranking;
        let are_peers = |a: &Change, b: &Change| {
            numbering != Numbering::RowNumber && a.row.peers == b.row.peers
        };
        // The rows from the old number `next` on have yet to move by `shift`.
        let (mut next, mut shift, mut needed) = (0, 0, 0);
        for peers in changes.chunk_by(are_peers) {
            let (row, gain) = (&peers[0].row, peers.iter().map(|change| change.weight).sum());
            let (first, end, growth);
            if numbering == Numbering::RowNumber {
                // Copies come and go at the end of a row's places.
                end = old.rows.end_of(row);
                (first, growth) = (end + i64::min(gain, 0), gain);
                self.shift(next..first, shift, key, old)?;
                self.copies(key, row, first..end, -1)?;
                self.copies(key, row, shifted(&(end..end + gain), shift), 1)?;
            } else {
                let places = old.rows.peers(&row.peers);
                (first, end, growth) = match &old.notes.0 {
                    None => (places.start, places.end, gain),
                    Some(sets) => {
                        let own = sets.peers(&row.peers);
                        (own.start, own.end, (size(&places) + gain).min(1) - size(&own))
                    }
                };
                self.shift(next..end, shift, key, old)?;
                for change in peers.iter().filter(|_| bounds.contains(&(first + shift))) {
                    self.push(key, &change.row, first + shift, change.weight)?;
                }
            }
            if !is_append_only || first + shift < bounds.end {
                needed += peers.len();
            }
            (next, shift) = (end, shift + growth);
        }
        self.shift(next..i64::MAX, shift, key, old)?;
        Ok(needed)
    }

    /// Emits what it alters to add `by` to some old numbers.
    fn shift(
        &mut self,
        numbers: Range<i64>,
        by: i64,
        key: &Key,
        old: &Partition<PeerSets>,
    ) -> Result<()> {
        if by == 0 {
            return Ok(());
        }
        let (was, will) = (self.ranking.bounds.clone(), shifted(&self.ranking.bounds, -by));
        let (leaving, entering) = match by {
            _ if self.ranking.is_numbered => (was, will),
            1.. => (was.start.max(will.end)..was.end, will.start..will.end.min(was.start)),
            _ => (was.start..was.end.min(will.start), will.start.max(was.end)..will.end),
        };
        self.rows(both(&numbers, &leaving), 0, -1, key, old)?;
        self.rows(both(&numbers, &entering), by, 1, key, old)
    }

    /// Emits the rows that have some old numbers, with `shift` added to those.
    fn rows(
        &mut self,
        numbers: Range<i64>,
        shift: i64,
        sign: i64,
        key: &Key,
        old: &Partition<PeerSets>,
    ) -> Result<()> {
        if numbers.is_empty() {
            return Ok(());
        }
        let places = self.ranking.place(numbers.start, old)..self.ranking.place(numbers.end, old);
        let (mut number, mut last) = (numbers.start - 1, None);
        for (row, places) in old.rows.range(places) {
            number = match self.ranking.numbering {
                Numbering::RowNumber => {
                    self.copies(key, row, shifted(&places, shift), sign)?;
                    continue;
                }
                _ if last.replace(&row.peers) == Some(&row.peers) => number,
                Numbering::Rank => places.start,
                Numbering::DenseRank => number + 1,
            };
            self.push(key, row, number + shift, sign * size(&places))?;
        }
        Ok(())
    }

    /// Emits a copy of a row for each of some numbers that is within the bounds.
    fn copies(&mut self, key: &Key, row: &Row, numbers: Range<i64>, sign: i64) -> Result<()> {
        match both(&numbers, &self.ranking.bounds) {
            kept if kept.is_empty() => Ok(()),
            kept if !self.ranking.is_numbered => self.push(key, row, 0, sign * size(&kept)),
            mut kept => kept.try_for_each(|number| self.push(key, row, number, sign)),
        }
    }

    fn push(&mut self, key: &Key, row: &Row, number: i64, weight: i64) -> Result<()> {
        self.rows.push(key, row);
        self.numbers.extend(self.ranking.is_numbered.then_some(number + 1));
        self.weights.push(weight);
        let is_full = self.rows.len >= MAX_BATCH_ROWS || self.rows.bytes >= MAX_BATCH_BYTES;
        if is_full { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        if self.weights.is_empty() {
            return Ok(());
        }
        let all = self.rows.take();
        let mut columns: Vec<_> = self.ranking.kept.iter().map(|&at| all[at].clone()).collect();
        if self.ranking.is_numbered {
            columns.push(Arc::new(Int64Array::from(std::mem::take(&mut self.numbers))));
        }
        self.output.emit(Weighted { columns, weights: std::mem::take(&mut self.weights) })
    }
}
