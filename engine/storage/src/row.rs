//! One row of a result or of a change, and the ways between its values and Rust's.

mod deserialize;
mod from_value;
mod to_value;

use std::fmt;
use std::sync::Arc;

use serde::de::DeserializeOwned;

pub use self::from_value::FromValue;
pub use self::to_value::ToValue;
use crate::data::{Batch, Value};
use crate::{Column, Error, Result, bail, error};

/// A row with named columns.
///
/// It shares the batch that it came in, so it is cheap to clone. To keep a few rows out of many,
/// keep their [`values`](Row::values).
#[derive(Clone)]
pub struct Row {
    columns: Arc<[Column]>,
    batch: Batch,
    place: usize,
}

impl Row {
    #[doc(hidden)]
    pub fn new(columns: Arc<[Column]>, batch: Batch, place: usize) -> Self {
        Self { columns, batch, place }
    }

    /// Its columns.
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// The value of a column, given by its name or its place from 0. Ask for an `Option` where it
    /// may be NULL, or for a [`Value`]. A conversion that would lose something is an error.
    pub fn get<T: FromValue>(&self, column: impl ColumnIndex) -> Result<T> {
        let column = column.find(&self.columns)?;
        T::from_value(self.batch.value(self.place, column)).map_err(|e| self.blame(column, &e))
    }

    /// Whether a column is NULL.
    pub fn is_null(&self, column: impl ColumnIndex) -> Result<bool> {
        self.get(column).map(|value: Value| value.is_null())
    }

    /// All its values, in order.
    pub fn values(&self) -> Vec<Value> {
        (0..self.columns.len()).map(|column| self.batch.value(self.place, column)).collect()
    }

    /// Reads it with serde: into a struct or a map by its columns' names, or into a tuple or a
    /// sequence by their order. A JSON column can fill a field of any shape.
    pub fn deserialize<T: DeserializeOwned>(&self) -> Result<T> {
        T::deserialize(deserialize::Columns(self)).map_err(|refusal| refusal.0)
    }

    fn blame(&self, column: usize, error: &Error) -> Error {
        error.within(format_args!("column \"{}\"", self.columns[column].name()))
    }

    fn check_width(&self, wanted: usize) -> Result<()> {
        let width = self.columns.len();
        if width != wanted {
            bail!(TypeMismatch, "the row has {width} columns, and the Rust type takes {wanted}");
        }
        Ok(())
    }
}

impl fmt::Debug for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let values: Vec<_> = self.values().iter().map(Value::to_string).collect();
        write!(f, "({})", values.join(", "))
    }
}

/// A way to name a column: its name, or its place from 0.
///
/// It is sealed.
pub trait ColumnIndex: sealed::Sealed {
    #[doc(hidden)]
    fn find(&self, columns: &[Column]) -> Result<usize>;
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for usize {}
    impl Sealed for &str {}
}

impl ColumnIndex for usize {
    fn find(&self, columns: &[Column]) -> Result<usize> {
        let count = columns.len();
        let place = Some(*self).filter(|&place| place < count);
        place.ok_or_else(|| error!(UndefinedColumn, "no column {self} in a row of {count}"))
    }
}

impl ColumnIndex for &str {
    fn find(&self, columns: &[Column]) -> Result<usize> {
        let exact = columns.iter().position(|column| column.name() == *self);
        exact
            .or_else(|| columns.iter().position(|c| c.name().eq_ignore_ascii_case(self)))
            .ok_or_else(|| error!(UndefinedColumn, "the row has no column \"{self}\""))
    }
}

/// A Rust type that can be read from a whole [`Row`].
///
/// A [`FromValue`] takes a row of one column, and a tuple takes one with a column for each of its
/// parts. For a struct, write it with [`Row::get`] or [`Row::deserialize`].
pub trait FromRow: Sized {
    /// Converts the row, or says why it cannot.
    fn from_row(row: &Row) -> Result<Self>;
}

impl FromRow for Row {
    fn from_row(row: &Row) -> Result<Self> {
        Ok(row.clone())
    }
}

impl<T: FromValue> FromRow for T {
    fn from_row(row: &Row) -> Result<Self> {
        row.check_width(1).and_then(|()| row.get(0))
    }
}

macro_rules! tuples {
    ([$($done:tt)*]) => {};
    ([$(($type:ident $place:tt))*] $next:ident $last:tt $($rest:tt)*) => {
        impl<$($type: FromValue,)* $next: FromValue> FromRow for ($($type,)* $next,) {
            fn from_row(row: &Row) -> Result<Self> {
                row.check_width($last + 1)?;
                Ok(($(row.get($place)?,)* row.get($last)?,))
            }
        }
        tuples!([$(($type $place))* ($next $last)] $($rest)*);
    };
}

tuples!([] A 0 B 1 C 2 D 3 E 4 F 5 G 6 H 7 I 8 J 9 K 10 L 11 M 12 N 13 O 14 P 15);
