//! The source's connections to PostgreSQL.

use super::{Options, Result};
use crate::client::{self, Client};
use crate::host::{Failure, Task};

/// These outrank the settings of the server, the database and the role.
const SETTINGS: [(&str, &str); 14] = [
    ("application_name", "freshet"),
    // Values come as text, in forms that Freshet reads exactly.
    ("DateStyle", "ISO"),
    ("IntervalStyle", "postgres"),
    ("TimeZone", "UTC"),
    ("bytea_output", "hex"),
    ("extra_float_digits", "3"),
    // No user's function can stand in for one of the catalog's.
    ("search_path", "pg_catalog"),
    ("standard_conforming_strings", "on"),
    // A policy would hide rows from the snapshot and not from the log. With this it is an error.
    ("row_security", "off"),
    ("default_transaction_isolation", "read committed"),
    ("statement_timeout", "0"),
    ("lock_timeout", "0"),
    ("idle_in_transaction_session_timeout", "0"),
    ("jit", "off"),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Queries,
    /// It takes the commands of logical replication as well.
    Replication,
}

pub fn connect(task: &Task, Options { address, .. }: &Options, mode: Mode) -> Result<Client> {
    let mut settings = SETTINGS.to_vec();
    settings.extend((mode == Mode::Replication).then_some(("replication", "database")));
    let mut client = Client::connect(address, &settings, task.stop()).map_err(|cause| {
        let place = format!("cannot connect to {}, port {}", address.host, address.port);
        Failure::from(cause).within(place)
    })?;
    client.set_timeout(Some(address.timeout));
    Ok(client)
}

pub fn malformed() -> Failure {
    client::malformed().into()
}

impl From<client::Error> for Failure {
    fn from(error: client::Error) -> Self {
        match error {
            // Whatever the server refuses, its owner may mend without telling us.
            client::Error::Server(report) => Self::Passing(format!("PostgreSQL says: {report}")),
            client::Error::Connection(cause) => Self::Passing(cause),
            client::Error::Usage(cause) => Self::Lasting(cause),
            client::Error::Stopped => Self::Stopped,
        }
    }
}
