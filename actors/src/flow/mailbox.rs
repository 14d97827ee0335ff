//! What waits for a flow: commits, and orders that are due at their versions.
//!
//! Sending never waits. It is the writers who wait, before they commit, if the flow has no [`Room`].

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use freshet_flows::Stage;
use freshet_storage::disk::StateEntry;
use freshet_storage::store::{Applied, Life, Progress, Relation, Snapshot};
use freshet_storage::{Backlog, BacklogSize, RelationId, Version};
use metrics::Gauge;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::halt::Slice;
use super::room::Room;
use super::stack::Stack;
use super::trail::Trail;
use super::{Base, Build, Captured};
use crate::cdc::{Feed, Hold};
use crate::shared::Shared;

/// A flow that nobody waits for rests for this many times as long as it worked, within these bounds.
const REST_FOR_WORK: u32 = 2;
const REST: RangeInclusive<Duration> = Duration::from_millis(10)..=Duration::from_millis(40);

pub(crate) struct Mailbox {
    pub id: RelationId,
    pub progress: Arc<Progress>,
    pub life: Arc<Life>,
    pub feed: Arc<Feed>,
    /// Where a view restarts from that cannot be filled again, or that has had to wait.
    pub base: Mutex<Option<Base>>,
    /// Whether the flow waits for a function, and may yet begin at a later version.
    pub(super) may_move: AtomicBool,
    /// Up to here, an earlier process may have given consumers changes that the view's log lacks.
    pub(super) unlogged: Option<Version>,
    pub(super) shared: Arc<Shared>,
    pub(super) commits: Backlog,
    post: Mutex<Post>,
    wake: Notify,
    lag: Gauge,
    pub(super) room: Room,
    pub(super) slice: Slice,
    pub(super) stack: Stack,
}

#[derive(Default)]
struct Post {
    orders: VecDeque<Order>,
    trail: Trail,
    questions: Vec<flume::Sender<Vec<Stage>>>,
    is_closed: bool,
}

/// Something for a flow to do at a version.
pub(crate) enum Order {
    /// The view has been replaced or refreshed.
    Rebuild(Build),
    /// If it has stopped, it is to try again under the same definition.
    Revive(Snapshot),
    /// A checkpoint wants its state: all of it, or what has changed.
    Capture { version: Version, whole: bool, reply: flume::Sender<Captured> },
}

impl Order {
    pub fn version(&self) -> Version {
        match self {
            Self::Rebuild(Build { snapshot, .. }) | Self::Revive(snapshot) => snapshot.version(),
            Self::Capture { version, .. } => *version,
        }
    }
}

impl Post {
    /// A checkpoint does not wait for a long fill.
    fn forget_dead_captures(&mut self) {
        let is_dead =
            |o: &Order| matches!(o, Order::Capture { reply, .. } if reply.is_disconnected());
        self.orders.retain(|order| !is_dead(order));
    }
}

/// The side of the WAL, and of whoever else has something for the flow.
impl Mailbox {
    /// That of a flow which is to start at `version`, from a checkpoint's state if there is one.
    pub fn new(
        shared: &Arc<Shared>,
        view: &Relation,
        version: Version,
        saved: Option<&StateEntry>,
    ) -> Arc<Self> {
        view.progress.flow.begin_fill();
        view.progress.expect(version);
        let (base, may_move, post, wake, room, slice, stack) = Default::default();
        Arc::new(Self {
            id: view.definition.id,
            progress: view.progress.clone(),
            life: view.life.clone(),
            feed: shared.feeds.view(view.definition.id),
            unlogged: shared.unlogged.max(saved.and_then(|saved| saved.delivered)),
            shared: shared.clone(),
            commits: Backlog::new(&shared.store.space),
            lag: shared.figures.flow_lag(&view.definition.name),
            base,
            may_move,
            post,
            wake,
            room,
            slice,
            stack,
        })
    }

    /// Adds a commit that is about to be published. One that is replayed comes with a hold on the log.
    pub fn send(self: &Arc<Self>, applied: &Applied, log: Option<&Arc<Hold>>) {
        let (mut post, commit) = (self.post.lock(), &applied.commit);
        post.trail.extend(&self.shared.store, applied, log);
        self.commits.push(commit.clone());
        self.progress.expect(commit.version);
        self.progress.flow.lag.fetch_add(1, Ordering::Relaxed);
        self.lag.increment(1);
        drop(post);
        self.watch_room(log.is_some());
    }

    pub fn order(&self, order: Order) {
        let mut post = self.post.lock();
        if matches!(order, Order::Rebuild(_)) {
            self.begin_fill();
        }
        post.forget_dead_captures();
        post.orders.push_back(order);
    }

    /// Asks for the outline of its circuit. A flow that has stopped does not answer.
    pub fn ask(&self) -> flume::Receiver<Vec<Stage>> {
        let ((question, answer), mut post) = (flume::bounded(1), self.post.lock());
        post.questions.retain(|question| !question.is_disconnected());
        let is_open = !post.is_closed;
        post.questions.extend(is_open.then_some(question));
        self.urge();
        answer
    }

    /// Lets the flow end, once it has taken all that it was sent.
    pub fn close(&self) {
        self.post.lock().is_closed = true;
        self.shared.flows.room.notify_waiters();
        self.urge();
    }

    /// Tells the flow that what it was sent has been published.
    pub fn wake(&self) {
        self.wake.notify_one();
    }

    /// The same, and ends its rest.
    pub fn urge(&self) {
        self.wake();
        self.progress.bell.ring();
    }
}

/// The side of the flow.
impl Mailbox {
    /// Waits until there is something to do, and is `false` once there will be nothing more.
    pub(super) async fn wait(&self) -> bool {
        loop {
            {
                let post = self.post.lock();
                let first = self.commits.first().into_iter();
                let next = first.chain(post.orders.front().map(Order::version)).min();
                let is_due = next.is_some_and(|next| next <= self.shared.store.published.get());
                if is_due || !post.questions.is_empty() {
                    return true;
                } else if post.is_closed && next.is_none() {
                    return false;
                }
            }
            self.wake.notified().await;
        }
    }

    /// Lets commits gather after a round that took `busy`, until someone waits for the flow.
    pub(super) async fn rest(&self, busy: Duration) {
        let rest = (busy * REST_FOR_WORK).clamp(*REST.start(), *REST.end());
        let size = self.commits.size();
        if !self.is_crowded(size) && !self.is_full(size) {
            _ = timeout(rest, self.progress.bell.heard()).await;
        }
    }

    pub(super) fn take_questions(&self) -> Vec<flume::Sender<Vec<Stage>>> {
        std::mem::take(&mut self.post.lock().questions)
    }

    /// Looks at the first order.
    pub(super) fn peek_order<T>(&self, look: impl FnOnce(&Order) -> T) -> Option<T> {
        let mut post = self.post.lock();
        post.forget_dead_captures();
        post.orders.front().map(look)
    }

    /// Takes the first order, if that is still the one for `version`.
    pub(super) fn take_order(&self, version: Version) -> Option<Order> {
        self.post.lock().orders.pop_front_if(|order| order.version() == version)
    }

    /// Looks at the first order to fill the view under a new definition.
    pub(super) fn peek_rebuild<T>(&self, look: impl Fn(&Build) -> T) -> Option<T> {
        self.post.lock().orders.iter().find_map(|order| match order {
            Order::Rebuild(build) => Some(look(build)),
            _ => None,
        })
    }

    /// A version that the flow is working towards, for it to read.
    pub(super) fn snapshot(&self, version: Version, timestamp: i64) -> Snapshot {
        self.post.lock().trail.snapshot(&self.shared.store, version, timestamp)
    }

    /// Says that the flow is to build its state, so that no writer waits for it.
    pub(super) fn begin_fill(&self) {
        self.progress.flow.begin_fill();
        self.shared.flows.room.notify_waiters();
    }

    pub(super) fn is_closed(&self) -> bool {
        self.post.lock().is_closed
    }

    /// Lets go of all that was for the versions up to one at which the flow is to begin instead.
    pub(super) fn pass_over(&self, version: Version) {
        let mut post = self.post.lock();
        post.orders.retain(|order| order.version() > version);
        self.let_go(&mut post, version);
        drop(post);
        self.shared.flows.room.notify_waiters();
    }

    /// Lets go of all that the flow needed to get to `version`, and moves its frontier there.
    pub(super) fn finish(&self, version: Version) {
        let mut post = self.post.lock();
        let (size, flow) = (self.let_go(&mut post, version), &self.progress.flow);
        let rebuilds = |order: &Order| matches!(order, Order::Rebuild(_));
        if flow.is_filling() && !post.orders.iter().any(rebuilds) {
            flow.end_fill(size.file_bytes == 0 && !self.is_full(size));
        }
        drop(post);
        self.progress.frontier.advance(version);
        self.shared.flows.room.notify_waiters();
    }

    /// Moves the trail on, and returns the size of what still waits.
    fn let_go(&self, post: &mut Post, version: Version) -> BacklogSize {
        let size = self.commits.size();
        let revives = |order: &Order| matches!(order, Order::Revive(at) if at.version() > version);
        if size.commits == 0 && !post.orders.iter().any(revives) {
            post.trail = Trail::default();
        } else {
            post.trail.pass(&self.shared.store, version);
        }
        self.progress.flow.lag.store(size.commits, Ordering::Relaxed);
        self.lag.set(size.commits as f64);
        size
    }
}
