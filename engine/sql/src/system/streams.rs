//! Streams as the catalog shows them.

use std::time::Duration;

use freshet_storage::data::Interval;
use freshet_storage::{Definition, Result};

use super::constraints::name_of;
use super::create::quote;

fn interval(length: Duration) -> Result<Interval> {
    Interval::of_span(length.as_micros() as i128)
}

/// Its WATERMARK as it is declared, if it has one.
pub(super) fn watermark_clause(stream: &Definition) -> Result<Option<String>> {
    let Some(time) = stream.event_time() else { return Ok(None) };
    let column = quote(name_of(stream, time.column));
    let delay = match time.delay.is_zero() {
        true => String::new(),
        false => format!(" - INTERVAL '{}'", interval(time.delay)?),
    };
    Ok(Some(format!("WATERMARK FOR {column} AS {column}{delay}")))
}

/// The options that it has as a stream, as they are declared.
pub(super) fn options(stream: &Definition) -> Result<Vec<String>> {
    let time = stream.event_time();
    let options = [
        ("retention", stream.retention()),
        ("idle_timeout", time.and_then(|time| time.idle_timeout)),
        ("max_future", time.map(|time| time.max_future)),
    ];
    let given = options.into_iter().filter_map(|(name, length)| Some((name, length?)));
    given.map(|(name, length)| Ok(format!("{name} = '{}'", interval(length)?))).collect()
}
