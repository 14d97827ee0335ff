//! The isolation levels.

use std::fmt;

/// How much a transaction is kept from those that run beside it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Isolation {
    /// Each statement sees what was committed before it began.
    #[default]
    ReadCommitted,
    /// Every statement sees what the first one saw. SQL also calls it REPEATABLE READ.
    Snapshot,
    /// Like [`Isolation::Snapshot`], and a commit of writes is refused if what the transaction read
    /// has changed. So transactions have the effect of running one after another.
    Serializable,
}

/// Its name in PostgreSQL.
impl fmt::Display for Isolation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ReadCommitted => "read committed",
            Self::Snapshot => "repeatable read",
            Self::Serializable => "serializable",
        })
    }
}
