//! Who may use a database, and for what.

mod verifier;

use std::collections::BTreeMap;
use std::fmt;
use std::ops::{BitOr, Sub};

use serde::{Deserialize, Serialize};

pub use self::verifier::Verifier;
use crate::{Definition, Error, RelationId, Result, bail, error};

/// Where sources and sinks keep their state.
pub(crate) const OWN_SCHEMA: &str = "freshet";

/// Names one user for good. A new user of the same name has another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct UserId(pub u32);

/// A user.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct User {
    /// Its id.
    pub id: UserId,
    /// How often it has been altered.
    pub revision: u32,
    /// Its name.
    pub name: String,
    /// What checks its password. With none, it cannot log in.
    #[serde(default, with = "crate::stored")]
    pub verifier: Option<Verifier>,
    /// What it may do in the whole database.
    pub right: Option<Right>,
    /// What it may do to single relations besides. No entry is empty.
    pub grants: BTreeMap<RelationId, Privileges>,
}

/// A right to the whole database. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Right {
    /// To read and follow every table and view.
    Query,
    /// To change the rows of every table.
    Command,
    /// To do anything.
    Admin,
}

/// A set of things that may be done to one relation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Privileges(u8);

impl Right {
    /// Each, from the least.
    pub const ALL: [Self; 3] = [Self::Query, Self::Command, Self::Admin];

    /// Its word in SQL.
    pub fn name(self) -> &'static str {
        ["QUERY", "COMMAND", "ADMIN"][self as usize]
    }

    /// What it gives for every relation.
    pub fn privileges(self) -> Privileges {
        if self == Self::Query { Privileges::SELECT } else { Privileges::ALL }
    }
}

impl Privileges {
    /// Reading and following.
    pub const SELECT: Self = Self(1);
    /// Adding rows.
    pub const INSERT: Self = Self(2);
    /// Changing rows.
    pub const UPDATE: Self = Self(4);
    /// Removing rows.
    pub const DELETE: Self = Self(8);
    /// All four.
    pub const ALL: Self = Self(15);
    /// Each, with its word in SQL.
    pub const NAMED: [(&str, Self); 4] = [
        ("SELECT", Self::SELECT),
        ("INSERT", Self::INSERT),
        ("UPDATE", Self::UPDATE),
        ("DELETE", Self::DELETE),
    ];

    /// Whether it has none.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The word for each that it has.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        Self::NAMED.into_iter().filter(move |&(_, one)| (one - self).is_empty()).map(|it| it.0)
    }
}

impl BitOr for Privileges {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Sub for Privileges {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl fmt::Display for Privileges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.names()).join(", "))
    }
}

impl User {
    /// Whether it may do anything.
    pub fn is_admin(&self) -> bool {
        self.right == Some(Right::Admin)
    }

    /// What it may do to a relation.
    pub fn privileges(&self, relation: RelationId) -> Privileges {
        let granted = self.grants.get(&relation).copied().unwrap_or_default();
        granted | self.right.map(Right::privileges).unwrap_or_default()
    }

    /// Refuses what it may not do to a relation.
    pub fn require(&self, wanted: Privileges, relation: &Definition) -> Result<()> {
        // Where a source has got to decides what it does with an admin's credentials.
        if relation.name.schema() == OWN_SCHEMA && wanted != Privileges::SELECT {
            return Err(self.not_admin("write in the schema \"freshet\""));
        }
        let lacking = wanted - self.privileges(relation.id);
        if !lacking.is_empty() {
            bail!(
                Denied,
                "permission denied: the user \"{}\" lacks {lacking} on \"{}\". An admin can GRANT that",
                self.name,
                relation.name
            );
        }
        Ok(())
    }

    /// Whether a named consumer is its own.
    pub fn owns_consumer(&self, name: &str) -> bool {
        name.split_once('/').is_some_and(|(owner, _)| owner == self.name)
    }

    /// The error for something that only an admin may do.
    pub fn not_admin(&self, deed: &str) -> Error {
        error!(Denied, "permission denied: only an admin may {deed}, and \"{}\" is none", self.name)
    }
}
