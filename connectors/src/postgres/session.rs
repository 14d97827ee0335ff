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

const LOCK_NOT_AVAILABLE: &str = "55P03";
const LOCKED: &str = "PostgreSQL has a published table locked";

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Queries,
    /// It takes the commands of logical replication as well.
    Replication,
}

pub fn connect(task: &Task, Options { address, .. }: &Options, mode: Mode) -> Result<Client> {
    let (mut settings, timeout) = (SETTINGS.to_vec(), address.timeout.as_millis().to_string());
    if mode == Mode::Replication {
        // While it decodes a large transaction, the server speaks only after each half of this time.
        settings.extend([("replication", "database"), ("wal_sender_timeout", &timeout)]);
    }
    let mut client = Client::connect(address, &settings, task.stop()).map_err(|cause| {
        let place = format!("cannot connect to {}, port {}", address.host, address.port);
        Failure::from(cause).within(place)
    })?;
    client.set_timeout(Some(address.timeout));
    Ok(client)
}

/// Gives `None` rather than wait for a lock, which a migration may hold for long. Within a
/// transaction it does wait, since the error would end that.
pub fn unless_locked<T>(
    client: &mut Client,
    work: impl FnOnce(&mut Client) -> Result<T>,
) -> Result<Option<T>> {
    if client.in_transaction() {
        return work(client).map(Some);
    }
    client.execute("SET lock_timeout = '20ms'")?;
    let outcome = match work(client) {
        Err(Failure::Passing(cause)) if cause == LOCKED => None,
        outcome => Some(outcome?),
    };
    if client.in_transaction() {
        client.execute("ROLLBACK")?;
    }
    client.execute("RESET lock_timeout")?;
    Ok(outcome)
}

pub fn malformed() -> Failure {
    client::malformed().into()
}

impl From<client::Error> for Failure {
    fn from(error: client::Error) -> Self {
        match error {
            client::Error::Server(report) if report.sqlstate == LOCK_NOT_AVAILABLE => {
                Self::Passing(LOCKED.into())
            }
            // Whatever the server refuses, its owner may mend without telling us.
            client::Error::Server(report) => Self::Passing(format!("PostgreSQL says: {report}")),
            client::Error::Connection(cause) => Self::Passing(cause),
            client::Error::Usage(cause) => Self::Lasting(cause),
            client::Error::Stopped => Self::Stopped,
        }
    }
}
