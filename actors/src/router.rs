//! Which flows need each commit. A commit costs nothing for views of other tables.

use std::sync::Arc;

use freshet_storage::disk::{RelationEntry, StateEntry};
use freshet_storage::store::{Applied, Catalog, Relation, Snapshot};
use freshet_storage::{CatalogChange, Piece, RelationId, Version};
use hashbrown::{HashMap, HashSet};
use kameo::actor::ActorRef;

use crate::cdc::{Hold, Producer};
use crate::flow::{self, Base, Build, Captured, Mailbox, Order};
use crate::shared::Shared;

/// Owns the flows. One that it lets go of ends when it has taken all that it was sent.
pub(crate) struct Router {
    shared: Arc<Shared>,
    producer: ActorRef<Producer>,
    /// Each flow holds a clone until it ends.
    alive: flume::Sender<()>,
    flows: HashMap<RelationId, Arc<Mailbox>>,
    /// The flows that read each relation, through any views.
    readers: HashMap<RelationId, Vec<Arc<Mailbox>>>,
    /// The flows that take every commit, for its timestamp.
    clocked: Vec<Arc<Mailbox>>,
    /// Those that have been sent commits since the last call of [`Router::wake`].
    sent: Vec<Arc<Mailbox>>,
}

/// Each view's flow, and where its state for a checkpoint will arrive.
pub(crate) type Captures = HashMap<RelationId, (Arc<Mailbox>, flume::Receiver<Captured>)>;

/// A flow that is to start once the views under it know of it, and of the commit that creates it.
type NewFlow = (Arc<Mailbox>, Build, Option<StateEntry>);

impl Router {
    pub fn new(
        shared: Arc<Shared>,
        producer: ActorRef<Producer>,
        alive: flume::Sender<()>,
    ) -> Self {
        let (flows, readers, clocked, sent) = Default::default();
        Self { shared, producer, alive, flows, readers, clocked, sent }
    }

    /// Starts the flows of some views at `snapshot`, each from its entry in a checkpoint if it has one.
    pub fn start(
        &mut self,
        views: &[(&Arc<Relation>, Option<&RelationEntry>)],
        snapshot: &Snapshot,
    ) {
        let snapshot = self.shared.store.cut(snapshot.edition());
        self.add(views, &snapshot).into_iter().for_each(|flow| self.spawn(flow));
    }

    fn add(
        &mut self,
        views: &[(&Arc<Relation>, Option<&RelationEntry>)],
        snapshot: &Snapshot,
    ) -> Vec<NewFlow> {
        for (view, entry) in views {
            let saved = entry.and_then(|entry| entry.state.as_ref());
            let mailbox = Mailbox::new(&self.shared, view, snapshot.version(), saved);
            self.shared.flows.mailboxes.lock().insert(mailbox.id, Arc::downgrade(&mailbox));
            self.subscribe(&mailbox, snapshot.catalog());
            self.flows.insert(mailbox.id, mailbox);
        }
        let build = |&(view, entry): &(&Arc<Relation>, Option<&RelationEntry>)| {
            let (mailbox, saved) =
                (&self.flows[&view.definition.id], entry.and_then(|e| e.state.clone()));
            let from = saved.as_ref().map_or(snapshot.version(), |saved| saved.version);
            let mut build = Build::new(mailbox, snapshot.clone(), from, &self.flows);
            *mailbox.base.lock() =
                entry.and_then(|entry| Base::saved(entry, &mut build, &self.shared));
            (mailbox.clone(), build, saved)
        };
        views.iter().map(build).collect()
    }

    fn spawn(&self, (mailbox, build, saved): NewFlow) {
        flow::spawn(&mailbox, build, saved, self.producer.clone(), self.alive.clone());
    }

    fn subscribe(&mut self, flow: &Arc<Mailbox>, catalog: &Catalog) {
        let Some(view) = catalog.get(flow.id).map(|view| &view.definition) else { return };
        flow.set_sources(view, catalog);
        for input in catalog.inputs(view) {
            self.readers.entry(input).or_default().push(flow.clone());
        }
        if view.view.as_ref().is_some_and(|view| view.follows_clock) {
            self.clocked.push(flow.clone());
        }
    }

    /// Sends the next commit, before it is published. One that is replayed comes with a hold on its log.
    pub fn route(&mut self, applied: &Applied, log: Option<&Arc<Hold>>) {
        let commit = &applied.commit;
        let (created, refilled) =
            if commit.ddl().next().is_some() { self.alter(applied) } else { Default::default() };
        let streams = commit.pieces.others().filter_map(|piece| match *piece {
            Piece::Watermark(stream, _) | Piece::Expiry(stream, _) => Some(stream),
            _ => None,
        });
        let changed = commit.pieces.relations().iter().chain(&refilled).copied().chain(streams);
        let readers = changed.filter_map(|table| self.readers.get(&table)).flatten();
        for flow in readers.chain(&self.clocked).chain(refilled.iter().map(|id| &self.flows[id])) {
            if flow.progress.sent() < commit.version {
                flow.send(applied, log);
                self.sent.push(flow.clone());
            }
        }
        created.into_iter().for_each(|flow| self.spawn(flow));
    }

    /// Follows a commit's DDL. It returns the new flows, and the views that it has replaced or refreshed.
    fn alter(&mut self, applied: &Applied) -> (Vec<NewFlow>, Vec<RelationId>) {
        let Applied { commit, catalog, former } = applied;
        let (mut created, mut refilled, mut has_dropped) = (Vec::new(), Vec::new(), false);
        for change in commit.ddl() {
            if let CatalogChange::Create(it) | CatalogChange::Alter(it) = change {
                catalog.get(it.id).inspect(|relation| self.shared.feeds.admit(relation));
            }
            match change {
                CatalogChange::Drop(id) if let Some(flow) = self.flows.remove(id) => {
                    self.shared.flows.mailboxes.lock().remove(id);
                    flow.close();
                    has_dropped = true;
                }
                CatalogChange::Create(view) if view.is_materialized() => {
                    created.extend(catalog.get(view.id).map(|view| (view, None)));
                }
                CatalogChange::Alter(view) if self.flows.contains_key(&view.id) => {
                    let [was, is] = [former, catalog].map(|it| it.get(view.id));
                    let generation = |view: &Arc<Relation>| view.definition.generation();
                    if was.zip(is).is_some_and(|(was, is)| generation(was) != generation(is)) {
                        refilled.push(view.id);
                    }
                }
                _ => {}
            }
        }
        refilled.sort_unstable();
        refilled.dedup();
        if !refilled.is_empty() {
            (self.readers, self.clocked) = Default::default();
            let flows = Vec::from_iter(self.flows.values().cloned());
            flows.iter().for_each(|flow| self.subscribe(flow, catalog));
        } else if has_dropped {
            let lists = self.readers.values_mut().chain([&mut self.clocked]);
            lists.for_each(|flows| flows.retain(|flow| self.flows.contains_key(&flow.id)));
            self.readers.retain(|_, flows| !flows.is_empty());
        }

        let snapshot = self.shared.store.cut(applied.edition());
        let above = refilled.iter().filter_map(|id| self.readers.get(id)).flatten();
        let above: HashSet<_> =
            above.map(|flow| flow.id).filter(|id| !refilled.contains(id)).collect();
        above.iter().for_each(|id| self.flows[id].order(Order::Revive(snapshot.clone())));
        let created = self.add(&created, &snapshot);
        for flow in refilled.iter().map(|id| &self.flows[id]) {
            // Such a view is refreshed only to start it again, from its checkpoint and the logs.
            if former.get(flow.id).is_some_and(|view| former.has_own_history(&view.definition)) {
                flow.order(Order::Revive(snapshot.clone()));
                continue;
            }
            let build = Build::new(flow, snapshot.clone(), commit.version, &self.flows);
            flow.order(Order::Rebuild(build));
        }
        (created, refilled)
    }

    /// Lets the flows take what has been routed, now that it is published, and returns them.
    pub fn wake(&mut self) -> impl Iterator<Item = Arc<Mailbox>> {
        self.sent.iter().for_each(|flow| flow.wake());
        self.sent.drain(..)
    }

    /// Asks each flow for its state at `version`, which is the last that has been routed.
    pub fn capture(&self, version: Version, extendable: &HashSet<RelationId>) -> Captures {
        let capture = |(&view, flow): (&RelationId, &Arc<Mailbox>)| {
            let (reply, captured) = flume::bounded(1);
            flow.order(Order::Capture { version, whole: !extendable.contains(&view), reply });
            flow.urge();
            (view, (flow.clone(), captured))
        };
        self.flows.iter().map(capture).collect()
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        self.flows.values().for_each(|flow| flow.close());
    }
}
