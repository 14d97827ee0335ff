#![doc = include_str!("../README.md")]

mod batches;
mod builder;
mod bulk;
mod cache;
mod connectors;
mod database;
mod defaults;
mod description;
mod events;
mod extend;
mod fetch;
mod inventory;
mod key_values;
mod location;
mod methods;
mod opening;
mod options;
mod outline;
mod params;
mod pragma;
mod rows;
mod session;
mod snapshot;
mod splitter;
mod statement;
mod subscription;
mod transaction;
mod turns;
mod users;
mod work;

/// The version of Arrow whose batches Freshet takes and gives.
pub use arrow;
/// The version of chrono whose dates and times Freshet takes and gives.
pub use chrono;
pub use freshet_actors::{Committed, RecorderId, Recovery, SchemaChanged, Stage, SyncMode};
pub use freshet_sql::CancelToken;
pub use freshet_sql::extend::{Firing, Procedure, Trigger};
pub use freshet_sql::{quote_identifier, quote_literal};
pub use freshet_storage::added::{AggregateBody, Function, ScalarBody, VirtualScan, VirtualTable};
pub use freshet_storage::data::{
    ColumnarBuffer, Decimal, ElementType, Geometry, Interval, Json, SqlArray, SqlType, Uuid, Value,
};
pub use freshet_storage::disk::{CutTail, EncryptionKey};
pub use freshet_storage::{
    Change, Changes, Checksum, ClosureRecorder, Column, ColumnIndex, Compression, ConsumerStatus,
    Error, ErrorKind, FromRow, FromValue, IndexSchema, Isolation, MutationEvent, MutationRecorder,
    Operation, Position, Result, Row, RowId, SqlPosition, TableSchema, ToValue, Version,
};
// These are for `freshet-connectors` alone.
#[doc(hidden)]
pub use freshet_storage::{Connector, ConnectorHost, ConnectorRole, ConnectorStatus, Verifier};

pub use self::builder::{
    CreateIndex, CreateTable, Expr, NewColumn, OnDelete, SchemaChange, Select, TableName,
};
pub use self::cache::CacheStats;
pub use self::database::Database;
pub use self::description::Description;
pub use self::extend::{BatchTable, JobStatus, Listener, ManualClock, PendingCommit, Schedule};
pub use self::key_values::{Entries, KeyRange, KeyValues};
pub use self::opening::{CheckReport, ReplicaFeed};
pub use self::options::Options;
pub use self::params::{Arguments, Params};
pub use self::rows::Rows;
pub use self::session::{Outcome, Session};
pub use self::snapshot::Snapshot;
pub use self::splitter::Splitter;
pub use self::statement::{Sql, Statement};
pub use self::subscription::{ChangeSet, Subscribe, Subscription};
pub use self::transaction::{Receipt, Transaction, TransactionMode};

/// The code in the manual, compiled and run as tests.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../docs/api.md")]
    struct Api;
    #[doc = include_str!("../docs/direct.md")]
    struct Direct;
    #[doc = include_str!("../docs/builders.md")]
    struct Builders;
    #[doc = include_str!("../docs/transactions.md")]
    struct Transactions;
    #[doc = include_str!("../docs/changes.md")]
    struct Changes;
    #[doc = include_str!("../docs/changes/consumers.md")]
    struct Consumers;
    #[doc = include_str!("../docs/changes/replicas.md")]
    struct Replicas;
    #[doc = include_str!("../docs/streams.md")]
    struct Streams;
    #[doc = include_str!("../docs/types.md")]
    struct Types;
    #[doc = include_str!("../docs/storage.md")]
    struct Storage;
    #[doc = include_str!("../docs/options.md")]
    struct Options;
    #[doc = include_str!("../docs/encryption.md")]
    struct Encryption;
    #[doc = include_str!("../docs/backup.md")]
    struct Backup;
    #[doc = include_str!("../docs/users.md")]
    struct Users;
    #[doc = include_str!("../docs/extend/triggers.md")]
    struct Triggers;
    #[doc = include_str!("../docs/extend/commits.md")]
    struct Commits;
    #[doc = include_str!("../docs/extend/functions.md")]
    struct Functions;
    #[doc = include_str!("../docs/extend/tables.md")]
    struct Tables;
    #[doc = include_str!("../docs/extend/jobs.md")]
    struct Jobs;
}
