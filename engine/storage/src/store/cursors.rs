//! What the Writer knows of named consumers and of a replica's primary, so that no acknowledgement
//! counts twice, and no copied commit is left out.

use hashbrown::HashMap;

use super::WriteSet;
use crate::disk::Manifest;
use crate::{Commit, ConsumerChange, Cursor, Piece, Result, Upstream, Version, bail};

pub(super) struct Cursors {
    /// What each consumer has acknowledged, unless it needs a snapshot.
    acknowledged: HashMap<String, Option<Version>>,
    upstream: Option<Upstream>,
}

fn acknowledged(cursor: &Cursor) -> Option<Version> {
    (!cursor.needs_snapshot).then_some(cursor.version)
}

impl Cursors {
    pub fn of(Manifest { consumers, upstream, .. }: &Manifest) -> Self {
        let cursors = consumers.iter().map(|(name, cursor)| (name.clone(), acknowledged(cursor)));
        Self { acknowledged: cursors.collect(), upstream: *upstream }
    }

    pub fn apply(&mut self, commit: &Commit) {
        for piece in commit.pieces.others() {
            match piece {
                Piece::Consumer(ConsumerChange { name, cursor: Some(cursor) }) => {
                    self.acknowledged.insert(name.clone(), acknowledged(cursor));
                }
                Piece::Consumer(ConsumerChange { name, .. }) => _ = self.acknowledged.remove(name),
                Piece::Upstream(upstream) => self.upstream = *upstream,
                _ => {}
            }
        }
    }

    pub fn check_unacknowledged(&self, name: &str, version: Version) -> Result<()> {
        match self.acknowledged.get(name) {
            None => bail!(UndefinedObject, "no consumer is named \"{name}\""),
            Some(&done) if done >= Some(version) => {
                bail!(
                    DuplicateObject,
                    "the consumer \"{name}\" has acknowledged version {version} already"
                )
            }
            Some(_) => Ok(()),
        }
    }

    /// In a replica, the timestamp of a write set that it may take. Time moves there only with the
    /// primary's commits, so that its views are the same.
    pub fn time_in_replica(&self, writes: &WriteSet, last: i64) -> Result<Option<i64>> {
        let copied = writes.pieces.others().find_map(|piece| match piece {
            Piece::Upstream(upstream) => *upstream,
            _ => None,
        });
        match (self.upstream, copied) {
            (None, None) => Ok(None),
            (Some(held), Some(next)) if next.version == held.version.next() => {
                Ok(Some(next.timestamp))
            }
            (_, Some(next)) => {
                bail!(Conflict, "version {} of the primary is not the replica's next", next.version)
            }
            // A promotion may pause sources and sinks.
            _ if writes.pieces.others().any(|piece| matches!(piece, Piece::Upstream(None))) => {
                Ok(Some(last))
            }
            _ if !writes.changes_data() && writes.pieces.others().all(Piece::is_bookkeeping) => {
                Ok(Some(last))
            }
            _ => Err(Upstream::refusal()),
        }
    }
}
