//! A flow actor keeps one view current, behind the commits.
//!
//! It gathers the commits in its mailbox and takes as many as it can in one step, so a flow that
//! falls behind gets cheaper. A step ends wherever someone can tell: at a version that a reader has
//! pinned, and at every commit while the view has a consumer.

use std::sync::Arc;

use freshet_flows::{Flow, SavedState};
use freshet_storage::disk::{FileName, StateEntry};
use freshet_storage::store::{Relation, Snapshot};
use freshet_storage::{Commit, Error, ErrorKind, Result, Version, error};
use kameo::Actor;
use kameo::actor::{ActorRef, WeakActorRef};
use kameo::mailbox::{MailboxReceiver, Signal};
use kameo::message::{Context, Message};
use metrics::Gauge;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::block_in_place;

use crate::cdc::{Emitted, Feed, Producer, Seal};
use crate::shared::{Shared, closed};
use crate::supervise::{self, starts_as_given};

/// A flow may be this many commits or bytes behind, and then writers wait.
const MAILBOX_COMMITS: usize = 4096;
const MAX_BACKLOG_BYTES: usize = 64 << 20;
/// A step over more than this hands its worker's other tasks to another thread.
const LONG_STEP_BYTES: usize = 4 << 20;

/// The sending side of a flow.
pub(crate) struct FlowHandle {
    pub view: Arc<Relation>,
    actor: ActorRef<FlowActor>,
    backlog: Arc<Semaphore>,
    backlog_bytes: usize,
    lag: Gauge,
    /// Kept so that a stopped view's subscribers find its ended feed.
    _feed: Arc<Feed>,
}

struct FlowActor {
    shared: Arc<Shared>,
    view: Arc<Relation>,
    flow: Flow,
    feed: Arc<Feed>,
    producer: ActorRef<Producer>,
    lag: Gauge,
    waiting: Vec<Published>,
    state: State,
}

/// How the circuit's state stands to the last checkpoint's.
enum State {
    /// It is in these files, and will be loaded when a change needs it.
    OnDisk(Vec<(u64, usize)>),
    Saved,
    Changed,
    /// It was built from the tables, and no checkpoint has any of it.
    Filled,
}

struct Published {
    commit: Arc<Commit>,
    room: OwnedSemaphorePermit,
}

struct Capture {
    whole: bool,
    reply: flume::Sender<Captured>,
}

/// A flow's state for a checkpoint.
pub(crate) struct Captured {
    pub fingerprint: u32,
    pub failure: Option<Error>,
    /// Empty if nothing has changed since the last checkpoint. An error fails this checkpoint, and
    /// the one after a failure asks for every state whole.
    pub state: Result<SavedState>,
    /// Whether it replaces what was saved, or follows it.
    pub whole: bool,
}

impl FlowHandle {
    pub fn spawn(
        shared: &Arc<Shared>,
        view: Arc<Relation>,
        snapshot: Snapshot,
        saved: Option<StateEntry>,
        producer: ActorRef<Producer>,
        running: flume::Sender<()>,
    ) -> Self {
        view.progress.expect(snapshot.version());
        let prepared = supervise::prepare(MAILBOX_COMMITS);
        let (feed, lag) =
            (shared.feeds.view(view.definition.id), shared.figures.flow_lag(&view.definition.name));
        let backlog_bytes = shared.store.space.memory.buffer_share().min(MAX_BACKLOG_BYTES);
        let (actor, backlog) =
            (prepared.actor_ref().clone(), Arc::new(Semaphore::new(backlog_bytes)));
        let handle = Self {
            view: view.clone(),
            actor,
            backlog: backlog.clone(),
            backlog_bytes,
            lag: lag.clone(),
            _feed: feed.clone(),
        };
        let start = {
            let (shared, view, feed, lag) =
                (shared.clone(), view.clone(), feed.clone(), lag.clone());
            let producer = producer.clone();
            move || {
                let (flow, state) = block_in_place(|| begin(&view, &feed, &snapshot, saved))?;
                Ok(FlowActor {
                    shared,
                    view,
                    flow,
                    feed,
                    producer,
                    lag,
                    waiting: Vec::new(),
                    state,
                })
            }
        };
        shared.runtime.spawn(async move {
            let reason = supervise::run(prepared, start).await.err().map(|cause| {
                tracing::error!(view = &*view.definition.name, %cause, "a flow has stopped");
                if cause.kind() == ErrorKind::Limit {
                    return cause.within("its flow has stopped");
                }
                error!(
                    Stopped,
                    "its flow has stopped: {cause}. Close the database and open it again, or create the view again"
                )
            });
            reason.clone().inspect(|reason| feed.logged.end(reason.clone()));
            view.progress.frontier.end(reason.unwrap_or_else(closed));
            backlog.close();
            if view.life.dropped().is_some() {
                _ = producer.tell(Seal(view.definition.id)).send().await;
            }
            lag.set(0);
            drop(running);
        });
        handle
    }

    /// Sends a commit, once the flow has room for it. A flow that has stopped holds nobody up.
    pub async fn send(&self, commit: Arc<Commit>) {
        let bytes = commit.pieces.bytes().min(self.backlog_bytes) as u32;
        if let Ok(room) = self.backlog.clone().acquire_many_owned(bytes).await {
            self.lag.increment(1);
            _ = self.actor.tell(Published { commit, room }).send().await;
        }
    }

    /// Asks for its state. A flow that has stopped does not answer.
    pub async fn capture(&self, whole: bool) -> flume::Receiver<Captured> {
        let (reply, captured) = flume::bounded(1);
        _ = self.actor.tell(Capture { whole, reply }).send().await;
        captured
    }
}

/// Brings a flow to `snapshot`: by trusting its saved state if that fits, or else by filling it.
fn begin(
    view: &Arc<Relation>,
    feed: &Feed,
    snapshot: &Snapshot,
    saved: Option<StateEntry>,
) -> Result<(Flow, State)> {
    let (mut flow, version) = (Flow::new(view.clone(), snapshot)?, snapshot.version());
    let state = match saved {
        Some(saved) if saved.fingerprint == flow.fingerprint() => State::OnDisk(saved.files),
        _ => {
            // No consumer is told what a fill changes, so none may resume from before it.
            if flow.fill(snapshot)? || saved.is_none() {
                feed.forget_through(version);
            }
            State::Filled
        }
    };
    feed.logged.advance(version);
    view.progress.frontier.advance(version);
    Ok((flow, state))
}

impl FlowActor {
    async fn catch_up(&mut self) -> Result<()> {
        let Some(last) = self.waiting.last().map(|waiting| waiting.commit.version) else {
            return Ok(());
        };
        let (commits, room): (Vec<_>, Vec<_>) =
            self.waiting.drain(..).map(|w| (w.commit, w.room)).unzip();
        let bytes: usize = commits.iter().map(|commit| commit.pieces.bytes()).sum();
        let (unseen, mut left) =
            (self.feed.unwanted_through(commits[0].version, last), &commits[..]);
        while !left.is_empty() {
            let emitted = if bytes > LONG_STEP_BYTES || matches!(self.state, State::OnDisk(_)) {
                block_in_place(|| self.take(&mut left, unseen))?
            } else {
                self.take(&mut left, unseen)?
            };
            let through = left.first().map_or(last, |next| next.version.previous());
            if unseen < last {
                let emitted = Emitted { feed: self.feed.clone(), commits: emitted, through };
                _ = self.producer.tell(emitted).send().await;
            } else {
                self.feed.logged.advance(through);
            }
        }
        drop(room);
        self.lag.decrement(commits.len() as f64);
        Ok(())
    }

    /// Takes commits from the front, and returns the view's changes in those after `unseen`. It
    /// stops early when those fill a buffer.
    fn take(&mut self, commits: &mut &[Arc<Commit>], unseen: Version) -> Result<Vec<Arc<Commit>>> {
        self.load()?;
        let (mut emitted, mut held_bytes) = (Vec::new(), 0);
        while let Some(&Commit { version, timestamp, .. }) = commits.first().map(|commit| &**commit)
            && held_bytes <= self.shared.store.space.memory.buffer_share()
        {
            let show = version > unseen;
            let end = if show {
                version
            } else {
                self.shared.store.next_pin(version).map_or(unseen, |pin| pin.min(unseen))
            };
            let step;
            (step, *commits) =
                commits.split_at(commits.partition_point(|commit| commit.version <= end));
            let pieces = self.flow.step(step, show)?;
            if show && !pieces.is_empty() {
                held_bytes += pieces.held_bytes();
                emitted.push(Arc::new(Commit { version, timestamp, pieces }));
            }
            let reached = commits
                .first()
                .map_or(step[step.len() - 1].version, |next| next.version.previous());
            self.view.progress.frontier.advance(reached);
        }
        Ok(emitted)
    }

    /// Readies the state for a change.
    fn load(&mut self) -> Result<()> {
        if let State::OnDisk(files) = &self.state {
            let folder = &self.shared.store.space.folder;
            // The folder takes any error for damage, so one for want of room is kept from it.
            let mut room = Ok(());
            let read = files.iter().try_for_each(|&(file, _)| {
                folder.read(FileName::State(file), |block| {
                    self.flow.load(block).inspect_err(|error| {
                        if error.kind() == ErrorKind::Limit {
                            room = Err(error.clone());
                        }
                    })
                })
            });
            room.and(read)?;
        }
        if !matches!(self.state, State::Filled) {
            self.state = State::Changed;
        }
        Ok(())
    }
}

impl Actor for FlowActor {
    starts_as_given!();

    async fn next(
        &mut self,
        _: WeakActorRef<Self>,
        mailbox: &mut MailboxReceiver<Self>,
    ) -> Result<Option<Signal<Self>>> {
        if self.waiting.len() < MAILBOX_COMMITS
            && let Ok(signal) = mailbox.try_recv()
        {
            return Ok(Some(signal));
        }
        self.catch_up().await?;
        // More flows than workers take turns.
        if !mailbox.is_empty() {
            tokio::task::yield_now().await;
        }
        Ok(mailbox.recv().await)
    }
}

impl Message<Published> for FlowActor {
    type Reply = ();

    async fn handle(&mut self, published: Published, _: &mut Context<Self, ()>) {
        self.waiting.push(published);
    }
}

impl Message<Capture> for FlowActor {
    type Reply = Result<()>;

    async fn handle(
        &mut self,
        Capture { whole, reply }: Capture,
        _: &mut Context<Self, Result<()>>,
    ) -> Result<()> {
        self.catch_up().await?;
        let whole = match self.state {
            State::OnDisk(_) => None,
            State::Saved => whole.then_some(true),
            State::Changed => Some(whole),
            State::Filled => Some(true),
        };
        let mut state = Ok(SavedState::default());
        if let Some(whole) = whole {
            state = block_in_place(|| self.flow.save(whole));
            self.state = State::Saved;
        }
        _ = self.producer.tell(Seal(self.view.definition.id)).send().await;
        let (fingerprint, failure) = (self.flow.fingerprint(), self.flow.failure());
        _ = reply.send(Captured { fingerprint, failure, state, whole: whole == Some(true) });
        Ok(())
    }
}
