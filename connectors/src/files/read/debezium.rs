//! Debezium's change events, bare or in Kafka Connect's envelope of `schema` and `payload`.

use freshetdb::SqlType;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::json::malformed;
use super::members::Members;
use super::placeholder::is_placeholder;
use super::wire::{Schema, Wire};
use super::{Cell, Kind, Operation, Record};
use crate::files::database::Field;
use crate::files::error::excerpt;
use crate::files::{FileError, Result};

/// An event or its envelope.
#[derive(Deserialize)]
struct Event<'j> {
    #[serde(borrow)]
    schema: Option<&'j RawValue>,
    payload: Option<&'j RawValue>,
    op: Option<String>,
    before: Option<&'j RawValue>,
    after: Option<&'j RawValue>,
    source: Option<Source>,
}

#[derive(Deserialize, Default)]
struct Source {
    connector: Option<String>,
    table: Option<String>,
}

/// Whether a JSON object is an event, and not meant to be stored as it is in a table with `columns`.
pub fn is_event(object: &[u8], columns: &[Field]) -> bool {
    let has = |name: &str| columns.iter().any(|column| column.name == name);
    let is_change = |event: Event| {
        let has_row =
            [event.before, event.after].iter().flatten().any(|row| row.get().starts_with('{'));
        event.op.is_some_and(|op| op.len() == 1 && (has_row || op == "t" && event.source.is_some()))
    };
    match serde_json::from_slice(object) {
        Ok(Event { payload: Some(payload), schema: Some(_), .. }) => {
            !has("payload") && serde_json::from_str(payload.get()).is_ok_and(is_change)
        }
        Ok(event) => !(has("op") && has("after")) && is_change(event),
        Err(_) => false,
    }
}

#[derive(Clone, Default)]
pub struct Debezium {
    /// How each column is written where there is no schema.
    presumed: Vec<Wire>,
    /// The last schema, and what it says of each column.
    schema: String,
    declared: Vec<Option<(SqlType, Wire)>>,
    /// The table of the first event, which all must have.
    pub table: Option<String>,
}

impl Debezium {
    pub fn of(columns: &[Field]) -> Self {
        Self {
            presumed: columns.iter().map(|it| Wire::presumed(it.sql_type)).collect(),
            ..Self::default()
        }
    }

    pub fn declared_type(&self, place: usize) -> Option<SqlType> {
        self.declared.get(place)?.as_ref().map(|(sql_type, _)| *sql_type)
    }

    /// Makes a record of the event that is its text. It is false for a tombstone or a message.
    pub fn unwrap(&mut self, record: &mut Record, members: &mut Members) -> Result<bool> {
        record.operation = Operation::Insert;
        let (source, has_schema) = match self.find_rows(record, members) {
            Ok(Some(found)) => found,
            Ok(None) => return Ok(false),
            Err(fault) => {
                record.blame(None, fault);
                return Ok(true);
            }
        };
        if let Some(table) = source.table
            && let first = self.table.get_or_insert_with(|| table.clone())
            && *first != table
        {
            let (table, first) = (excerpt(&table), excerpt(first));
            let problem = format!(
                "this change is of the table {table}, and earlier ones are of {first}. Give each table's changes to an import of its own"
            );
            return Err(FileError::new(problem).at(record.line));
        }
        let is_ours = source.connector.as_deref() == Some("freshet");
        for place in 0..members.names.len() {
            let wire = match self.declared.get(place).filter(|_| has_schema) {
                Some(Some((_, declared))) => declared,
                // Other connectors choose the unit by the column's precision, so `--epoch` has a say.
                _ => match self.presumed.get(place) {
                    Some(Wire::Timestamp(_)) if !is_ours => &Wire::Plain,
                    presumed => presumed.unwrap_or(&Wire::Plain),
                },
            };
            if record.operation != Operation::Delete && is_placeholder(record.field(place).1, wire)
            {
                record.blame(
                    Some(place),
                    "the event lacks its value. Give the source table REPLICA IDENTITY FULL",
                );
            }
            if let Some(cell) = decoded(record, place, Record::field, wire) {
                record.cells[place] = cell;
            }
            if let Some(cell) = decoded(record, place, Record::field_before, wire) {
                record.before[place] = cell;
            }
        }
        Ok(true)
    }

    /// Gives the event's source, and whether it has a schema.
    fn find_rows(
        &mut self,
        record: &mut Record,
        members: &mut Members,
    ) -> Result<Option<(Source, bool)>, String> {
        let Record { text, cells, before, operation, .. } = record;
        cells.clear();
        before.clear();
        let (event, schema) = match serde_json::from_str(text).map_err(malformed)? {
            None | Some(Event { op: None, payload: None, schema: Some(_), .. }) => return Ok(None),
            Some(Event { op: None, payload: Some(payload), schema, .. }) => {
                (serde_json::from_str(payload.get()).map_err(malformed)?, schema)
            }
            Some(Event { op: None, .. })
                if text.split_whitespace().collect::<String>()
                    == r#"{"schema":null,"payload":null}"# =>
            {
                return Ok(None);
            }
            Some(event) => (event, None),
        };
        if let Some(schema) = schema.filter(|schema| schema.get() != self.schema) {
            let envelope: Schema = serde_json::from_str(schema.get()).map_err(malformed)?;
            self.declared.clear();
            for field in envelope.row_fields() {
                if let Some(place) = members.place(&field.field)? {
                    self.declared.resize(members.names.len(), None);
                    self.declared[place] = Some(field.meaning());
                }
            }
            self.schema = schema.get().into();
        }
        let row;
        (*operation, row) = match event.op.as_deref() {
            Some("c" | "r") => (Operation::Insert, event.after),
            Some("u") => (Operation::Update, event.after),
            Some("d") => (Operation::Delete, event.before),
            Some("t") => (Operation::Truncate, None),
            Some("m") => return Ok(None),
            _ => {
                return Err(
                    "this is none of Debezium's changes, whose \"op\" is c, r, u, d or t".into()
                );
            }
        };
        if *operation != Operation::Truncate {
            members.find(
                text,
                row.ok_or("the change has no row in \"before\" or \"after\"")?.get(),
                cells,
            )?;
        }
        if let (Operation::Update, Some(row)) = (*operation, event.before) {
            members.find(text, row.get(), before)?;
        }
        Ok(Some((event.source.unwrap_or_default(), schema.is_some())))
    }
}

/// A field as SQL writes it, if that is not how the event does.
fn decoded(
    record: &mut Record,
    place: usize,
    field: fn(&Record, usize) -> (Kind, &str),
    wire: &Wire,
) -> Option<Cell> {
    let (Kind::Json, json) = field(record, place) else { return None };
    match wire.decode(json) {
        Ok(value) => Some(record.rewritten(Kind::Typed, &value?.to_string())),
        Err(fault) => {
            record.blame(Some(place), fault);
            None
        }
    }
}
