//! Reading a relation at a snapshot, a batch at a time: all its blocks, or through an index.

mod bounds;
mod forced;
mod indexed;
mod route;

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::Int64Type;
use parking_lot::Mutex;
use roaring::RoaringTreemap;

pub use self::route::{Route, RouteSource, SortColumn, Walk};
use super::condition::Matcher;
use super::reads::Reads;
use super::table::TableScan;
use super::{Condition, Relation, ScanCounts, Snapshot, Table};
use crate::data::Batch;
use crate::{Result, Slot, Version};

/// A relation at a snapshot, with a draft's changes laid over it. Clone it to read it again.
#[derive(Clone)]
pub struct Scan {
    snapshot: Snapshot,
    relation: Arc<Relation>,
    removed: Option<Arc<RoaringTreemap>>,
    /// The draft's rows, and the statement after which they are read.
    added: Option<(Arc<Table>, Version)>,
    conditions: Option<Arc<[Matcher]>>,
    /// The index that narrows it, with the number of entries in its range.
    route: Option<(Arc<Route>, usize)>,
    walk: Option<Arc<Walk>>,
    counts: Arc<ScanCounts>,
    /// If it is a part of another scan, its slots, and the columns that it may leave coded.
    part: Option<(Range<Slot>, Arc<[usize]>)>,
    /// Whether a view that has failed or stopped gives the rows that it has.
    takes_any_rows: bool,
    /// Where a serializable transaction notes what it reads.
    pub(super) reads: Option<Arc<Mutex<Reads>>>,
}

/// Some rows of a scan.
pub struct Scanned {
    /// How many. It is never 0.
    pub rows: usize,
    /// The columns that were asked for.
    pub columns: Vec<ArrayRef>,
    /// The slot of each row, if slots were asked for.
    pub slots: Vec<Slot>,
}

type Batches = Box<dyn Iterator<Item = Result<Scanned>> + Send + Sync>;

impl Scan {
    /// The committed rows of a relation. Wait until it is [`ready`](Scan::ready).
    pub fn new(snapshot: Snapshot, relation: Arc<Relation>) -> Self {
        let (removed, added, conditions, route, walk, counts, reads) = Default::default();
        Self {
            snapshot,
            relation,
            removed,
            added,
            conditions,
            route,
            walk,
            counts,
            part: None,
            takes_any_rows: false,
            reads,
        }
    }

    /// The same scan of a view, whether or not that has failed or stopped.
    pub fn of_stored_rows(self) -> Self {
        Self { takes_any_rows: true, ..self }
    }

    pub(super) fn overlay(
        &mut self,
        removed: Arc<RoaringTreemap>,
        added: Arc<Table>,
        statement: Version,
    ) {
        self.removed = Some(removed).filter(|removed| !removed.is_empty());
        self.added = Some((added, statement));
    }

    /// A scan of the rows that pass all of `conditions`, with counts of its own.
    pub fn filter(self, conditions: Vec<Condition>) -> Self {
        let types = self.relation.rows().types();
        let matchers = conditions.into_iter().map(|condition| {
            let sql_type = types[condition.column];
            Matcher::new(condition, sql_type)
        });
        let (route, walk, counts) = Default::default();
        Self { conditions: Some(matchers.collect()), route, walk, counts, ..self }
    }

    /// What it and its clones have read and skipped.
    pub fn counts(&self) -> Arc<ScanCounts> {
        self.counts.clone()
    }

    /// Waits until a view has reached the snapshot.
    pub async fn ready(&self) -> Result<()> {
        let (view, version) = (&self.relation, self.snapshot.version());
        self.snapshot.refuse_waiting(view)?;
        if !self.takes_any_rows {
            return view.readable(version).await;
        }
        view.reach(version).await.or_else(|error| match view.progress.flow.outage(version) {
            Some(_) if !view.progress.flow.lacks_rows() => Ok(()),
            _ => Err(error.within("no whole rows are stored")),
        })
    }

    /// About how many rows it will give.
    pub fn estimate(&self) -> usize {
        self.relation.rows().live_rows()
            + self.added.as_ref().map_or(0, |(added, _)| added.live_rows())
    }

    /// Up to so many scans that have its rows between them, unless it goes through an index. They
    /// may give the columns in `coded` as [`Coded`](crate::data::Coded).
    pub fn parts(&self, count: usize, coded: &[usize]) -> Result<Vec<Self>> {
        if self.route.is_some() || self.walk.is_some() {
            return Ok(vec![self.clone()]);
        }
        let coded: Arc<[_]> =
            if self.relation.definition.is_counted() { &[] } else { coded }.into();
        let part = |slots| Self { part: Some((slots, coded.clone())), ..self.clone() };
        Ok(self.relation.rows().ranges(count)?.into_iter().map(part).collect())
    }

    /// Every way to read it calls this first.
    fn note_read(&self) {
        if let Some(reads) = &self.reads {
            reads.lock().note_scan(&self.relation, self.conditions.as_ref());
        }
    }

    /// Reads the given columns, and for a table, the slots if they are wanted.
    pub fn read(self, mut columns: Vec<usize>, with_slots: bool) -> Batches {
        self.note_read();
        let definition = self.relation.definition.clone();
        columns.extend(definition.is_counted().then_some(definition.columns.len()));
        let batches = match self.walk.clone() {
            Some(walk) => flatten(self.read_walk(walk, columns)),
            None => self.read_unordered(columns, with_slots),
        };
        if definition.is_counted() { Box::new(batches.flat_map(expand)) } else { batches }
    }

    fn read_unordered(self, columns: Vec<usize>, with_slots: bool) -> Batches {
        if let Some((route, _)) = self.route.clone() {
            return flatten(self.read_route(route, columns));
        }
        let (slots, coded) = self.part.clone().unwrap_or((Slot(0)..Slot(u64::MAX), Arc::default()));
        let scan = |(table, version): (&Arc<Table>, _)| {
            let mut scan = TableScan::new(table.clone(), version).within(slots.clone());
            (scan.with_ids, scan.hidden) = (with_slots, self.removed.clone());
            (scan.conditions, scan.counts) = (self.conditions.clone(), Some(self.counts.clone()));
            scan
        };
        let (scans, snapshot) = (Vec::from_iter(self.tables().map(scan)), self.snapshot.clone());
        Box::new(scans.into_iter().flatten().map(move |visible| {
            let (_pinned, visible) = (&snapshot, visible?);
            let columns = visible.columns(columns.iter().copied(), &coded)?;
            Ok(Scanned { rows: visible.count(), columns, slots: visible.slots })
        }))
    }

    /// The committed rows and then the draft's, each with the version at which it is read.
    fn tables(&self) -> impl Iterator<Item = (&Arc<Table>, Version)> {
        let added = self.added.iter().map(|(added, statement)| (added, *statement));
        [(self.relation.rows(), self.snapshot.version())].into_iter().chain(added)
    }
}

fn flatten(batches: Result<Batches>) -> Batches {
    batches.unwrap_or_else(|error| Box::new(std::iter::once(Err(error))))
}

/// Gives each row as often as the last column says, and drops that column.
fn expand(counted: Result<Scanned>) -> Batches {
    let columns = match counted {
        Ok(scanned) => scanned.columns,
        Err(error) => return Box::new(std::iter::once(Err(error))),
    };
    let width = columns.len() - 1;
    let counts = columns[width].as_primitive::<Int64Type>().values().to_vec();
    Box::new(Batch::from_iter(columns).repeat(counts).map(move |batch| {
        let batch = batch?;
        let columns = batch.columns().take(width).cloned().collect();
        Ok(Scanned { rows: batch.len(), columns, slots: Vec::new() })
    }))
}
