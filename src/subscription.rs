//! Following the changes of tables and views.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use freshet_actors::{Delivery, Follower, Start, block_on, block_on_for};
use freshet_storage::{Change, Piece, Position, Result, Version, error};
use futures::Stream;

use crate::opening::Opening;

/// A subscription that is yet to start. By default it gets the commits after its start.
#[must_use = "a subscription does nothing until it is started"]
pub struct Subscribe {
    opening: Arc<Opening>,
    start: Start,
}

impl Subscribe {
    pub(crate) fn new(opening: Arc<Opening>, relations: Vec<String>) -> Self {
        Self { opening, start: Start { relations, ..Start::default() } }
    }

    /// Makes it the named consumer `name`, which resumes after what it last acknowledged, also after
    /// a restart. A name has one reader at a time, and always follows the same relations.
    pub fn consumer(mut self, name: impl Into<String>) -> Self {
        self.start.consumer = Some(name.into());
        self
    }

    /// Begins with every row that exists, unless there is a position to resume from. The commits
    /// that follow have no gap or repeat.
    pub fn with_snapshot(mut self) -> Self {
        self.start.snapshot = true;
        self
    }

    /// Resumes after `position`, and moves a named consumer there. The log must still reach back that
    /// far, which a named consumer that has not acknowledged past it ensures.
    pub fn after(mut self, position: Position) -> Self {
        self.start.position = Some(position);
        self
    }

    /// Starts it.
    pub fn start(self) -> Result<Subscription> {
        block_on(self.start_async())
    }

    /// [`Subscribe::start`] as a future.
    pub async fn start_async(self) -> Result<Subscription> {
        let follower = self.opening.core()?.engine.follow(self.start).await?;
        Ok(Subscription { follower, ended: false })
    }
}

/// Durable commits in version order. As an iterator it waits for each.
///
/// It ends after an error, or when the database has been closed and all has been delivered. It
/// does not keep the database open, and however slow it is, no writer waits for it.
pub struct Subscription {
    follower: Follower,
    ended: bool,
}

impl Subscription {
    /// What has been committed up to now and not yet delivered. It waits for views to catch up, but
    /// for no new commit.
    pub fn catch_up(&mut self) -> impl Iterator<Item = Result<ChangeSet>> {
        let now = self.follower.engine().store().published.get();
        std::iter::from_fn(move || block_on(self.next_until(now)))
    }

    /// The next change set, or `None` if none comes in time. Once the subscription has ended, it is
    /// an error of the kind [`Stopped`](crate::ErrorKind::Stopped).
    pub fn next_timeout(&mut self, timeout: Duration) -> Result<Option<ChangeSet>> {
        let ended = || Err(error!(Stopped, "the subscription has ended"));
        block_on_for(self.next_async(), timeout).map(|next| next.unwrap_or_else(ended)).transpose()
    }

    /// The next change set, as a future. Dropping the future loses nothing.
    pub async fn next_async(&mut self) -> Option<Result<ChangeSet>> {
        self.next_until(Version::MAX).await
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
        self.follower.position()
    }

    async fn next_until(&mut self, until: Version) -> Option<Result<ChangeSet>> {
        if self.ended {
            return None;
        }
        let next = self.follower.next(until).await.transpose()?;
        self.ended = next.is_err();
        Some(next.map(|delivery| ChangeSet { delivery }))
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

/// What one commit changed in a subscription's relations, or the subscription's snapshot.
///
/// Past about 16,000 rows it comes in parts. Only the last part has a [`position`](Self::position).
#[derive(Debug)]
pub struct ChangeSet {
    delivery: Delivery,
}

impl ChangeSet {
    /// The commit's version.
    pub fn version(&self) -> Version {
        self.delivery.version
    }

    /// The commit's time, in microseconds since 1970. It never decreases.
    pub fn timestamp(&self) -> i64 {
        self.delivery.timestamp
    }

    /// The changes. Each relation's deletes come first, then its updates, then its inserts.
    pub fn changes(&self) -> impl Iterator<Item = Change> {
        self.delivery.pieces.iter().flat_map(|(relation, piece)| {
            let (rows, health) = match piece {
                Piece::Rows(batch) => {
                    (Some(Change::each(relation, batch, self.delivery.is_snapshot)), None)
                }
                Piece::Health(_, failure) => {
                    (None, Some(Change::health(relation, failure.clone())))
                }
                _ => (None, None),
            };
            rows.into_iter().flatten().chain(health)
        })
    }

    /// Whether this is the first part of a snapshot. A copy should be emptied here, since a snapshot
    /// that was not acknowledged is begun again.
    pub fn begins_snapshot(&self) -> bool {
        self.delivery.is_snapshot && self.delivery.is_first
    }

    /// The position after the commit or snapshot, if this is its last part. Store it with your output
    /// and resume [`after`](Subscribe::after) it, to handle each change exactly once.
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
