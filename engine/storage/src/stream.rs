//! What makes a table a stream: it is only appended to, and its rows may expire.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::ColumnId;

/// The settings of a stream.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stream {
    /// How long a row is kept after its commit, if not for ever.
    pub retention: Option<Duration>,
    /// How its watermark moves, if it has one.
    pub event_time: Option<EventTime>,
}

/// A stream's `WATERMARK FOR`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct EventTime {
    /// The column that holds each event's time.
    pub column: ColumnId,
    /// How far the watermark stays behind the latest time.
    pub delay: Duration,
}
