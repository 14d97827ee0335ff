//! Change capture.
//!
//! The WAL is the change log of every table, and a view has a log of its own while it has a
//! consumer. A [`Feed`] is one such log as consumers see it. A [`Follower`] merges the feeds of its
//! relations by version, on its own thread, so a slow one holds up nobody. The [`Producer`] writes
//! the views' logs, and keeps the cursors of named consumers.

mod consumer;
mod feed;
mod follower;
mod producer;
mod reader;
mod start;

pub(crate) use self::consumer::Leases;
pub(crate) use self::feed::{Feed, Feeds, Hold};
pub use self::follower::{Delivery, Follower};
pub use self::producer::ConsumerStatus;
pub(crate) use self::producer::{Cursors, Emitted, MeasureLag, Producer, Seal};
pub(crate) use self::reader::CommitReader;
pub use self::start::Start;
