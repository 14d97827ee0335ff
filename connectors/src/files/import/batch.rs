//! Rows on their way to becoming a batch.

use std::sync::Arc;

use freshetdb::arrow::array::{
    ArrayRef, BooleanArray, Float64Builder, Int64Builder, RecordBatch, RecordBatchOptions,
    StringBuilder,
};
use freshetdb::arrow::compute::filter_record_batch;
use freshetdb::arrow::datatypes::{Field, Schema};
use freshetdb::{ColumnarBuffer, SqlType, Value};

use crate::files::Result;
use crate::files::read::Kind;
use crate::files::spelling::{Misread, Reader};

/// The values of one column. Those of the most common types go straight to Arrow.
pub enum Builder {
    Integer(Int64Builder),
    Float(Float64Builder),
    Text(StringBuilder),
    Other(ColumnarBuffer),
}

impl Builder {
    pub fn new(sql_type: SqlType) -> Self {
        match sql_type {
            SqlType::Integer => Self::Integer(Int64Builder::with_capacity(0)),
            SqlType::Float => Self::Float(Float64Builder::with_capacity(0)),
            SqlType::Text => Self::Text(StringBuilder::with_capacity(0, 0)),
            _ => Self::Other(ColumnarBuffer::new([sql_type])),
        }
    }

    /// Adds the value of a field. After an error nothing has been added.
    #[inline]
    pub fn push(
        &mut self,
        reader: &mut Reader,
        (kind, text): (Kind, &str),
        line: u64,
    ) -> Result<(), Misread> {
        match self {
            Self::Text(texts) => texts.append_option(reader.text(kind, text)?),
            Self::Integer(integers) => match reader.value(kind, text, line)? {
                Value::Integer(integer) => integers.append_value(integer),
                _ => integers.append_null(),
            },
            Self::Float(floats) => match reader.value(kind, text, line)? {
                Value::Float(float) => floats.append_value(float),
                _ => floats.append_null(),
            },
            Self::Other(values) => values.push([reader.value(kind, text, line)?])?,
        }
        Ok(())
    }

    pub fn push_null(&mut self) -> Result<()> {
        match self {
            Self::Integer(integers) => integers.append_null(),
            Self::Float(floats) => floats.append_null(),
            Self::Text(texts) => texts.append_null(),
            Self::Other(values) => values.push([Value::Null])?,
        }
        Ok(())
    }

    /// Takes out all that has been added.
    pub fn finish(&mut self) -> ArrayRef {
        match self {
            Self::Integer(integers) => Arc::new(integers.finish()),
            Self::Float(floats) => Arc::new(floats.finish()),
            Self::Text(texts) => Arc::new(texts.finish()),
            Self::Other(values) => {
                std::mem::replace(values, ColumnarBuffer::new(values.types())).column(0).clone()
            }
        }
    }
}

/// A batch, which may have no columns.
pub fn batch_of<'n>(
    columns: impl Iterator<Item = (&'n str, ArrayRef)>,
    rows: usize,
) -> Result<RecordBatch> {
    let field = |(name, array): (&str, ArrayRef)| {
        (Field::new(name, array.data_type().clone(), true), array)
    };
    let (fields, arrays): (Vec<_>, Vec<_>) = columns.map(field).unzip();
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), arrays, &options)?)
}

/// Where the rows in the builders came from.
#[derive(Default)]
pub struct Origins {
    /// The line of each sound row, and if that is wanted, its text.
    pub lines: Vec<u64>,
    pub texts: Vec<String>,
    /// The places of rows that turned out bad half way, and were filled up with NULL.
    pub spoiled: Vec<usize>,
    pub bytes: usize,
}

impl Origins {
    pub fn len(&self) -> usize {
        self.lines.len() + self.spoiled.len()
    }

    pub fn without_spoiled(&self, batch: RecordBatch) -> Result<RecordBatch> {
        if self.spoiled.is_empty() {
            return Ok(batch);
        }
        let mut is_kept = vec![true; self.len()];
        self.spoiled.iter().for_each(|&row| is_kept[row] = false);
        Ok(filter_record_batch(&batch, &BooleanArray::from(is_kept))?)
    }
}
