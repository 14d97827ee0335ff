//! The actors of one database, and how they start and stop.
//!
//! ```text
//! callers --> Writer --> WAL --> flows
//!                        ^  \      |
//!                        |   v     v
//!               checkpoint --> CDC producer
//! ```
//!
//! Each mailbox is bounded, and each wait for room goes along an arrow. What goes the other way is
//! a watermark, a reply that needs no room, or a hint that is dropped if there is none. So the
//! actors cannot deadlock.

mod access;
mod alarm;
mod backup;
mod blocking;
mod cdc;
mod checkpoint;
mod commit;
mod dial;
mod engine;
mod figures;
mod flow;
mod inspect;
mod listeners;
mod open;
mod recorders;
mod replica;
mod router;
mod seat;
mod settings;
mod shared;
mod supervise;
mod ticks;
mod timers;
mod wal;
mod writer;

pub use access::{Access, Origin};
pub use blocking::{block_on, block_on_for, may_block};
pub use cdc::{Acknowledgement, Delivery, Follower, Leap, Selection, Stage, Start, Target};
pub use checkpoint::Frozen;
pub use dial::{Dial, Moves};
pub use engine::{Engine, check_outside_recorder};
pub use inspect::Inspection;
pub use listeners::{Committed, Inbox, SchemaChanged};
pub use open::Recovery;
pub use recorders::{RecorderId, in_recorder};
pub use replica::{Link, Primary, ReplicaFeed};
pub use settings::{Settings, SyncMode};
