//! A subscription's changes as lines of JSON.

pub(crate) mod debezium;
mod following;
mod lines;

use std::io::{self, Write};

use freshetdb::{ChangeSet, TableSchema};

pub use self::following::{Beginning, Followed};
use self::lines::Names;

/// How changes are written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ChangeFormat {
    /// A line for each change, and one that ends each commit with its position.
    #[default]
    Json,
    /// Debezium's payload for each change to a row, and a truncate for each truncate or drop.
    Debezium,
    /// The same, each within Kafka Connect's envelope of `schema` and `payload`.
    DebeziumEnvelope,
}

/// Writes change sets, a change to a line.
///
/// ```
/// use freshet_connectors::{ChangeFormat, ChangeWriter};
///
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let db = freshetdb::Database::open("memory://")?;
/// db.execute("CREATE TABLE t (n INTEGER)", ())?;
/// let mut changes = db.subscribe(["t"]).start()?;
/// db.execute("INSERT INTO t VALUES (7)", ())?;
///
/// let mut out = Vec::new();
/// ChangeWriter::new(ChangeFormat::Json).write(&changes.next().unwrap()?, &mut out)?;
/// assert!(out.starts_with(br#"{"version":2,"table":"t","op":"insert","before":null,"after":{"n":7}}"#));
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct ChangeWriter {
    format: ChangeFormat,
    names: Names,
}

impl ChangeWriter {
    /// A writer that calls each relation by the name of its time.
    pub fn new(format: ChangeFormat) -> Self {
        Self { format, names: Names::default() }
    }

    /// Has [`ChangeFormat::Json`] call a relation `name`, whatever it is renamed to. Only if one
    /// takes the name that was given for another does the name go with that.
    pub fn name(mut self, relation: &TableSchema, name: impl Into<String>) -> Self {
        self.names.give(relation.id(), name.into());
        self
    }

    /// Writes a change set. It does not flush.
    pub fn write(&mut self, set: &ChangeSet, mut out: impl Write) -> io::Result<()> {
        match self.format {
            ChangeFormat::Json => lines::write(set, &mut self.names, &mut out),
            ChangeFormat::Debezium => debezium::write(set, false, &mut out),
            ChangeFormat::DebeziumEnvelope => debezium::write(set, true, &mut out),
        }
    }
}
