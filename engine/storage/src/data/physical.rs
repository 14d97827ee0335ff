//! The stored form of each type: whole numbers, or strings of bytes.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BinaryArray, BooleanArray, Int64Array, StringArray};
use arrow::datatypes::{Date32Type, Float64Type, TimestampMicrosecondType};

use super::{Cells, SqlType};
use crate::{Result, error};

/// How every type is stored: as whole numbers or as strings of bytes. NULLs are the arrays' nulls.
#[derive(Clone, Debug)]
pub enum Physical {
    /// A number for each row.
    Numbers(Int64Array),
    /// A string of bytes for each row.
    Bytes(BinaryArray),
}

impl SqlType {
    /// Whether it is stored as [`Physical::Numbers`].
    pub(crate) fn is_numbers(self) -> bool {
        self != Self::Text
    }

    /// Whether the order of its numbers or bytes is the order of its keys.
    pub(crate) fn sorts_physically(self) -> bool {
        self != Self::Float
    }

    /// The stored form of an array of this type.
    pub(crate) fn to_physical(self, array: &ArrayRef) -> Physical {
        Physical::Numbers(match Cells::of(array) {
            Cells::Integer(a) => a.clone(),
            Cells::Float(a) => {
                Int64Array::new(a.values().inner().clone().into(), a.nulls().cloned())
            }
            Cells::Boolean(a) => {
                Int64Array::new(a.values().iter().map(i64::from).collect(), a.nulls().cloned())
            }
            Cells::Timestamp(a) => a.reinterpret_cast(),
            Cells::Date(a) => a.unary(i64::from),
            Cells::Text(a) => return Physical::Bytes(a.clone().into()),
        })
    }

    /// The array that was stored. What no value of this type is stored as is an error.
    #[expect(clippy::wrong_self_convention, reason = "the inverse of `to_physical`")]
    pub(crate) fn from_physical(self, stored: Physical) -> Result<ArrayRef> {
        let malformed = || error!(Corrupt, "a stored {self} is malformed");
        Ok(match (self, stored) {
            (Self::Integer, Physical::Numbers(a)) => Arc::new(a),
            (Self::Float, Physical::Numbers(a)) => {
                Arc::new(a.unary::<_, Float64Type>(|bits| f64::from_bits(bits as u64)))
            }
            (Self::Boolean, Physical::Numbers(a)) => {
                Arc::new(BooleanArray::from_unary(&a, |n| n != 0))
            }
            (Self::Timestamp, Physical::Numbers(a)) => {
                Arc::new(a.reinterpret_cast::<TimestampMicrosecondType>())
            }
            (Self::Date, Physical::Numbers(a)) => Arc::new(a.unary::<_, Date32Type>(|n| n as i32)),
            (Self::Text, Physical::Bytes(a)) => {
                Arc::new(StringArray::try_from_binary(a).map_err(|_| malformed())?)
            }
            _ => return Err(malformed()),
        })
    }
}
