//! Values of any serde type as JSON events.
//!
//! JSON has no NaN and no infinity, and `serde_json` writes `null` for them. Here they become text,
//! which a FLOAT column reads back.

use freshet_storage::{Result, error};
use serde::ser::{self, Serialize, Serializer};

use super::blame;

/// One document for each event, a line each.
pub(crate) fn to_json(events: impl IntoIterator<Item: Serialize>) -> Result<Vec<u8>> {
    let mut json = Vec::new();
    for (place, event) in events.into_iter().enumerate() {
        let start = json.len();
        let written = match serde_json::to_writer(&mut json, &Lossless(&event)) {
            Err(cause) => Err(error!(DataException, "it cannot be serialized: {cause}")),
            Ok(()) if json[start..].starts_with(b"{") => Ok(()),
            Ok(()) => {
                Err(error!(TypeMismatch, "its fields have no names. An event is a struct or a map"))
            }
        };
        written.map_err(|error| blame(&error, place))?;
        json.push(b'\n');
    }
    Ok(json)
}

/// Around a value or a serializer, it passes everything on but the floats that are not finite.
struct Lossless<T>(T);

impl<T: Serialize + ?Sized> Serialize for Lossless<&T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(Lossless(serializer))
    }
}

/// Methods that write a whole value, that write one around another, and that begin one with parts.
macro_rules! pass_on {
    ($($method:ident($($name:ident: $type:ty),*);)*) => {$(
        fn $method(self, $($name: $type),*) -> Result<S::Ok, S::Error> {
            self.0.$method($($name),*)
        }
    )*};
    ($($method:ident($($name:ident: $type:ty),*) around;)*) => {$(
        fn $method<T: Serialize + ?Sized>(self, $($name: $type,)* value: &T) -> Result<S::Ok, S::Error> {
            self.0.$method($($name,)* &Lossless(value))
        }
    )*};
    ($($method:ident($($name:ident: $type:ty),*) -> $parts:ident;)*) => {$(
        type $parts = Lossless<S::$parts>;

        fn $method(self, $($name: $type),*) -> Result<Self::$parts, S::Error> {
            self.0.$method($($name),*).map(Lossless)
        }
    )*};
}

type Label = &'static str;

impl<S: Serializer> Serializer for Lossless<S> {
    type Ok = S::Ok;
    type Error = S::Error;

    fn serialize_f32(self, x: f32) -> Result<S::Ok, S::Error> {
        if x.is_finite() { self.0.serialize_f32(x) } else { self.0.collect_str(&x) }
    }

    fn serialize_f64(self, x: f64) -> Result<S::Ok, S::Error> {
        if x.is_finite() { self.0.serialize_f64(x) } else { self.0.collect_str(&x) }
    }

    pass_on! {
        serialize_i8(n: i8); serialize_i16(n: i16); serialize_i32(n: i32); serialize_i64(n: i64);
        serialize_u8(n: u8); serialize_u16(n: u16); serialize_u32(n: u32); serialize_u64(n: u64);
        serialize_i128(n: i128); serialize_u128(n: u128); serialize_bool(truth: bool);
        serialize_char(c: char); serialize_str(text: &str); serialize_bytes(bytes: &[u8]);
        serialize_none(); serialize_unit(); serialize_unit_struct(name: Label);
        serialize_unit_variant(name: Label, index: u32, variant: Label);
    }

    pass_on! {
        serialize_some() around;
        serialize_newtype_struct(name: Label) around;
        serialize_newtype_variant(name: Label, index: u32, variant: Label) around;
    }

    pass_on! {
        serialize_seq(len: Option<usize>) -> SerializeSeq;
        serialize_tuple(len: usize) -> SerializeTuple;
        serialize_tuple_struct(name: Label, len: usize) -> SerializeTupleStruct;
        serialize_tuple_variant(name: Label, index: u32, variant: Label, len: usize) -> SerializeTupleVariant;
        serialize_map(len: Option<usize>) -> SerializeMap;
        serialize_struct(name: Label, len: usize) -> SerializeStruct;
        serialize_struct_variant(name: Label, index: u32, variant: Label, len: usize) -> SerializeStructVariant;
    }
}

macro_rules! pass_parts_on {
    ($($parts:ident: $($method:ident($($name:ident)?)),+;)*) => {$(
        impl<S: ser::$parts> ser::$parts for Lossless<S> {
            type Ok = S::Ok;
            type Error = S::Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $($name: Label,)? value: &T) -> Result<(), S::Error> {
                self.0.$method($($name,)? &Lossless(value))
            })+

            fn end(self) -> Result<S::Ok, S::Error> {
                self.0.end()
            }
        }
    )*};
}

pass_parts_on! {
    SerializeSeq: serialize_element();
    SerializeTuple: serialize_element();
    SerializeTupleStruct: serialize_field();
    SerializeTupleVariant: serialize_field();
    SerializeMap: serialize_key(), serialize_value();
    SerializeStruct: serialize_field(name);
    SerializeStructVariant: serialize_field(name);
}
