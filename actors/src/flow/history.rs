//! Restarting a view that cannot be filled again, since the rows that made it may have expired.
//!
//! Such a view has a *base*: its rows and state at one version, and holds on the logs from there.
//! Its first fill makes one, and each checkpoint moves it on. While the view is stopped,
//! checkpoints record its base in its place. Any other view that has to wait for a function has an
//! *interim* base, until a checkpoint has its own state again.
//!
//! ```text
//! base            written          end
//!  |  for its state  |  for its rows  |      the WAL, and the logs of the views that it reads
//! ```

use std::sync::Arc;

use freshet_flows::Flow;
use freshet_storage::disk::{FileClaim, FileName, LogEntry, RelationEntry, StateEntry};
use freshet_storage::store::{Catalog, RowsEntry, Snapshot};
use freshet_storage::{Commit, Definition, Pieces, Result, Version, bail, error};
use tokio::task::block_in_place;

use super::stack::Input;
use super::state::{Running, load_file};
use super::{Build, FlowActor, Step, guarded};
use crate::block_on;
use crate::cdc::{CommitReader, Emitted, Hold};
use crate::shared::Shared;

/// Holds on the WAL, and then on the log of each view that a flow reads. In memory there are none.
pub(super) struct Logs(Vec<Hold>);

pub(crate) struct Base {
    rows: RowsEntry,
    /// It has no files if it could not be saved.
    state: StateEntry,
    log: LogEntry,
    logs: Logs,
    /// The state of the first fill, until a checkpoint has a later one.
    _file: Option<FileClaim>,
    /// For an interim base, the generation of the view that it is of.
    interim: Option<u32>,
    /// Whether a checkpoint counts on it.
    is_promised: bool,
}

impl Logs {
    pub fn hold(shared: &Shared, inputs: &[Arc<Input>], from: Version) -> Self {
        let views = inputs.iter().map(|input| &input.view.feed);
        let feeds = [&shared.feeds.wal].into_iter().chain(views).filter(|f| f.folder.is_some());
        Self(feeds.map(|feed| feed.hold()).inspect(|hold| hold.set(from)).collect())
    }
}

impl Base {
    /// The base that a checkpoint has of a view, if the view needs one.
    pub fn saved(entry: &RelationEntry, build: &mut Build, shared: &Shared) -> Option<Self> {
        let (mut state, mut interim) = (entry.state.clone()?, None);
        let Build { view, snapshot, inputs, logs, .. } = build;
        let is_behind = state.version < snapshot.version() || snapshot.wait_of(view).is_some();
        if logs.is_none() && is_behind && !state.files.is_empty() {
            *logs = Some(Logs::hold(shared, inputs, state.version)).filter(|it| !it.0.is_empty());
            interim = view.definition.generation();
        }
        let logs = logs.take()?;
        let mut rows = entry.rows.clone();
        if logs.0.is_empty() {
            (rows, state.files) = Default::default();
        }
        Some(Self {
            rows,
            state,
            log: entry.log.clone(),
            logs,
            _file: None,
            interim,
            is_promised: false,
        })
    }

    pub fn is_interim(&self) -> bool {
        self.interim.is_some()
    }

    /// Whether it can stand for a view in a checkpoint.
    pub fn serves(&self, view: &Definition, catalog: &Catalog) -> bool {
        match self.interim {
            Some(_) => self.interim == view.generation(),
            None => catalog.has_own_history(view),
        }
    }

    /// The same, if the view can go on from there. It then stays until that checkpoint is done.
    pub fn promise(&mut self, view: &Definition, catalog: &Catalog) -> bool {
        let serves = self.is_saved() && self.serves(view, catalog);
        self.is_promised |= serves;
        serves
    }

    /// Whether a flow that has begun at `version` has had no use for it.
    pub(super) fn is_spare(&self, version: Version) -> bool {
        self.is_interim() && !self.is_promised && self.state.version == version
    }

    pub(super) fn is_saved(&self) -> bool {
        !self.state.files.is_empty()
    }

    /// Puts it in a checkpoint's entry for a view that has stopped.
    pub fn record(&self, entry: &mut RelationEntry, delivered: Option<Version>) {
        (entry.rows, entry.log) = (self.rows.clone(), self.log.clone());
        entry.state = Some(StateEntry { delivered, ..self.state.clone() });
    }

    /// Moves it on to a checkpoint that has been installed, and says whether that frees any log.
    pub fn advance(&mut self, entry: &RelationEntry) -> bool {
        let is_usable = |state: &&StateEntry| {
            state.version >= self.state.version
                && !state.files.is_empty()
                && !self.logs.0.is_empty()
        };
        let Some(state) = entry.state.as_ref().filter(is_usable) else {
            return false;
        };
        let has_moved = state.version > self.state.version;
        (self.rows, self.state, self.log) = (entry.rows.clone(), state.clone(), entry.log.clone());
        self.logs.0.iter().for_each(|hold| hold.set(state.version));
        self._file = None;
        has_moved
    }
}

impl FlowActor {
    /// Gives a view that has just been filled its first base, if it needs one. If that cannot be
    /// saved, the view runs all the same, and the next checkpoint gives it one.
    pub(super) fn found(&mut self, snapshot: &Snapshot, logs: Option<Logs>) {
        let (Some(logs), Some(running)) = (logs, &mut self.running) else { return };
        let flow = running.load().expect("a flow that has been filled has its state");
        let (store, version) = (&self.shared.store, snapshot.version());
        let mut base = Base {
            rows: RowsEntry::default(),
            state: flow.entry(version),
            log: LogEntry::after(version),
            logs,
            _file: None,
            interim: None,
            is_promised: false,
        };
        if !base.logs.0.is_empty() {
            let save = || {
                let (state, file) =
                    (flow.save(true)?, store.space.folder.new_file(FileName::State));
                let files = vec![(file.number(), state.bytes())];
                store.space.folder.write(file.name(), state.into_blocks()?)?;
                Ok((self.view.rows().save(version, store.horizon())?, files, Some(file)))
            };
            (base.rows, base.state.files, base._file) =
                block_in_place(|| guarded(save)).unwrap_or_default();
        }
        *self.mailbox.base.lock() = Some(base);
    }

    /// Goes on from a checkpoint. If the view had stopped, it takes the commits that it missed.
    pub(super) fn resume_history(&mut self, snapshot: &Snapshot, saved: &StateEntry) -> Result<()> {
        let version = snapshot.version();
        let running = block_in_place(|| {
            guarded(|| {
                let mut flow = self.circuit(snapshot)?;
                if !flow.resume(saved) || !self.inputs_stand(saved.version..=version) {
                    bail!(
                        PositionLost,
                        "this release of Freshet computes it, or a view under it, in another way than the one that saved it"
                    );
                } else if saved.version == version {
                    return Ok(Running::on_disk(flow, saved, &self.shared.store.space.folder));
                }
                self.replay(&mut flow, version, |actor, flow, commit| {
                    actor.catch_up(flow, commit)
                })?;
                Ok(Running::filled(flow))
            })
        });
        self.running = Some(running?);
        Ok(())
    }

    /// Ends the step of a commit that it had missed.
    fn catch_up(&mut self, flow: &mut Flow, commit: &Commit) -> Result<()> {
        let &Commit { version, timestamp, .. } = commit;
        let is_wanted = self.mailbox.feed.unwanted_through(version, version) < version;
        self.timestamp = timestamp;
        self.has_saved_rows = false;
        let pieces = flow.end_step(version, is_wanted)?;
        // It has passed over the versions at which a view under it was stopped.
        if self.written.next() < version {
            self.mailbox.progress.flow.add_gap(self.written.next()..version);
        }
        (self.written, self.has_saved_rows) = (version, true);
        self.hand_on(Step { first: version, end: version, is_wanted }, pieces);
        if let Some((commits, _)) = self.outbox.take() {
            let emitted = Emitted { feed: self.mailbox.feed.clone(), commits, through: version };
            self.posted = version;
            _ = block_on(self.producer.tell(emitted).send());
        }
        Ok(())
    }

    /// Gives a new flow its state, and the view's rows all that they lack up to `end`, as one step.
    pub(super) fn replay_step(
        &mut self,
        flow: &mut Flow,
        end: Version,
        show: bool,
    ) -> Result<Pieces> {
        if self.known.is_none() {
            bail!(Stopped, "its rows are not whole");
        }
        self.replay(flow, end, |_, _, _| Ok(()))?;
        flow.end_step(end, show)
    }

    /// Loads the base's state into a new flow, and gives it the logs up to `end`. It calls `missed`
    /// after each commit that the view's rows do not have.
    fn replay(
        &mut self,
        flow: &mut Flow,
        end: Version,
        mut missed: impl FnMut(&mut Self, &mut Flow, &Commit) -> Result<()>,
    ) -> Result<()> {
        let space = self.shared.store.space.clone();
        let mut logs = {
            // The lock keeps a checkpoint from moving the base, and so from sweeping its files.
            let base = self.mailbox.base.lock();
            let Some(Base { state, logs, .. }) = base.as_ref().filter(|base| base.is_saved())
            else {
                bail!(PositionLost, "it has no checkpoint and no log to restart from");
            };
            let readers = logs.0.iter().map(|hold| CommitReader::new(&hold.feed, state.version));
            let readers = readers.collect::<Result<Vec<_>>>().map_err(|_| {
                error!(PositionLost, "the log since its last checkpoint is no longer kept")
            })?;
            flow.resume(state);
            state.files.iter().try_for_each(|&(file, _)| load_file(flow, &space.folder, file))?;
            readers
        };
        block_on(self.shared.feeds.wal.logged.reach(end))?;
        for input in &self.inputs {
            block_on(input.view.feed.logged.reach(end.min(input.view.progress.sent())))?;
        }
        let (wal, views) = logs.split_first_mut().expect("a base that is saved holds the WAL");
        while let Some(commit) = wal.next(end, &space)? {
            // The commit comes first, since it sets the time.
            flow.take(&commit)?;
            for view in &mut *views {
                while let Some(changes) = view.next(commit.version, &space)? {
                    flow.take_changes(&changes)?;
                }
            }
            // What a stopped view has missed comes at once, and time must not pass it before then.
            if self.inputs.iter().any(|it| it.view.progress.flow.outage(commit.version).is_some()) {
                continue;
            }
            match commit.version <= self.written {
                true => flow.repeat_step()?,
                false => missed(self, flow, &commit)?,
            }
        }
        Ok(())
    }
}
