//! One view's circuit, stepped by hand: commits go in, and the view's rows follow.

use std::sync::Arc;

use freshet_sql::{on_deep_stack, plan_view};
use freshet_storage::data::{Batch, ColumnarBuffer, MAX_BATCH_BYTES, MAX_BATCH_ROWS};
use freshet_storage::store::{Life, Relation, Scan, Snapshot, Store};
use freshet_storage::{
    Commit, Definition, Error, Piece, Pieces, RelationId, Result, Version, error,
};
use hashbrown::HashMap;

use crate::circuit::Results;
use crate::net::Net;
use crate::room::StateRoom;
use crate::sink::{self, Shown};
use crate::time::Time;
use crate::uniqueness::ends_in_aggregate;
use crate::weighted::Weighted;
use crate::{Circuit, SavedState};

/// The one writer of a view's rows. It does not move the view's frontier.
///
/// After an error, such as that its state has no more room, it is fit only to be dropped.
pub struct Flow {
    view: Arc<Relation>,
    store: Arc<Store>,
    circuit: Circuit,
    /// The tables that it reads, whose columns may move.
    tables: Arc<HashMap<RelationId, Arc<Life>>>,
    results: Results,
    /// Whether a step's output needs no consolidating.
    is_net: bool,
}

/// The rows of many small commits to one table, which go through the circuit as one batch.
struct Gathered {
    table: Arc<Definition>,
    rows: ColumnarBuffer,
    weights: Vec<i64>,
}

impl Flow {
    /// A flow with no state, for a view that is in `snapshot`.
    pub fn new(view: Arc<Relation>, snapshot: &Snapshot) -> Result<Self> {
        on_deep_stack(|| {
            let plan = plan_view(&view.definition, snapshot.catalog())?;
            let is_net = ends_in_aggregate(&plan) && !view.definition.is_counted();
            let store = snapshot.store().clone();
            let results = Results::new(
                Net::new(&store.space, &view.definition),
                StateRoom::new(&store.space.memory),
                Time::at(snapshot, &view.definition),
            );
            let circuit = Circuit::compile(&plan)?;
            let life = |id| Ok((id, snapshot.catalog().require(id)?.life.clone()));
            let tables = circuit.sources.iter().map(|s| life(s.relation)).collect::<Result<_>>()?;
            Ok(Self { circuit, tables: Arc::new(tables), results, view, store, is_net })
        })
    }

    /// Identifies the form of its state.
    pub fn fingerprint(&self) -> u32 {
        self.circuit.fingerprint()
    }

    /// Builds its state from the tables at `snapshot`, and makes the view's rows what the query
    /// gives there. Returns whether they were anything else.
    pub fn fill(&mut self, snapshot: &Snapshot) -> Result<bool> {
        self.circuit.start(&mut self.results)?;
        for source in 0..self.circuit.sources.len() {
            let table = snapshot.catalog().require(self.circuit.sources[source].relation)?;
            let columns = self.places(source, &table.definition)?;
            for scanned in Scan::new(snapshot.clone(), table.clone()).read(columns, false) {
                let scanned = scanned?;
                let rows = Weighted::uniform(scanned.columns, scanned.rows, 1);
                self.circuit.push(source, rows, &mut self.results)?;
            }
        }
        self.finish()?;
        let columns = (0..self.view.definition.columns.len()).collect();
        for scanned in Scan::new(snapshot.clone(), self.view.clone()).read(columns, false) {
            let scanned = scanned?;
            self.results.rows.push(Weighted::uniform(scanned.columns, scanned.rows, -1))?;
        }
        let changed = self.write(snapshot.version(), false, None)?;
        Ok(self.report_health(snapshot.version()).is_some() || changed)
    }

    /// Takes one or more commits as one step, which ends at the version of the last. With `show`,
    /// it returns the view's changes for its consumers.
    pub fn step(&mut self, commits: &[Arc<Commit>], show: bool) -> Result<Pieces> {
        let mut gathered: Vec<Gathered> = Vec::new();
        let tables = self.tables.clone();
        for commit in commits {
            self.results.time.pass(commit);
            for change in commit.pieces.batches(|id| tables.contains_key(&id)) {
                let change = change?;
                let table = tables[&change.relation].definition_of(&change, commit.version)?;
                for (batch, weight) in change.weighted() {
                    self.gather(&table, batch, weight, &mut gathered)?;
                }
            }
        }
        gathered.into_iter().try_for_each(|held| self.push_gathered(held))?;

        self.finish()?;
        let version = commits.last().expect("a step has a commit").version;
        let mut shown = show.then(|| Shown::new(&self.store.space));
        self.write(version, self.is_net, shown.as_mut())?;
        let mut pieces = shown.map(Shown::finish).transpose()?.unwrap_or_default();
        self.report_health(version).into_iter().for_each(|health| pieces.push(health));
        Ok(pieces)
    }

    fn finish(&mut self) -> Result<()> {
        self.circuit.finish(&mut self.results)?;
        self.view.progress.set_due(self.circuit.due());
        Ok(())
    }

    /// Sends columns through the circuit at once, and rows when a batch of them has gathered.
    fn gather(
        &mut self,
        table: &Arc<Definition>,
        batch: &Batch,
        weight: i64,
        gathered: &mut Vec<Gathered>,
    ) -> Result<()> {
        let Batch::Rows(rows) = batch else {
            return self.push(table, batch, &vec![weight; batch.len()]);
        };
        let place = gathered.iter().position(|held| Arc::ptr_eq(&held.table, table));
        let place = place.unwrap_or_else(|| {
            let rows = ColumnarBuffer::new(rows.types());
            gathered.push(Gathered { table: table.clone(), rows, weights: Vec::new() });
            gathered.len() - 1
        });
        let held = &mut gathered[place];
        held.rows.extend(rows);
        held.weights.resize(held.rows.len(), weight);
        if held.rows.len() >= MAX_BATCH_ROWS || held.rows.bytes() >= MAX_BATCH_BYTES {
            self.push_gathered(gathered.swap_remove(place))?;
        }
        Ok(())
    }

    fn push_gathered(&mut self, Gathered { table, rows, weights }: Gathered) -> Result<()> {
        self.push(&table, &rows.into(), &weights)
    }

    /// Only the columns that the circuit reads are extracted from rows, and those once.
    fn push(&mut self, table: &Definition, batch: &Batch, weights: &[i64]) -> Result<()> {
        for source in 0..self.circuit.sources.len() {
            if self.circuit.sources[source].relation == table.id {
                let columns =
                    self.places(source, table)?.into_iter().map(|c| batch.column(c).clone());
                let rows = Weighted { columns: columns.collect(), weights: weights.to_vec() };
                self.circuit.push(source, rows, &mut self.results)?;
            }
        }
        Ok(())
    }

    /// Where one revision of a table has the columns that a source reads.
    fn places(&self, source: usize, table: &Definition) -> Result<Vec<usize>> {
        let places = self.circuit.sources[source].columns.iter().map(|&id| table.place_of(id));
        let lost = || error!(Internal, "\"{}\" has lost a column that the view reads", table.name);
        places.collect::<Option<_>>().ok_or_else(lost)
    }

    /// Writes the step's change to the view's rows, and says whether there was any.
    fn write(
        &mut self,
        version: Version,
        is_net: bool,
        mut shown: Option<&mut Shown>,
    ) -> Result<bool> {
        let (view, horizon, mut changed) = (&self.view, self.store.horizon(), false);
        let sink = if view.definition.is_counted() { sink::counted } else { sink::keyed };
        self.results.rows.drain(is_net, |rows| {
            let changes = sink(view.definition.id, view.rows(), rows, shown.as_deref_mut())?;
            changes.iter().filter(|change| change.rows() > 0).try_for_each(|change| {
                changed = true;
                view.apply(version, change, horizon)
            })
        })?;
        Ok(changed)
    }

    /// Records that the query has begun or ceased to fail, if it has, and gives that for consumers.
    fn report_health(&self, version: Version) -> Option<Piece> {
        let failure = Some(self.results.failure()).filter(|failure| *failure != self.failure())?;
        self.view.progress.set_failure(version, failure.clone(), self.store.horizon());
        Some(Piece::Health(self.view.definition.id, failure))
    }

    /// The error of the view's query after the last step, if it fails.
    pub fn failure(&self) -> Option<Error> {
        self.view.progress.failure(Version::MAX)
    }

    /// Its state: all of it, or what has changed since it was last saved or loaded. If this fails,
    /// the flow can go on, and must next be saved whole.
    pub fn save(&mut self, whole: bool) -> Result<SavedState> {
        self.circuit.save(whole, &self.results, &self.store.space.folder)
    }

    /// Loads the next block of those that were saved.
    pub fn load(&mut self, block: &[u8]) -> Result<()> {
        self.circuit.load(block, &mut self.results)
    }
}
