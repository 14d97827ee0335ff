//! Loading Parquet, whose batches need no reading field by field.

use std::fs::File;
use std::sync::Arc;

use freshetdb::arrow::array::{ArrayRef, AsArray, RecordBatch, StructArray};

use super::batch::batch_of;
use super::writer::Writer;
use super::{Import, Imported};
use crate::files::database::{Action, Field};
use crate::files::read::parquet::{Parquet, admissible, as_json};
use crate::files::{Result, names};

pub fn load(
    options: &Import,
    mut writer: Writer,
    file: File,
    columns: Option<Vec<Field>>,
) -> Result<Imported> {
    let (mut file, mut read) = (Parquet::open(file)?, 0);
    let columns = columns.map_or_else(|| writer.create(&file.names, &file.types), Ok)?;
    let places =
        names::bind(&file.names, writer.target.name(), &columns, options.skips_unknown_columns)?;
    let unknown = file.names.iter().zip(&places).filter(|(_, place)| place.is_none());
    writer.totals.notes.extend(names::unknown_note(unknown.map(|(name, _)| name)));
    while let Some(stored) = file.read()? {
        let mut given = Vec::new();
        for (array, place) in stored.columns().iter().zip(&places) {
            if let Some(Field { name, sql_type, .. }) = place.map(|place| &columns[place]) {
                given.push((
                    &**name,
                    admissible(array, *sql_type).map_err(|error| error.in_column(name))?,
                ));
            }
        }
        let origin = |row: usize| (read + row as u64 + 1, row_text(stored.slice(row, 1)));
        writer.write(Action::Append, &batch_of(given.into_iter(), stored.num_rows())?, &origin)?;
        read += stored.num_rows() as u64;
        options.watcher.tell(writer.totals.rows, Some(read as f64 / file.rows.max(1) as f64));
    }
    writer.commit()?;
    Ok(writer.totals)
}

/// A row as JSON, or else why it has no such form.
fn row_text(row: RecordBatch) -> String {
    let row: ArrayRef = Arc::new(StructArray::from(row));
    as_json(&row)
        .map_or_else(|cause| cause.to_string(), |json| json.as_string::<i32>().value(0).into())
}
