//! Writing Parquet.

use std::collections::HashMap;
use std::io::Write;
use std::sync::Arc;

use freshetdb::SqlType;
use freshetdb::arrow::array::{Array, ArrayRef, AsArray, ListArray, RecordBatch, StringArray};
use freshetdb::arrow::compute::cast;
use freshetdb::arrow::datatypes::{DataType, Field, Schema};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use super::cells::value;
use crate::files::Result;
use crate::files::database::{self, Answer};
use crate::files::error::of_parquet;
use crate::files::read::parquet::{TAG, TAGGED};

/// A row group is held in memory until it is whole.
const GROUP_BYTES: usize = 32 << 20;

pub fn write(answer: Answer, out: impl Write + Send) -> Result<()> {
    let schema = Arc::new(Schema::new(Vec::from_iter(answer.columns.iter().map(field))));
    let properties = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_max_row_group_bytes(Some(GROUP_BYTES));
    let mut writer =
        ArrowWriter::try_new(out, schema.clone(), Some(properties.build())).map_err(of_parquet)?;
    for batch in answer.batches {
        let batch = batch?;
        let arrays = batch
            .columns()
            .iter()
            .zip(&answer.columns)
            .map(|(array, it)| stored(array, it.sql_type));
        writer
            .write(&RecordBatch::try_new(schema.clone(), arrays.collect::<Result<_>>()?)?)
            .map_err(of_parquet)?;
    }
    writer.close().map(drop).map_err(of_parquet)
}

fn field(column: &database::Field) -> Field {
    let scalar = if let SqlType::Array(element) = column.sql_type {
        element.sql_type()
    } else {
        column.sql_type
    };
    let tag = TAGGED.contains(&scalar).then(|| (TAG.to_owned(), scalar.to_string()));
    Field::new(&column.name, stored_type(column.sql_type), true)
        .with_metadata(HashMap::<_, _>::from_iter(tag))
}

fn stored_type(sql_type: SqlType) -> DataType {
    match sql_type {
        SqlType::Array(element) => DataType::new_list(stored_type(element.sql_type()), true),
        SqlType::Geometry => DataType::Binary,
        _ if TAGGED.contains(&sql_type) => DataType::Utf8,
        _ => sql_type.arrow_type(),
    }
}

fn stored(array: &ArrayRef, sql_type: SqlType) -> Result<ArrayRef> {
    Ok(match sql_type {
        SqlType::Array(element) => {
            let (lists, element) = (array.as_list::<i32>(), element.sql_type());
            let item = Arc::new(Field::new_list_field(stored_type(element), true));
            Arc::new(ListArray::try_new(
                item,
                lists.offsets().clone(),
                stored(lists.values(), element)?,
                lists.nulls().cloned(),
            )?)
        }
        SqlType::Geometry | SqlType::Json => cast(array, &stored_type(sql_type))?,
        _ if TAGGED.contains(&sql_type) => {
            let text =
                |row| value(array, sql_type, row).map(|it| (!it.is_null()).then(|| it.to_string()));
            Arc::new((0..array.len()).map(text).collect::<Result<StringArray>>()?)
        }
        _ => array.clone(),
    })
}
