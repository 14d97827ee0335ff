//! Changes as Debezium's connector for PostgreSQL gives them through Kafka Connect's JSON converter,
//! with `decimal.handling.mode` and `interval.handling.mode` set to `string`. The other forms of
//! those two lose digits, or cannot be read without the schema.

use std::io::{self, Write};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use freshetdb::chrono::{DateTime, SecondsFormat};
use freshetdb::{
    ChangeSet, Changes, Column, Decimal, Interval, Operation, SqlType, TableSchema, Value,
};

use crate::json::{self, array, image, string};

/// What Debezium calls the connector, the server and the database.
pub(crate) const NAME: &str = "freshet";

/// The members of `source`, each with its type and whether it may be null.
const SOURCE: [(&str, &str, bool); 10] = [
    ("version", "string", false),
    ("connector", "string", false),
    ("name", "string", false),
    ("ts_ms", "int64", false),
    ("snapshot", "string", true),
    ("db", "string", false),
    ("schema", "string", false),
    ("table", "string", false),
    ("txId", "int64", false),
    ("position", "string", true),
];

/// Writes a line for each row that is changed, truncate and drop.
pub(crate) fn write(set: &ChangeSet, has_envelope: bool, out: &mut dyn Write) -> io::Result<()> {
    let (version, time, release) =
        (set.version().0, set.timestamp().div_euclid(1000), env!("CARGO_PKG_VERSION"));
    let mut batches = set.batches().iter().filter_map(|it| Some((it, code(it)?))).peekable();
    while let Some((changes, op)) = batches.next() {
        let (schema, table) = changes.schema().name_parts();
        let (schema, table) = (string(schema), string(table));
        let (open, close) = match has_envelope {
            true => (format!(r#"{{"schema":{},"payload":"#, envelope(changes.schema())), "}"),
            false => Default::default(),
        };
        let mut rows = changes.iter().peekable();
        while let Some(change) = rows.next() {
            // To resume from the position after any earlier change would lose the rest of the commit.
            let end = set.position().filter(|_| rows.peek().is_none() && batches.peek().is_none());
            let snapshot = match (set.is_snapshot(), end) {
                (false, _) => "false",
                (true, None) => "true",
                (true, Some(_)) => "last",
            };
            let position = end.map_or("null".into(), string);
            let (before, after) = (image(change.before(), value), image(change.after(), value));
            write!(out, r#"{open}{{"before":{before},"after":{after},"source":"#)?;
            write!(
                out,
                r#"{{"version":"{release}","connector":"{NAME}","name":"{NAME}","ts_ms":{time},"snapshot":"{snapshot}","#
            )?;
            write!(
                out,
                r#""db":"{NAME}","schema":{schema},"table":{table},"txId":{version},"position":{position}}}"#
            )?;
            writeln!(out, r#","op":"{op}","ts_ms":{time},"transaction":null}}{close}"#)?;
        }
    }
    Ok(())
}

/// The key of a row's messages, if its relation has one.
#[cfg(feature = "kafka")]
pub(crate) fn key(
    relation: &TableSchema,
    row: &freshetdb::Row,
    has_envelope: bool,
) -> Option<String> {
    let places = relation.key()?;
    let payload = json::part(row, places, value);
    if !has_envelope {
        return Some(payload);
    }
    // Nothing here changes with a renaming, or the row's next message would have another key.
    let column = |it: &Column| field(it.name(), &kind(it.sql_type()), true);
    let schema = record(places.iter().map(|&place| column(&relation.columns()[place])));
    Some(format!(r#"{{"schema":{{{schema},"optional":false}},"payload":{payload}}}"#))
}

fn code(changes: &Changes) -> Option<char> {
    match changes.operation() {
        Operation::Snapshot => Some('r'),
        Operation::Insert => Some('c'),
        Operation::Update => Some('u'),
        Operation::Delete => Some('d'),
        Operation::Truncate | Operation::Drop => Some('t'),
        _ => None,
    }
}

pub(crate) fn value(value: &Value) -> String {
    match value {
        Value::Timestamp(micros) | Value::Time(micros) => micros.to_string(),
        // With no schema, `1` would be taken for an integer.
        Value::Float(x) if x.is_finite() => serde_json::Value::from(*x).to_string(),
        Value::Date(days) => days.to_string(),
        Value::TimestampTz(micros) => match DateTime::from_timestamp_micros(*micros) {
            Some(time) => string(time.to_rfc3339_opts(SecondsFormat::Micros, true)),
            None => string(value),
        },
        Value::Interval(interval) => string(iso_8601(*interval)),
        Value::Decimal(_) | Value::Json(_) => string(value),
        Value::Bytes(bytes) => string(STANDARD.encode(bytes)),
        Value::Geometry(shape) => {
            format!(r#"{{"wkb":"{}","srid":null}}"#, STANDARD.encode(shape.as_wkb()))
        }
        Value::Array(elements) => array(elements.values().iter().map(self::value)),
        other => json::value(other),
    }
}

fn iso_8601(interval: Interval) -> String {
    const MINUTE: i64 = 60_000_000;
    let (months, days, minutes) = (interval.months(), interval.days(), interval.micros() / MINUTE);
    let seconds =
        Decimal::new((interval.micros() % MINUTE).into(), 6).expect("it has eight digits");
    let seconds = seconds.to_string();
    let seconds = seconds.trim_end_matches('0').trim_end_matches('.');
    format!("P{}Y{}M{days}DT{}H{}M{seconds}S", months / 12, months % 12, minutes / 60, minutes % 60)
}

/// The members that describe a type in a schema.
fn kind(sql_type: SqlType) -> String {
    let named =
        |kind: &str, name: &str| format!(r#"{kind},"name":"io.debezium.{name}","version":1"#);
    let list = |item: String, is_optional: bool| {
        format!(r#""type":"array","items":{{{item},"optional":{is_optional}}}"#)
    };
    match sql_type {
        SqlType::Integer => plain("int64"),
        SqlType::Float => plain("double"),
        SqlType::Boolean => plain("boolean"),
        SqlType::Bytes => plain("bytes"),
        SqlType::Date => named(&plain("int32"), "time.Date"),
        SqlType::Time => named(&plain("int64"), "time.MicroTime"),
        SqlType::Timestamp => named(&plain("int64"), "time.MicroTimestamp"),
        SqlType::TimestampTz => named(&plain("string"), "time.ZonedTimestamp"),
        SqlType::Interval => named(&plain("string"), "time.Interval"),
        SqlType::Uuid => named(&plain("string"), "data.Uuid"),
        SqlType::Json => named(&plain("string"), "data.Json"),
        SqlType::Vector { .. } => named(&list(plain("float"), false), "data.FloatVector"),
        SqlType::Geometry => {
            let parts = fields(&[("wkb", "bytes", false), ("srid", "int32", true)]);
            named(&parts, "data.geometry.Geometry")
        }
        SqlType::Array(element) => list(kind(element.sql_type()), true),
        _ => plain("string"),
    }
}

fn plain(kind: &str) -> String {
    format!(r#""type":"{kind}""#)
}

fn field(name: &str, kind: &str, is_optional: bool) -> String {
    format!(r#"{{{kind},"optional":{is_optional},"field":{}}}"#, string(name))
}

fn record(fields: impl Iterator<Item = String>) -> String {
    format!(r#""type":"struct","fields":{}"#, array(fields))
}

fn fields(members: &[(&str, &str, bool)]) -> String {
    record(members.iter().map(|&(name, kind, is_optional)| field(name, &plain(kind), is_optional)))
}

fn envelope(relation: &TableSchema) -> String {
    let (schema, table) = relation.name_parts();
    let named = |kind: String, name: String| format!(r#"{kind},"name":{}"#, string(name));
    let column = |it: &Column| field(it.name(), &kind(it.sql_type()), it.is_nullable());
    let row = record(relation.columns().iter().map(column));
    let row = named(row, format!("{NAME}.{schema}.{table}.Value"));
    let source = named(fields(&SOURCE), format!("io.debezium.connector.{NAME}.Source"));
    let transaction = fields(&[
        ("id", "string", false),
        ("total_order", "int64", false),
        ("data_collection_order", "int64", false),
    ]);
    let members = [
        field("before", &row, true),
        field("after", &row, true),
        field("source", &source, false),
        field("op", &plain("string"), false),
        field("ts_ms", &plain("int64"), true),
        field("transaction", &transaction, true),
    ];
    let whole = named(record(members.into_iter()), format!("{NAME}.{schema}.{table}.Envelope"));
    format!(r#"{{{whole},"optional":false}}"#)
}
