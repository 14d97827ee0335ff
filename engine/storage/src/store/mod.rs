//! The shared MVCC store.
//!
//! One [`Sequencer`] changes tables, and each view's flow changes that view. Everyone else pins a
//! [`Snapshot`] and reads, with no actor in between. A transaction keeps its writes in a [`Draft`],
//! and sees them over a snapshot through a [`Workspace`].

mod bell;
mod catalog;
mod condition;
mod counters;
mod cursors;
mod draft;
mod flow_status;
mod held;
mod history;
mod integrity;
mod life;
mod nest;
mod overlay;
mod precondition;
mod reads;
mod relation;
mod room;
mod scan;
mod sequencer;
mod snapshot;
mod stream;
mod table;
mod undo;
mod watermark;
mod workspace;

pub use bell::Bell;
pub use catalog::{Catalog, Globals};
pub use condition::{Comparison, Condition, Test};
pub use draft::{Draft, MAX_EVENTS, Savepoint};
pub use flow_status::FlowStatus;
pub use life::{Life, Revision};
pub use nest::Within;
pub use precondition::Precondition;
pub use relation::{Progress, Relation};
pub use scan::{Route, RouteSource, Scan, Scanned, SortColumn, Walk};
pub use sequencer::{Applied, Event, Sequencer, WriteSet};
pub use snapshot::{Edition, Snapshot, Store};
pub use stream::{Offer, Standing};
pub use table::{RowsEntry, ScanCounts, Table};
pub use undo::Undo;
pub use watermark::Watermark;
pub use workspace::Workspace;
