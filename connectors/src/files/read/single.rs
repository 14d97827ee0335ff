//! Rows and change events that come one to a message, and not in a file.
//!
//! No message may depend on another for its meaning. So there is no guessing at how dates and
//! numbers are spelled: text is read as in a CAST.

use freshetdb::{Column, SqlType, Value};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::debezium::Debezium;
use super::members::Members;
use super::wire::{Schema, Wire};
use super::{Kind, Operation, Record};
use crate::files::Epoch;
use crate::files::database::{Field, fields};
use crate::files::spelling::of_json;

/// A value for each column, or `None` where the message has no field for it.
pub type Cells = Vec<Option<Value>>;

pub enum Event {
    /// With the key that the row had, if the event says.
    Put {
        row: Cells,
        is_update: bool,
        former: Option<Cells>,
    },
    Delete(Cells),
    Truncate,
    /// It changes no row.
    Other,
}

pub struct Decoder {
    columns: Vec<Column>,
    /// The places of the key's columns.
    key: Vec<usize>,
    is_debezium: bool,
    epoch: Option<Epoch>,
    members: Members,
    debezium: Debezium,
    record: Record,
}

/// Kafka Connect's.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Envelope<'j> {
    schema: Schema,
    #[serde(borrow)]
    payload: &'j RawValue,
}

impl Decoder {
    pub fn new(columns: &[Column], key: &[usize], is_debezium: bool, epoch: Option<Epoch>) -> Self {
        let fields: Vec<Field> = fields(columns);
        let (members, debezium) = (Members::of(&fields), Debezium::of(&fields));
        let (columns, key, record) = (columns.to_vec(), key.to_vec(), Record::default());
        Self { columns, key, is_debezium, epoch, members, debezium, record }
    }

    pub fn event(&mut self, message: &[u8]) -> Result<Event, String> {
        self.begin(utf8(message)?.trim_start_matches('\u{feff}').trim());
        let Self { record, members, debezium, .. } = self;
        // A table may be renamed, and the shards of one may share a topic.
        debezium.table = None;
        if !self.is_debezium {
            members.find(&record.text, &record.text, &mut record.cells)?;
        } else if !debezium.unwrap(record, members).map_err(|error| error.message().to_owned())? {
            return Ok(Event::Other);
        }
        if let Some((place, fault)) = self.record.fault.take() {
            return Err(place.map_or(fault.clone(), |place| self.blame(place, fault)));
        }
        Ok(match self.record.operation {
            Operation::Truncate => Event::Truncate,
            Operation::Delete => {
                Event::Delete(self.key_in(Record::field)?.ok_or_else(|| self.keyless("the event"))?)
            }
            operation => {
                let cell = |place| self.cell(place, self.record.field(place));
                let row = (0..self.columns.len()).map(cell).collect::<Result<_, _>>()?;
                let (is_update, former) =
                    (operation == Operation::Update, self.key_in(Record::field_before)?);
                Event::Put { row, is_update, former }
            }
        })
    }

    /// What a message with this key and no value asks for.
    pub fn tombstone(&mut self, key: &[u8]) -> Result<Event, String> {
        let text = utf8(key)?;
        let envelope = serde_json::from_str::<Envelope>(text).ok().filter(|_| self.is_debezium);
        let object = envelope.as_ref().map_or(text.trim(), |envelope| envelope.payload.get());
        self.begin(object);
        let Self { record, members, .. } = self;
        let is_object = members.find(&record.text, &record.text, &mut record.cells).is_ok();
        match self.key[..] {
            _ if is_object && self.is_debezium => self.unwire(envelope.map(|it| it.schema))?,
            // Many producers give the value of a key's one column by itself.
            [place] if !self.is_debezium && !object.starts_with('{') => {
                let is_quoted = serde_json::from_str::<String>(object).is_ok();
                let (kind, text) =
                    if is_quoted { (Kind::Json, object) } else { (Kind::Typed, text) };
                self.record.cells.resize(place + 1, Default::default());
                self.record.cells[place] = self.record.rewritten(kind, text);
            }
            _ => {}
        }
        match self.key_in(Record::field)? {
            Some(key) => Ok(Event::Delete(key)),
            // The table has another key than the topic, and the delete's own event came before.
            None if self.is_debezium => Ok(Event::Other),
            None => Err(self.keyless("the tombstone's key")),
        }
    }

    fn begin(&mut self, text: &str) {
        let record = &mut self.record;
        text.clone_into(&mut record.text);
        (record.operation, record.fault) = (Operation::Insert, None);
        record.cells.clear();
        record.before.clear();
    }

    /// Brings the fields of a key from Debezium's forms.
    fn unwire(&mut self, schema: Option<Schema>) -> Result<(), String> {
        for &place in &self.key {
            let mut fields = schema.iter().flat_map(|schema| &schema.fields);
            let declared = fields.find(|it| self.members.place(&it.field) == Ok(Some(place)));
            let wire = match (declared, self.columns[place].sql_type()) {
                (Some(field), _) => field.meaning().1,
                (None, SqlType::Timestamp) => continue,
                (None, other) => Wire::presumed(other),
            };
            if let (Kind::Json, json) = self.record.field(place)
                && let Some(value) = wire.decode(json).map_err(|fault| self.blame(place, fault))?
            {
                self.record.cells[place] = self.record.rewritten(Kind::Typed, &value.to_string());
            }
        }
        Ok(())
    }

    /// Only the cells of the key, if an image has them all.
    fn key_in(&self, field: fn(&Record, usize) -> (Kind, &str)) -> Result<Option<Cells>, String> {
        let mut cells = vec![None; self.columns.len()];
        for &place in &self.key {
            match field(&self.record, place) {
                (Kind::Missing, _) | (Kind::Json, "null") => return Ok(None),
                field => cells[place] = self.cell(place, field)?,
            }
        }
        Ok(Some(cells))
    }

    fn cell(&self, place: usize, field: (Kind, &str)) -> Result<Option<Value>, String> {
        let (column, to) = (&self.columns[place], self.columns[place].sql_type());
        let is_instant = matches!(to, SqlType::Timestamp | SqlType::TimestampTz);
        let value = match field {
            (Kind::Missing, _) => return Ok(None),
            (Kind::Json, json) if is_instant && json.parse::<i64>().is_ok() => self.counted(json),
            // An offset is not lost on a TIMESTAMP, which gets UTC.
            (Kind::Json, json) if is_instant => of_json(json, SqlType::TimestampTz),
            (Kind::Json, json) => of_json(json, to),
            (_, text) => to.parse(text).map_err(|error| error.to_string()),
        };
        let value = value.map_err(|fault| self.blame(place, fault))?;
        column.accept(value).map(Some).map_err(|error| error.to_string())
    }

    /// The time that a number stands for, where no schema gives its unit.
    fn counted(&self, number: &str) -> Result<Value, String> {
        const THOUSAND_DAYS: u64 = 86_400_000_000_000;
        let usual = if self.is_debezium { Epoch::Microseconds } else { Epoch::Milliseconds };
        let nanos = match self.epoch.unwrap_or(usual) {
            Epoch::Seconds => 1_000_000_000,
            Epoch::Milliseconds => 1_000_000,
            Epoch::Microseconds => 1000,
            _ => 1,
        };
        // A number in a larger unit lands near 1970.
        let is_likely = |value: &Value| matches!(value, Value::Timestamp(at) if *at == 0 || at.unsigned_abs() > THOUSAND_DAYS);
        let value = Wire::Timestamp(nanos).decode(number).ok().flatten();
        value.filter(|value| self.epoch.is_some() || is_likely(value)).ok_or_else(|| {
            format!(
                "the number {number} is a time only by what it counts. Set the option \"epoch\""
            )
        })
    }

    fn blame(&self, place: usize, fault: String) -> String {
        format!("column \"{}\": {fault}", self.columns[place].name())
    }

    fn keyless(&self, what: &str) -> String {
        let names = Vec::from_iter(self.key.iter().map(|&place| self.columns[place].name()));
        format!("{what} lacks a column of the table's key, which is ({})", names.join(", "))
    }
}

fn utf8(bytes: &[u8]) -> Result<&str, String> {
    if bytes.first() == Some(&0) {
        return Err(
            "it begins with a zero byte, as those of a schema registry do, and is no JSON".into()
        );
    }
    str::from_utf8(bytes).map_err(|_| "it is not UTF-8, and so no JSON".into())
}
