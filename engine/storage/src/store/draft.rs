//! A transaction's uncommitted writes, and the net write set that they come to.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use roaring::RoaringTreemap;

use super::nest::Nesting;
use super::overlay::Overlay;
use super::precondition::check_unaltered;
use super::reads::Reads;
use super::{Catalog, Event, Offer, Precondition, Snapshot, WriteSet};
use crate::data::MAX_BATCH_ROWS;
use crate::{
    CatalogChange, ChangeBatch, ConsumerChange, Cursor, Isolation, Piece, Result, Slot, Version,
    bail,
};

/// The most events that one transaction may emit, and that wait for one listener.
pub const MAX_EVENTS: usize = 1 << 16;

/// The writes of one transaction.
#[derive(Default)]
pub struct Draft {
    pub(super) ddl: Vec<CatalogChange>,
    /// The committed catalog that the draft last saw, and what its DDL makes of that.
    pub(super) catalogs: Option<(Arc<Catalog>, Arc<Catalog>)>,
    pub(super) overlays: Vec<Overlay>,
    /// The cursors that it moves, each with its consumer's name.
    acknowledgements: Vec<(String, Cursor)>,
    /// What listeners are told if it commits.
    events: Vec<Event>,
    pub(super) nesting: Nesting,
    /// The number and the level of its transaction, for the triggers and procedures that it runs.
    pub transaction: Option<(u64, Isolation)>,
    /// The name of the user whose transaction it is, for those and for interceptors.
    pub author: Option<Arc<str>>,
    /// What its DDL relies on.
    pub(super) preconditions: Vec<Precondition>,
    /// The user's version number, as its first statement saw it.
    pub(super) user_version: i64,
    /// The number of its latest statement.
    pub(super) statement: Version,
    /// The statement before each savepoint that is still held, oldest first.
    savepoints: Vec<Weak<Version>>,
    is_serializable: bool,
    pub(super) reads: Option<Arc<Mutex<Reads>>>,
    pub(super) recomputes_views: bool,
    /// Whether its first statement is its last.
    pub(super) is_brief: bool,
    /// If that changes one row, the change, and the version at which it fitted.
    pub(super) sole: Option<(ChangeBatch, Version)>,
}

/// A draft as it was between two statements. While this is held, the draft keeps the rows of then.
pub struct Savepoint {
    statement: Arc<Version>,
    ddl: usize,
    acknowledgements: usize,
    events: usize,
    preconditions: usize,
    catalogs: Option<(Arc<Catalog>, Arc<Catalog>)>,
    overlays: Vec<Overlay>,
}

impl Draft {
    /// An empty draft whose statements run each view's query in place of reading its rows.
    pub fn recomputing_views() -> Self {
        Self { recomputes_views: true, ..Self::default() }
    }

    /// An empty draft that commits only if what it has read is unchanged. All its statements must
    /// be given one snapshot.
    pub fn serializable() -> Self {
        Self { is_serializable: true, ..Self::default() }
    }

    /// The same draft, for one statement that is committed at once.
    pub fn brief(self) -> Self {
        Self { is_brief: true, ..self }
    }

    /// Begins a statement at `snapshot`, and returns the relations that it sees.
    pub(super) fn begin(&mut self, snapshot: &Snapshot) -> Result<Arc<Catalog>> {
        self.nesting.check_whole()?;
        if self.statement == Version(0) {
            self.user_version = snapshot.catalog().user_version();
        }
        self.statement = self.statement.next();
        if self.is_serializable {
            self.reads.get_or_insert_with(|| Arc::new(Reads::new(snapshot.clone()).into()));
        }
        let committed = snapshot.catalog();
        // Its rows have the columns of the definition that it first wrote under.
        for overlay in self.overlays.iter().filter(|overlay| overlay.checked < snapshot.version()) {
            committed
                .get(overlay.relation)
                .map_or(Ok(()), |t| check_unaltered(t, overlay.checked))?;
        }
        let Some((base, own)) = &mut self.catalogs else { return Ok(committed.clone()) };
        if !Arc::ptr_eq(base, committed) {
            let rebased = committed.rebase(self.ddl.iter())?;
            for relation in rebased.relations() {
                own.get(relation.definition.id)
                    .inspect(|was| relation.counters.catch_up(&was.counters));
            }
            (*base, *own) = (committed.clone(), Arc::new(rebased));
        }
        Ok(own.clone())
    }

    /// No statement or savepoint reads its private rows as they were before this statement.
    pub(super) fn horizon(&self) -> Version {
        let oldest = self.savepoints.iter().find_map(Weak::upgrade);
        oldest.map_or(self.statement.previous(), |statement| *statement)
    }

    /// Moves a named consumer's cursor on with its commit, which fails if it is there already.
    pub fn acknowledge(&mut self, consumer: &str, cursor: Cursor) {
        self.acknowledgements.push((consumer.into(), cursor));
    }

    /// Has listeners told of something, if it commits.
    pub fn emit(&mut self, event: Event) -> Result<()> {
        if self.events.len() == MAX_EVENTS {
            bail!(Limit, "a transaction may emit at most {MAX_EVENTS} events");
        }
        self.events.push(event);
        Ok(())
    }

    /// Keeps its private rows as they were after a statement, for as long as the result is held.
    pub(super) fn keep(&mut self, statement: Version) -> Arc<Version> {
        let statement = Arc::new(statement);
        self.savepoints.retain(|held| held.strong_count() > 0);
        self.savepoints.push(Arc::downgrade(&statement));
        statement
    }

    /// Marks what it is now.
    pub fn savepoint(&mut self) -> Savepoint {
        Savepoint {
            statement: self.keep(self.statement),
            events: self.events.len(),
            ddl: self.ddl.len(),
            acknowledgements: self.acknowledgements.len(),
            preconditions: self.preconditions.len(),
            catalogs: self.catalogs.clone(),
            overlays: self.overlays.clone(),
        }
    }

    /// Undoes all that was written since one of its savepoints, which stays good. Later ones do not.
    /// What was read since still counts, as the caller may have acted on it.
    pub fn roll_back_to(&mut self, savepoint: &Savepoint) -> Result<()> {
        self.nesting.check_whole()?;
        self.acknowledgements.truncate(savepoint.acknowledgements);
        self.events.truncate(savepoint.events);
        if self.statement == Version(0) {
            return Ok(());
        }
        self.statement = self.statement.next();
        self.ddl.truncate(savepoint.ddl);
        self.preconditions.truncate(savepoint.preconditions);
        (self.catalogs, self.overlays) = (savepoint.catalogs.clone(), savepoint.overlays.clone());
        let (then, now, horizon) = (*savepoint.statement, self.statement, self.horizon());
        self.overlays.iter().try_for_each(|overlay| overlay.revert(then, now, horizon))
    }

    /// The net effect of all its writes, with before images read from a snapshot, if it needs one.
    pub fn finish(mut self, snapshot: impl FnOnce() -> Snapshot) -> Result<WriteSet> {
        if let Some((change, checked)) = self.sole.take() {
            let preconditions = vec![Precondition::WritesFit(change.relation, checked)];
            let mut writes = WriteSet { preconditions, ..WriteSet::default() };
            writes.pieces.push(Piece::Rows(change));
            return Ok(writes);
        }
        let snapshot = &snapshot();
        let (catalog, space) = (self.begin(snapshot)?, &snapshot.store().space);
        // The Writer applies the DDL anew, and so would begin each new counter again.
        let defined = self.ddl.iter().filter_map(|change| match change {
            CatalogChange::Create(table) | CatalogChange::Alter(table) => Some(table.id),
            _ => None,
        });
        let counts = BTreeSet::from_iter(defined).into_iter().filter_map(|id| {
            let numbers = catalog.get(id)?.counters.save();
            (!numbers.is_empty()).then_some(CatalogChange::Count(id, numbers))
        });
        let pieces = self.ddl.into_iter().chain(counts).map(Piece::Catalog).collect();
        let (preconditions, events) = (self.preconditions, self.events);
        let mut writes = WriteSet { pieces, offers: Vec::new(), preconditions, events };
        self.acknowledgements.sort_by_key(|(_, cursor)| cursor.version);
        for (name, cursor) in self.acknowledgements {
            writes.preconditions.push(Precondition::Unacknowledged(name.clone(), cursor.version));
            writes.pieces.push(Piece::Consumer(ConsumerChange { name, cursor: Some(cursor) }));
        }
        for overlay in self.overlays {
            let table = catalog.require(overlay.relation)?;
            let former = snapshot.catalog().get(overlay.relation).unwrap_or(table);
            let Overlay { relation, checked, duplicates, is_cleared, .. } = overlay;
            if is_cleared {
                writes.pieces.push(Piece::Truncate(relation));
            }
            let rows = overlay.net(former, table, space)?;
            if table.definition.stream.is_none() {
                writes.preconditions.push(Precondition::WritesFit(relation, checked));
                writes.pieces.append(rows);
            } else if !rows.is_empty() {
                writes.offers.push(Offer { stream: relation, checked, rows, duplicates });
            }
        }
        let reads = self.reads.map(|reads| Precondition::ReadsHold(reads.lock().take().into()));
        writes.preconditions.extend(reads);
        Ok(writes)
    }
}

/// The slots of a bitmap, a batch's worth at a time.
pub(super) fn in_batches(slots: &RoaringTreemap) -> impl Iterator<Item = Vec<Slot>> {
    let mut slots = slots.iter().map(Slot);
    std::iter::from_fn(move || {
        Some(Vec::from_iter(slots.by_ref().take(MAX_BATCH_ROWS))).filter(|batch| !batch.is_empty())
    })
}

pub(super) fn pick<T: Copy>(items: &[T], rows: &[u32]) -> Vec<T> {
    rows.iter().map(|&row| items[row as usize]).collect()
}
