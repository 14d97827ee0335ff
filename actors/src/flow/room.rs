//! How far a flow may fall behind, and what gives way then.
//!
//! ```text
//! the flow is              at the limit of its mailbox     once its files reach retention_size
//! running                  writers wait
//! catching up              its commits are spilled         writers wait
//! building, or stopped     its commits are spilled         they are given up, and it stops
//! ```
//!
//! Only those wait who write what the flow reads, and they do so before they commit. So ticks,
//! acknowledgements and DDL always get through, among them the DROP that ends an endless step.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use freshet_storage::store::{Catalog, Relation, WriteSet};
use freshet_storage::{
    BacklogSize, CatalogChange, Definition, Error, RelationId, Result, Version, error,
};
use futures::future::{Either, select};
use hashbrown::HashSet;
use parking_lot::Mutex;

use super::{FILL_WAIT, Mailbox, guarded};
use crate::shared::Shared;
use crate::{Engine, block_on, block_on_for};

/// A mailbox is full at this many commits or bytes.
const MAX_COMMITS: usize = 4096;
const MAX_BYTES: usize = 64 << 20;
/// A backlog that spills does so at this size, or at half of those, so that nobody waits for it.
const SPILL_BYTES: usize = 4 << 20;

/// What a mailbox needs to keep within its limits.
#[derive(Default)]
pub(super) struct Room {
    sources: Mutex<Sources>,
    is_spilling: AtomicBool,
    /// The last version that it has given up, and why. The number spares each batch the lock.
    lost: AtomicU64,
    loss: Mutex<Option<Error>>,
}

#[derive(Default)]
struct Sources {
    /// Those whose rows its circuit takes, or took under an earlier definition.
    read: HashSet<RelationId>,
    /// Those whose writers make work for it, through any views.
    upstream: HashSet<RelationId>,
    follows_clock: bool,
}

/// What a mailbox must do about its backlog.
enum Relief {
    Spill,
    Abandon,
}

impl Engine {
    /// Waits until the flows that would get these writes have room for them.
    pub async fn admit(&self, writes: &WriteSet) -> Result<()> {
        self.shared.admit(writes).await
    }

    /// Whether [`Engine::admit`] would let any writes pass at once.
    pub fn admits_all(&self) -> bool {
        self.shared.flows.behind.lock().is_empty()
    }
}

impl Shared {
    pub async fn admit(&self, writes: &WriteSet) -> Result<()> {
        let flows = &self.flows;
        let is_full = |flow: &Arc<Mailbox>| flow.is_full(flow.commits.size());
        let mut behind = Vec::new();
        flows
            .behind
            .lock()
            .retain(|flow| flow.upgrade().filter(is_full).map(|flow| behind.push(flow)).is_some());
        for flow in behind {
            if flow.is_fed_by(writes) && !self.ends_a_view(writes) {
                Box::pin(flow.wait_for_room(false)).await?;
            }
        }
        Ok(())
    }

    /// Whether they drop, replace or refresh a view, which may be what holds up all others.
    pub fn ends_a_view(&self, writes: &WriteSet) -> bool {
        writes.pieces.ddl().any(|change| match change {
            CatalogChange::Drop(id) => self.flows.mailboxes.lock().contains_key(id),
            CatalogChange::Alter(view) => view.is_materialized(),
            _ => false,
        })
    }
}

impl Mailbox {
    /// Notes what the view reads from the next commit on.
    pub fn set_sources(&self, view: &Definition, catalog: &Catalog) {
        let (mut sources, mut upstream) = (self.room.sources.lock(), catalog.inputs(view));
        sources.read.extend(catalog.direct_inputs(view).map(|input| input.definition.id));
        let late_of = |&id: &RelationId| catalog.get(id)?.definition.stream.as_ref()?.late_of;
        upstream.extend(Vec::from_iter(upstream.iter().filter_map(late_of)));
        sources.upstream = upstream.into_iter().collect();
        sources.follows_clock = view.view.as_ref().is_some_and(|view| view.follows_clock);
    }

    fn is_fed_by(&self, writes: &WriteSet) -> bool {
        let sources = self.room.sources.lock();
        writes.relations().any(|id| sources.follows_clock || sources.upstream.contains(&id))
    }

    /// Follows each commit that is sent.
    pub(super) fn watch_room(self: &Arc<Self>, is_replay: bool) {
        let size = self.commits.size();
        if !self.is_crowded(size) && !self.is_full(size) {
            return;
        }
        self.progress.bell.ring();
        if self.is_full(size) {
            let (mut behind, this) = (self.shared.flows.behind.lock(), Arc::downgrade(self));
            if !behind.iter().any(|flow| Weak::ptr_eq(flow, &this)) {
                behind.push(this);
            }
        }
        self.relieve(size, is_replay);
    }

    /// Holds up recovery as it would a writer, but not for long: the log may go on to drop the view.
    pub fn pace_replay(self: &Arc<Self>) {
        if !self.has_room(true) && block_on_for(self.wait_for_room(true), FILL_WAIT).is_none() {
            self.begin_fill();
            _ = block_on(self.wait_for_room(true));
        }
    }

    async fn wait_for_room(self: &Arc<Self>, is_replay: bool) -> Result<()> {
        loop {
            let gained = pin!(self.shared.flows.room.notified());
            if self.has_room(is_replay) {
                return Ok(());
            }
            let stopped = pin!(self.shared.running.reach(Version::MAX));
            if let Either::Right((stopped, _)) = select(gained, stopped).await {
                return stopped;
            }
        }
    }

    fn has_room(self: &Arc<Self>, is_replay: bool) -> bool {
        let size = self.commits.size();
        if !self.is_full(size) || self.life.dropped().is_some() {
            return true;
        }
        self.relieve(size, is_replay);
        // Rows that their commit has staged take no memory, and are not copied for nothing.
        !self.is_large(size) && self.may_spill(size)
    }

    pub(super) fn is_full(&self, size: BacklogSize) -> bool {
        let share = self.shared.store.space.memory.buffer_share();
        size.held_commits >= MAX_COMMITS || size.bytes >= share.min(MAX_BYTES)
    }

    pub(super) fn is_crowded(&self, size: BacklogSize) -> bool {
        let share = self.shared.store.space.memory.buffer_share();
        size.held_commits >= MAX_COMMITS / 2 || size.held_bytes >= (share / 2).min(SPILL_BYTES)
    }

    fn is_large(&self, size: BacklogSize) -> bool {
        self.is_crowded(size)
            || self.is_full(size) && size.bytes as u64 >= self.shared.settings.retention().bytes
    }

    fn may_spill(&self, size: BacklogSize) -> bool {
        size.file_bytes > 0 || self.waits_on(|view| view.progress.flow.is_filling())
    }

    /// Whether it is stopped, or something holds of its view or of one under that.
    fn waits_on(&self, holds: impl Fn(&Relation) -> bool) -> bool {
        let catalog = self.shared.store.latest().catalog;
        let Some(view) = catalog.get(self.id) else { return true };
        let mut inputs =
            catalog.inputs(&view.definition).into_iter().filter_map(|it| catalog.get(it));
        self.progress.flow.stopped().is_some() || holds(view) || inputs.any(|input| holds(input))
    }

    /// Recovery gives up no commit, since consumers may have seen what came of it.
    fn may_abandon(&self, is_replay: bool) -> bool {
        !is_replay && self.waits_on(|view| view.progress.flow.is_building())
    }

    fn relief(&self, size: BacklogSize, is_replay: bool) -> Option<Relief> {
        let has_disk = is_replay || size.file_bytes < self.shared.settings.retention().bytes;
        // The commits that wait for nobody are small, but may be many.
        let overflows = size.held_commits >= 2 * MAX_COMMITS;
        if !self.is_large(size) {
            None
        } else if !has_disk && self.may_abandon(is_replay) {
            Some(Relief::Abandon)
        } else {
            (overflows || has_disk && self.may_spill(size)).then_some(Relief::Spill)
        }
    }

    /// Has another thread make room, if that is due.
    fn relieve(self: &Arc<Self>, size: BacklogSize, is_replay: bool) {
        let is_spilling = &self.room.is_spilling;
        if is_spilling.load(Ordering::SeqCst)
            || self.relief(size, is_replay).is_none()
            || is_spilling.swap(true, Ordering::SeqCst)
        {
            return;
        }
        let flow = self.clone();
        self.shared.runtime.spawn_blocking(move || {
            let has_room = flow.make_room(is_replay);
            flow.room.is_spilling.store(false, Ordering::SeqCst);
            if has_room {
                flow.shared.flows.room.notify_waiters();
            }
        });
    }

    /// Says whether it could. If not, writers wait for the flow itself.
    fn make_room(&self, is_replay: bool) -> bool {
        let is_read = |id| self.room.sources.lock().read.contains(&id);
        while let Some(relief) = self.relief(self.commits.size(), is_replay) {
            let cause = match relief {
                Relief::Abandon => "have outgrown retention_size".into(),
                Relief::Spill => match guarded(|| self.commits.spill(is_read)) {
                    Ok(()) => continue,
                    Err(cause) if self.may_abandon(is_replay) => format!("found no room: {cause}"),
                    Err(_) => return false,
                },
            };
            let why = error!(
                Limit,
                "the commits that waited for its fill {cause}. REFRESH MATERIALIZED VIEW starts it again"
            );
            *self.room.loss.lock() = Some(why.clone());
            let last = self.commits.abandon(why).unwrap_or_default();
            self.room.lost.fetch_max(last.0, Ordering::SeqCst);
        }
        true
    }

    /// The last version that it has given up.
    pub(super) fn lost(&self) -> Version {
        Version(self.room.lost.load(Ordering::SeqCst))
    }

    /// Fails if it has given up a commit after `version`, so that a state from then is of no use.
    pub(super) fn check_kept(&self, version: Version) -> Result<()> {
        let loss = (self.lost() > version).then(|| self.room.loss.lock().clone());
        loss.flatten().map_or(Ok(()), Err)
    }
}
