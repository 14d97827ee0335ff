//! Appending events: JSON objects, and whatever serde can write as those.
//!
//! Each column looks for the field of its name, and a name with dots looks inside objects:
//!
//! ```text
//! columns    id, "place.city", tags, seen DEFAULT now()
//! event      {"id": 7, "place": {"city": "Oslo"}, "tags": ["a"], "other": 1}
//! row        7, 'Oslo', {a}, now()
//! ```

mod serialize;
mod values;

use std::borrow::{Borrow, Cow};
use std::collections::BTreeMap;

use freshet_sql::write::Write;
use freshet_storage::data::Value;
use freshet_storage::store::Workspace;
use freshet_storage::{Clock, Column, Error, Privileges, Result, bail, error};
use serde::Deserialize;
use serde_json::value::RawValue;

pub(crate) use self::serialize::to_json;

/// Events are written as soon as this many have been read, or this much of their text.
const BATCH_EVENTS: usize = 4096;
const BATCH_BYTES: usize = 4 << 20;

/// A field that a column takes, or that has such fields within it.
struct Wanted<'c> {
    name: &'c str,
    place: Option<usize>,
    within: Vec<Wanted<'c>>,
}

/// A field's name, which is copied only if it has escapes.
#[derive(Deserialize, PartialEq, Eq, PartialOrd, Ord)]
struct FieldName<'j>(#[serde(borrow)] Cow<'j, str>);

impl Borrow<str> for FieldName<'_> {
    fn borrow(&self) -> &str {
        &self.0
    }
}

/// Inserts the events in `json`, and returns their number.
pub(crate) fn append(
    table: &str,
    json: &[u8],
    workspace: &mut Workspace,
    clock: &dyn Clock,
) -> Result<u64> {
    let table = workspace.catalog().spelled(table)?.clone();
    workspace.require(Privileges::INSERT, &table.definition)?;
    let (columns, mut wanted) = (&*table.definition.columns, Vec::new());
    columns.iter().enumerate().for_each(|(place, column)| want(&mut wanted, column.name(), place));
    let (mut write, places) =
        (Write::new(&table, workspace, clock)?, Vec::from_iter(0..columns.len()));
    let (mut events, mut written) = (split(json)?.peekable(), 0);
    while events.peek().is_some() {
        let (mut cells, mut count, mut bytes) = (Vec::new(), 0, 0);
        while count < BATCH_EVENTS
            && bytes < BATCH_BYTES
            && let Some(event) = events.next()
        {
            cells.resize(cells.len() + columns.len(), None);
            let row = &mut cells[count * columns.len()..];
            let read =
                event.and_then(|event| read_event(event, &wanted, columns, row).map(|()| event));
            bytes += read.map_err(|error| blame(&error, written + count))?.get().len();
            count += 1;
        }
        let inserted =
            write.admit_values(&places, cells.into_iter()).and_then(|rows| write.insert(rows));
        inserted.map_err(|error| {
            error.row().map_or(error.clone(), |row| blame(&error, written + row))
        })?;
        written += count;
    }
    write.finish().map(|()| written as u64)
}

/// An error in the event at `place`.
fn blame(error: &Error, place: usize) -> Error {
    error.within(format_args!("event {}", place + 1)).at_row(place)
}

fn malformed(cause: serde_json::Error) -> Error {
    error!(InvalidText, "the JSON is malformed: {cause}")
}

/// The items of one array, or else documents one after another.
fn split(json: &[u8]) -> Result<Box<dyn Iterator<Item = Result<&RawValue>> + '_>> {
    let json = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json);
    if json.trim_ascii_start().starts_with(b"[") {
        let items: Vec<&RawValue> = serde_json::from_slice(json).map_err(malformed)?;
        return Ok(Box::new(items.into_iter().map(Ok)));
    }
    let documents = serde_json::Deserializer::from_slice(json).into_iter();
    Ok(Box::new(documents.map(|document| document.map_err(malformed))))
}

/// Gives the column at `place` the field `name`: one that is called so, or one at that path.
fn want<'c>(wanted: &mut Vec<Wanted<'c>>, name: &'c str, place: usize) {
    fn entry<'w, 'c>(wanted: &'w mut Vec<Wanted<'c>>, name: &'c str) -> &'w mut Wanted<'c> {
        let found = wanted.iter().position(|field| field.name == name).unwrap_or(wanted.len());
        if found == wanted.len() {
            wanted.push(Wanted { name, place: None, within: Vec::new() });
        }
        &mut wanted[found]
    }
    entry(wanted, name).place = Some(place);
    if let Some((outer, inner)) = name.split_once('.') {
        want(&mut entry(wanted, outer).within, inner, place);
    }
}

fn read_event(
    event: &RawValue,
    wanted: &[Wanted],
    columns: &[Column],
    row: &mut [Option<Value>],
) -> Result<()> {
    if !event.get().starts_with('{') {
        bail!(InvalidText, "an event is a JSON object, and this is {:.100}", event.get());
    }
    if read_object(event, wanted, columns, row)? > 0 && row.iter().all(Option::is_none) {
        let names = Vec::from_iter(columns.iter().map(Column::name)).join(", ");
        bail!(UndefinedColumn, "none of its fields is named as a column. Those are {names}");
    }
    Ok(())
}

/// Fills in the cells of the fields that an object has, and returns how many fields it has in all.
fn read_object(
    object: &RawValue,
    wanted: &[Wanted],
    columns: &[Column],
    row: &mut [Option<Value>],
) -> Result<usize> {
    let fields: BTreeMap<FieldName, &RawValue> =
        serde_json::from_str(object.get()).map_err(malformed)?;
    for Wanted { name, place, within } in wanted {
        let is_alike = |(FieldName(field), _): &(&FieldName, _)| {
            field.eq_ignore_ascii_case(name) && wanted.iter().all(|other| other.name != field)
        };
        let found = fields.get(*name).or_else(|| fields.iter().find(is_alike).map(|(_, raw)| raw));
        let Some(raw) = found else { continue };
        if let Some(place) = *place {
            let value = values::read(raw, columns[place].sql_type());
            row[place] = Some(value.map_err(|error| {
                error.within(format_args!("field \"{}\"", columns[place].name()))
            })?);
        }
        match raw.get().as_bytes()[0] {
            _ if within.is_empty() => {}
            b'{' => _ = read_object(raw, within, columns, row)?,
            b'n' => {}
            _ if place.is_some() => {}
            _ => bail!(
                TypeMismatch,
                "field \"{name}\": columns look inside it, and {:.100} is no object",
                raw.get()
            ),
        }
    }
    Ok(fields.len())
}
