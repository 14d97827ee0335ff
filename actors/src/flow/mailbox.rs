//! What waits for a flow: commits, and orders that are due at their versions.
//!
//! Sending never waits. Afterwards the WAL asks whether the mailbox has room, and holds up the
//! writers until it does. That of a flow which is filling makes room by spilling.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use freshet_flows::Stage;
use freshet_storage::store::{Applied, Catalog, Edition, Life, Progress, Relation, Snapshot};
use freshet_storage::{Backlog, RelationId, Version};
use metrics::Gauge;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::stack::Stack;
use super::{Base, Build, Captured};
use crate::cdc::{Feed, Hold};
use crate::shared::Shared;

/// A running flow may be this many commits or bytes behind, and then writers wait.
const MAX_COMMITS: usize = 4096;
const MAX_BYTES: usize = 64 << 20;
/// A backlog that spills does so at this size.
const SPILL_BYTES: usize = 4 << 20;

pub(crate) struct Mailbox {
    pub id: RelationId,
    pub progress: Arc<Progress>,
    pub life: Arc<Life>,
    pub feed: Arc<Feed>,
    /// Where a view that cannot be filled again restarts from.
    pub base: Mutex<Option<Base>>,
    pub(super) shared: Arc<Shared>,
    pub(super) commits: Backlog,
    post: Mutex<Post>,
    wake: Notify,
    lag: Gauge,
    pub(super) stack: Stack,
}

#[derive(Default)]
struct Post {
    orders: VecDeque<Order>,
    /// Each catalog that the waiting commits have, from the first of them that has it.
    catalogs: VecDeque<(Version, Arc<Catalog>)>,
    /// While commits wait, this keeps their versions readable, so the flow can restart at any.
    kept: Option<Snapshot>,
    /// Commits up to this version were replayed, and may have left their rows in the log.
    replayed: Option<(Version, Arc<Hold>)>,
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
    /// That of a flow which is to start at `version`.
    pub fn new(shared: &Arc<Shared>, view: &Relation, version: Version) -> Arc<Self> {
        view.progress.flow.set_filling(true);
        view.progress.expect(version);
        let (base, post, wake, stack) = Default::default();
        Arc::new(Self {
            id: view.definition.id,
            progress: view.progress.clone(),
            life: view.life.clone(),
            feed: shared.feeds.view(view.definition.id),
            shared: shared.clone(),
            commits: Backlog::new(&shared.store.space),
            lag: shared.figures.flow_lag(&view.definition.name),
            base,
            post,
            wake,
            stack,
        })
    }

    /// Adds a commit that is about to be published. One that is replayed comes with a hold on the log.
    pub fn send(&self, Applied { commit, catalog, .. }: &Applied, log: Option<&Arc<Hold>>) {
        let (mut post, store) = (self.post.lock(), &self.shared.store);
        post.kept.get_or_insert_with(|| store.keep(store.latest()));
        if post.catalogs.back().is_none_or(|(_, last)| !Arc::ptr_eq(last, catalog)) {
            post.catalogs.push_back((commit.version, catalog.clone()));
        }
        if let Some(log) = log {
            post.replayed = Some((commit.version, log.clone()));
        }
        self.commits.push(commit.clone());
        self.progress.expect(commit.version);
        self.progress.flow.lag.fetch_add(1, Ordering::Relaxed);
        self.lag.increment(1);
    }

    pub fn order(&self, order: Order) {
        let mut post = self.post.lock();
        if matches!(order, Order::Rebuild(_)) {
            self.progress.flow.set_filling(true);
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
        self.wake();
        answer
    }

    /// Lets the flow end, once it has taken all that it was sent.
    pub fn close(&self) {
        self.post.lock().is_closed = true;
        self.wake();
    }

    /// Tells the flow that what it was sent has been published.
    pub fn wake(&self) {
        self.wake.notify_one();
    }

    /// Whether writers may go on. They wait for a flow that is filling only if its backlog cannot
    /// be spilled, or has reached the retention limit.
    fn make_room(&self) -> bool {
        let (size, store) = (self.commits.size(), &self.shared.store);
        let (is_full, is_crowded) = (self.is_full(), self.is_crowded(&self.commits));
        let is_filling = || {
            let catalog = store.latest().catalog;
            catalog.get(self.id).is_none_or(|view| catalog.is_filling(view))
        };
        if !is_full && !is_crowded || size.file_bytes == 0 && !is_filling() {
            return !is_full;
        }
        let may_spill = size.file_bytes < self.shared.settings.retention_bytes;
        !is_crowded || may_spill && self.commits.spill().is_ok() || !is_full
    }

    /// Waits until they may.
    pub async fn room(&self) {
        while !self.make_room() && self.shared.check_running().is_ok() {
            self.shared.flows.room.notified().await;
        }
    }

    fn is_full(&self) -> bool {
        let (size, memory) = (self.commits.size(), &self.shared.store.space.memory);
        size.held_commits >= MAX_COMMITS || size.bytes >= memory.buffer_share().min(MAX_BYTES)
    }

    pub(super) fn is_crowded(&self, backlog: &Backlog) -> bool {
        let (size, memory) = (backlog.size(), &self.shared.store.space.memory);
        size.held_commits >= MAX_COMMITS
            || size.held_bytes >= memory.buffer_share().min(SPILL_BYTES)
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

    /// A version that the flow is working towards, for it to read.
    pub(super) fn snapshot(&self, version: Version, timestamp: i64) -> Snapshot {
        let catalogs = &self.post.lock().catalogs;
        let place = catalogs.partition_point(|(since, _)| *since <= version).saturating_sub(1);
        self.shared.store.keep(Edition { version, timestamp, catalog: catalogs[place].1.clone() })
    }

    /// Lets go of all that the flow needed to get to `version`, and moves its frontier there.
    pub(super) fn finish(&self, version: Version) {
        let mut post = self.post.lock();
        let size = self.commits.size();
        post.replayed.take_if(|(last, _)| *last <= version);
        while post.catalogs.get(1).is_some_and(|(since, _)| *since <= version) {
            post.catalogs.pop_front();
        }
        let revives = |order: &Order| matches!(order, Order::Revive(at) if at.version() > version);
        if size.commits == 0 && !post.orders.iter().any(revives) {
            (post.kept, post.catalogs) = Default::default();
        } else if let Some(kept) = post.kept.as_mut().filter(|kept| kept.version() < version) {
            let catalog = self.shared.store.latest().catalog;
            *kept = self.shared.store.keep(Edition { version, catalog, ..kept.edition() });
        }
        let rebuilds = |order: &Order| matches!(order, Order::Rebuild(_));
        let flow = &self.progress.flow;
        if flow.is_filling() && size.file_bytes == 0 && !self.is_full() {
            flow.set_filling(post.orders.iter().any(rebuilds));
        }
        flow.lag.store(size.commits, Ordering::Relaxed);
        self.lag.set(size.commits as f64);
        drop(post);
        self.progress.frontier.advance(version);
        self.shared.flows.room.notify_one();
    }
}
