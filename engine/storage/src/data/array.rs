//! Reading and building the Arrow array of each SQL type.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, BooleanBuilder, Date32Array, Date32Builder,
    Float64Array, Float64Builder, Int64Array, Int64Builder, StringArray, StringBuilder,
    TimestampMicrosecondArray, TimestampMicrosecondBuilder,
};
use arrow::datatypes::DataType;

use super::{SqlType, Value};

/// An array with its type resolved once, for reading many cells.
#[derive(Clone, Copy)]
#[expect(missing_docs, reason = "one variant for each SqlType")]
pub enum Cells<'a> {
    Integer(&'a Int64Array),
    Float(&'a Float64Array),
    Boolean(&'a BooleanArray),
    Text(&'a StringArray),
    Timestamp(&'a TimestampMicrosecondArray),
    Date(&'a Date32Array),
}

impl<'a> Cells<'a> {
    /// Reads an array, which must have the Arrow type of a [`SqlType`].
    pub fn of(array: &'a ArrayRef) -> Self {
        match array.data_type() {
            DataType::Int64 => Self::Integer(array.as_primitive()),
            DataType::Float64 => Self::Float(array.as_primitive()),
            DataType::Boolean => Self::Boolean(array.as_boolean()),
            DataType::Utf8 => Self::Text(array.as_string()),
            DataType::Timestamp(..) => Self::Timestamp(array.as_primitive()),
            DataType::Date32 => Self::Date(array.as_primitive()),
            other => unreachable!("an array of {other} was not conformed"),
        }
    }

    /// The value in one row.
    pub fn value(self, row: usize) -> Value {
        match self {
            Self::Integer(a) if a.is_valid(row) => Value::Integer(a.value(row)),
            Self::Float(a) if a.is_valid(row) => Value::Float(a.value(row)),
            Self::Boolean(a) if a.is_valid(row) => Value::Boolean(a.value(row)),
            Self::Text(a) if a.is_valid(row) => a.value(row).into(),
            Self::Timestamp(a) if a.is_valid(row) => Value::Timestamp(a.value(row)),
            Self::Date(a) if a.is_valid(row) => Value::Date(a.value(row)),
            _ => Value::Null,
        }
    }

    /// The bytes of its longest text, or 0.
    pub fn widest(self) -> usize {
        match self {
            Self::Text(texts) => texts.offsets().lengths().max().unwrap_or(0),
            _ => 0,
        }
    }

    /// The bytes of all its text.
    pub fn text_bytes(self) -> usize {
        match self {
            Self::Text(texts) => {
                (texts.value_offsets()[texts.len()] - texts.value_offsets()[0]) as usize
            }
            _ => 0,
        }
    }
}

/// Builds the array of one column.
#[expect(missing_docs, reason = "one variant for each SqlType")]
pub enum ColumnBuilder {
    Integer(Int64Builder),
    Float(Float64Builder),
    Boolean(BooleanBuilder),
    Text(StringBuilder),
    Timestamp(TimestampMicrosecondBuilder),
    Date(Date32Builder),
}

macro_rules! each_builder {
    ($self:expr, $builder:ident => $body:expr) => {
        match $self {
            Self::Integer($builder) => $body,
            Self::Float($builder) => $body,
            Self::Boolean($builder) => $body,
            Self::Text($builder) => $body,
            Self::Timestamp($builder) => $body,
            Self::Date($builder) => $body,
        }
    };
}

impl ColumnBuilder {
    /// An empty column with room for `rows`.
    pub fn new(sql_type: SqlType, rows: usize) -> Self {
        match sql_type {
            SqlType::Integer => Self::Integer(Int64Builder::with_capacity(rows)),
            SqlType::Float => Self::Float(Float64Builder::with_capacity(rows)),
            SqlType::Boolean => Self::Boolean(BooleanBuilder::with_capacity(rows)),
            SqlType::Text => Self::Text(StringBuilder::with_capacity(rows, rows * 8)),
            SqlType::Timestamp => Self::Timestamp(TimestampMicrosecondBuilder::with_capacity(rows)),
            SqlType::Date => Self::Date(Date32Builder::with_capacity(rows)),
        }
    }

    /// Adds a value, which must be NULL or of the column's type.
    #[inline]
    pub fn push(&mut self, value: &Value) {
        match (self, value) {
            (Self::Integer(b), Value::Integer(n)) => b.append_value(*n),
            (Self::Float(b), Value::Float(x)) => b.append_value(*x),
            (Self::Boolean(b), Value::Boolean(truth)) => b.append_value(*truth),
            (Self::Text(b), Value::Text(text)) => b.append_value(text),
            (Self::Timestamp(b), Value::Timestamp(micros)) => b.append_value(*micros),
            (Self::Date(b), Value::Date(days)) => b.append_value(*days),
            (builder, Value::Null) => each_builder!(builder, b => b.append_null()),
            (_, value) => unreachable!("{value:?} was not converted to its column's type"),
        }
    }

    /// The array.
    pub fn finish(self) -> ArrayRef {
        each_builder!(self, builder => Arc::new({ builder }.finish()))
    }
}
