//! A flow actor keeps one view current, behind the commits.
//!
//! It takes as many of the commits in its [`Mailbox`] as it can in one step, so a flow that falls
//! behind gets cheaper. A step ends wherever someone can tell: at a version that a reader has
//! pinned, and at every commit while the view or one above it has a consumer. If it has none, the flow
//! rests between steps until someone waits for it, so writers seldom have to wake it.
//!
//! It lives as long as its view. While it is stopped it has no circuit, and throws its commits away.

mod build;
mod halt;
mod history;
mod mailbox;
mod room;
mod stack;
mod state;
mod trail;
mod waiting;

use std::panic::AssertUnwindSafe;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use freshet_flows::{Flow, Stage};
use freshet_storage::disk::StateEntry;
use freshet_storage::store::Relation;
use freshet_storage::{Commit, Error, Pieces, RelationId, Result, Version, bail, guarded};
use hashbrown::HashMap;
use kameo::actor::ActorRef;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::{block_in_place, yield_now};
use tokio::time::timeout;

pub(crate) use self::build::Build;
pub(crate) use self::history::Base;
pub(crate) use self::mailbox::{Mailbox, Order};
use self::stack::Input;
pub(crate) use self::state::Captured;
use self::state::Running;
use self::waiting::PACE;
use crate::Engine;
use crate::cdc::{Emitted, Producer, Seal};
use crate::shared::{Shared, closed};

/// A step over more than this hands its worker's other tasks to another thread.
const LONG_STEP_BYTES: usize = 4 << 20;

/// A checkpoint or a close waits this long for a view that is filling, and then goes on without it.
pub(crate) const FILL_WAIT: Duration = Duration::from_secs(1);

/// A close waits this long for any other step, and then leaves it for the next open to replay.
pub(crate) const STEP_WAIT: Duration = Duration::from_secs(30);

/// What the flows of a database share.
#[derive(Default)]
pub(crate) struct Flows {
    /// Told whenever a mailbox may have gained room.
    room: Notify,
    /// The mailboxes that were full when they were last sent a commit.
    behind: Mutex<Vec<Weak<Mailbox>>>,
    /// Set when the database begins to close. No checkpoint waits for a fill from then on.
    pub is_closing: AtomicBool,
    /// Set when the close has waited long enough. Every fill ends at its next batch.
    pub ends_fills: AtomicBool,
    /// The same for every step.
    pub ends_steps: AtomicBool,
    pub mailboxes: Mutex<HashMap<RelationId, Weak<Mailbox>>>,
}

struct FlowActor {
    shared: Arc<Shared>,
    mailbox: Arc<Mailbox>,
    producer: ActorRef<Producer>,
    /// The view, as of its last fill or attempt at one.
    view: Arc<Relation>,
    /// The view whose rows consumers and the views on it were last told of, unless they lost track.
    known: Option<Arc<Relation>>,
    /// Whether its rows are a checkpoint's, and whole, though it could not go on from there.
    has_saved_rows: bool,
    inputs: Vec<Arc<Input>>,
    running: Option<Running>,
    /// The view's rows have the changes up to here.
    written: Version,
    /// That of the last commit that it took.
    timestamp: i64,
    /// How often it has restarted since a step last succeeded.
    restarts: usize,
    /// The changes that consumers want and the producer has yet to get, and their size.
    outbox: Option<(Vec<Arc<Commit>>, usize)>,
    /// The producer has been given those up to here.
    posted: Version,
}

/// The published commits that a flow takes on at a time.
struct Round {
    through: Version,
    /// No consumer wants the view's changes up to here.
    unseen: Version,
    /// Nor does any want those of a view on it, so steps may fold commits up to here.
    uncut: Version,
}

/// The versions from `first` to `end`, which a flow takes at once.
#[derive(Clone, Copy)]
struct Step {
    first: Version,
    end: Version,
    /// Whether consumers get its change.
    is_wanted: bool,
}

/// Starts a view's flow, from a checkpoint's state if there is one. It holds `alive` until it ends.
pub(crate) fn spawn(
    mailbox: &Arc<Mailbox>,
    build: Build,
    saved: Option<StateEntry>,
    producer: ActorRef<Producer>,
    alive: flume::Sender<()>,
) {
    let mut actor = FlowActor {
        shared: mailbox.shared.clone(),
        mailbox: mailbox.clone(),
        producer,
        view: build.view.clone(),
        known: None,
        has_saved_rows: false,
        inputs: Vec::new(),
        running: None,
        written: saved.as_ref().map_or(Version(0), |saved| saved.version),
        timestamp: build.snapshot.timestamp(),
        restarts: 0,
        outbox: None,
        posted: Version(0),
    };
    mailbox.shared.runtime.spawn(async move {
        let life = AssertUnwindSafe(actor.run(build, saved));
        let end = futures::FutureExt::catch_unwind(life).await.err();
        // A fault in a circuit is caught nearer to it. After one here, nothing empties the mailbox.
        if let Some(panic) = end {
            actor.shared.fail(actor.view.blame(&Error::from_panic(&*panic)));
        }
        actor.mailbox.close();
        actor.mailbox.take_questions();
        actor.mailbox.progress.frontier.end(closed());
        drop((actor, alive));
    });
}

impl Engine {
    /// The operators of a view's flow with the sizes of their state, if it has them in memory.
    pub async fn outline(&self, view: RelationId) -> Option<Vec<Stage>> {
        let answer = self.shared.flows.mailboxes.lock().get(&view)?.upgrade()?.ask();
        answer.recv_async().await.ok()
    }
}

impl FlowActor {
    async fn run(&mut self, build: Build, saved: Option<StateEntry>) {
        self.begin(build, saved).await;
        self.flush().await;
        while self.mailbox.wait().await {
            for question in self.mailbox.take_questions() {
                self.running.as_mut().and_then(Running::outline).map(|it| question.send(it));
            }
            let (store, start) = (&self.shared.store, Instant::now());
            let pin = (!self.inputs.is_empty() && self.running.is_some()).then(|| store.snapshot());
            let pin = pin.map(|pinned| store.cut(pinned.edition()));
            let through = pin.as_ref().map_or_else(|| store.published.get(), |pin| pin.version());
            let first = self.mailbox.commits.first().unwrap_or(Version::MAX);
            let unseen = self.mailbox.feed.unwanted_through(first, through);
            let round = Round { through, unseen, uncut: unseen.min(self.mailbox.followed_above()) };
            while self.turn(&round).await {
                let share = self.shared.store.space.memory.buffer_share();
                if self.outbox.as_ref().is_some_and(|(_, bytes)| *bytes > share) {
                    self.flush().await;
                }
            }
            drop(pin);
            self.flush().await;
            // A round that has ended early may not have done what the bell was rung for.
            let is_done = self.mailbox.commits.first().is_none_or(|first| first > round.through);
            if is_done && round.uncut >= round.through {
                self.mailbox.rest(start.elapsed()).await;
            }
            // More flows than workers take turns.
            if self.mailbox.commits.first().is_some() {
                yield_now().await;
            }
        }
        if self.mailbox.life.dropped().is_some() {
            _ = self.producer.tell(Seal(self.mailbox.id)).send().await;
        }
    }

    /// Takes a step or obeys an order, and says whether the round goes on.
    async fn turn(&mut self, round: &Round) -> bool {
        let is_stopped = self.running.is_none();
        let order = self.mailbox.peek_order(|order| match order {
            Order::Rebuild(_) => (order.version(), true),
            Order::Revive(_) => (order.version(), is_stopped),
            Order::Capture { .. } => (order.version(), false),
        });
        let order = order.filter(|&(version, _)| version <= round.through);
        let (limit, fills) = order.unwrap_or((round.through, false));
        if is_stopped {
            self.skip(if fills { limit.previous() } else { limit });
        }
        let Some(first) = self.mailbox.commits.first().filter(|&first| first <= limit) else {
            return order.is_some() && self.obey(round.step(limit, limit, &self.mailbox)).await;
        };
        // Readers from before the step need not wait for it.
        self.mailbox.progress.frontier.advance(first.previous());

        let pin = self.shared.store.next_pin(first).unwrap_or(limit);
        let mut end = if first > round.uncut { first } else { limit.min(round.uncut).min(pin) };
        // A fill takes in the commits before it that nobody can tell apart, and needs no old input.
        let inputs = self.wait_for_inputs(&mut end, if fills { limit } else { Version::MAX }).await;
        if end > limit {
            // The checkpoint that was to have its state here has gone on without it.
            return true;
        }
        let step = round.step(first, end, &self.mailbox);
        self.mailbox.fold(first..end);
        match inputs {
            _ if fills && end == limit => return self.obey(step).await,
            Ok(()) => self.take(step).await,
            Err(cause) => self.stop(step, cause),
        }
        self.running.is_some()
    }

    /// Waits for the views that it reads, and moves `end` on to where they are all whole. It does
    /// not wait for `enough` or a later version.
    async fn wait_for_inputs(&mut self, end: &mut Version, enough: Version) -> Result<()> {
        let (mut whole, mut inputs) = (0, self.inputs.iter().cycle());
        while whole < self.inputs.len() && *end < enough {
            let Input { name, view, .. } = &**inputs.next().expect("it has inputs");
            let reached = loop {
                match timeout(PACE, view.progress.reach(*end)).await {
                    Ok(reached) => break reached,
                    Err(_) => self.check_wait_for(view, *end)?,
                }
            };
            reached.map_err(|cause| Flow::inherit(name, &cause))?;
            let from = view.whole_from(*end);
            whole = if std::mem::replace(end, from) == from { whole + 1 } else { 0 };
        }
        Ok(())
    }

    /// Obeys the order for the end of a step, and says whether the round goes on.
    async fn obey(&mut self, step: Step) -> bool {
        match self.mailbox.take_order(step.end) {
            Some(Order::Rebuild(build)) => self.rebuild(step, build).await,
            Some(Order::Revive(snapshot)) if self.running.is_none() => {
                self.revive(step, snapshot).await;
            }
            Some(Order::Capture { version, whole, reply }) => {
                self.flush().await;
                _ = self.producer.tell(Seal(self.mailbox.id)).send().await;
                let captured = self.running.as_mut().map(|running| running.capture(version, whole));
                if let Some(mut captured) = captured.or_else(|| self.remains(version)) {
                    let Mailbox { progress, feed, .. } = &*self.mailbox;
                    captured.entry.gaps = progress.flow.gaps(feed.oldest_hold());
                    _ = reply.send(captured);
                }
                return true;
            }
            _ => return true,
        }
        // It may now read other views, which have no reason to end a step where this round does.
        false
    }

    async fn take(&mut self, step: Step) {
        let inputs = self.inputs.iter().map(|input| &input.changes);
        let sizes = inputs.chain([&self.mailbox.commits]).map(|backlog| backlog.size());
        let bytes: u64 = sizes.map(|size| size.bytes as u64 + size.file_bytes).sum();
        let is_short = bytes <= LONG_STEP_BYTES as u64
            && self.running.as_ref().is_some_and(Running::is_loaded);
        let mailbox = self.mailbox.clone();
        let work = || guarded(|| self.step(step));
        match if is_short { mailbox.slice.run(work) } else { block_in_place(work) } {
            Ok(pieces) => {
                self.restarts = 0;
                self.emit(step, pieces);
            }
            Err(cause) => self.restart(step, cause).await,
        }
    }

    fn step(&mut self, step: Step) -> Result<Pieces> {
        let show = self.is_shown(step);
        let flow = self.running.as_mut().expect("a flow that has stopped takes no step").load()?;
        // The commits come first, since they set the time.
        while let Some(commit) = self.mailbox.commits.pop(step.end)? {
            self.timestamp = commit.timestamp;
            flow.take(&commit)?;
        }
        for input in &self.inputs {
            if (step.first..=step.end).contains(&input.view.last_loss()) {
                bail!(Stopped, "the changes of \"{}\" are lost", input.name);
            }
            while let Some(changes) = input.changes.pop(step.end)? {
                flow.take_changes(&changes)?;
            }
        }
        // Changes that it has given up may have gone from under it.
        self.mailbox.check_kept(step.first.previous())?;
        flow.end_step(step.end, show)
    }

    fn is_shown(&self, step: Step) -> bool {
        step.is_wanted || self.mailbox.is_read_at(step.end)
    }

    /// Hands a step's change to those who want it, and lets readers at its end go on.
    fn emit(&mut self, step: Step, pieces: Pieces) {
        self.hand_on(step, pieces);
        self.reach(step.end);
    }

    fn hand_on(&mut self, step: Step, pieces: Pieces) {
        if !pieces.is_empty() {
            let change = Arc::new(Commit { version: step.end, timestamp: self.timestamp, pieces });
            self.mailbox.pass_on(&change);
            if step.is_wanted {
                let (changes, bytes) = self.outbox.get_or_insert_default();
                *bytes += change.pieces.held_bytes();
                changes.push(change);
            }
        }
    }

    /// Says that it has done all there is to do up to `version`.
    fn reach(&mut self, version: Version) {
        if self.running.is_some() {
            self.written = self.written.max(version);
        }
        self.mailbox.finish(version);
    }

    /// Throws away what it was sent up to `version`.
    fn discard(&self, version: Version) {
        self.mailbox.commits.discard(version);
        self.inputs.iter().for_each(|input| input.changes.discard(version));
    }

    /// Passes some versions while it is stopped.
    fn skip(&mut self, version: Version) {
        self.discard(version);
        self.mailbox.finish(version);
    }

    /// Brings the view's feed up to its frontier.
    async fn flush(&mut self) {
        let (feed, through) = (&self.mailbox.feed, self.mailbox.progress.frontier.get());
        // The feed must not get ahead of changes that are still on their way to it.
        if self.outbox.is_none() && feed.logged.get() >= self.posted {
            return feed.logged.advance(through);
        }
        let (commits, _) = self.outbox.take().unwrap_or_default();
        self.posted = through;
        _ = self.producer.tell(Emitted { feed: feed.clone(), commits, through }).send().await;
    }
}

impl Round {
    fn step(&self, first: Version, end: Version, mailbox: &Mailbox) -> Step {
        let is_wanted = first == end && first > self.unseen;
        // Only a view under it can have folded what a consumer has since come to want.
        if !is_wanted && end > self.unseen {
            mailbox.feed.forget_through(end);
        }
        Step { first, end, is_wanted }
    }
}
