//! How far those have got who follow a database: its named consumers, and a replica of another.

use serde::{Deserialize, Serialize};

use crate::{Definition, Epoch, Error, Position, RelationId, Version, error};

/// What a subscription follows.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Scope {
    /// These tables and views, sorted.
    Relations(Vec<RelationId>),
    /// Every table and materialized view in a schema, also those that are yet to be created.
    Schema(String),
    /// Every commit, whole, as a replica does.
    Log,
}

impl Scope {
    /// Whether it takes in a relation while that has this definition.
    pub fn covers(&self, relation: &Definition) -> bool {
        match self {
            Self::Relations(ids) => ids.binary_search(&relation.id).is_ok(),
            Self::Schema(schema) => relation.has_rows() && relation.name.schema() == schema,
            Self::Log => false,
        }
    }
}

/// What a named consumer follows, and how far it has acknowledged.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cursor {
    /// What it follows.
    pub scope: Scope,
    /// It needs the changes after this version.
    pub version: Version,
    /// It has begun a snapshot, or is to, and has not acknowledged the end of one.
    pub needs_snapshot: bool,
    /// It takes each key's net change in place of a log that is past retention.
    pub compacts: bool,
}

/// A named consumer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ConsumerStatus {
    /// Its name.
    pub name: String,
    /// The tables and views that it follows, less any that have been dropped. A replica has none.
    pub relations: Vec<String>,
    /// The schema that it follows, if it follows one.
    pub schema: Option<String>,
    /// What it has acknowledged. It has no position until it acknowledges its snapshot.
    pub position: Option<Position>,
    /// The versions from its position to the last that changed one of its relations.
    pub lag: u64,
    /// The bytes of the files that have changes for it. Consumers share files.
    pub lag_bytes: u64,
    /// Whether it has a reader.
    pub is_connected: bool,
    /// Whether it takes compacted changes in place of a log that is past retention.
    pub compacts: bool,
    /// Whether it has fallen past retention, and must be reset.
    pub is_lost: bool,
}

impl ConsumerStatus {
    /// What its cursor alone says of a consumer.
    #[doc(hidden)]
    pub fn of(name: String, cursor: &Cursor, epoch: Epoch) -> Self {
        let schema = if let Scope::Schema(it) = &cursor.scope { Some(it.clone()) } else { None };
        let position = (!cursor.needs_snapshot).then(|| Position::new(epoch, cursor.version));
        let (relations, lag, lag_bytes, is_connected, is_lost) = Default::default();
        let compacts = cursor.compacts;
        Self { name, relations, schema, position, lag, lag_bytes, is_connected, compacts, is_lost }
    }
}

/// Sets or removes the cursor of a named consumer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ConsumerChange {
    /// The consumer.
    pub name: String,
    /// Its new cursor, or `None` to drop it.
    pub cursor: Option<Cursor>,
}

/// The last commit of its primary that a replica has.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Upstream {
    /// The primary's history.
    pub epoch: Epoch,
    /// The commit's version there.
    pub version: Version,
    /// Its timestamp, which the replica keeps.
    pub timestamp: i64,
}

impl Upstream {
    /// The position after that commit.
    pub fn position(self) -> Position {
        Position::new(self.epoch, self.version)
    }

    /// What a write to a replica gets.
    pub fn refusal() -> Error {
        error!(ReadOnly, "the database is a replica. Write to its primary, or promote it")
    }
}
