//! Closures over Rust's types, as the bodies of functions.

use arrow::array::{Array, ArrayRef};

use crate::data::{Cells, Value};
use crate::{FromValue, Result, ToValue};

/// A closure for [`Function::scalar`](super::Function::scalar). It takes up to 8 arguments that are
/// [`FromValue`], and returns a [`Result`] of a [`ToValue`]. Nothing else can implement it.
pub trait ScalarBody<Arguments>: sealed::Scalar<Arguments> + Send + Sync + 'static {
    #[doc(hidden)]
    const ARITY: usize;

    #[doc(hidden)]
    fn call(&self, row: &mut dyn Iterator<Item = Value>) -> Result<Value>;
}

/// A closure for [`Function::aggregate`](super::Function::aggregate). It takes 1 to 8 `Vec`s of a
/// [`FromValue`], and returns a [`Result`] of a [`ToValue`]. Nothing else can implement it.
pub trait AggregateBody<Arguments>: sealed::Aggregate<Arguments> + Send + Sync + 'static {
    #[doc(hidden)]
    const ARITY: usize;

    #[doc(hidden)]
    fn call(&self, group: &[ArrayRef]) -> Result<Value>;
}

mod sealed {
    pub trait Scalar<Arguments> {}
    pub trait Aggregate<Arguments> {}
}

fn read<T: FromValue>(value: Value, place: usize) -> Result<T> {
    T::from_value(value).map_err(|error| error.within(format_args!("argument {}", place + 1)))
}

fn read_all<T: FromValue>(group: &[ArrayRef], place: usize) -> Result<Vec<T>> {
    let cells = Cells::of(&group[place]);
    (0..group[place].len()).map(|row| read(cells.value(row), place)).collect()
}

impl<F: Fn() -> Result<R>, R> sealed::Scalar<()> for F {}

impl<F: Fn() -> Result<R> + Send + Sync + 'static, R: ToValue> ScalarBody<()> for F {
    const ARITY: usize = 0;

    fn call(&self, _: &mut dyn Iterator<Item = Value>) -> Result<Value> {
        self()?.to_value()
    }
}

macro_rules! bodies {
    ($($arity:literal: $($argument:ident $place:literal)*;)*) => {$(
        impl<F, R, $($argument),*> sealed::Scalar<($($argument,)*)> for F
        where
            F: Fn($($argument),*) -> Result<R>,
        {
        }

        impl<F, R, $($argument),*> sealed::Aggregate<($($argument,)*)> for F
        where
            F: Fn($(Vec<$argument>),*) -> Result<R>,
        {
        }

        impl<F, R: ToValue, $($argument: FromValue),*> ScalarBody<($($argument,)*)> for F
        where
            F: Fn($($argument),*) -> Result<R> + Send + Sync + 'static,
        {
            const ARITY: usize = $arity;

            fn call(&self, row: &mut dyn Iterator<Item = Value>) -> Result<Value> {
                self($(read(row.next().unwrap_or_default(), $place)?),*)?.to_value()
            }
        }

        impl<F, R: ToValue, $($argument: FromValue),*> AggregateBody<($($argument,)*)> for F
        where
            F: Fn($(Vec<$argument>),*) -> Result<R> + Send + Sync + 'static,
        {
            const ARITY: usize = $arity;

            fn call(&self, group: &[ArrayRef]) -> Result<Value> {
                self($(read_all(group, $place)?),*)?.to_value()
            }
        }
    )*};
}

bodies! {
    1: A0 0;
    2: A0 0 A1 1;
    3: A0 0 A1 1 A2 2;
    4: A0 0 A1 1 A2 2 A3 3;
    5: A0 0 A1 1 A2 2 A3 3 A4 4;
    6: A0 0 A1 1 A2 2 A3 3 A4 4 A5 5;
    7: A0 0 A1 1 A2 2 A3 3 A4 4 A5 5 A6 6;
    8: A0 0 A1 1 A2 2 A3 3 A4 4 A5 5 A6 6 A7 7;
}
