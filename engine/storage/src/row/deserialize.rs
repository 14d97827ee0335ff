//! A row as serde's input. Numbers convert as [`FromValue`] converts them, so none is changed.

use std::fmt;

use chrono::{DateTime, NaiveDateTime, Utc};
use serde::de::value::SeqDeserializer;
use serde::de::{self, DeserializeSeed, Deserializer, IntoDeserializer, Visitor};
use serde::forward_to_deserialize_any;

use super::{FromValue, Row};
use crate::data::Value;
use crate::{Error, error};

/// An [`Error`] that serde can make.
#[derive(Debug)]
pub(super) struct Refusal(pub Error);

type Result<T> = std::result::Result<T, Refusal>;

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Refusal {}

impl de::Error for Refusal {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self(error!(TypeMismatch, "{message}"))
    }

    fn missing_field(field: &'static str) -> Self {
        Self(error!(UndefinedColumn, "the row has no column \"{field}\""))
    }
}

/// A whole row.
pub(super) struct Columns<'a>(pub &'a Row);

impl<'de> Deserializer<'de> for Columns<'_> {
    type Error = Refusal;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.deserialize_struct("", &[], visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        visitor.visit_map(Cursor { row: self.0, fields, column: 0 })
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_seq(Cursor { row: self.0, fields: &[], column: 0 })
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value> {
        self.0.check_width(len).map_err(Refusal)?;
        self.deserialize_seq(visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        len: usize,
        visitor: V,
    ) -> Result<V::Value> {
        self.deserialize_tuple(len, visitor)
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option
        unit unit_struct newtype_struct map enum identifier ignored_any
    }
}

/// The columns that are left.
struct Cursor<'a> {
    row: &'a Row,
    fields: &'static [&'static str],
    column: usize,
}

impl<'de> de::MapAccess<'de> for Cursor<'_> {
    type Error = Refusal;

    /// SQL puts names in lower case, so a field takes a column of its name in any case.
    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>> {
        let Some(column) = self.row.columns.get(self.column) else { return Ok(None) };
        let name = column.name();
        let alike = self.fields.iter().find(|field| field.eq_ignore_ascii_case(name));
        let name = alike.filter(|_| !self.fields.contains(&name)).map_or(name, |field| field);
        seed.deserialize(name.into_deserializer()).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        let (row, column) = (self.row, self.column);
        self.column += 1;
        let value = row.get(column).map_err(Refusal)?;
        seed.deserialize(Cell(value)).map_err(|refusal| Refusal(row.blame(column, &refusal.0)))
    }
}

impl<'de> de::SeqAccess<'de> for Cursor<'_> {
    type Error = Refusal;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        let has_more = self.column < self.row.columns.len();
        has_more.then(|| de::MapAccess::next_value_seed(self, seed)).transpose()
    }
}

/// One value.
struct Cell(Value);

impl Cell {
    fn read<T: FromValue>(self) -> Result<T> {
        T::from_value(self.0).map_err(Refusal)
    }

    fn document(self) -> Result<serde_json::Value> {
        self.read()
    }
}

fn sequence<'de, V: Visitor<'de>>(
    values: impl Iterator<Item = Value>,
    visitor: V,
) -> Result<V::Value> {
    SeqDeserializer::new(values.map(Cell)).deserialize_any(visitor)
}

impl IntoDeserializer<'_, Refusal> for Cell {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

macro_rules! converted {
    ($($method:ident $visit:ident),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            match self.0 {
                Value::Json(_) => self.document()?.$method(visitor).map_err(de::Error::custom),
                _ => visitor.$visit(self.read()?),
            }
        }
    )*};
}

impl<'de> Deserializer<'de> for Cell {
    type Error = Refusal;

    /// Times are text in the forms that chrono reads.
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match &self.0 {
            Value::Null => visitor.visit_unit(),
            Value::Integer(n) => visitor.visit_i64(*n),
            Value::Float(x) => visitor.visit_f64(*x),
            Value::Boolean(truth) => visitor.visit_bool(*truth),
            Value::Bytes(bytes) => visitor.visit_bytes(bytes),
            Value::Json(_) => self.document()?.deserialize_any(visitor).map_err(de::Error::custom),
            Value::Array(array) => sequence(array.values().iter().cloned(), visitor),
            Value::Vector(floats) => sequence(floats.iter().map(|&x| x.into()), visitor),
            Value::Timestamp(_) => {
                visitor.visit_str(&format!("{:?}", self.read::<NaiveDateTime>()?))
            }
            Value::TimestampTz(_) => {
                visitor.visit_str(&format!("{:?}", self.read::<DateTime<Utc>>()?))
            }
            _ => visitor.visit_string(self.read()?),
        }
    }

    converted! {
        deserialize_bool visit_bool, deserialize_f32 visit_f32, deserialize_f64 visit_f64,
        deserialize_i8 visit_i8, deserialize_i16 visit_i16, deserialize_i32 visit_i32,
        deserialize_i64 visit_i64, deserialize_i128 visit_i128, deserialize_u8 visit_u8,
        deserialize_u16 visit_u16, deserialize_u32 visit_u32, deserialize_u64 visit_u64,
        deserialize_u128 visit_u128
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_string(self.read()?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.0.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match &self.0 {
            Value::Bytes(bytes) => sequence(bytes.iter().map(|&byte| byte.into()), visitor),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        self.deserialize_seq(visitor)
    }

    /// Text names a variant that has no fields.
    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        if let Value::Json(_) = self.0 {
            let document = self.document()?;
            return document.deserialize_enum(name, variants, visitor).map_err(de::Error::custom);
        }
        visitor.visit_enum(self.read::<String>()?.into_deserializer())
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_unit()
    }

    forward_to_deserialize_any! {
        char str bytes byte_buf unit unit_struct tuple_struct map struct identifier
    }
}
