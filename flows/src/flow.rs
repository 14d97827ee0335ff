//! One view's circuit, stepped by hand: commits go in, and the view's rows follow.

use std::sync::Arc;

use freshet_sql::{on_deep_stack, plan_view};
use freshet_storage::data::{Batch, ColumnarBuffer, MAX_BATCH_BYTES, MAX_BATCH_ROWS, SqlType};
use freshet_storage::store::{Relation, Scan, Snapshot, Store};
use freshet_storage::{Commit, Error, Piece, RelationId, Result, Version};

use crate::uniqueness::ends_in_aggregate;
use crate::weighted::Weighted;
use crate::{Circuit, sink};

/// The one writer of a view's rows. It does not move the view's frontier.
pub struct Flow {
    view: Arc<Relation>,
    types: Arc<[SqlType]>,
    store: Arc<Store>,
    circuit: Circuit,
    /// Whether a step's output needs no consolidating.
    is_net: bool,
}

/// The rows of many small commits to one table, which go through the circuit as one batch.
struct Gathered {
    table: RelationId,
    rows: ColumnarBuffer,
    weights: Vec<i64>,
}

impl Flow {
    /// A flow with no state, for a view that is in `snapshot`.
    pub fn new(view: Arc<Relation>, snapshot: &Snapshot) -> Result<Self> {
        on_deep_stack(|| {
            let plan = plan_view(&view.definition, snapshot.catalog())?;
            let is_net = ends_in_aggregate(&plan) && !view.definition.is_counted();
            let (types, store) = (view.definition.types(), snapshot.store().clone());
            Ok(Self { circuit: Circuit::compile(&plan)?, view, types, store, is_net })
        })
    }

    /// Identifies the form of its state.
    pub fn fingerprint(&self) -> u32 {
        self.circuit.fingerprint()
    }

    /// Builds its state from the tables at `snapshot`, and makes the view's rows what the query
    /// gives there. Returns whether they were anything else.
    pub fn fill(&mut self, snapshot: &Snapshot) -> Result<bool> {
        for source in 0..self.circuit.sources.len() {
            let table = snapshot.catalog().require(self.circuit.sources[source].relation)?;
            let columns = self.circuit.sources[source].columns.clone();
            for scanned in Scan::new(snapshot.clone(), table.clone()).read(columns, false) {
                let scanned = scanned?;
                self.circuit.push(source, Weighted::uniform(scanned.columns, scanned.rows, 1))?;
            }
        }
        let mut rows = self.circuit.finish()?;
        let held = Scan::new(snapshot.clone(), self.view.clone())
            .read((0..self.types.len()).collect(), false);
        for scanned in held {
            rows.push(scanned.map(|scanned| Weighted::uniform(scanned.columns, scanned.rows, -1))?);
        }
        let rows = sink::consolidate(rows, &self.types);
        let changed = !rows.is_empty();
        Ok(!self.write(snapshot.version(), rows, false)?.is_empty() || changed)
    }

    /// Takes one or more commits as one step, which ends at the version of the last. With `show`,
    /// it returns the view's changes for its consumers.
    pub fn step(&mut self, commits: &[Arc<Commit>], show: bool) -> Result<Vec<Piece>> {
        let mut gathered: Vec<Gathered> = Vec::new();
        let view = self.view.definition.clone();
        let is_source = |id| view.sources().any(|source| source == id);
        for change in commits.iter().flat_map(|commit| commit.pieces.batches(is_source)) {
            let change = change?;
            for (batch, weight) in change.weighted() {
                let Batch::Rows(rows) = batch else {
                    self.push(change.relation, batch, &vec![weight; batch.len()])?;
                    continue;
                };
                let place = gathered
                    .iter()
                    .position(|held| held.table == change.relation)
                    .unwrap_or_else(|| {
                        let rows = ColumnarBuffer::new(rows.types());
                        gathered.push(Gathered {
                            table: change.relation,
                            rows,
                            weights: Vec::new(),
                        });
                        gathered.len() - 1
                    });
                let held = &mut gathered[place];
                held.rows.extend(rows);
                held.weights.resize(held.rows.len(), weight);
                if held.rows.len() >= MAX_BATCH_ROWS || held.rows.bytes() >= MAX_BATCH_BYTES {
                    self.push_gathered(gathered.swap_remove(place))?;
                }
            }
        }
        gathered.into_iter().try_for_each(|held| self.push_gathered(held))?;

        let rows = self.circuit.finish()?;
        let rows = if self.is_net { rows } else { sink::consolidate(rows, &self.types) };
        self.write(commits.last().expect("a step has a commit").version, rows, show)
    }

    fn push_gathered(&mut self, Gathered { table, rows, weights }: Gathered) -> Result<()> {
        self.push(table, &rows.into(), &weights)
    }

    /// Only the columns that the circuit reads are extracted from rows, and those once.
    fn push(&mut self, table: RelationId, batch: &Batch, weights: &[i64]) -> Result<()> {
        for source in 0..self.circuit.sources.len() {
            if self.circuit.sources[source].relation == table {
                let columns =
                    self.circuit.sources[source].columns.iter().map(|&c| batch.column(c).clone());
                self.circuit.push(
                    source,
                    Weighted { columns: columns.collect(), weights: weights.to_vec() },
                )?;
            }
        }
        Ok(())
    }

    fn write(&mut self, version: Version, rows: Vec<Weighted>, show: bool) -> Result<Vec<Piece>> {
        let (view, horizon) = (&self.view, self.store.horizon());
        let sink = if view.definition.is_counted() { sink::counted } else { sink::keyed };
        let changes = sink(view.definition.id, view.rows(), rows, show)?;
        changes.stored.iter().try_for_each(|change| view.apply(version, change, horizon))?;

        let mut pieces: Vec<_> = changes.shown.into_iter().map(Piece::Rows).collect();
        let failure = self.circuit.failure();
        if failure != self.failure() {
            view.progress.set_failure(version, failure.clone(), horizon);
            pieces.push(Piece::Health(view.definition.id, failure));
        }
        Ok(pieces)
    }

    /// The error of the view's query after the last step, if it fails.
    pub fn failure(&self) -> Option<Error> {
        self.view.progress.failure(Version::MAX)
    }

    /// Its state in blocks: all of it, or what has changed since it was last saved or loaded.
    pub fn save(&mut self, whole: bool) -> Result<Vec<Vec<u8>>> {
        self.circuit.save(whole)
    }

    /// Loads the next block of those that were saved.
    pub fn load(&mut self, block: &[u8]) -> Result<()> {
        self.circuit.load(block)
    }
}
