//! The stored form of each type: whole numbers, or strings of bytes.
//!
//! ```text
//! numbers   INTEGER, BOOLEAN, DATE, TIME and the timestamps; the bits of a FLOAT; the units of a
//!           DECIMAL of up to 18 digits
//! bytes     TEXT, JSON, BYTES, UUID; the WKB of a GEOMETRY; the little-endian floats of a VECTOR;
//!           the key of any other DECIMAL, an INTERVAL or an array
//! ```

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, BinaryArray, BinaryBuilder, BooleanArray, Int64Array, StringArray,
};
use arrow::compute::cast;
use arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, Float64Type, Time64MicrosecondType,
    TimestampMicrosecondType,
};

use super::array::floats;
use super::conform::check_values;
use super::key::KeyReader;
use super::{Cells, ColumnBuilder, Key, SqlType, Uuid, Value, Zeros};
use crate::{Result, error};

/// The most digits that always fit in 64 bits.
const NUMBER_DIGITS: u8 = 18;

/// How every type is stored: as whole numbers or as strings of bytes. NULLs are the arrays' nulls.
#[derive(Clone, Debug)]
pub enum Physical {
    /// A number for each row.
    Numbers(Int64Array),
    /// A string of bytes for each row.
    Bytes(BinaryArray),
}

/// The bytes that `write` gives for each row of an array that is not NULL.
fn each_row(array: &ArrayRef, write: impl Fn(usize, &mut Vec<u8>)) -> BinaryArray {
    let (mut stored, mut bytes) = (BinaryBuilder::with_capacity(array.len(), 0), Vec::new());
    for row in 0..array.len() {
        bytes.clear();
        stored.append_option(array.is_valid(row).then(|| write(row, &mut bytes)).map(|()| &bytes));
    }
    stored.finish()
}

impl SqlType {
    /// Whether it is stored as [`Physical::Numbers`].
    pub(crate) fn is_numbers(self) -> bool {
        use SqlType::*;
        matches!(
            self,
            Integer
                | Float
                | Boolean
                | Date
                | Time
                | Timestamp
                | TimestampTz
                | Decimal { precision: ..=NUMBER_DIGITS, .. }
        )
    }

    /// Whether its values are the same if they are equal, as 0 and -0 are not. The order of its
    /// numbers or bytes is then the order of its keys.
    #[doc(hidden)]
    pub fn is_same_when_equal(self) -> bool {
        use SqlType::*;
        !matches!(self, Float | Json | Interval | Vector { .. } | Array(_))
    }

    /// The stored form of an array of this type.
    pub(crate) fn to_physical(self, array: &ArrayRef) -> Physical {
        use Physical::{Bytes, Numbers};
        let nulls = || array.nulls().cloned();
        match Cells::of(array) {
            Cells::Integer(a) => Numbers(a.clone()),
            Cells::Float(a) => Numbers(Int64Array::new(a.values().inner().clone().into(), nulls())),
            Cells::Boolean(a) => {
                Numbers(Int64Array::new(a.values().iter().map(i64::from).collect(), nulls()))
            }
            Cells::Timestamp(a) | Cells::TimestampTz(a) => Numbers(a.reinterpret_cast()),
            Cells::Time(a) => Numbers(a.reinterpret_cast()),
            Cells::Date(a) => Numbers(a.unary(i64::from)),
            Cells::Decimal(a) if self.is_numbers() => Numbers(a.unary(|units| units as i64)),
            Cells::Text(a) => Bytes(a.clone().into()),
            Cells::Bytes(a) => Bytes(a.clone()),
            Cells::Uuid(a) => Bytes(a.iter().collect()),
            Cells::Json(a) => Bytes(a.iter().collect()),
            Cells::Geometry(a) => Bytes(a.iter().collect()),
            Cells::Vector(a) => Bytes(each_row(array, |row, bytes| {
                bytes.extend(floats(a, row).iter().flat_map(|x| x.to_le_bytes()));
            })),
            cells => Bytes(each_row(array, |row, bytes| {
                bytes.extend(Key::of([&cells.value(row)], Zeros::Distinct).bytes(&mut [0; 16]));
            })),
        }
    }

    /// The array that was stored. What no value of this type is stored as is an error.
    #[expect(clippy::wrong_self_convention, reason = "the inverse of `to_physical`")]
    pub(crate) fn from_physical(self, stored: Physical) -> Result<ArrayRef> {
        let array = match stored {
            Physical::Numbers(numbers) if self.is_numbers() => self.of_numbers(numbers),
            Physical::Bytes(bytes) if !self.is_numbers() => self.of_bytes(bytes),
            _ => None,
        };
        array.ok_or_else(|| error!(Corrupt, "a stored {self} is malformed"))
    }

    fn of_numbers(self, a: Int64Array) -> Option<ArrayRef> {
        let array: ArrayRef = match self {
            Self::Float => Arc::new(a.unary::<_, Float64Type>(|bits| f64::from_bits(bits as u64))),
            Self::Boolean => Arc::new(BooleanArray::from_unary(&a, |n| n != 0)),
            Self::Timestamp | Self::TimestampTz => Arc::new(
                a.reinterpret_cast::<TimestampMicrosecondType>().with_data_type(self.arrow_type()),
            ),
            Self::Time => Arc::new(a.reinterpret_cast::<Time64MicrosecondType>()),
            Self::Date => Arc::new(a.unary::<_, Date32Type>(|n| n as i32)),
            Self::Decimal { .. } => {
                Arc::new(a.unary::<_, Decimal128Type>(i128::from).with_data_type(self.arrow_type()))
            }
            _ => Arc::new(a),
        };
        check_values(&array).is_ok().then_some(array)
    }

    fn of_bytes(self, a: BinaryArray) -> Option<ArrayRef> {
        let widened = match self {
            Self::Text => return Some(Arc::new(StringArray::try_from_binary(a).ok()?)),
            Self::Bytes => return Some(Arc::new(a)),
            Self::Json => cast(&StringArray::try_from_binary(a).ok()?, &DataType::LargeUtf8),
            Self::Geometry => cast(&a, &DataType::LargeBinary),
            _ => {
                let mut builder = ColumnBuilder::new(self, a.len());
                for bytes in &a {
                    builder.push(&bytes.map_or(Some(Value::Null), |bytes| self.value_of(bytes))?);
                }
                return Some(builder.finish());
            }
        };
        widened.ok().filter(|array| check_values(array).is_ok())
    }

    fn value_of(self, bytes: &[u8]) -> Option<Value> {
        match (self, bytes.as_chunks()) {
            (Self::Uuid, _) => Uuid::from_slice(bytes).ok().map(Value::Uuid),
            (Self::Vector { .. }, (floats, [])) => {
                let vector =
                    Value::Vector(floats.iter().copied().map(f32::from_le_bytes).collect());
                vector.is_of(self).then_some(vector)
            }
            (Self::Vector { .. }, _) => None,
            _ => {
                let mut reader = KeyReader(bytes);
                reader.value(self).filter(|value| !value.is_null() && reader.0.is_empty())
            }
        }
    }
}
