//! What every actor of a database can reach without a message.

use std::pin::pin;
use std::sync::{Arc, OnceLock};

use freshet_storage::store::{Store, Watermark};
use freshet_storage::{Commit, Error, Piece, Result, Version, error};
use futures::future::{Either, select};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::watch;

use crate::Settings;
use crate::cdc::{Consumers, Feeds, Release};
use crate::figures::Figures;
use crate::flow::Flows;
use crate::listeners::Listeners;
use crate::recorders::Recorders;
use crate::replica::Copied;
use crate::settings::Tuning;

pub(crate) struct Shared {
    /// As it was opened. Those that can change are read from `tuning`.
    pub settings: Settings,
    pub tuning: watch::Sender<Tuning>,
    pub store: Arc<Store>,
    pub feeds: Feeds,
    pub consumers: Consumers,
    pub release: Release,
    /// The last published commit that did more than record how far someone has got.
    pub last_work: Watermark,
    /// The most that [`Stage::Captured`](crate::Stage::Captured) has been seen at.
    pub captured: Watermark,
    /// Up to here, an earlier process may have given consumers changes of views that no log has.
    pub unlogged: Option<Version>,
    /// Why the open could not record that it starts stopped views. Those with consumers then stay
    /// stopped, or the next open would not know what they had been given.
    pub unnoted: Option<Error>,
    pub upstream: Copied,
    pub flows: Flows,
    pub recorders: Recorders,
    pub listeners: Listeners,
    pub figures: Figures,
    pub runtime: Handle,
    /// What stopped the database, if it was not closed.
    pub fault: OnceLock<Error>,
    /// Why commits are refused, once a recorder is poisoned.
    pub poisoned: OnceLock<Error>,
    /// Why commits are refused, while checkpoints fail and the WAL is at its limit.
    pub wal_full: Mutex<Option<Error>>,
    /// Never rises. It ends when the database stops.
    pub running: Watermark,
}

pub(crate) fn closed() -> Error {
    error!(Stopped, "the database is closed")
}

impl Shared {
    /// Stops writes after a fault, and wakes all who wait. What is published can still be read.
    pub fn fail(&self, cause: Error) {
        tracing::error!(database = self.settings.name, %cause, "the database has stopped");
        let cause = self.fault.get_or_init(|| cause);
        self.end(error!(Stopped, "the database has stopped: {cause}. Reopen it"));
    }

    /// The same for a fault in one of the actors.
    pub fn fail_in(&self, actor: &str, cause: Error) {
        self.fail(cause.within(format_args!("the {actor} actor failed")));
    }

    pub fn end(&self, reason: Error) {
        let Self { running, store, release, upstream, .. } = self;
        for watermark in
            [running, &store.published, &store.durable, &release.released, &upstream.copied]
        {
            watermark.end(reason.clone());
        }
        self.feeds.end(&reason);
        self.listeners.end();
    }

    /// Notes what a commit that has just been published says of the database as a whole.
    pub fn note_published(&self, commit: &Commit) {
        if !commit.is_bookkeeping() {
            self.last_work.advance(commit.version);
        }
        for piece in commit.pieces.others() {
            if let Piece::Upstream(upstream) = piece {
                self.upstream.set(*upstream);
            }
        }
    }

    pub fn check_running(&self) -> Result<()> {
        self.running.ended().cloned().map_or(Ok(()), Err)
    }

    /// An actor's reply. An actor that drops a request is going, so this then waits to learn why.
    pub async fn reply<T>(&self, reply: flume::Receiver<T>) -> Result<T> {
        let stopped = pin!(self.running.reach(Version::MAX));
        let stopped = match select(reply.recv_async(), stopped).await {
            Either::Left((Ok(answer), _)) => return Ok(answer),
            Either::Left((Err(_), stopped)) => stopped.await,
            Either::Right((stopped, _)) => stopped,
        };
        reply.try_recv().map_err(|_| stopped.err().unwrap_or_else(closed))
    }
}
