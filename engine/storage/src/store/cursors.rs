//! What the Writer knows of named consumers and of a replica's primary, so that no acknowledgement
//! counts twice, and no copied commit is left out.

use hashbrown::HashMap;

use super::WriteSet;
use crate::disk::Manifest;
use crate::{Commit, ConsumerChange, Cursor, Piece, Result, Upstream, Version, bail, error};

pub(super) struct Cursors {
    consumers: HashMap<String, Cursor>,
    upstream: Option<Upstream>,
}

impl Cursors {
    pub fn of(Manifest { consumers, upstream, .. }: &Manifest) -> Self {
        Self { consumers: consumers.clone().into_iter().collect(), upstream: *upstream }
    }

    pub fn apply(&mut self, commit: &Commit) {
        for piece in commit.pieces.others() {
            match piece {
                Piece::Consumer(ConsumerChange { name, cursor: Some(cursor) }) => {
                    self.consumers.insert(name.clone(), cursor.clone());
                }
                Piece::Consumer(ConsumerChange { name, .. }) => _ = self.consumers.remove(name),
                Piece::Upstream(upstream) => self.upstream = *upstream,
                _ => {}
            }
        }
    }

    fn require(&self, name: &str) -> Result<&Cursor> {
        let missing = || error!(UndefinedObject, "no consumer is named \"{name}\"");
        self.consumers.get(name).ok_or_else(missing)
    }

    pub fn check_unacknowledged(&self, name: &str, version: Version) -> Result<()> {
        let held = self.require(name)?;
        if !held.needs_snapshot && held.version >= version {
            bail!(
                DuplicateObject,
                "the consumer \"{name}\" has acknowledged version {version} already"
            );
        }
        Ok(())
    }

    pub fn check_precedes(&self, name: &str, next: &Cursor) -> Result<()> {
        let held = self.require(name)?;
        if held.version > next.version {
            bail!(DuplicateObject, "the consumer \"{name}\" is past version {}", next.version);
        } else if (&held.scope, held.compacts) != (&next.scope, next.compacts) {
            bail!(Conflict, "the consumer \"{name}\" was started in another way meanwhile");
        }
        self.check_unacknowledged(name, next.version)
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
