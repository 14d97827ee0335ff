//! How a flow gets a circuit, and loses it.
//!
//! A view is filled when it is created, replaced or refreshed, and when a step fails. A fill is a
//! step like any other: it ends at one version, and whoever follows the view gets its difference.
//! A step that fails is taken back, and done again as a fill. If that fails too, the flow stops.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use freshet_flows::{Flow, SavedState};
use freshet_storage::disk::StateEntry;
use freshet_storage::store::{Relation, Snapshot};
use freshet_storage::{
    Code, Commit, Error, ErrorKind, Piece, Pieces, RelationId, Result, Version, error,
};
use hashbrown::HashMap;
use tokio::task::block_in_place;

use super::history::Logs;
use super::stack::Input;
use super::state::Running;
use super::{Base, Captured, FlowActor, Mailbox, Step, guarded};

/// A flow stops when this many steps in a row have had to be done again.
const MAX_RESTARTS: usize = 3;

/// All that a flow needs to begin under a definition, taken before its version is published.
pub(crate) struct Build {
    pub(super) view: Arc<Relation>,
    /// The pin makes the views under it end a step here.
    pub(super) snapshot: Snapshot,
    pub(super) inputs: Vec<Arc<Input>>,
    /// Set for a view with a history of its own.
    pub(super) logs: Option<Logs>,
    pub(super) ordered: Instant,
}

impl Build {
    /// For the view of `mailbox` at `snapshot`, whose rows and state are as of `from`.
    pub fn new(
        mailbox: &Arc<Mailbox>,
        snapshot: Snapshot,
        from: Version,
        flows: &HashMap<RelationId, Arc<Mailbox>>,
    ) -> Self {
        let catalog = snapshot.catalog();
        let view = catalog.get(mailbox.id).expect("a flow's view is in the catalog").clone();
        let input = |input: &Arc<Relation>| {
            let flow = flows.get(&input.definition.id)?;
            Some(flow.read_by(mailbox, &input.definition.name, snapshot.version()))
        };
        let inputs = Vec::from_iter(catalog.direct_inputs(&view.definition).filter_map(input));
        let has_history = catalog.has_own_history(&view.definition);
        let logs = has_history.then(|| Logs::hold(&mailbox.shared, &inputs, from));
        Self { view, snapshot, inputs, logs, ordered: Instant::now() }
    }
}

impl Mailbox {
    /// If the view is stopped, and what it has missed comes as one difference at `version`: the version
    /// from before which no consumer may go on. The difference would repeat changes for one that had them
    /// from an earlier process, and no cursor says which had.
    pub fn floor_for_consumers(&self, version: Version) -> Option<Version> {
        let (unlogged, (since, _)) = (self.unlogged?, self.progress.flow.stopped()?);
        (since <= unlogged).then(|| version.min(unlogged.next()))
    }

    /// The last version up to `version` whose change any process may have given a consumer.
    pub fn delivered(&self, version: Version) -> Option<Version> {
        let last = self.progress.flow.stopped().map_or(version, |(since, _)| since.previous());
        self.unlogged.max(Some(last.min(version)))
    }
}

impl FlowActor {
    /// Brings the flow to its first version: by trusting its saved state if that fits, or by a fill.
    pub(super) async fn begin(&mut self, build: Build, saved: Option<StateEntry>) {
        let Build { mut snapshot, inputs, logs, .. } = build;
        self.inputs = inputs;
        let waited = self.wait_to_begin(&mut snapshot).await;
        let (version, has_given_up) = (snapshot.version(), waited.is_err());
        let is_interim = self.mailbox.base.lock().as_ref().map(Base::is_interim);
        let base = saved
            .as_ref()
            .filter(|saved| is_interim.is_some_and(|it| !it || saved.version < version));
        // The checkpoint has the rows of a view that had stopped. This fill gives what it has missed.
        let stale = saved.as_ref().filter(|saved| saved.version < version && base.is_none());
        if let Some(saved) = stale {
            self.mailbox.progress.flow.add_gap(saved.version.next()..version);
        }
        // Whoever follows a new view's schema gets its rows as inserts.
        let is_wanted = (stale.is_some() || saved.is_none())
            && self.mailbox.feed.unwanted_through(version, version) < version;
        let step = Step { first: version, end: version, is_wanted };
        self.known = (saved.is_some() || is_wanted).then(|| self.view.clone());
        let is_behind = saved.as_ref().is_some_and(|saved| saved.version < version);
        let is_followed = self.mailbox.feed.oldest_hold() < version;
        let ready = match (waited, &self.shared.unnoted) {
            (Err(wait), _) => Err(wait),
            (_, Some(cause)) if is_behind && is_followed => Err(cause.clone()),
            _ => self.ready(snapshot).await,
        };
        self.discard(version);
        let outcome = ready.and_then(|snapshot| {
            if let Some(saved) = base {
                (self.known, self.has_saved_rows) = (None, !saved.files.is_empty());
                match self.resume_history(&snapshot, saved) {
                    Err(cause) if is_interim == Some(true) && self.retries(&cause) => {
                        self.has_saved_rows = false;
                        self.mailbox
                            .progress
                            .flow
                            .add_gap(self.written.next().min(version)..version);
                    }
                    resumed => return resumed.map(|()| Pieces::default()),
                }
            }
            let pieces = self.twice(|actor| actor.open(step, &snapshot, saved.as_ref()))?;
            self.found(&snapshot, logs);
            Ok(pieces)
        });
        match outcome {
            Ok(pieces) => {
                (self.known, self.has_saved_rows) = (Some(self.view.clone()), false);
                self.mailbox.base.lock().take_if(|base| base.is_spare(version));
                self.emit(step, pieces);
            }
            Err(wait) if has_given_up && saved.is_some() => {
                self.stop(Step { first: self.written.next(), ..step }, wait);
            }
            Err(cause) if base.is_some() => {
                self.stop(Step { first: version.min(self.written.next()), ..step }, cause);
            }
            Err(cause) => self.stop(step, cause),
        }
    }

    fn open(
        &mut self,
        step: Step,
        snapshot: &Snapshot,
        saved: Option<&StateEntry>,
    ) -> Result<Pieces> {
        let (mut flow, version) = (self.circuit(snapshot)?, step.end);
        let current = saved.filter(|saved| saved.version == version);
        if let Some(saved) =
            current.filter(|saved| self.inputs_stand(version..=version) && flow.resume(saved))
        {
            self.running = Some(Running::on_disk(flow, saved, &self.shared.store.space.folder));
            return Ok(Pieces::default());
        }
        let known = self.known.clone().filter(|_| step.is_wanted);
        let (pieces, changed) =
            guarded(|| flow.fill(snapshot, known.as_ref())).inspect_err(|_| {
                // The version before is not kept, so what it has written cannot be taken back.
                self.known.take_if(|view| view.rows().unchanged_since(version) == version);
            })?;
        if saved.is_none() && known.is_none() {
            self.mailbox.feed.forget_through(version);
        } else if self.known.is_none() || current.is_some() && changed {
            self.mailbox.lose_changes(version);
        }
        self.running = Some(Running::filled(flow));
        Ok(pieces)
    }

    /// What a checkpoint at `version` can keep of it while it is stopped: its rows, and no state.
    pub(super) fn remains(&self, version: Version) -> Option<Captured> {
        let failure = self.mailbox.progress.failure(Version::MAX);
        let entry = StateEntry { version: self.written, failure, ..StateEntry::default() };
        let captured = Captured { entry, extends: false, state: Ok(SavedState::default()) };
        (self.known.is_some() && self.written < version).then_some(captured)
    }

    /// Whether the views under it are as a checkpoint had them, and have told of each change since.
    pub(super) fn inputs_stand(&self, versions: RangeInclusive<Version>) -> bool {
        self.inputs.iter().all(|input| !versions.contains(&input.view.last_loss()))
    }

    /// Fills the view under its new definition.
    pub(super) async fn rebuild(&mut self, step: Step, build: Build) {
        let Build { view, snapshot, inputs, logs, .. } = build;
        (self.view, self.inputs, self.restarts) = (view, inputs, 0);
        self.refill(step, snapshot, logs).await;
    }

    /// Tries to start again, with the inputs that it had.
    pub(super) async fn revive(&mut self, step: Step, snapshot: Snapshot) {
        self.mailbox.begin_fill();
        let has_history = snapshot.catalog().has_own_history(&self.view.definition);
        let is_new = has_history && self.mailbox.base.lock().as_ref().is_none_or(Base::is_interim);
        let logs = is_new.then(|| Logs::hold(&self.shared, &self.inputs, step.end));
        self.refill(step, snapshot, logs).await;
    }

    async fn refill(&mut self, step: Step, snapshot: Snapshot, logs: Option<Logs>) {
        self.drop_circuit();
        // A view that it now reads may have read it before, and be waiting for those versions.
        self.mailbox.progress.frontier.advance(step.end.previous());
        self.flush().await;
        self.timestamp = snapshot.timestamp();
        let ready = match self.wait_to_fill(&snapshot).await {
            Ok(()) => self.ready(snapshot).await,
            Err(wait) => Err(wait),
        };
        let outcome = ready.and_then(|snapshot| {
            let pieces = self.twice(|actor| actor.redo(step, &snapshot, &HashMap::new()));
            let pieces = pieces.inspect_err(|_| self.take_back(&snapshot))?;
            self.found(&snapshot, logs);
            Ok(pieces)
        });
        match outcome {
            Ok(pieces) => self.go_on(step, pieces),
            Err(cause) => self.stop(step, cause),
        }
    }

    /// Does a step again that has failed, or stops.
    pub(super) async fn restart(&mut self, step: Step, cause: Error) {
        // The store has the watermarks only of versions that were pinned, and this one need not be.
        let mut watermarks = HashMap::from_iter(self.running.iter().flat_map(Running::watermarks));
        self.drop_circuit();
        self.mailbox.begin_fill();
        self.flush().await;
        self.restarts += 1;
        let outcome = block_in_place(|| {
            let rest = guarded(|| {
                while let Some(commit) = self.mailbox.commits.pop(step.end)? {
                    self.timestamp = commit.timestamp;
                    watermarks.extend(commit.watermarks());
                }
                Ok(())
            });
            let snapshot = self.mailbox.snapshot(step.end, self.timestamp);
            let outcome = match rest {
                Ok(()) if self.restarts <= MAX_RESTARTS && self.retries(&cause) => {
                    guarded(|| self.redo(step, &snapshot, &watermarks)).map_err(|again| match again
                        .kind()
                    {
                        ErrorKind::PositionLost => again.within(&cause),
                        _ => again,
                    })
                }
                _ => Err(cause),
            };
            outcome.inspect_err(|_| self.take_back(&snapshot))
        });
        match outcome {
            Ok(pieces) => self.go_on(step, pieces),
            Err(cause) => self.stop(step, cause),
        }
    }

    /// Does a step with a new circuit, whatever an earlier attempt has written. The watermarks that
    /// are given count over the snapshot's.
    fn redo(
        &mut self,
        step: Step,
        snapshot: &Snapshot,
        watermarks: &HashMap<RelationId, i64>,
    ) -> Result<Pieces> {
        Flow::undo(&self.view, snapshot)?;
        let (mut flow, show) = (self.circuit(snapshot)?, self.is_shown(step));
        let has_base = self.mailbox.base.lock().as_ref().is_some_and(|base| !base.is_interim());
        let pieces = if has_base {
            self.replay_step(&mut flow, step.end, show)?
        } else {
            let pieces = watermarks.iter().map(|(&id, &time)| Piece::Watermark(id, time)).collect();
            flow.take(&Commit { version: step.end, timestamp: snapshot.timestamp(), pieces })?;
            flow.fill(snapshot, self.known.as_ref().filter(|_| show))?.0
        };
        self.running = Some(Running::filled(flow));
        Ok(pieces)
    }

    /// Leaves the rows as consumers know them, so that a later fill can give the difference.
    fn take_back(&mut self, snapshot: &Snapshot) {
        let undo = || self.mailbox.check_wanted().and_then(|()| Flow::undo(&self.view, snapshot));
        if block_in_place(|| guarded(undo)).is_err() {
            self.known = None;
        }
    }

    fn go_on(&mut self, step: Step, mut pieces: Pieces) {
        if self.known.replace(self.view.clone()).is_none() {
            self.mailbox.lose_changes(step.end);
            pieces = Pieces::default();
        }
        if let Some(floor) = self.mailbox.floor_for_consumers(step.end) {
            self.mailbox.feed.lose_consumers_before(floor, self.mailbox.id);
        }
        self.discard(step.end);
        self.mailbox.progress.flow.resume(step.end);
        self.emit(step, pieces);
    }

    /// Fails every reader from the step on. The flow's next turn lets them know.
    pub(super) fn stop(&mut self, step: Step, cause: Error) {
        self.drop_circuit();
        self.known.take_if(|known| !known.rows().shares_rows_with(self.view.rows()));
        let (progress, name) = (&self.mailbox.progress, &self.view.definition.name);
        let reason = match self.mailbox.check_wanted() {
            Err(halted) => halted,
            // It has stopped only because a view under it has, or it waits no longer.
            Ok(()) if cause.is_of_view() || cause.code() == Code::UndefinedFunction => cause,
            Ok(()) => {
                tracing::error!(view = &**name, %cause, "a flow has stopped");
                self.explain_stop(&cause)
            }
        };
        progress.set_due(None);
        progress.flow.set_lacks_rows(self.known.is_none() && !self.has_saved_rows);
        // Whoever reads its log must know where that has gaps.
        let horizon = self.shared.store.horizon().min(self.mailbox.feed.oldest_hold());
        progress.flow.stop(step.first, reason, horizon);
        let fills_next = |order: &super::Order| order.version() == step.end;
        let is_due = self.mailbox.peek_order(fills_next) == Some(true);
        self.skip(if is_due { step.end.previous() } else { step.end });
    }

    fn explain_stop(&self, cause: &Error) -> Error {
        let advice = match self.mailbox.base.lock().as_ref().filter(|base| !base.is_interim()) {
            _ if cause.kind() == ErrorKind::Limit => return cause.within("its flow has stopped"),
            None => "REFRESH MATERIALIZED VIEW starts it again",
            Some(base) if base.is_saved() && cause.kind() != ErrorKind::PositionLost => {
                "It goes on from its last checkpoint when it is refreshed, or the database is next opened"
            }
            Some(_) => &format!(
                "It is defined by its history, so copy what you need from stored_rows({}), then drop it and create it again",
                self.view.definition.name
            ),
        };
        error!(Stopped, "its flow has stopped: {cause}. {advice}")
    }

    /// Waits for the views under it. Then they need the pin no longer, and only it reads the result.
    async fn ready(&mut self, snapshot: Snapshot) -> Result<Snapshot> {
        self.wait_for_inputs(&mut snapshot.version(), Version::MAX).await?;
        Ok(self.shared.store.keep(snapshot.edition()))
    }

    /// Does long work, and once more if it fails.
    fn twice<T>(&mut self, work: impl Fn(&mut Self) -> Result<T>) -> Result<T> {
        block_in_place(|| match guarded(|| work(self)) {
            Err(cause) if self.retries(&cause) => guarded(|| work(self)),
            outcome => outcome,
        })
    }

    /// Whether it tries again after a failure. A state that had no room would have none again.
    fn retries(&self, cause: &Error) -> bool {
        let retries = cause.kind() != ErrorKind::Limit && self.mailbox.check_wanted().is_ok();
        if retries {
            tracing::warn!(view = &*self.view.definition.name, %cause, "a flow restarts");
            self.shared.figures.flow_restarts.increment(1);
        }
        retries
    }

    pub(super) fn circuit(&self, snapshot: &Snapshot) -> Result<Flow> {
        let view = snapshot.catalog().require(self.mailbox.id)?;
        Flow::new(view.clone(), snapshot, self.mailbox.halt(snapshot.version()))
    }

    fn drop_circuit(&mut self) {
        self.running = None;
        self.mailbox.progress.flow.state_bytes.store(0, Ordering::Relaxed);
    }
}
