//! Writing JSON, JSON lines, and Debezium's events of a snapshot. Each has a row on a line.

use std::io::Write;

use freshetdb::Value;

use super::cells::each_row;
use super::whole_float;
use crate::changes::debezium;
use crate::files::database::Answer;
use crate::files::{FileFormat, Result};
use crate::json::{self, string};

pub fn write(format: FileFormat, answer: Answer, out: &mut impl Write) -> Result<()> {
    let names = Vec::from_iter(answer.columns.iter().map(|column| string(&column.name)));
    let (first, between, after) = match format {
        FileFormat::Json => ("[\n", ",\n", String::new()),
        FileFormat::Debezium => (
            r#"{"before":null,"after":"#,
            r#"{"before":null,"after":"#,
            event_end(answer.relation.as_deref()),
        ),
        _ => ("", "", "\n".into()),
    };
    let encode = |value: &Value| match format {
        FileFormat::Debezium => debezium::value(value),
        _ => whole_float(value).unwrap_or_else(|| json::value(value)),
    };
    let mut is_empty = true;
    each_row(answer, |row| {
        write!(out, "{}{{", if std::mem::take(&mut is_empty) { first } else { between })?;
        for (place, (name, value)) in names.iter().zip(row).enumerate() {
            write!(out, "{}{name}:{}", if place == 0 { "" } else { "," }, encode(value))?;
        }
        Ok(write!(out, "}}{after}")?)
    })?;
    if format == FileFormat::Json {
        writeln!(out, "{}]", if is_empty { "[" } else { "\n" })?;
    }
    Ok(())
}

/// All of an event that follows its row.
fn event_end(relation: Option<&str>) -> String {
    let (schema, table) =
        match relation.map(|name| name.split_once('.').unwrap_or(("public", name))) {
            Some((schema, table)) => (string(schema), string(table)),
            None => ("null".into(), "null".into()),
        };
    let (name, release) = (debezium::NAME, env!("CARGO_PKG_VERSION"));
    let source = format!(
        r#"{{"version":"{release}","connector":"{name}","name":"{name}","snapshot":"true","db":"{name}","schema":{schema},"table":{table}}}"#
    );
    format!(r#","source":{source},"op":"r","ts_ms":null,"transaction":null}}"#) + "\n"
}
