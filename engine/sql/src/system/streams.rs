//! Streams as the catalog shows them.

use std::time::Duration;

use freshet_storage::data::Interval;
use freshet_storage::store::Workspace;
use freshet_storage::{Definition, Privileges, Result, bail};

use super::constraints::name_of;
use super::create::quote;
use super::definitions;
use super::listing::{Listing, list};

fn interval(length: Duration) -> Result<Interval> {
    Interval::of_span(length.as_micros() as i128)
}

/// `information_schema.streams`.
pub(super) fn streams(workspace: &Workspace) -> Result<Listing> {
    let snapshot = workspace.snapshot();
    if snapshot.is_past() {
        bail!(Unsupported, "information_schema.streams keeps no history. Read it without AS OF");
    }
    let (catalog, version, mut rows) = (snapshot.catalog(), snapshot.version(), Vec::new());
    let is_shown = |stream| workspace.require(Privileges::SELECT, stream).is_ok();
    for stream in definitions(catalog).filter(|&it| it.stream.is_some() && is_shown(it)) {
        let relation = catalog.require(stream.id)?;
        let (standing, counts) =
            (relation.progress.standing(version), relation.rows().taken_and_expired(version)?);
        rows.push((stream, stream.event_time(), standing, counts));
    }
    list!(rows.into_iter(), |(stream, time, standing, (taken, expired))| {
        table_schema: Text = stream.name.schema(),
        table_name: Text = stream.name.bare(),
        watermark: TimestampTz = standing.watermark.map(Value::TimestampTz),
        row_count: Integer = (taken - expired) as i64,
        expired_rows: Integer = expired as i64,
        late_rows: Integer = standing.diverted.late as i64,
        duplicates: Integer = standing.diverted.duplicates as i64,
        event_time_column: Text = time.map(|time| name_of(stream, time.column)),
        watermark_delay: Interval = time.map(|time| interval(time.delay)).transpose()?,
        retention: Interval = stream.retention().map(interval).transpose()?,
        idle_timeout: Interval = time.and_then(|time| time.idle_timeout).map(interval).transpose()?,
        max_future: Interval = time.map(|time| interval(time.max_future)).transpose()?,
    })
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
