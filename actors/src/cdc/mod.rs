//! Change capture.
//!
//! The WAL is the change log of every table, and a view has a log of its own while it has a
//! consumer, which the [`Producer`] writes. A [`Feed`] is one such log as consumers see it, and a
//! [`Coverage`] holds the feeds for one of them. A [`Follower`] does all its reading on its own
//! thread, so a slow one holds up nobody:
//!
//! ```text
//! feeds --> Merge, or a live query's flow --+
//! store --> a snapshot, or a compacted range +--> Filter --> deliveries
//! ```

mod bulk;
mod compaction;
mod consumers;
mod coverage;
mod feed;
mod filter;
mod follower;
mod lease;
mod live;
mod merge;
mod producer;
mod reader;
mod release;
mod retention;
mod roster;
mod start;
mod upkeep;
mod watermarks;

pub use self::bulk::Leap;
pub(crate) use self::consumers::Consumers;
pub(crate) use self::feed::{Feed, Hold};
pub use self::filter::Selection;
pub use self::follower::{Delivery, Follower};
pub use self::lease::Acknowledgement;
pub(crate) use self::lease::{Consumer, Leases};
pub(crate) use self::producer::{Drain, Emitted, Producer, Seal};
pub(crate) use self::reader::CommitReader;
pub(crate) use self::release::{Release, release};
pub(crate) use self::roster::{Feeds, Subject};
pub use self::start::{Start, Target};
pub use self::watermarks::Stage;
