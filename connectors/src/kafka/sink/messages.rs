//! From changes to messages.
//!
//! ```text
//!                   key        json        debezium
//! insert, update    {"id":1}   the row     a c, r or u event
//! delete            {"id":1}   tombstone   a d event, and then a tombstone
//! ```

use bytes::Bytes;
use freshetdb::{Change, ChangeSet, Changes, Operation, TableSchema};

use super::options::{OnTruncate, Options};
use super::partitioner::partition_of;
use crate::changes::debezium;
use crate::json;
use crate::kafka::options::Format;

/// The messages of one relation's changes, in order.
pub struct Messages {
    pub relation: u64,
    pub all: Vec<Message>,
}

pub struct Message {
    route: Route,
    pub key: Option<Bytes>,
    pub value: Option<Bytes>,
}

/// Where a message with no key goes.
#[derive(Clone, Copy)]
enum Route {
    /// Only one partition keeps a row's delete after its insert.
    First,
    /// The partition of this number, so that commits are spread over them.
    Spread(u64),
    Every,
}

impl Message {
    pub fn partitions(&self, count: i32) -> std::ops::Range<i32> {
        let only = match (&self.key, self.route) {
            (Some(key), _) => partition_of(key, count),
            (None, Route::First) => 0,
            (None, Route::Spread(version)) => partition_of(&version.to_be_bytes(), count),
            (None, Route::Every) => return 0..count,
        };
        only..only + 1
    }
}

/// The messages of a change set, or why the sink must stop before it.
pub fn of(set: &ChangeSet, options: &Options) -> Result<Vec<Messages>, String> {
    let mut text = Vec::new();
    if options.format == Format::Debezium {
        debezium::write(set, options.has_envelope, &mut text).map_err(|cause| cause.to_string())?;
    }
    let text = Bytes::from(text);
    let mut events = text.split(|&byte| byte == b'\n').map(|line| text.slice_ref(line));
    let mut each = Vec::new();
    for changes in set.batches() {
        let mut all = Vec::new();
        match changes.operation() {
            Operation::Snapshot | Operation::Insert | Operation::Update | Operation::Delete => {
                for change in changes.iter() {
                    match options.format {
                        Format::Json => all.push(as_json(&change, set)?),
                        Format::Debezium => add_event(&change, events.next(), options, &mut all),
                    }
                }
            }
            Operation::Truncate | Operation::Drop => {
                let value = events.next();
                match options.on_truncate {
                    // A snapshot that is taken again begins so. The sink has seen to the first.
                    _ if set.is_snapshot() => {}
                    OnTruncate::Stop => {
                        return Err(stranded(changes, "was emptied or rewritten", set));
                    }
                    OnTruncate::Skip => {}
                    OnTruncate::Send => all.push(Message { route: Route::Every, key: None, value }),
                }
            }
            Operation::Alter if options.on_truncate == OnTruncate::Stop && rekeys(changes) => {
                return Err(stranded(changes, "got another key", set));
            }
            Operation::Failed if let Some(error) = changes.error() => {
                tracing::warn!("a sink's view \"{}\" fails on a row: {error}", changes.relation());
            }
            _ => {}
        }
        each.push(Messages { relation: changes.schema().id(), all });
    }
    Ok(each)
}

fn as_json(change: &Change, set: &ChangeSet) -> Result<Message, String> {
    let (row, key) = (change.after().or(change.before()), change.schema().key());
    let key = row.zip(key).map(|(row, key)| json::part(row, key, json::value).into());
    if key.is_none() && change.before().is_some() {
        return Err(format!(
            "\"{}\" has no key, so JSON cannot say that a row of it was updated or deleted at version {}. Use format = 'debezium'",
            change.relation(),
            set.version().0
        ));
    }
    let value = change.after().map(|row| json::image(Some(row), json::value).into());
    Ok(Message { route: Route::Spread(set.version().0), key, value })
}

fn add_event(change: &Change, event: Option<Bytes>, options: &Options, all: &mut Vec<Message>) {
    let row = change.after().or(change.before());
    let key = row.and_then(|row| debezium::key(change.schema(), row, options.has_envelope));
    let key = key.map(Bytes::from);
    all.push(Message { route: Route::First, key: key.clone(), value: event });
    if key.is_some() && change.after().is_none() {
        all.push(Message { route: Route::First, key, value: None });
    }
}

/// Whether an ALTER gives the rows that have been sent another key, as renaming a column of it does.
fn rekeys(alter: &Changes) -> bool {
    fn names(schema: &TableSchema) -> Option<Vec<&str>> {
        Some(schema.key()?.iter().map(|&place| schema.columns()[place].name()).collect())
    }
    alter.former_schema().is_some_and(|former| names(former) != names(alter.schema()))
}

fn stranded(changes: &Changes, event: &str, set: &ChangeSet) -> String {
    format!(
        "\"{}\" {event} at version {}, and no tombstone can remove the rows that were sent before. To leave them in the topic and go on, set on_truncate = 'skip'",
        changes.relation(),
        set.version().0
    )
}
