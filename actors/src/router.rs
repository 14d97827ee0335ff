//! Which flows need each commit. A commit costs nothing for views of other tables.

use std::sync::Arc;

use freshet_storage::disk::StateEntry;
use freshet_storage::store::{Applied, Relation, Snapshot};
use freshet_storage::{CatalogChange, Commit, RelationId};
use hashbrown::{HashMap, HashSet};
use kameo::actor::ActorRef;

use crate::cdc::Producer;
use crate::flow::{Captured, FlowHandle};
use crate::shared::Shared;

/// Owns the flows. One that it lets go of ends when it has taken all that it was sent.
pub(crate) struct Router {
    shared: Arc<Shared>,
    producer: ActorRef<Producer>,
    /// Each flow holds a clone until it ends.
    running: flume::Sender<()>,
    flows: HashMap<RelationId, Arc<FlowHandle>>,
    /// The flows that read each table.
    readers: HashMap<RelationId, Vec<Arc<FlowHandle>>>,
    /// The flows that take every commit, for its timestamp.
    clocked: Vec<Arc<FlowHandle>>,
}

/// Where each view's state for a checkpoint will arrive.
pub(crate) type Captures = HashMap<RelationId, flume::Receiver<Captured>>;

/// A commit for a flow, to be delivered once it is published.
pub(crate) struct Parcel(Arc<FlowHandle>, Arc<Commit>);

impl Parcel {
    pub async fn deliver(self) {
        self.0.send(self.1).await;
    }
}

impl Router {
    pub fn new(
        shared: Arc<Shared>,
        producer: ActorRef<Producer>,
        running: flume::Sender<()>,
    ) -> Self {
        let (flows, readers, clocked) = Default::default();
        Self { shared, producer, running, flows, readers, clocked }
    }

    /// Starts a view's flow at `snapshot`, from its saved state if it has one.
    pub fn start(&mut self, view: &Arc<Relation>, snapshot: Snapshot, saved: Option<StateEntry>) {
        let (producer, running) = (self.producer.clone(), self.running.clone());
        let inputs = snapshot.catalog().inputs(&view.definition);
        let flow = Arc::new(FlowHandle::spawn(
            &self.shared,
            view.clone(),
            snapshot,
            saved,
            producer,
            running,
        ));
        inputs
            .into_iter()
            .for_each(|table| self.readers.entry(table).or_default().push(flow.clone()));
        if view.definition.view.as_ref().is_some_and(|view| view.follows_clock) {
            self.clocked.push(flow.clone());
        }
        self.flows.insert(view.definition.id, flow);
    }

    /// Takes the next commit, before it is published, and adds what is to be delivered after.
    pub fn route(&mut self, applied: &Applied, parcels: &mut Vec<Parcel>) {
        let Applied { commit, catalog, .. } = applied;
        for change in commit.ddl() {
            if let CatalogChange::Drop(view) = change
                && let Some(flow) = self.flows.remove(view)
            {
                self.readers
                    .values_mut()
                    .for_each(|flows| flows.retain(|held| !Arc::ptr_eq(held, &flow)));
                self.readers.retain(|_, flows| !flows.is_empty());
                self.clocked.retain(|held| !Arc::ptr_eq(held, &flow));
            }
        }
        let streams = commit.watermarks().map(|(stream, _)| stream);
        let changed = commit.pieces.relations().iter().copied().chain(streams);
        let readers = changed.filter_map(|table| self.readers.get(&table)).flatten();
        for flow in readers.chain(&self.clocked) {
            if flow.view.progress.sent() < commit.version {
                flow.view.progress.expect(commit.version);
                parcels.push(Parcel(flow.clone(), commit.clone()));
            }
        }
        for change in commit.ddl() {
            if let CatalogChange::Create(definition) = change
                && let Some(view) =
                    catalog.get(definition.id).filter(|_| definition.is_materialized())
            {
                self.start(view, self.shared.store.pin(applied.edition()), None);
            }
        }
    }

    /// Asks each flow for its state after all that it has been sent.
    pub async fn capture(&self, extendable: &HashSet<RelationId>) -> Captures {
        let mut replies = Captures::new();
        for (view, flow) in &self.flows {
            replies.insert(*view, flow.capture(!extendable.contains(view)).await);
        }
        replies
    }
}
