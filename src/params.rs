//! The values for a statement's `$1`, `$2` and so on.

use freshet_storage::data::Value;

/// Values for a statement's parameters: `()`, a tuple of up to 16, or an array, slice or vector.
///
/// Each converts by `Into<Value>`. A value is never parsed as SQL.
pub trait Params: Send {
    /// The values, in order.
    fn into_values(self) -> Vec<Value>;
}

impl<T: Into<Value> + Send> Params for Vec<T> {
    fn into_values(self) -> Vec<Value> {
        self.into_iter().map(Into::into).collect()
    }
}

impl<T: Into<Value> + Send, const N: usize> Params for [T; N] {
    fn into_values(self) -> Vec<Value> {
        self.map(Into::into).into()
    }
}

impl<T: Into<Value> + Clone + Sync> Params for &[T] {
    fn into_values(self) -> Vec<Value> {
        self.iter().cloned().map(Into::into).collect()
    }
}

impl Params for () {
    fn into_values(self) -> Vec<Value> {
        Vec::new()
    }
}

macro_rules! tuples {
    () => {};
    ($($type:ident $value:ident),+) => {
        impl<$($type: Into<Value> + Send),+> Params for ($($type,)+) {
            fn into_values(self) -> Vec<Value> {
                let ($($value,)+) = self;
                vec![$($value.into()),+]
            }
        }
        tuples!(@shorter $($type $value),+);
    };
    (@shorter $first_type:ident $first:ident $(, $type:ident $value:ident)*) => {
        tuples!($($type $value),*);
    };
}

tuples!(A a, B b, C c, D d, E e, F f, G g, H h, I i, J j, K k, L l, M m, N n, O o, P p);
