//! `COPY (SUBSCRIBE …) TO STDOUT`: a subscription's changes, as rows of COPY or as lines of JSON.
//!
//! The server cannot know what a client has handled, so it acknowledges nothing.

use std::time::Duration;

use freshetdb::{ChangeSet, Database, Operation, Row, Subscription, TableSchema, Value};
use pgwire::messages::copy::{CopyData, CopyDone};

use super::connection::Connection;
use super::copy::{self, Format};
use super::fault::{Fault, Result, fault, refuse};
use super::name::Name;
use super::values::Form;
use super::wire::Wire;
use super::words::Words;
use crate::{Beginning, ChangeFormat, ChangeWriter, Followed};

/// While nothing changes, it looks this often whether the client has canceled or gone.
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// The version, the position, the relation and the operation.
const LEADING_COLUMNS: usize = 4;

enum Relation {
    Named(Name),
    /// As the engine's API takes it.
    Spelled(String),
}

#[derive(Default)]
pub(super) struct Subscribe {
    relations: Vec<Relation>,
    query: Option<String>,
    beginning: Beginning,
    follow: bool,
    /// With none, it is rows.
    format: Option<ChangeFormat>,
    commits: bool,
}

impl Subscribe {
    /// Reads what follows SUBSCRIBE.
    pub fn parse(words: &mut Words) -> Result<Self> {
        let (mut it, mut envelope) = (Self { follow: true, ..Self::default() }, false);
        words.take("TO");
        if words.take("(") {
            it.query = Some(words.enclosed()?.into());
        } else {
            it.relations = words.list(",", |words| match words.take_string() {
                Some(name) => Ok(Relation::Spelled(name)),
                None => Name::parse(words).map(Relation::Named),
            })?;
        }
        let choices = match words.take("WITH") {
            true => words.expect("(").and_then(|()| words.choices())?,
            false => Vec::new(),
        };
        for choice in choices {
            match &*choice.name {
                "snapshot" => it.beginning.snapshot = choice.truth()?,
                "from" => it.beginning.from = Some(choice.text()?.parse()?),
                "consumer" => it.beginning.consumer = Some(choice.text()?.into()),
                "compact" => it.beginning.compact = choice.truth()?,
                "follow" => it.follow = choice.truth()?,
                "envelope" => envelope = choice.truth()?,
                "commits" => it.commits = choice.truth()?,
                "format" => {
                    it.format = match choice.text()? {
                        "rows" => None,
                        "json" => Some(ChangeFormat::Json),
                        "debezium" => Some(ChangeFormat::Debezium),
                        _ => refuse!("22023", "format is 'rows', 'json' or 'debezium'"),
                    }
                }
                other => refuse!(
                    "22023",
                    "SUBSCRIBE has no option \"{other}\". It has snapshot, from, consumer, compact, follow, format, envelope and commits"
                ),
            }
        }
        if (envelope || it.commits) && it.format != Some(ChangeFormat::Debezium) {
            refuse!("22023", "envelope and commits need format = 'debezium'");
        } else if it.beginning.compact && it.beginning.consumer.is_none() {
            refuse!("22023", "compact needs a consumer");
        } else if envelope {
            it.format = Some(ChangeFormat::DebeziumEnvelope);
        }
        Ok(it)
    }

    fn start(&self, database: &Database, names: &[String]) -> freshetdb::Result<Subscription> {
        self.beginning.start(match &self.query {
            Some(query) => database.subscribe_query(query, ()),
            None => database.subscribe(names),
        })
    }
}

/// Sends change sets.
struct Feed<'a> {
    request: &'a Subscribe,
    writer: Option<ChangeWriter>,
    /// The number of columns in a row.
    width: usize,
    remaining: Followed,
    lines: u64,
}

impl Connection<'_> {
    /// Gives the number of lines, if it comes to an end.
    pub fn subscribe(&mut self, request: &Subscribe) -> Result<u64> {
        let spelled = |relation: &Relation| match relation {
            Relation::Named(name) => name.spelled(&mut self.session).map_err(Fault::unplaced),
            Relation::Spelled(name) => Ok(name.clone()),
        };
        let names: Vec<_> = request.relations.iter().map(spelled).collect::<Result<_>>()?;
        let started = request.start(&self.database, &names);
        let mut subscription = started.map_err(|error| Fault::from(error).unplaced())?;
        let mut feed = Feed::new(request, &names, subscription.schemas());
        copy::begin_output(self.wire, Form::Text, feed.width)?;
        // A slow subscriber holds up nobody, so it may take its time.
        self.wire.limit_stall(None)?;
        let outcome = self.relay(&mut subscription, &mut feed);
        self.wire.limit_stall(self.patience)?;
        outcome.and_then(|()| self.wire.send(CopyDone::new())).map(|()| feed.lines)
    }

    fn relay(&mut self, subscription: &mut Subscription, feed: &mut Feed) -> Result<()> {
        let check = || if self.token.is_canceled() { Err(Fault::canceled()) } else { Ok(()) };
        if !feed.request.follow {
            for set in subscription.catch_up() {
                if !check().and_then(|()| feed.send(&set?, self.wire))? {
                    break;
                }
            }
            return Ok(());
        }
        loop {
            check().and_then(|()| self.wire.flush())?;
            match subscription.next_timeout(LOOK_EVERY)? {
                Some(set) if !feed.send(&set, self.wire)? => return Ok(()),
                Some(_) => {}
                None => self.wire.check_connected()?,
            }
        }
    }
}

impl<'a> Feed<'a> {
    fn new(request: &'a Subscribe, names: &[String], schemas: &[TableSchema]) -> Self {
        let named = |format| {
            let names = schemas.iter().zip(names);
            names.fold(ChangeWriter::new(format), |writer, (of, name)| writer.name(of, name))
        };
        let widest = schemas.iter().map(|schema| schema.columns().len()).max().unwrap_or(0);
        Self {
            request,
            writer: request.format.map(named),
            width: if request.format.is_some() { 1 } else { LEADING_COLUMNS + widest },
            remaining: Followed::new(schemas),
            lines: 0,
        }
    }

    /// Says whether more can come.
    fn send(&mut self, set: &ChangeSet, wire: &mut Wire) -> Result<bool> {
        let mut text = Vec::new();
        match &mut self.writer {
            Some(writer) => writer.write(set, &mut text).map_err(|it| fault!("XX000", "{it}"))?,
            None => self.write_rows(set, &mut text)?,
        }
        if let Some(position) = set.position().filter(|_| self.request.commits) {
            let version = set.version().0;
            let line = format!(r#"{{"version":{version},"op":"commit","position":"{position}"}}"#);
            text.extend(line.bytes().chain([b'\n']));
        }
        let text = bytes::Bytes::from(text);
        for line in text.split_inclusive(|&byte| byte == b'\n') {
            wire.send(CopyData::new(text.slice_ref(line)))?;
            self.lines += 1;
        }
        let warnings = self.remaining.note(set);
        if self.request.format != Some(ChangeFormat::Json) {
            warnings.into_iter().try_for_each(|warning| wire.warn(warning))?;
        }
        Ok(!set.is_last() || !self.remaining.is_empty())
    }

    fn write_rows(&self, set: &ChangeSet, out: &mut Vec<u8>) -> Result<()> {
        let (format, version) = (Format::text(), Value::from(set.version().0 as i64));
        let mut write = |position: Value, relation: Value, op: &str, image: Option<&Row>| {
            let mut row = vec![version.clone(), position, relation, op.into()];
            row.extend(image.into_iter().flat_map(Row::values));
            row.resize(self.width, Value::Null);
            format.write_row(&row, out);
        };
        for change in set.changes() {
            let (before, after) = (change.before(), change.after());
            let mut write = |op, image| write(Value::Null, change.relation().into(), op, image);
            match change.operation() {
                Operation::Snapshot => write("snapshot", after),
                Operation::Insert => write("insert", after),
                Operation::Delete => write("delete", before),
                Operation::Update => {
                    write("update_before", before);
                    write("update_after", after);
                }
                Operation::Truncate => write("truncate", None),
                Operation::Drop => write("drop", None),
                Operation::Failed => write("failed", None),
                Operation::Recovered => write("recovered", None),
                _ if change
                    .former_schema()
                    .is_some_and(|it| has_same_columns(it, change.schema())) => {}
                _ => refuse!(
                    "0A000",
                    "the columns of \"{}\" have changed, which rows cannot show. Subscribe with format = 'json'",
                    change.relation()
                ),
            }
        }
        // Only a named consumer has a use for a heartbeat's position.
        if set.is_last() && (!set.is_heartbeat() || self.request.beginning.consumer.is_some()) {
            write(set.position().map(|it| it.to_string()).into(), Value::Null, "commit", None);
        }
        Ok(())
    }
}

fn has_same_columns(former: &TableSchema, schema: &TableSchema) -> bool {
    let places = schema.columns().iter().map(|column| former.place_of(column));
    places.eq((0..former.columns().len()).map(Some))
}
