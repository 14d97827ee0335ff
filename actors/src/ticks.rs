//! Ticks: the commits that the database makes by itself, when time alone changes something.
//!
//! Any commit does what is due at its timestamp: it lets rows expire, moves the watermarks of quiet
//! streams, and gives views their `now()`. So a tick is needed only when nobody has committed lately.
//! A statement makes one before it begins, which is why none reads a stale answer. A timer does the
//! same for consumers.

use std::sync::Arc;
use std::time::Duration;

use freshet_storage::store::{Precondition, Snapshot, WriteSet};
use freshet_storage::{ErrorKind, Piece, Result, Version};
use kameo::actor::ActorRef;
use tokio::time::{sleep, timeout};

use crate::shared::Shared;
use crate::supervise::request;
use crate::writer::{Propose, Verdict, Writer};
use crate::{Engine, Settings, in_recorder};

/// No tick comes sooner after a commit.
const SPACING: Duration = Duration::from_millis(100);
/// The timer reads the clock this often while it waits for a time, since the clock may jump.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// The first time at which a tick may follow a commit. A clock that is moved by hand cannot bring
/// more ticks than moves, so it needs no spacing.
fn earliest_after(timestamp: i64, settings: &Settings) -> i64 {
    timestamp.saturating_add(if settings.dial.is_some() { 1 } else { SPACING.as_micros() as i64 })
}

/// What time will do to a database, as far as one version shows.
struct Outlook {
    version: Version,
    /// The first time at which a tick may follow that version.
    earliest: i64,
    /// The first time at which something changes with no write.
    due: Option<i64>,
    /// Whether a view's flow is at another version, so that its time is not known.
    is_unsure: bool,
}

impl Outlook {
    fn of(snapshot: &Snapshot, settings: &Settings) -> Self {
        let (version, mut due, mut is_unsure) = (snapshot.version(), None, false);
        for relation in snapshot.catalog().timed() {
            let progress = &relation.progress;
            let time = if relation.definition.stream.is_some() {
                snapshot.store().due(relation, version)
            } else if progress.flow.stopped().is_none() && snapshot.wait_of(relation).is_none() {
                // In this order, the time is that of the version, unless one of the others says no.
                let (reached, time, sent) =
                    (progress.frontier.get(), progress.due(), progress.sent());
                let is_known = reached >= sent && sent <= version;
                is_unsure |= !is_known;
                time.filter(|_| is_known)
            } else {
                None
            };
            due = time.into_iter().chain(due).min();
        }
        let earliest = earliest_after(snapshot.timestamp(), settings);
        Self { version, earliest, due, is_unsure }
    }

    /// When to make the next tick, for what is known to be due.
    fn next_tick(&self) -> Option<i64> {
        self.due.map(|due| due.max(self.earliest))
    }
}

impl Engine {
    /// Whether a statement must [`tick`](Engine::tick) before it begins.
    #[inline]
    pub fn is_tick_due(&self) -> bool {
        self.store().is_timed() && self.overdue(self.store().now()).is_some()
    }

    /// Brings the published version up to the clock. If no commit can be made, it stays as it is,
    /// and can be read as of its own timestamp.
    pub async fn tick(&self) {
        // The clock is read once, or slow commits by others could keep a statement here for ever.
        let now = self.store().now();
        while let Some(seen) = self.overdue(now) {
            let outcome = commit(&self.shared, &self.writer.actor, seen).await;
            if !outcome.is_err_and(|error| error.kind() == ErrorKind::Conflict) {
                break;
            }
        }
    }

    /// The published version, if a tick should follow it at `now`. A tick that changes nothing costs
    /// less than waiting for a flow, which may be filling.
    fn overdue(&self, now: i64) -> Option<Version> {
        let outlook = Outlook::of(&self.store().snapshot(), self.settings());
        let time = if outlook.is_unsure { outlook.earliest } else { outlook.next_tick()? };
        (time <= now && self.can_tick()).then_some(outlook.version)
    }

    /// A replica gets its primary's ticks.
    fn can_tick(&self) -> bool {
        !in_recorder() && self.shared.check_running().is_ok() && !self.is_replica()
    }

    /// How long a live query that is `due` then should wait before it asks for a tick.
    pub(crate) fn time_to_tick(&self, due: Option<i64>) -> Option<Duration> {
        let due = due.filter(|_| self.can_tick())?;
        let earliest = earliest_after(self.store().latest().timestamp, self.settings());
        let left = u64::try_from(due.max(earliest).saturating_sub(self.store().now())).unwrap_or(0);
        Some(Duration::from_micros(left).min(LONGEST_WAIT))
    }

    /// Makes a tick if it is time for one, and no commit has passed `due`.
    pub(crate) async fn tick_for(&self, due: Option<i64>) {
        let latest = self.store().latest();
        if self.time_to_tick(due.filter(|&due| due > latest.timestamp)) == Some(Duration::ZERO)
            && commit(&self.shared, &self.writer.actor, latest.version).await.is_err()
        {
            // It is asked again at once, and a Writer that refuses may go on doing so.
            _ = self.spawn(async { sleep(SPACING).await }).await;
        }
    }
}

/// Makes a tick unless another commit has followed `seen`, and waits until either is published.
async fn commit(shared: &Shared, writer: &ActorRef<Writer>, seen: Version) -> Result<()> {
    let writes = WriteSet {
        pieces: [Piece::Tick].into_iter().collect(),
        preconditions: vec![Precondition::Follows(seen)],
        ..WriteSet::default()
    };
    let Verdict { version, error, .. } =
        request(shared, writer, |reply| Propose::new(writes, reply)).await?;
    shared.figures.ticks.increment(error.is_none().into());
    shared.store.published.reach(version).await?;
    error.map_or(Ok(()), Err)
}

/// Makes the ticks that no statement does. With nothing to come, it sleeps until the next commit.
pub(crate) async fn keep_time(shared: Arc<Shared>, writer: ActorRef<Writer>) -> Result<()> {
    let (store, mut moves) = (&shared.store, shared.settings.moves());
    loop {
        moves.race(sleep(SPACING)).await;
        moves = shared.settings.moves();
        let (seen, mut wait) = (store.published.get(), Duration::MAX);
        if store.is_timed() && shared.upstream.get().is_none() {
            let outlook = Outlook::of(&store.snapshot(), &shared.settings);
            if let Some(time) = outlook.next_tick() {
                let left = u64::try_from(time.saturating_sub(store.now())).unwrap_or(0);
                wait = Duration::from_micros(left).min(LONGEST_WAIT);
                if left == 0 && commit(&shared, &writer, outlook.version).await.is_err() {
                    wait = LONGEST_WAIT;
                }
            }
            if outlook.is_unsure {
                wait = Duration::ZERO;
            }
        }
        let committed = moves.race(timeout(wait, store.published.reach(seen.next()))).await;
        committed.and_then(Result::ok).unwrap_or(Ok(()))?;
    }
}
