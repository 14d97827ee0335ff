//! Following the changes of tables and views.

mod permit;
mod start;

use std::fmt;
use std::time::Duration;

use freshet_actors::{Delivery, Follower, Leap, block_on, block_on_for};
use freshet_storage::{Change, Changes, Error, Position, Result, TableSchema, Version, error};
use futures::Stream;

use self::permit::Permit;
pub use self::start::Subscribe;

/// Durable commits in version order. As an iterator it waits for each.
///
/// It ends after an error, or when the database has been closed and all has been delivered. It
/// does not keep the database open, and however slow it is, no writer waits for it.
pub struct Subscription {
    follower: Follower,
    /// There is none for whoever opened the database.
    permit: Option<Permit>,
    ended: bool,
    /// Why a delivery was withheld, and the position before it. The follower is past that.
    denied: Option<(Error, Option<Position>)>,
}

impl Subscription {
    /// What has been committed up to now and not yet delivered. It waits for views to catch up, but
    /// for no new commit. It gives no heartbeat, unless a named consumer's filter has left nothing of
    /// the last commit: then it ends with one, to acknowledge.
    ///
    /// While one of its views waits for a function, it gives that error alone, and can be called again.
    pub fn catch_up(&mut self) -> impl Iterator<Item = Result<ChangeSet>> {
        let refusal = self.follower.refuse_waiting().err();
        let now = refusal.is_none().then(|| block_on(self.follower.now()));
        let sets = std::iter::from_fn(move || block_on(self.next_until(Some(now?))));
        refusal.map(Err).into_iter().chain(sets)
    }

    /// The next change set, or `None` if none comes in time. Once the subscription has ended, it is
    /// an error of the kind [`Stopped`](crate::ErrorKind::Stopped).
    pub fn next_timeout(&mut self, timeout: Duration) -> Result<Option<ChangeSet>> {
        let ended = || Err(error!(Stopped, "the subscription has ended"));
        block_on_for(self.next_async(), timeout).map(|next| next.unwrap_or_else(ended)).transpose()
    }

    /// The next change set, as a future. Dropping the future loses nothing.
    pub async fn next_async(&mut self) -> Option<Result<ChangeSet>> {
        self.next_until(None).await
    }

    /// The subscription as a [`Stream`].
    pub fn into_stream(self) -> impl Stream<Item = Result<ChangeSet>> + Send + Unpin + 'static {
        Box::pin(futures::stream::unfold(self, async |mut own| {
            Some((own.next_async().await?, own))
        }))
    }

    /// The position after the last commit that has been delivered whole, or passed over because it
    /// changed nothing here. There is none until a snapshot has ended.
    pub fn position(&self) -> Option<Position> {
        self.denied.as_ref().map_or_else(|| self.follower.position(), |(_, position)| *position)
    }

    /// Acknowledges all that has been delivered: see [`ChangeSet::ack`].
    pub fn ack(&self) -> Result<()> {
        block_on(self.ack_async())
    }

    /// [`Subscription::ack`] as a future.
    pub async fn ack_async(&self) -> Result<()> {
        match &self.denied {
            Some((refusal, _)) => Err(refusal.clone()),
            None => self.follower.acknowledge().await,
        }
    }

    /// Its relations as they were at the position where it started, with the columns that it takes.
    /// There is one for each name that was given, in order, or for each relation in the schema.
    pub fn schemas(&self) -> &[TableSchema] {
        self.follower.schemas()
    }

    async fn next_until(&mut self, until: Option<Version>) -> Option<Result<ChangeSet>> {
        if self.ended {
            return None;
        }
        let before = self.permit.as_ref().and_then(|_| self.follower.position());
        let next = self.follower.next(until).await.transpose()?;
        let next = next.map(|delivery| ChangeSet { delivery }).and_then(|set| {
            let shown = set.batches().iter().map(Changes::schema);
            let checked = self.permit.as_ref().map_or(Ok(()), |permit| permit.check(shown));
            checked.inspect_err(|it| self.denied = Some((it.clone(), before))).map(|()| set)
        });
        self.ended = next.is_err();
        Some(next)
    }
}

impl Iterator for Subscription {
    type Item = Result<ChangeSet>;

    fn next(&mut self) -> Option<Result<ChangeSet>> {
        block_on(self.next_async())
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").field("position", &self.position()).finish_non_exhaustive()
    }
}

/// What one commit changed in a subscription's relations, or the subscription's snapshot, or a
/// heartbeat.
///
/// Past about 16,000 rows it comes in parts. Only the last part has a [`position`](Self::position).
#[derive(Debug)]
pub struct ChangeSet {
    pub(crate) delivery: Delivery,
}

impl ChangeSet {
    /// The commit's version.
    pub fn version(&self) -> Version {
        self.delivery.moment.version
    }

    /// The commit's time, in microseconds since 1970. It never decreases.
    pub fn timestamp(&self) -> i64 {
        self.delivery.moment.timestamp
    }

    /// The changes, a row at a time. DDL comes first. Then, for each relation, no key is added
    /// before it has been removed.
    pub fn changes(&self) -> impl Iterator<Item = Change> {
        self.batches().iter().flat_map(Changes::iter)
    }

    /// The same changes in batches, whose rows can be had as Arrow arrays.
    pub fn batches(&self) -> &[Changes] {
        &self.delivery.changes
    }

    /// Whether it is a heartbeat: it has no change, and its position is past commits that had none
    /// for this subscription.
    pub fn is_heartbeat(&self) -> bool {
        let Delivery { changes, leap, is_first, .. } = &self.delivery;
        changes.is_empty() && leap.is_none() && *is_first
    }

    /// Whether it is the first part of its commit or snapshot.
    pub fn is_first(&self) -> bool {
        self.delivery.is_first
    }

    /// Whether it is the last part of its commit or snapshot.
    pub fn is_last(&self) -> bool {
        self.delivery.is_last
    }

    /// Whether it is a snapshot, or a part of one.
    pub fn is_snapshot(&self) -> bool {
        self.delivery.leap == Some(Leap::Snapshot)
    }

    /// Whether this is the first part of a snapshot. A copy should be emptied here, since a snapshot
    /// that was not acknowledged is begun again.
    pub fn begins_snapshot(&self) -> bool {
        self.is_snapshot() && self.delivery.is_first
    }

    /// If it stands for many commits that have been compacted, the version that those follow. It
    /// then has each key's net change, and must be applied by key.
    pub fn compacted_after(&self) -> Option<Version> {
        if let Some(Leap::Compacted { after, .. }) = self.delivery.leap {
            Some(after)
        } else {
            None
        }
    }

    /// The position after the commit or snapshot, if this is its last part. Store it with your output
    /// and resume [`after`](Subscribe::after) it, to handle each change exactly once.
    ///
    /// A commit has none if one of the subscription's views was stopped in it.
    pub fn position(&self) -> Option<Position> {
        self.delivery.position
    }

    /// Records that a named consumer has handled this and all before it, so that it resumes after it.
    /// On a part that has no position it does nothing.
    ///
    /// It is a commit, as durable and as costly as any other, so a busy consumer should acknowledge
    /// every so often. The subscription must still exist.
    pub fn ack(&self) -> Result<()> {
        block_on(self.ack_async())
    }

    /// [`ChangeSet::ack`] as a future.
    pub async fn ack_async(&self) -> Result<()> {
        self.delivery.acknowledge().await
    }
}
