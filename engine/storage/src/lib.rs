//! Freshet's data, in memory and on disk. Nothing here knows of SQL or of threads.
//!
//! - [`data`]: values, batches of rows, and keys.
//! - [`store`]: tables under MVCC, the snapshots that read them and the drafts that change them.
//! - [`disk`]: the log, segments and the manifest, on a [`disk::Vfs`].
//!
//! A write starts as a [`store::Draft`], becomes a [`store::WriteSet`], and once the store has
//! checked and applied it, travels on as a [`Commit`].

pub mod added;
mod backlog;
mod bound;
mod change;
mod clock;
mod column;
mod commit;
mod connector;
mod constraint;
mod cursor;
pub mod data;
mod definition;
pub mod disk;
mod error;
mod ids;
mod isolation;
mod layout;
mod memory;
mod name;
mod pieces;
mod ranks;
mod recorder;
mod row;
mod space;
pub mod store;
pub mod stored;
mod stream;
mod table_schema;
mod user;

pub use backlog::{Backlog, BacklogSize};
pub use bound::{Bound, TimeStep};
pub use change::{Change, Changes, Operation};
pub use clock::{Clock, SystemClock};
pub use column::{Column, ColumnDefault, Counter};
pub use commit::{ChangeBatch, Commit, Piece};
pub use connector::{Connector, ConnectorHost, ConnectorRole, ConnectorStatus, StoredConnector};
pub use constraint::{
    Action, Check, Constraint, ForeignKey, Index, IndexColumn, IndexKind, Rule, Transitions,
};
pub use cursor::{ConsumerChange, ConsumerStatus, Cursor, Scope, Upstream};
pub use definition::{CatalogChange, Definition, Source, ViewDefinition};
pub use error::{Code, Error, ErrorKind, Result, SqlPosition, guarded};
pub use ids::{ColumnId, Epoch, Moment, Position, RelationId, RowId, Slot, Version};
pub use isolation::Isolation;
pub use layout::{Checksum, Compression, Layout, Profile, SegmentSettings};
pub use memory::{Memory, Reservation};
pub use name::{Name, PUBLIC};
pub use pieces::{PieceCursor, PieceWriter, Pieces};
pub use recorder::{ClosureRecorder, MutationEvent, MutationRecorder};
pub use row::{ColumnIndex, FromRow, FromValue, Row, ToValue};
pub use space::Space;
pub use stream::{Diverted, EventTime, Stream};
pub use table_schema::{IndexSchema, TableSchema};
pub use user::{Privileges, Right, User, UserId, Verifier};
