//! A commit as the log, the flows and the consumers take it: a sequence of bounded pieces.

use serde::{Deserialize, Serialize};

use crate::data::Batch;
use crate::{CatalogChange, Diverted, Error, Pieces, RelationId, RowId, Slot, Version};

/// Everything that one version changed.
///
/// Catalog changes come first. Then, for each relation, come its deletes, its updates and its
/// inserts, so a key is always removed before it is added again. If it alters a table, the
/// deletes have the columns from before that, and the updates and inserts those from after.
#[derive(Debug)]
pub struct Commit {
    /// Its number.
    pub version: Version,
    /// Microseconds since 1970. It never decreases from one version to the next.
    pub timestamp: i64,
    /// Its parts, in order.
    pub pieces: Pieces,
}

/// A part of a commit, small enough to hold and to log as one frame.
#[derive(Clone, Debug)]
pub enum Piece {
    /// Rows of one relation.
    Rows(ChangeBatch),
    /// DDL.
    Catalog(CatalogChange),
    /// A named consumer's cursor.
    Consumer(ConsumerChange),
    /// A view began to fail with this error, or recovered.
    Health(RelationId, Option<Error>),
    /// A stream's watermark rose to this time. No later commit gives it a row from before that.
    Watermark(RelationId, i64),
    /// Some of the rows that were given to a stream did not enter it.
    Diverted(RelationId, Diverted),
    /// The rows of a stream before this slot have expired. To flows and consumers that is no change.
    Expiry(RelationId, Slot),
    /// The database made this commit by itself, for its timestamp.
    Tick,
}

/// Rows that leave a relation, with weight -1, and rows that enter it, with weight +1.
///
/// With both images these are updates: the rows pair up by place, and keep their keys. An update
/// that changes a key is a delete and an insert with one row id.
#[derive(Clone, Debug, Default)]
pub struct ChangeBatch {
    /// The table or view.
    pub relation: RelationId,
    /// The rows that leave.
    pub before: Option<Batch>,
    /// The rows that enter.
    pub after: Option<Batch>,
    /// Where each row of `before` is stored. A view's changes have none.
    pub slots: Vec<Slot>,
    /// The id of each row. Empty for new rows, which are named by the slots that they get.
    pub row_ids: Vec<RowId>,
}

/// Sets or removes the cursor of a named consumer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ConsumerChange {
    /// The consumer.
    pub name: String,
    /// Its new cursor, or `None` to drop it.
    pub cursor: Option<Cursor>,
}

/// What a named consumer follows, and how far it has acknowledged.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cursor {
    /// The tables, sorted.
    pub tables: Vec<RelationId>,
    /// The views, sorted.
    pub views: Vec<RelationId>,
    /// It needs the changes after this version.
    pub version: Version,
    /// It began a snapshot and has not acknowledged its end.
    pub needs_snapshot: bool,
}

impl Commit {
    /// Its DDL.
    pub fn ddl(&self) -> impl Iterator<Item = &CatalogChange> {
        self.pieces.ddl()
    }

    /// The watermarks that it raises.
    pub fn watermarks(&self) -> impl Iterator<Item = (RelationId, i64)> {
        self.pieces.others().filter_map(|piece| match *piece {
            Piece::Watermark(stream, time) => Some((stream, time)),
            _ => None,
        })
    }
}

impl Piece {
    /// The relation whose subscribers get this piece, if any do.
    pub fn relation(&self) -> Option<RelationId> {
        match self {
            Piece::Rows(batch) => Some(batch.relation),
            Piece::Health(view, _) => Some(*view),
            _ => None,
        }
    }
}

impl ChangeBatch {
    /// Changes with images alone.
    pub fn new(relation: RelationId, before: Option<Batch>, after: Option<Batch>) -> Self {
        Self { relation, before, after, ..Self::default() }
    }

    /// Whether it is a batch of deletes.
    pub fn is_removal(&self) -> bool {
        self.after.is_none()
    }

    /// How many rows it deletes, updates or inserts.
    pub fn rows(&self) -> usize {
        self.weighted().next().map_or(0, |(batch, _)| batch.len())
    }

    /// Each image with its weight.
    pub fn weighted(&self) -> impl Iterator<Item = (&Batch, i64)> {
        let before = self.before.iter().map(|batch| (batch, -1));
        before.chain(self.after.iter().map(|batch| (batch, 1)))
    }

    /// Roughly the memory that it holds.
    pub fn bytes(&self) -> usize {
        let images = self.weighted().map(|(batch, _)| batch.bytes()).sum::<usize>();
        images + 8 * (self.slots.len() + self.row_ids.len())
    }
}
