//! Numbers that name things, each with its own type.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Error, error};

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident($inner:ty);)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}

ids! {
    /// The number of a commit. An empty database is at version 0, and each commit adds one.
    Version(u64);
    /// A table or a view. A committed id is never used again.
    RelationId(u32);
    /// A column within its relation, whatever its name or place.
    ColumnId(u32);
    /// A row of a table through all its updates, whatever its key.
    RowId(u64);
    /// One version of one row. A table numbers them in commit order and never renumbers them, and a
    /// row's first is its id.
    Slot(u64);
    /// One history of commits, drawn at random when a database is created.
    Epoch(u64);
}

impl Version {
    #[doc(hidden)]
    pub const MAX: Self = Self(u64::MAX);

    #[doc(hidden)]
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }

    #[doc(hidden)]
    pub fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }
}

impl RelationId {
    /// No relation has it. In what is known of a log, it stands for any commit at all.
    pub const ANY: Self = Self(0);
    /// That of a live query, which is in no catalog.
    pub const LIVE: Self = Self(u32::MAX);
}

/// A commit's version and timestamp.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Moment {
    /// Its number.
    pub version: Version,
    /// Microseconds since 1970.
    pub timestamp: i64,
}

impl Slot {
    /// The slot `count` places on.
    pub fn plus(self, count: usize) -> Self {
        Self(self.0 + count as u64)
    }
}

/// A place between two commits in one database's history.
///
/// It prints as a token that can be stored anywhere and parsed back. Treat the token as opaque.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Position {
    epoch: Epoch,
    version: Version,
}

impl Position {
    #[doc(hidden)]
    pub fn new(epoch: Epoch, version: Version) -> Self {
        Self { epoch, version }
    }

    #[doc(hidden)]
    pub fn epoch(self) -> Epoch {
        self.epoch
    }

    /// The last commit before this position.
    pub fn version(self) -> Version {
        self.version
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{:016x}", self.epoch.0, self.version.0)
    }
}

impl FromStr for Position {
    type Err = Error;

    fn from_str(token: &str) -> Result<Self, Error> {
        // With a fixed width, a token that has been cut short is no earlier position.
        let number = |digits: &str| {
            let is_whole = digits.len() == 16 && digits.bytes().all(|it| it.is_ascii_hexdigit());
            u64::from_str_radix(digits, 16).ok().filter(|_| is_whole)
        };
        let position = token.split_once('-').and_then(|(epoch, version)| {
            Some(Self::new(Epoch(number(epoch)?), Version(number(version)?)))
        });
        position.ok_or_else(|| error!(InvalidArgument, "{token:?} is not a position"))
    }
}
