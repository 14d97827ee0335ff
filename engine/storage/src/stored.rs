//! How the types of the public API are written in our files.
//!
//! They do not implement serde's traits, or users could come to depend on those forms. A field that
//! holds one says `#[serde(with = "crate::stored")]`.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A type that has a form on disk.
#[doc(hidden)]
pub trait Storable: Sized {
    fn store<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error>;
    fn load<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error>;
}

/// Writes a field.
pub fn serialize<S: Serializer>(value: &impl Storable, to: S) -> Result<S::Ok, S::Error> {
    value.store(to)
}

/// Reads a field.
pub fn deserialize<'de, T: Storable, D: Deserializer<'de>>(from: D) -> Result<T, D::Error> {
    T::load(from)
}

/// Stores a type as its twin does, which derives serde's traits with `remote`.
macro_rules! stored_as {
    ($type:ty, $twin:ty) => {
        impl $crate::stored::Storable for $type {
            fn store<S: serde::Serializer>(&self, to: S) -> std::result::Result<S::Ok, S::Error> {
                <$twin>::serialize(self, to)
            }

            fn load<'de, D: serde::Deserializer<'de>>(
                from: D,
            ) -> std::result::Result<Self, D::Error> {
                <$twin>::deserialize(from)
            }
        }
    };
}
pub(crate) use stored_as;

/// Gives serde a value that is no field.
pub(crate) struct Stored<T>(pub T);

impl<T: Storable> Serialize for Stored<&T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.0.store(to)
    }
}

impl<'de, T: Storable> Deserialize<'de> for Stored<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        T::load(from).map(Self)
    }
}

impl<T: Storable> Storable for Option<T> {
    fn store<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.as_ref().map(Stored).serialize(to)
    }

    fn load<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Ok(Option::<Stored<T>>::deserialize(from)?.map(|part| part.0))
    }
}

impl<T: Serialize + DeserializeOwned, E: Storable> Storable for Result<T, E> {
    fn store<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.as_ref().map_err(Stored).serialize(to)
    }

    fn load<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Ok(Result::<T, Stored<E>>::deserialize(from)?.map_err(|error| error.0))
    }
}

impl<T: Storable> Storable for Vec<T> {
    fn store<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(self.iter().map(Stored))
    }

    fn load<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Ok(Vec::<Stored<T>>::deserialize(from)?.into_iter().map(|part| part.0).collect())
    }
}

impl<T: Storable> Storable for Arc<[T]> {
    fn store<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(self.iter().map(Stored))
    }

    fn load<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Vec::<T>::load(from).map(Self::from)
    }
}

impl<Id: Serialize + DeserializeOwned, T: Storable> Storable for (Id, T) {
    fn store<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        (&self.0, Stored(&self.1)).serialize(to)
    }

    fn load<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        <(Id, Stored<T>)>::deserialize(from).map(|(id, part)| (id, part.0))
    }
}
