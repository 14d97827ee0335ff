//! A commit as the log, the flows and the consumers take it: a sequence of bounded pieces.

use crate::data::Batch;
use crate::{
    CatalogChange, ConsumerChange, Diverted, Error, Moment, Pieces, RelationId, RowId, Slot,
    Upstream, Version,
};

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
    /// The deletes that follow are of every row that a table had.
    Truncate(RelationId),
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
    /// A replica has copied this commit of its primary. With none, it has been promoted.
    Upstream(Option<Upstream>),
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

impl Commit {
    /// Its version and timestamp.
    pub fn moment(&self) -> Moment {
        Moment { version: self.version, timestamp: self.timestamp }
    }

    /// The relations whose subscribers get some of it. One may be named twice.
    pub fn relations(&self) -> impl Iterator<Item = RelationId> {
        let others = self.pieces.others().filter_map(Piece::relation);
        self.pieces.relations().iter().copied().chain(others)
    }

    /// Whether it only records how far someone has got. Whoever answered such a commit with an
    /// acknowledgement would never come to rest.
    pub fn is_bookkeeping(&self) -> bool {
        self.pieces.relations().is_empty() && self.pieces.others().all(Piece::is_bookkeeping)
    }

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
            Piece::Health(relation, _) | Piece::Truncate(relation) => Some(*relation),
            _ => None,
        }
    }

    /// Whether it belongs to one database, and not to its replicas.
    pub fn is_bookkeeping(&self) -> bool {
        matches!(self, Piece::Consumer(_) | Piece::Upstream(_))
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
