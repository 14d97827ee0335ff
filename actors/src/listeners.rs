//! Events of any Rust type, and the queues of those who listen for them.
//!
//! The Writer queues a commit's events as it applies it, so they are in the order of versions. A
//! listener takes one only when its version has been published.

use std::any::{Any, TypeId};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use freshet_storage::store::{Applied, Event, MAX_EVENTS, Store};
use freshet_storage::{Result, TableSchema, Version, bail};
use parking_lot::Mutex;

/// The event of a commit that changed rows of tables or streams.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Committed {
    /// Its version.
    pub version: Version,
    /// Its time, in microseconds since 1970.
    pub timestamp: i64,
    /// The names of those tables and streams, in order of name.
    pub tables: Vec<String>,
    /// How many rows it inserted, updated and deleted in all.
    pub rows: u64,
}

/// The event of a table, a stream or a view that a commit created, altered or dropped.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SchemaChanged {
    /// The commit's version.
    pub version: Version,
    /// What it was, unless it is new.
    pub before: Option<TableSchema>,
    /// What it is, unless it was dropped.
    pub after: Option<TableSchema>,
}

/// An event with the version that it follows. With none, it marks where events were left out.
type Item = (Version, Option<Event>);

struct Queue {
    wanted: TypeId,
    sender: flume::Sender<Item>,
    /// Whether its last item marks a gap.
    has_gap: bool,
}

#[derive(Default)]
pub(crate) struct Listeners {
    /// Spares a commit the lock.
    has_any: AtomicBool,
    queues: Mutex<Vec<Queue>>,
}

impl Listeners {
    pub fn add(&self, wanted: TypeId, store: Arc<Store>) -> Inbox {
        let ((sender, items), mut queues) = (flume::unbounded(), self.queues.lock());
        if store.published.ended().is_none() {
            queues.push(Queue { wanted, sender, has_gap: false });
            self.has_any.store(true, Ordering::SeqCst);
        }
        Inbox { items, next: None, store }
    }

    /// Lets every listener come to its end.
    pub fn end(&self) {
        let _ended = std::mem::take(&mut *self.queues.lock());
    }

    /// Queues a commit's own events, and then those that its transaction emitted.
    #[inline]
    pub fn announce(&self, applied: &Applied, emitted: &[Event]) {
        if self.has_any.load(Ordering::SeqCst) {
            self.send(applied.commit.version, events_of(applied).iter().chain(emitted));
        }
    }

    pub fn send<'a>(&self, version: Version, events: impl IntoIterator<Item = &'a Event>) {
        let mut queues = self.queues.lock();
        let left = Vec::from_iter(queues.extract_if(.., |it| it.sender.is_disconnected()));
        self.has_any.store(!queues.is_empty(), Ordering::SeqCst);
        for event in events {
            let wanted = Any::type_id(&**event);
            for queue in queues.iter_mut().filter(|queue| queue.wanted == wanted) {
                let is_full = queue.sender.len() >= MAX_EVENTS;
                if !std::mem::replace(&mut queue.has_gap, is_full) || !is_full {
                    _ = queue.sender.send((version, (!is_full).then(|| event.clone())));
                }
            }
        }
        // The events in those run the program's code as they go.
        drop((queues, left));
    }
}

fn events_of(Applied { commit, catalog, former }: &Applied) -> Vec<Event> {
    let (version, timestamp, rows) = (commit.version, commit.timestamp, commit.pieces.rows());
    let mut events = Vec::<Event>::new();
    for (before, after) in TableSchema::changed(&commit.pieces, former, catalog) {
        events.push(Arc::new(SchemaChanged { version, before, after }));
    }
    let written = commit.pieces.relations().iter();
    let written = written.filter_map(|&id| catalog.get(id).or(former.get(id)));
    let mut tables = Vec::from_iter(written.map(|table| table.definition.name.to_string()));
    tables.sort_unstable();
    tables.dedup();
    if !tables.is_empty() {
        events.push(Arc::new(Committed { version, timestamp, tables, rows }));
    }
    events
}

/// One listener's end of its queue.
pub struct Inbox {
    items: flume::Receiver<Item>,
    /// The item whose version it waits for.
    next: Option<Item>,
    store: Arc<Store>,
}

impl Inbox {
    /// The next event, until the database has closed. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Option<Result<Event>> {
        if self.next.is_none() {
            self.next = Some(self.items.recv_async().await.ok()?);
        }
        let published = self.store.published.reach(self.next.as_ref()?.0).await;
        let (_, event) = self.next.take()?;
        Some(published.and_then(|()| match event {
            Some(event) => Ok(event),
            None => bail!(
                Limit,
                "the listener fell {MAX_EVENTS} events behind, and has missed some. Take them sooner, or use a subscription"
            ),
        }))
    }
}
