//! The type in Freshet for each of PostgreSQL's.

use freshetdb::SqlType;
use postgres_types::Type;
use serde::{Deserialize, Serialize};

use crate::client::scalar_type;

/// What is left of a type once its domains and arrays have been taken off.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct BaseType {
    oid: u32,
    modifier: i32,
    /// The number of arrays. It is over 1 for an array of a domain over an array.
    depth: u32,
}

impl BaseType {
    pub const TEXT: Self = Self { oid: 25, modifier: -1, depth: 0 };

    pub fn sql_type(self) -> SqlType {
        let scalar = scalar_type(self.oid, self.modifier);
        match self.depth {
            0 => scalar,
            1 => scalar.array().unwrap_or(SqlType::Text),
            _ => SqlType::Text,
        }
    }
}

/// Whether a value that is stored as one type reads the same as the other.
pub fn print_alike(one: u32, other: u32) -> bool {
    one == other
        || [one, other].iter().all(|oid| [Type::TEXT.oid(), Type::VARCHAR.oid()].contains(oid))
}
