//! Looking after named consumers: listing, moving, resetting and dropping them.

use std::sync::Arc;

use freshet_storage::store::{Precondition, WriteSet};
use freshet_storage::{Code, ConsumerChange, Cursor, Piece, Position, Result, Scope, bail, error};

use super::lease::Lease;
use crate::Engine;

impl Engine {
    /// Lets the store's readers list the named consumers.
    pub(crate) fn offer_consumers(&self) {
        let (shared, leases) = (Arc::downgrade(&self.shared), self.leases.clone());
        self.store().list_consumers_by(move || {
            shared.upgrade().map(|it| it.consumers.statuses(&it, &leases)).unwrap_or_default()
        });
    }

    /// Forgets a named consumer that has no reader, and lets go of the log that it held.
    pub async fn drop_consumer(&self, name: &str) -> Result<()> {
        let (lease, _) = self.idle_consumer(name)?;
        self.commit_cursor(lease.name(), None, None).await
    }

    /// Has a named consumer that has no reader begin with a snapshot.
    pub async fn reset_consumer(&self, name: &str) -> Result<()> {
        let (lease, cursor) = self.idle_consumer(name)?;
        if cursor.scope == Scope::Log {
            bail!(WrongObjectType, "\"{name}\" is a replica's. To begin again, make a new replica");
        }
        // It is past any position that the consumer has stored, so that none counts any longer.
        let version = self.store().published.get().next();
        let cursor = Cursor { version, needs_snapshot: true, ..cursor };
        self.commit_cursor(lease.name(), Some(cursor), None).await
    }

    /// Moves a named consumer that has no reader, to any position that the logs reach back to.
    pub async fn move_consumer(&self, name: &str, position: Position) -> Result<()> {
        let (lease, cursor) = self.idle_consumer(name)?;
        let (coverage, version) =
            (self.shared.feeds.cover(cursor.scope.clone(), false), self.version_of(position)?);
        self.check_kept(&coverage, version)?;
        let cursor = Cursor { version, needs_snapshot: false, ..cursor };
        self.commit_cursor(lease.name(), Some(cursor), None).await
    }

    /// Moves a named consumer on to a position, unless it is there or past it. It may have a reader.
    pub async fn acknowledge(&self, name: &str, position: Position) -> Result<()> {
        let (cursor, version) = (self.cursor_of(name)?, self.version_of(position)?);
        if cursor.scope == Scope::Log {
            bail!(WrongObjectType, "\"{name}\" is a replica's, and only that can move it");
        } else if version < cursor.version {
            return Ok(());
        }
        // It holds no lease, so the consumer may be reset or started anew before this commits.
        let cursor = Cursor { version, needs_snapshot: false, ..cursor };
        self.move_on(name, cursor.clone(), Precondition::Precedes(name.into(), cursor.into())).await
    }

    /// Commits a cursor, unless `is_behind` finds that the consumer has got that far.
    pub(super) async fn move_on(
        &self,
        name: &str,
        cursor: Cursor,
        is_behind: Precondition,
    ) -> Result<()> {
        let outcome = self.commit_cursor(name, Some(cursor), Some(is_behind)).await;
        outcome.or_else(|it| if it.code() == Code::DuplicateObject { Ok(()) } else { Err(it) })
    }

    fn idle_consumer(&self, name: &str) -> Result<(Lease, Cursor)> {
        Ok((self.leases.take(name)?, self.cursor_of(name)?))
    }

    fn cursor_of(&self, name: &str) -> Result<Cursor> {
        let cursor = self.shared.consumers.get(name).map(|known| known.cursor);
        cursor.ok_or_else(|| error!(UndefinedObject, "no consumer is named \"{name}\""))
    }

    /// Whoever calls it holds the lease, or else gives a precondition.
    pub(super) async fn commit_cursor(
        &self,
        name: &str,
        cursor: Option<Cursor>,
        precondition: Option<Precondition>,
    ) -> Result<()> {
        let pieces = [Piece::Consumer(ConsumerChange { name: name.into(), cursor })];
        let preconditions = Vec::from_iter(precondition);
        let writes =
            WriteSet { pieces: pieces.into_iter().collect(), preconditions, ..WriteSet::default() };
        self.commit(writes).await.map(drop)
    }
}
