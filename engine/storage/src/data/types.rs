//! The SQL types. Each has an Arrow type of its own, so a plan that knows only those knows ours.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, IntervalUnit, TimeUnit};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::decimal::MAX_DIGITS;
use crate::stored::Storable;
use crate::{Error, Result, bail, error};

pub(super) const MAX_DIMENSIONS: u16 = 16_000;
/// A zone's name would need a database of zones.
const UTC: &str = "+00:00";
/// Set in the first byte of an array type's code.
const ARRAY: u8 = 0x80;

/// The type of a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SqlType {
    /// A signed integer of 64 bits.
    Integer,
    /// An IEEE 754 number of 64 bits.
    Float,
    /// True or false.
    Boolean,
    /// UTF-8 text, compared by its bytes.
    Text,
    /// A date and a time to the microsecond, without a time zone.
    Timestamp,
    /// A day.
    Date,
    /// An exact number with a fixed place for its point. [`SqlType::decimal`] makes one.
    #[non_exhaustive]
    Decimal {
        /// The most digits in all.
        precision: u8,
        /// The digits after the point.
        scale: u8,
    },
    /// DECIMAL without a precision: an exact number of up to 38 digits, with its point anywhere.
    Numeric,
    /// A UUID.
    Uuid,
    /// A string of bytes.
    Bytes,
    /// A JSON document, kept as it was written.
    Json,
    /// A time of day to the microsecond.
    Time,
    /// Months, days and microseconds.
    Interval,
    /// An instant, to the microsecond.
    TimestampTz,
    /// A fixed number of finite 32-bit floats. [`SqlType::vector`] makes one.
    #[non_exhaustive]
    Vector {
        /// How many floats.
        dimensions: u16,
    },
    /// A point, a line, a polygon, or a collection of them.
    Geometry,
    /// A list of values of one type. [`SqlType::array`] makes one.
    Array(ElementType),
}

/// The type of an array's elements.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct ElementType([u8; 3]);

impl ElementType {
    /// The type.
    pub fn sql_type(self) -> SqlType {
        self.0.try_into().expect("it was made from a type")
    }
}

impl fmt::Debug for ElementType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.sql_type(), f)
    }
}

impl SqlType {
    /// `DECIMAL(precision, scale)`.
    pub fn decimal(precision: u8, scale: u8) -> Result<Self> {
        if !(1..=MAX_DIGITS).contains(&precision) || scale > precision {
            bail!(
                InvalidArgument,
                "a DECIMAL has a precision of 1 to {MAX_DIGITS}, and a scale of 0 to its precision"
            );
        }
        Ok(Self::Decimal { precision, scale })
    }

    /// `VECTOR(dimensions)`.
    pub fn vector(dimensions: usize) -> Result<Self> {
        match u16::try_from(dimensions) {
            Ok(dimensions @ 1..=MAX_DIMENSIONS) => Ok(Self::Vector { dimensions }),
            _ => bail!(InvalidArgument, "a VECTOR has 1 to {MAX_DIMENSIONS} dimensions"),
        }
    }

    /// The type of arrays of this type, which must not be an array or a vector.
    pub fn array(self) -> Result<Self> {
        if matches!(self, Self::Array(_) | Self::Vector { .. }) {
            bail!(Unsupported, "an array of {self} is not supported. Arrays have one dimension");
        }
        Ok(Self::Array(ElementType(self.into())))
    }

    /// Whether it is a DECIMAL, with a precision or without.
    #[doc(hidden)]
    pub fn is_decimal(self) -> bool {
        matches!(self, Self::Decimal { .. } | Self::Numeric)
    }

    /// The type of its elements if it is an array, and otherwise itself.
    #[doc(hidden)]
    pub fn scalar(self) -> Self {
        if let Self::Array(element) = self { element.sql_type() } else { self }
    }

    /// Itself with another type for its elements, or if it is no array, that type.
    pub(super) fn with_scalar(self, scalar: Self) -> Self {
        if let Self::Array(_) = self { Self::Array(ElementType(scalar.into())) } else { scalar }
    }

    /// Itself without the precision of a DECIMAL, so that nothing converted to it is rounded.
    #[doc(hidden)]
    pub fn unrounded(self) -> Self {
        if self.scalar().is_decimal() { self.with_scalar(Self::Numeric) } else { self }
    }

    /// The bytes that each row takes in a column, even if it is NULL, and at least 8.
    #[doc(hidden)]
    pub fn fixed_bytes(self) -> usize {
        match self {
            Self::Decimal { .. } | Self::Uuid | Self::Interval => 16,
            Self::Numeric => 32,
            Self::Vector { dimensions } => 8.max(4 * usize::from(dimensions)),
            _ => 8,
        }
    }

    /// The Arrow type of its columns.
    pub fn arrow_type(self) -> DataType {
        let item = |data_type| Arc::new(Field::new_list_field(data_type, true));
        match self {
            Self::Integer => DataType::Int64,
            Self::Float => DataType::Float64,
            Self::Boolean => DataType::Boolean,
            Self::Text => DataType::Utf8,
            Self::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::Date => DataType::Date32,
            Self::Decimal { precision, scale } => DataType::Decimal128(precision, scale as i8),
            Self::Numeric => DataType::Decimal256(2 * MAX_DIGITS, MAX_DIGITS as i8),
            Self::Uuid => DataType::FixedSizeBinary(16),
            Self::Bytes => DataType::Binary,
            Self::Json => DataType::LargeUtf8,
            Self::Time => DataType::Time64(TimeUnit::Microsecond),
            Self::Interval => DataType::Interval(IntervalUnit::MonthDayNano),
            Self::TimestampTz => DataType::Timestamp(TimeUnit::Microsecond, Some(UTC.into())),
            Self::Vector { dimensions } => {
                DataType::FixedSizeList(item(DataType::Float32), dimensions.into())
            }
            Self::Geometry => DataType::LargeBinary,
            Self::Array(element) => DataType::List(item(element.sql_type().arrow_type())),
        }
    }

    /// The type that holds an Arrow type's values, if there is one. An untyped NULL is text.
    #[doc(hidden)]
    pub fn holding(data_type: &DataType) -> Option<Self> {
        use DataType::*;
        Some(match data_type {
            integer if integer.is_integer() => Self::Integer,
            float if float.is_floating() => Self::Float,
            Boolean => Self::Boolean,
            Utf8 | Utf8View | Null => Self::Text,
            LargeUtf8 => Self::Json,
            Timestamp(_, None) => Self::Timestamp,
            Timestamp(_, Some(_)) => Self::TimestampTz,
            Date32 | Date64 => Self::Date,
            Decimal32(precision, scale @ 0..)
            | Decimal64(precision, scale @ 0..)
            | Decimal128(precision, scale @ 0..) => Self::decimal(*precision, *scale as u8).ok()?,
            Decimal256(_, scale @ 0..) if *scale as u8 <= MAX_DIGITS => Self::Numeric,
            FixedSizeBinary(16) => Self::Uuid,
            Binary | BinaryView | FixedSizeBinary(_) => Self::Bytes,
            LargeBinary => Self::Geometry,
            Time32(_) | Time64(_) => Self::Time,
            Interval(_) | Duration(_) => Self::Interval,
            FixedSizeList(item, len) if *item.data_type() == Float32 => {
                Self::vector(usize::try_from(*len).ok()?).ok()?
            }
            List(item) | LargeList(item) | FixedSizeList(item, _) => {
                Self::holding(item.data_type())?.array().ok()?
            }
            Dictionary(_, values) => return Self::holding(values),
            _ => return None,
        })
    }
}

/// A type on disk: its kind, then its parameters.
#[doc(hidden)]
impl From<SqlType> for [u8; 3] {
    fn from(sql_type: SqlType) -> Self {
        let (kind, [first, second]) = match sql_type {
            SqlType::Integer => (0, [0; 2]),
            SqlType::Float => (1, [0; 2]),
            SqlType::Boolean => (2, [0; 2]),
            SqlType::Text => (3, [0; 2]),
            SqlType::Timestamp => (4, [0; 2]),
            SqlType::Date => (5, [0; 2]),
            SqlType::Decimal { precision, scale } => (6, [precision, scale]),
            SqlType::Numeric => (7, [0; 2]),
            SqlType::Uuid => (8, [0; 2]),
            SqlType::Bytes => (9, [0; 2]),
            SqlType::Json => (10, [0; 2]),
            SqlType::Time => (11, [0; 2]),
            SqlType::Interval => (12, [0; 2]),
            SqlType::TimestampTz => (13, [0; 2]),
            SqlType::Vector { dimensions } => (14, dimensions.to_le_bytes()),
            SqlType::Geometry => (15, [0; 2]),
            SqlType::Array(ElementType([kind, rest @ ..])) => (ARRAY | kind, rest),
        };
        [kind, first, second]
    }
}

#[doc(hidden)]
impl TryFrom<[u8; 3]> for SqlType {
    type Error = Error;

    fn try_from([kind, first, second]: [u8; 3]) -> Result<Self> {
        let sql_type = match kind {
            0 => Ok(Self::Integer),
            1 => Ok(Self::Float),
            2 => Ok(Self::Boolean),
            3 => Ok(Self::Text),
            4 => Ok(Self::Timestamp),
            5 => Ok(Self::Date),
            6 => Self::decimal(first, second),
            7 => Ok(Self::Numeric),
            8 => Ok(Self::Uuid),
            9 => Ok(Self::Bytes),
            10 => Ok(Self::Json),
            11 => Ok(Self::Time),
            12 => Ok(Self::Interval),
            13 => Ok(Self::TimestampTz),
            14 => Self::vector(u16::from_le_bytes([first, second]).into()),
            15 => Ok(Self::Geometry),
            ARRAY.. => Self::try_from([kind - ARRAY, first, second]).and_then(Self::array),
            _ => bail!(Corrupt, "no type has the number {kind}"),
        };
        sql_type.map_err(|cause| error!(Corrupt, "a stored type is malformed: {cause}"))
    }
}

impl Storable for SqlType {
    fn store<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        <[u8; 3]>::from(*self).serialize(to)
    }

    fn load<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Self::try_from(<[u8; 3]>::deserialize(from)?).map_err(de::Error::custom)
    }
}

/// Reads a type as it prints, in any case, such as `DECIMAL(10,2)` or `text[]`. It does not know SQL's
/// other names for them.
impl FromStr for SqlType {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let unknown = || error!(UndefinedObject, "no type is named {text:?}");
        let element = text.strip_suffix("[]");
        let name = element.unwrap_or(text).to_ascii_uppercase();
        let numbers = |of: &str| name.strip_prefix(of)?.strip_prefix('(')?.strip_suffix(')');
        let scalar = if let Some((precision, scale)) =
            numbers("DECIMAL").and_then(|numbers| numbers.split_once(','))
        {
            let [precision, scale] = [precision, scale].map(|it| it.trim().parse().ok());
            Self::decimal(precision.ok_or_else(unknown)?, scale.ok_or_else(unknown)?)?
        } else if let Some(dimensions) = numbers("VECTOR") {
            Self::vector(dimensions.parse().map_err(|_| unknown())?)?
        } else {
            let mut plain = (0..ARRAY).filter_map(|kind| Self::try_from([kind, 0, 0]).ok());
            plain.find(|it| it.to_string() == name).ok_or_else(unknown)?
        };
        if element.is_some() { scalar.array() } else { Ok(scalar) }
    }
}

impl fmt::Display for SqlType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Integer => "INTEGER",
            Self::Float => "FLOAT",
            Self::Boolean => "BOOLEAN",
            Self::Text => "TEXT",
            Self::Timestamp => "TIMESTAMP",
            Self::Date => "DATE",
            Self::Decimal { precision, scale } => return write!(f, "DECIMAL({precision},{scale})"),
            Self::Numeric => "DECIMAL",
            Self::Uuid => "UUID",
            Self::Bytes => "BYTES",
            Self::Json => "JSON",
            Self::Time => "TIME",
            Self::Interval => "INTERVAL",
            Self::TimestampTz => "TIMESTAMPTZ",
            Self::Vector { dimensions } => return write!(f, "VECTOR({dimensions})"),
            Self::Geometry => "GEOMETRY",
            Self::Array(element) => return write!(f, "{}[]", element.sql_type()),
        })
    }
}
