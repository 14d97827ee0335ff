//! What makes a table a stream: it is only appended to, and its rows may expire.

use std::time::Duration;

use arrow::array::AsArray;
use arrow::datatypes::TimestampMicrosecondType;
use serde::{Deserialize, Serialize};

use crate::data::{Batch, SqlType, Value};
use crate::{ColumnId, Definition, RelationId, Result, bail};

/// The settings of a stream.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stream {
    /// How long a row is kept after its commit, if not for ever.
    pub retention: Option<Duration>,
    /// How its watermark moves, if it has one.
    pub event_time: Option<EventTime>,
    /// The stream whose late rows it holds, if that is what it is for.
    pub late_of: Option<RelationId>,
}

/// A stream's `WATERMARK FOR`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct EventTime {
    /// The column that holds each event's time.
    pub column: ColumnId,
    /// How far the watermark stays behind the latest time.
    pub delay: Duration,
    /// After this long with no row, the watermark moves on with the clock.
    pub idle_timeout: Option<Duration>,
    /// How far past the clock an event's time may be.
    pub max_future: Duration,
    /// The stream that takes its late rows.
    pub late: RelationId,
}

/// The rows that were given to a stream, and that did not enter it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Diverted {
    /// Those that were behind the watermark.
    pub late: u64,
    /// Those whose key was taken.
    pub duplicates: u64,
}

pub(crate) fn micros(duration: Duration) -> i64 {
    duration.as_micros().try_into().unwrap_or(i64::MAX)
}

impl Definition {
    /// Its `WATERMARK FOR`, if it is a stream that has one.
    pub fn event_time(&self) -> Option<&EventTime> {
        self.stream.as_ref()?.event_time.as_ref()
    }

    /// How long its rows are kept, if they expire.
    pub fn retention(&self) -> Option<Duration> {
        self.stream.as_ref()?.retention
    }

    /// Whether it may change with no write.
    pub(crate) fn is_timed(&self) -> bool {
        self.stream.is_some()
            || self.view.as_ref().is_some_and(|view| view.is_materialized && view.follows_clock)
    }

    /// Whether it holds the late rows of a stream.
    pub fn is_for_late_rows(&self) -> bool {
        self.stream.as_ref().is_some_and(|stream| stream.late_of.is_some())
    }

    /// Refuses to change or remove the rows of a stream.
    pub fn refuse_if_stream(&self) -> Result<()> {
        if self.stream.is_some() {
            bail!(
                WrongObjectType,
                "\"{}\" is a stream: rows can be inserted, and not updated or deleted",
                self.name
            );
        }
        Ok(())
    }

    /// Refuses a change to the relation for a stream's late rows.
    pub fn refuse_if_for_late_rows(&self) -> Result<()> {
        if self.is_for_late_rows() {
            bail!(
                WrongObjectType,
                "\"{}\" holds the late rows of a stream, and is written, altered and dropped only through that",
                self.name
            );
        }
        Ok(())
    }

    /// Refuses rows whose time is too far past the clock, which is read only if they have one.
    pub fn check_event_times(&self, rows: &Batch, now: impl FnOnce() -> i64) -> Result<()> {
        let Some(event_time) = self.event_time() else { return Ok(()) };
        let latest = now().saturating_add(micros(event_time.max_future));
        let times = self.event_times(rows);
        let Some(row) = times.iter().position(|&time| time > latest) else { return Ok(()) };
        let column = self.columns[self.places_of([event_time.column])[0]].name();
        let error = crate::error!(
            DatetimeOverflow,
            "stream \"{}\": column \"{column}\": {} is in the future, and would make the events before it late. \
             max_future allows up to {} UTC. Correct the source's clock, or raise max_future",
            self.name,
            Value::Timestamp(times[row]),
            Value::Timestamp(latest)
        );
        Err(error.at_row(row))
    }

    /// The event time of each row. With no watermark it gives none.
    pub(crate) fn event_times(&self, rows: &Batch) -> Vec<i64> {
        let Some(place) = self.event_time().and_then(|time| self.place_of(time.column)) else {
            return Vec::new();
        };
        let Batch::Rows(rows) = rows else {
            return rows.column(place).as_primitive::<TimestampMicrosecondType>().values().to_vec();
        };
        let time = |row| match rows.row(row)[place] {
            Value::Timestamp(time) | Value::TimestampTz(time) => time,
            _ => unreachable!("an event time is a timestamp, and NOT NULL"),
        };
        (0..rows.len()).map(time).collect()
    }

    /// Whether its event time, if it has one, is in a column that can hold it.
    pub(crate) fn has_sound_event_time(&self) -> bool {
        self.event_time().is_none_or(|time| {
            self.place_of(time.column).map(|place| &self.columns[place]).is_some_and(|column| {
                matches!(column.sql_type(), SqlType::Timestamp | SqlType::TimestampTz)
                    && !column.is_nullable()
            })
        })
    }
}
