//! One view's circuit, stepped by hand: commits go in, and the view's rows follow.
//!
//! A step is any number of calls of [`Flow::take`] and [`Flow::take_changes`], and then its end.

mod fill;
mod gather;

use std::sync::Arc;

use freshet_sql::{on_deep_stack, plan_view};
use freshet_storage::data::Batch;
use freshet_storage::disk::StateEntry;
use freshet_storage::store::{Life, Progress, Relation, Snapshot, Store, Table};
use freshet_storage::{
    Commit, Definition, Error, Name, Piece, Pieces, RelationId, Result, Version, error,
};
use hashbrown::HashMap;

use self::gather::Gathered;
use crate::circuit::{Results, Stage};
use crate::net::Net;
use crate::room::StateRoom;
use crate::sink::{self, Shown};
use crate::time::{Time, moment};
use crate::uniqueness::ends_in_aggregate;
use crate::weighted::Weighted;
use crate::{Circuit, SavedState};

/// Is asked after every batch whether a flow is to go on. Its error ends the step.
pub type Halt = Arc<dyn Fn() -> Result<()> + Send + Sync>;

/// The one writer of a view's rows. It does not move the view's frontier.
///
/// After an error, such as that its state has no more room, it is fit only to be dropped.
pub struct Flow {
    view: Arc<Relation>,
    store: Arc<Store>,
    circuit: Circuit,
    /// The tables and views that it reads, whose columns may move.
    tables: Arc<HashMap<RelationId, Arc<Life>>>,
    /// The views that it reads. It fails while one of them does.
    views: Vec<(RelationId, Name, Arc<Progress>)>,
    is_apart: bool,
    /// The rows of the streams under it, with whose expiry its errors lapse.
    streams: HashMap<RelationId, Arc<Table>>,
    gathered: Vec<Gathered>,
    results: Results,
    /// Whether a step's output needs no consolidating.
    is_net: bool,
    halt: Halt,
}

impl Flow {
    /// A flow with no state, for a view that is in `snapshot`.
    pub fn new(view: Arc<Relation>, snapshot: &Snapshot, halt: Halt) -> Result<Self> {
        on_deep_stack(|| {
            let (store, catalog) = (snapshot.store().clone(), snapshot.catalog());
            let plan = plan_view(&view.definition, catalog)?;
            let is_net = ends_in_aggregate(&plan) && !view.definition.is_counted();
            let results = Results::new(
                Net::new(&store.space, &view.definition),
                StateRoom::new(&store.space.memory).watched(view.progress.clone(), halt.clone()),
                Time::at(snapshot, &view.definition),
            );
            let circuit = Circuit::compile(&plan)?;
            let life = |id| Ok((id, catalog.require(id)?.life.clone()));
            let tables = circuit.sources.iter().map(|s| life(s.relation)).collect::<Result<_>>()?;
            let views = catalog
                .direct_inputs(&view.definition)
                .filter(|input| input.definition.is_materialized())
                .map(|input| {
                    (input.definition.id, input.definition.name.clone(), input.progress.clone())
                })
                .collect();
            let stream = |id| {
                let input = catalog.get(id).filter(|input| input.definition.stream.is_some())?;
                Some((id, input.rows().clone()))
            };
            let streams = catalog.inputs(&view.definition).into_iter().filter_map(stream).collect();
            let (tables, gathered) = (Arc::new(tables), Vec::new());
            Ok(Self {
                view,
                store,
                circuit,
                tables,
                views,
                is_apart: false,
                streams,
                gathered,
                results,
                is_net,
                halt,
            })
        })
    }

    /// Makes it learn from their changes whether the views under it fail, as from `version` on it
    /// may be further behind than they remember.
    pub fn apart(mut self, version: Version) -> Self {
        for (.., view) in &mut self.views {
            let own = Progress::default();
            own.set_failure(version, view.failure(version), version);
            *view = own.into();
        }
        Self { is_apart: true, ..self }
    }

    /// Takes the next commit of a step.
    pub fn take(&mut self, commit: &Commit) -> Result<()> {
        if !self.streams.is_empty() && moment(commit.timestamp) != moment(self.results.time.now) {
            self.push_all_gathered()?;
            self.circuit.end_moment(&mut self.results)?;
        }
        self.results.time.pass(commit);
        self.take_changes(commit)
    }

    /// Takes what a view under it has changed in this step.
    pub fn take_changes(&mut self, commit: &Commit) -> Result<()> {
        for piece in commit.pieces.others().filter(|_| self.is_apart) {
            if let Piece::Health(id, failure) = piece
                && let Some((.., view)) = self.views.iter().find(|(view, ..)| view == id)
            {
                view.set_failure(commit.version, failure.clone(), commit.version);
            }
        }
        let tables = self.tables.clone();
        for change in commit.pieces.batches(|id| tables.contains_key(&id)) {
            let change = change?;
            let table = tables[&change.relation].definition_of(&change, commit.version)?;
            change.weighted().try_for_each(|(batch, weight)| self.gather(&table, batch, weight))?;
        }
        Ok(())
    }

    /// Ends a step, and writes its change at `version`. With `show`, it returns that change.
    pub fn end_step(&mut self, version: Version, show: bool) -> Result<Pieces> {
        self.finish()?;
        self.lapse(version)?;
        let mut shown = show.then(|| Shown::new(&self.store.space));
        self.write(version, self.is_net, shown.as_mut())?;
        self.conclude(version, shown)
    }

    /// Ends a step whose change the view's rows already have.
    pub fn repeat_step(&mut self) -> Result<()> {
        self.finish()?;
        self.results.rows.drain(true, |_| Ok(()))
    }

    fn finish(&mut self) -> Result<()> {
        self.push_all_gathered()?;
        self.circuit.finish(&mut self.results)?;
        self.view.progress.set_due(self.circuit.due());
        Ok(())
    }

    /// A view that had stopped takes its commits from the log, and nothing lapses until it is at a
    /// version of which the streams still know.
    fn lapse(&mut self, version: Version) -> Result<()> {
        let kept_since = |id| match self.streams.get(&id) {
            Some(rows) if version >= self.store.horizon() => rows.kept_since(version),
            _ => Ok(i64::MIN),
        };
        self.circuit.lapse(&mut self.results, kept_since)
    }

    /// Adds rows to those of their table that wait, once those have gone if they are enough.
    fn gather(&mut self, table: &Arc<Definition>, batch: &Batch, weight: i64) -> Result<()> {
        let place = self.gathered.iter().position(|held| Arc::ptr_eq(&held.table, table));
        if let Some(place) = place {
            if self.gathered[place].takes(batch) {
                self.gathered[place].add(batch, weight);
                return Ok(());
            }
            let full = self.gathered.remove(place);
            self.push(&full)?;
        }
        let mut first = Gathered::new(table.clone());
        first.add(batch, weight);
        if first.takes(batch) {
            self.gathered.push(first);
            return Ok(());
        }
        self.push(&first)
    }

    fn push_all_gathered(&mut self) -> Result<()> {
        std::mem::take(&mut self.gathered).iter().try_for_each(|rows| self.push(rows))
    }

    fn push(&mut self, rows: &Gathered) -> Result<()> {
        for source in 0..self.circuit.sources.len() {
            if self.circuit.sources[source].relation == rows.table.id {
                let places = self.places(source, &rows.table)?.into_iter();
                let columns = places.map(|place| rows.column(place)).collect::<Result<_>>()?;
                let rows = Weighted { columns, weights: rows.weights.clone() };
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

    fn write(&mut self, version: Version, is_net: bool, shown: Option<&mut Shown>) -> Result<bool> {
        let (view, horizon) = (&self.view, self.store.horizon());
        let (mut shown, mut changed) = (shown, false);
        self.results.rows.drain(is_net, |rows| {
            (self.halt)()?;
            changed |= sink::write(view, version, horizon, rows, shown.as_deref_mut())?;
            Ok(())
        })?;
        Ok(changed)
    }

    /// What consumers get of a step: its change, and that the query has begun or ceased to fail.
    fn conclude(&self, version: Version, shown: Option<Shown>) -> Result<Pieces> {
        let mut pieces = shown.map(Shown::finish).transpose()?.unwrap_or_default();
        let inherited = |(_, name, view): &(RelationId, Name, Arc<Progress>)| {
            Some(Self::inherit(name, &view.failure(version)?))
        };
        let failure = self.views.iter().find_map(inherited).or_else(|| self.results.failure());
        if failure != self.view.progress.failure(Version::MAX) {
            self.view.progress.set_failure(version, failure.clone(), self.store.horizon());
            pieces.push(Piece::Health(self.view.definition.id, failure));
        }
        Ok(pieces)
    }

    /// The error of the view `name` for a view on it. However many lie between, it names only the
    /// one where it arose.
    pub fn inherit(name: &Name, error: &Error) -> Error {
        if error.is_of_view() { error.clone() } else { error.of_view(name) }
    }

    /// Its operators, with the sizes of their state.
    pub fn outline(&mut self) -> Vec<Stage> {
        self.circuit.outline()
    }

    /// A checkpoint's record of it at `version`, less the files of its state.
    pub fn entry(&self, version: Version) -> StateEntry {
        StateEntry {
            version,
            watermarks: self.results.time.save(),
            due: self.view.progress.due(),
            fingerprint: self.circuit.fingerprint(),
            failure: self.view.progress.failure(Version::MAX),
            ..StateEntry::default()
        }
    }

    /// Goes on from such a record, and says whether it can. Its state must be loaded before a step.
    pub fn resume(&mut self, saved: &StateEntry) -> bool {
        let fits = saved.fingerprint == self.circuit.fingerprint();
        if fits {
            self.results.time.rewind(&saved.watermarks);
            self.view.progress.set_due(saved.due);
        }
        fits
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
