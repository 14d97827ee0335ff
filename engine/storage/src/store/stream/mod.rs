//! What the Writer does for streams: it takes their rows in, moves their watermarks and lets their
//! old rows go.
//!
//! Each decision is a piece of a commit, so replay reads no clock and decides nothing again:
//!
//! ```text
//! watermark 10, delay 2, the key 1 held       given (1, at 15), (2, at 9), (3, at 14)
//!
//! Rows(s: 3)   Rows(s_late: 2)   Diverted(s, 1 late, 1 duplicate)   Watermark(s, 12)
//! ```

mod intake;
mod ledger;

pub use self::intake::Offer;
pub(super) use self::ledger::Ledger;
pub use self::ledger::Standing;
use super::{Applied, Catalog, Relation, Store, Table};
use crate::stream::micros;
use crate::{CatalogChange, Piece, Pieces, RelationId, Result, Slot, Version, error};

impl Store {
    /// When a stream next changes with no write, as of a version that is pinned or the last applied.
    pub fn due(&self, stream: &Relation, version: Version) -> Option<i64> {
        let expiry = stream.definition.retention().and_then(|retention| {
            Some(stream.rows().oldest_stamp(version)?.saturating_add(micros(retention)))
        });
        expiry.into_iter().chain(self.idle_from(stream, version)).min()
    }

    /// The first time at which one of a catalog's streams is due, after everything applied.
    pub(super) fn next_due(&self, catalog: &Catalog) -> i64 {
        let times = catalog.timed().filter_map(|stream| self.due(stream, Table::LATEST));
        times.min().unwrap_or(i64::MAX)
    }

    /// The pieces for streams in a commit at `now`: for the rows that are offered, and for all that
    /// is due.
    pub(super) fn decide(&self, catalog: &Catalog, offers: Vec<Offer>, now: i64) -> Result<Pieces> {
        let mut due = Pieces::default();
        for stream in catalog.timed() {
            let id = stream.definition.id;
            if let Some(slot) = expired(stream, now) {
                due.push(Piece::Expiry(id, slot));
            }
            if let Some(time) = self.idle_watermark(stream, now)
                && offers.iter().all(|offer| offer.stream != id)
            {
                due.push(Piece::Watermark(id, time));
            }
        }
        let mut pieces = Pieces::default();
        for offer in offers {
            pieces.append(offer.take_in(catalog, now)?);
        }
        pieces.append(due);
        Ok(pieces)
    }

    /// Applies what a commit does to streams, once its rows are in. Says whether it does anything.
    pub(super) fn settle(&self, Applied { commit, catalog, former }: &Applied) -> Result<bool> {
        let (version, timestamp, mut is_touched) = (commit.version, commit.timestamp, false);
        let mut stream = |id: RelationId| {
            let found = catalog.get(id).filter(|found| found.definition.stream.is_some());
            is_touched |= found.is_some();
            found.ok_or_else(|| {
                error!(Corrupt, "the log is damaged: version {version} changes an unknown stream")
            })
        };
        let revise = |stream: &Relation, change: &dyn Fn(&mut Standing)| {
            stream.progress.ledger.revise(self, version, timestamp, change)
        };
        let is_stream =
            |&&id: &&RelationId| catalog.get(id).is_some_and(|it| it.definition.stream.is_some());
        for &id in commit.pieces.relations().iter().filter(is_stream) {
            let stream = stream(id)?;
            if let Some(retention) = stream.definition.retention() {
                stream.rows().stamp(timestamp, micros(retention));
            }
            revise(stream, &|_| {});
        }
        for piece in commit.pieces.others() {
            match *piece {
                // The rows that a stream has when it gains a retention count as committed then.
                Piece::Catalog(CatalogChange::Alter(ref new))
                    if let Some(retention) = new.retention()
                        && former
                            .get(new.id)
                            .is_some_and(|it| it.definition.retention().is_none())
                        && catalog.get(new.id).is_some() =>
                {
                    stream(new.id)?.rows().stamp(timestamp, micros(retention));
                }
                Piece::Watermark(id, time) => {
                    let stream = stream(id)?;
                    revise(stream, &|now| now.watermark = now.watermark.max(Some(time)));
                    // A view that emits on close changes with it, and the result cache asks the tables.
                    stream.rows().touch(version);
                }
                Piece::Diverted(id, rows) => {
                    revise(stream(id)?, &|Standing { diverted, .. }| {
                        diverted.late = diverted.late.saturating_add(rows.late);
                        diverted.duplicates = diverted.duplicates.saturating_add(rows.duplicates);
                    })
                }
                Piece::Expiry(id, slot) => {
                    stream(id)?.rows().expire(version, slot, self.history_horizon())?
                }
                _ => {}
            }
        }
        Ok(is_touched)
    }

    /// The first time at which a stream's idle timeout raises its watermark.
    fn idle_from(&self, stream: &Relation, version: Version) -> Option<i64> {
        let time = stream.definition.event_time()?;
        let (timeout, standing) = (time.idle_timeout?, stream.progress.standing(version));
        let passed = standing.watermark?.saturating_add(micros(time.delay)).saturating_add(1);
        Some(self.quiet_since(&standing).saturating_add(micros(timeout)).max(passed))
    }

    /// Where the clock takes the watermark of a stream that has been quiet for long enough. It goes
    /// on from where it was, so a pause in a replay of old events does not make the rest late.
    fn idle_watermark(&self, stream: &Relation, now: i64) -> Option<i64> {
        self.idle_from(stream, Table::LATEST).filter(|&from| from <= now)?;
        let standing = stream.progress.standing(Table::LATEST);
        let quiet = now.saturating_sub(self.quiet_since(&standing));
        let live = now.saturating_sub(micros(stream.definition.event_time()?.delay));
        Some(standing.watermark?.saturating_add(quiet).min(live))
    }

    /// No source could write while the database was closed, so that time does not count.
    fn quiet_since(&self, standing: &Standing) -> i64 {
        standing.changed.max(self.opened)
    }
}

/// The slot before which a stream's rows are past their retention at `now`, if more are than before.
fn expired(stream: &Relation, now: i64) -> Option<Slot> {
    stream.rows().stamped_by(now.saturating_sub(micros(stream.definition.retention()?)))
}
