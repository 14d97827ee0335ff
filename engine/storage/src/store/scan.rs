//! Reading a whole relation at a snapshot, a batch at a time.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::Int64Type;
use hashbrown::HashSet;

use super::{Relation, Snapshot, Visible};
use crate::data::Batch;
use crate::{Result, Slot};

/// A relation at a snapshot, with a draft's changes laid over it. Clone it to read it again.
#[derive(Clone)]
pub struct Scan {
    snapshot: Snapshot,
    relation: Arc<Relation>,
    removed: Option<Arc<HashSet<Slot>>>,
    added: VecDeque<Arc<Visible>>,
    slots: Range<Slot>,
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
        let slots = Slot(0)..Slot(u64::MAX);
        Self { snapshot, relation, removed: None, added: VecDeque::new(), slots }
    }

    pub(super) fn overlay(&mut self, removed: Arc<HashSet<Slot>>, added: Vec<Visible>) {
        self.removed = Some(removed).filter(|removed| !removed.is_empty());
        self.added = added.into_iter().map(Arc::new).collect();
    }

    /// Waits until a view has reached the snapshot.
    pub async fn ready(&self) -> Result<()> {
        self.relation.readable(self.snapshot.version()).await
    }

    /// About how many rows it will give.
    pub fn estimate(&self) -> usize {
        self.relation.rows().live_rows() + self.added.iter().map(|v| v.count()).sum::<usize>()
    }

    /// Reads the given columns, and for a table, the slots if they are wanted.
    pub fn read(mut self, mut columns: Vec<usize>, with_slots: bool) -> Batches {
        let definition = self.relation.definition.clone();
        columns.extend(definition.is_counted().then_some(definition.columns.len()));
        let chunks = std::iter::from_fn(move || self.next_chunk(with_slots));
        let batches = chunks.filter(|visible| visible.count() > 0).map(move |visible| {
            let slots = if with_slots { visible.slots.clone() } else { Vec::new() };
            let columns = visible.columns(columns.iter().copied())?;
            Ok(Scanned { rows: visible.count(), columns, slots })
        });
        if definition.is_counted() { Box::new(batches.flat_map(expand)) } else { Box::new(batches) }
    }

    fn next_chunk(&mut self, with_slots: bool) -> Option<Arc<Visible>> {
        let with_ids = with_slots || self.removed.is_some();
        let next = self.relation.rows().next(&mut self.slots, self.snapshot.version(), with_ids);
        let Some(mut visible) = next else { return self.added.pop_front() };
        if let Some(removed) = &self.removed {
            visible.retain(|slot| !removed.contains(&slot));
        }
        Some(Arc::new(visible))
    }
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
