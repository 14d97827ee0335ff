//! Reading and building the Arrow array of each SQL type.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BinaryBuilder, BooleanArray, BooleanBuilder,
    Date32Array, Date32Builder, Decimal128Array, Decimal128Builder, Decimal256Array,
    Decimal256Builder, DictionaryArray, FixedSizeBinaryArray, FixedSizeBinaryBuilder,
    FixedSizeListArray, FixedSizeListBuilder, Float32Builder, Float64Array, Float64Builder,
    Int64Array, Int64Builder, IntervalMonthDayNanoArray, IntervalMonthDayNanoBuilder,
    LargeBinaryArray, LargeBinaryBuilder, LargeStringArray, LargeStringBuilder, ListArray,
    NullBufferBuilder, StringArray, StringBuilder, Time64MicrosecondArray,
    Time64MicrosecondBuilder, TimestampMicrosecondArray, TimestampMicrosecondBuilder,
};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Field, Float32Type, UInt16Type};

use super::decimal::MAX_DIGITS;
use super::{Decimal, Geometry, Json, SqlArray, SqlType, Uuid, Value};

/// TEXT as its different values, and for each row the place of its own among them.
pub type Coded = DictionaryArray<UInt16Type>;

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
    Decimal(&'a Decimal128Array),
    Numeric(&'a Decimal256Array),
    Uuid(&'a FixedSizeBinaryArray),
    Bytes(&'a BinaryArray),
    Json(&'a LargeStringArray),
    Time(&'a Time64MicrosecondArray),
    Interval(&'a IntervalMonthDayNanoArray),
    TimestampTz(&'a TimestampMicrosecondArray),
    Vector(&'a FixedSizeListArray),
    Geometry(&'a LargeBinaryArray),
    Array(&'a ListArray),
}

/// The floats of one row of vectors.
pub(super) fn floats(vectors: &FixedSizeListArray, row: usize) -> &[f32] {
    let len = vectors.value_length() as usize;
    &vectors.values().as_primitive::<Float32Type>().values()[row * len..][..len]
}

impl<'a> Cells<'a> {
    /// Reads an array, which must have the Arrow type of a [`SqlType`].
    #[inline]
    pub fn of(array: &'a ArrayRef) -> Self {
        match array.data_type() {
            DataType::Int64 => Self::Integer(array.as_primitive()),
            DataType::Float64 => Self::Float(array.as_primitive()),
            DataType::Boolean => Self::Boolean(array.as_boolean()),
            DataType::Utf8 => Self::Text(array.as_string()),
            DataType::Timestamp(_, None) => Self::Timestamp(array.as_primitive()),
            DataType::Date32 => Self::Date(array.as_primitive()),
            DataType::Decimal128(..) => Self::Decimal(array.as_primitive()),
            DataType::Decimal256(..) => Self::Numeric(array.as_primitive()),
            DataType::FixedSizeBinary(_) => Self::Uuid(array.as_fixed_size_binary()),
            DataType::Binary => Self::Bytes(array.as_binary()),
            DataType::LargeUtf8 => Self::Json(array.as_string()),
            DataType::Time64(_) => Self::Time(array.as_primitive()),
            DataType::Interval(_) => Self::Interval(array.as_primitive()),
            DataType::Timestamp(_, Some(_)) => Self::TimestampTz(array.as_primitive()),
            DataType::FixedSizeList(..) => Self::Vector(array.as_fixed_size_list()),
            DataType::LargeBinary => Self::Geometry(array.as_binary()),
            DataType::List(_) => Self::Array(array.as_list()),
            other => unreachable!("an array of {other} was not conformed"),
        }
    }

    /// The value in one row.
    pub fn value(self, row: usize) -> Value {
        match self {
            Self::Integer(a) if a.is_valid(row) => Value::Integer(a.value(row)),
            Self::Float(a) if a.is_valid(row) => a.value(row).into(),
            Self::Boolean(a) if a.is_valid(row) => Value::Boolean(a.value(row)),
            Self::Text(a) if a.is_valid(row) => a.value(row).into(),
            Self::Timestamp(a) if a.is_valid(row) => Value::Timestamp(a.value(row)),
            Self::Date(a) if a.is_valid(row) => Value::Date(a.value(row)),
            Self::Decimal(a) if a.is_valid(row) => {
                Decimal::of(a.value(row), a.scale() as u8).into()
            }
            Self::Numeric(a) if a.is_valid(row) => {
                let number = Decimal::from_wide(a.value(row), MAX_DIGITS.into());
                number.expect("its digits were checked").trimmed().into()
            }
            Self::Uuid(a) if a.is_valid(row) => {
                Uuid::from_slice(a.value(row)).expect("it has 16 bytes").into()
            }
            Self::Bytes(a) if a.is_valid(row) => a.value(row).into(),
            Self::Json(a) if a.is_valid(row) => Json::of(a.value(row)).into(),
            Self::Time(a) if a.is_valid(row) => Value::Time(a.value(row)),
            Self::Interval(a) if a.is_valid(row) => Value::Interval(a.value(row).into()),
            Self::TimestampTz(a) if a.is_valid(row) => Value::TimestampTz(a.value(row)),
            Self::Vector(a) if a.is_valid(row) => floats(a, row).into(),
            Self::Geometry(a) if a.is_valid(row) => Geometry::of(a.value(row)).into(),
            Self::Array(a) if a.is_valid(row) => {
                let (elements, offsets) = (Cells::of(a.values()), a.value_offsets());
                let values = (offsets[row]..offsets[row + 1]).map(|at| elements.value(at as usize));
                let element = SqlType::holding(a.values().data_type()).expect("it was conformed");
                SqlArray::of(element, values.collect()).into()
            }
            _ => Value::Null,
        }
    }

    /// Roughly the bytes of the rows from `start` up to `end`.
    #[inline]
    pub fn bytes(self, start: usize, end: usize) -> usize {
        let small = |offsets: &[i32]| (offsets[end] - offsets[start]) as usize;
        let large = |offsets: &[i64]| (offsets[end] - offsets[start]) as usize;
        let (fixed, varying) = match self {
            Self::Text(a) => (8, small(a.value_offsets())),
            Self::Bytes(a) => (8, small(a.value_offsets())),
            Self::Json(a) => (8, large(a.value_offsets())),
            Self::Geometry(a) => (8, large(a.value_offsets())),
            Self::Array(a) => {
                let [start, end] = [start, end].map(|row| a.value_offsets()[row] as usize);
                (8, Cells::of(a.values()).bytes(start, end))
            }
            Self::Decimal(_) | Self::Uuid(_) | Self::Interval(_) => (16, 0),
            Self::Numeric(_) => (32, 0),
            Self::Vector(a) => (8.max(4 * a.value_length() as usize), 0),
            _ => (8, 0),
        };
        fixed * (end - start) + varying
    }

    /// The bytes of its largest row.
    pub fn widest(self) -> usize {
        let longest = match self {
            Self::Text(a) => a.offsets().lengths().max(),
            Self::Bytes(a) => a.offsets().lengths().max(),
            Self::Json(a) => a.offsets().lengths().max(),
            Self::Geometry(a) => a.offsets().lengths().max(),
            Self::Array(a) => (0..a.len()).map(|row| self.bytes(row, row + 1) - 8).max(),
            _ => return self.bytes(0, 1),
        };
        8 + longest.unwrap_or(0)
    }
}

/// Builds the array of one column.
pub struct ColumnBuilder {
    pub(super) sql_type: SqlType,
    pub(super) builder: Builder,
}

pub(super) enum Builder {
    Integer(Int64Builder),
    Float(Float64Builder),
    Boolean(BooleanBuilder),
    Text(StringBuilder),
    /// With a zone or without.
    Timestamp(TimestampMicrosecondBuilder),
    Date(Date32Builder),
    Decimal(Decimal128Builder, u8),
    Numeric(Decimal256Builder),
    Uuid(FixedSizeBinaryBuilder),
    Bytes(BinaryBuilder),
    Json(LargeStringBuilder),
    Time(Time64MicrosecondBuilder),
    Interval(IntervalMonthDayNanoBuilder),
    Vector(Box<VectorBuilder>),
    Geometry(LargeBinaryBuilder),
    Array(Box<ListBuilder>),
}

macro_rules! each_builder {
    ($self:expr, $builder:ident => $body:expr) => {
        each_builder!($self, $builder => $body, Integer Float Boolean Text Timestamp Date Decimal
            Numeric Uuid Bytes Json Time Interval Vector Geometry Array)
    };
    ($self:expr, $builder:ident => $body:expr, $($variant:ident)*) => {
        match $self {
            $(Builder::$variant($builder, ..) => $body,)*
        }
    };
}

impl ColumnBuilder {
    /// An empty column with room for `rows`.
    pub fn new(sql_type: SqlType, rows: usize) -> Self {
        macro_rules! typed {
            ($builder:ident) => {
                $builder::with_capacity(rows).with_data_type(sql_type.arrow_type())
            };
        }
        let builder = match sql_type {
            SqlType::Integer => Builder::Integer(Int64Builder::with_capacity(rows)),
            SqlType::Float => Builder::Float(Float64Builder::with_capacity(rows)),
            SqlType::Boolean => Builder::Boolean(BooleanBuilder::with_capacity(rows)),
            SqlType::Text => Builder::Text(StringBuilder::with_capacity(rows, rows * 8)),
            SqlType::Timestamp | SqlType::TimestampTz => {
                Builder::Timestamp(typed!(TimestampMicrosecondBuilder))
            }
            SqlType::Date => Builder::Date(Date32Builder::with_capacity(rows)),
            SqlType::Decimal { scale, .. } => Builder::Decimal(typed!(Decimal128Builder), scale),
            SqlType::Numeric => Builder::Numeric(typed!(Decimal256Builder)),
            SqlType::Uuid => Builder::Uuid(FixedSizeBinaryBuilder::with_capacity(rows, 16)),
            SqlType::Bytes => Builder::Bytes(BinaryBuilder::with_capacity(rows, rows * 8)),
            SqlType::Json => Builder::Json(LargeStringBuilder::with_capacity(rows, rows * 8)),
            SqlType::Time => Builder::Time(Time64MicrosecondBuilder::with_capacity(rows)),
            SqlType::Interval => Builder::Interval(typed!(IntervalMonthDayNanoBuilder)),
            // The room asked for may be far more than is used, and vectors are wide.
            SqlType::Vector { dimensions } => Builder::Vector(Box::new(VectorBuilder(
                FixedSizeListBuilder::new(Float32Builder::with_capacity(rows), dimensions.into()),
            ))),
            SqlType::Geometry => {
                Builder::Geometry(LargeBinaryBuilder::with_capacity(rows, rows * 8))
            }
            SqlType::Array(element) => Builder::Array(Box::new(ListBuilder {
                elements: Self::new(element.sql_type(), rows),
                lengths: Vec::with_capacity(rows),
                nulls: NullBufferBuilder::new(rows),
            })),
        };
        Self { sql_type, builder }
    }

    /// Adds a value, which must be NULL or of the column's type.
    #[inline]
    pub fn push(&mut self, value: &Value) {
        use Builder::*;
        match (&mut self.builder, value) {
            (Integer(b), Value::Integer(n)) => b.append_value(*n),
            (Float(b), Value::Float(x)) => b.append_value(*x),
            (Boolean(b), Value::Boolean(truth)) => b.append_value(*truth),
            (Text(b), Value::Text(text)) => b.append_value(text),
            (Timestamp(b), Value::Timestamp(n) | Value::TimestampTz(n)) => b.append_value(*n),
            (Date(b), Value::Date(days)) => b.append_value(*days),
            (Decimal(b, scale), Value::Decimal(n)) => {
                b.append_value(n.fit(MAX_DIGITS, *scale).expect("it is of the type").units())
            }
            (Numeric(b), Value::Decimal(n)) => b.append_value(n.wide(MAX_DIGITS)),
            (Uuid(b), Value::Uuid(id)) => b.append_value(id).expect("it has 16 bytes"),
            (Bytes(b), Value::Bytes(bytes)) => b.append_value(bytes),
            (Json(b), Value::Json(json)) => b.append_value(json.as_str()),
            (Time(b), Value::Time(micros)) => b.append_value(*micros),
            (Interval(b), Value::Interval(interval)) => b.append_value((*interval).into()),
            (Vector(b), Value::Vector(floats)) => b.append(floats, true),
            (Geometry(b), Value::Geometry(geometry)) => b.append_value(geometry.as_wkb()),
            (Array(b), Value::Array(array)) => b.append(array.values(), true),
            (builder, Value::Null) => each_builder!(builder, b => b.append_null()),
            (_, value) => unreachable!("{value:?} was not converted to its column's type"),
        }
    }

    /// The array.
    pub fn finish(self) -> ArrayRef {
        each_builder!(self.builder, builder => Arc::new({ builder }.finish()))
    }
}

pub(super) struct VectorBuilder(FixedSizeListBuilder<Float32Builder>);

impl VectorBuilder {
    fn append(&mut self, floats: &[f32], valid: bool) {
        self.0.values().append_slice(floats);
        self.0.append(valid);
    }

    fn append_null(&mut self) {
        self.append(&vec![0.0; self.0.value_length() as usize], false);
    }

    fn finish(mut self) -> FixedSizeListArray {
        self.0.finish()
    }
}

pub(super) struct ListBuilder {
    elements: ColumnBuilder,
    lengths: Vec<usize>,
    nulls: NullBufferBuilder,
}

impl ListBuilder {
    fn append(&mut self, values: &[Value], valid: bool) {
        values.iter().for_each(|value| self.elements.push(value));
        self.lengths.push(values.len());
        self.nulls.append(valid);
    }

    fn append_null(&mut self) {
        self.append(&[], false);
    }

    fn finish(mut self) -> ListArray {
        let elements = self.elements.finish();
        let item = Arc::new(Field::new_list_field(elements.data_type().clone(), true));
        ListArray::new(
            item,
            OffsetBuffer::from_lengths(self.lengths),
            elements,
            self.nulls.finish(),
        )
    }
}
