//! Where a database is: a folder or memory, which this process opens, or a server.

use std::env;
use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use freshet_connectors::Host;
use freshet_connectors::client::{Address, Client, Error};
use freshetdb::{Database, Options};

use crate::connection::Connection;
use crate::key::Key;
use crate::{Result, output};

#[derive(Args)]
pub struct Location {
    /// A folder, file://PATH, memory:// or memory://NAME. Options may follow, as in
    /// shop.db?sync=normal&lock_timeout=5. Many commands also take a server, as postgres://USER@HOST:PORT
    pub db: PathBuf,
    #[command(flatten)]
    key: Key,
}

/// The server that a URL names. Its password is in PGPASSWORD, unless the URL has one.
pub fn server(url: &str) -> Result<Address> {
    let mut address = Address::parse(url)?;
    address.password = address.password.or_else(|| env::var("PGPASSWORD").ok());
    Ok(address)
}

pub fn connect(address: &Address) -> Result<Client> {
    Client::connect(address, &[("application_name", "freshet")], Arc::new(|| false)).map_err(
        |error| match error {
            Error::Usage(need) if address.password.is_none() && need.contains("password") => {
                format!("{need}. Set PGPASSWORD").into()
            }
            other => other.into(),
        },
    )
}

/// Runs the database's sources and sinks for as long as what it returns is kept.
pub fn run_connectors(database: &Database) -> Result<Option<Host>> {
    Ok((!database.is_read_only()).then(|| Host::start(database)).transpose()?)
}

impl Location {
    /// Its server, if it is on one.
    pub fn server(&self) -> Result<Option<Address>> {
        self.db.to_str().filter(|text| Address::is_url(text)).map(server).transpose()
    }

    /// For opening it in this process.
    pub fn options(&self) -> Result<Options> {
        let text = self.db.to_string_lossy();
        if is_meant_as_server(&text) && !self.db.exists() {
            return Err("give a server as postgres://USER@HOST:PORT. For a folder of such a name, begin with ./".into());
        } else if Address::is_url(&text) {
            return Err(
                "this command works on a database's folder, and not through a server".into()
            );
        }
        Ok(self.key.read()?.into_iter().fold(Options::new(), Options::key))
    }

    /// Opens the database for `work`, and creates it if it is missing.
    pub fn with<T>(&self, work: impl FnOnce(&Database) -> Result<T>) -> Result<T> {
        closing(Database::open_with(&self.db, self.options()?)?, work)
    }

    /// Opens a database that exists for `work`.
    pub fn with_existing<T>(&self, work: impl FnOnce(&Database) -> Result<T>) -> Result<T> {
        closing(Database::open_with(&self.db, self.options()?.create(false))?, work)
    }

    /// Connects to its server for `work`, or else opens it and runs its sources and sinks meanwhile.
    pub fn with_connection<T>(
        &self,
        creates: bool,
        work: impl FnOnce(&mut Connection) -> Result<T>,
    ) -> Result<T> {
        if let Some(address) = self.server()? {
            return work(&mut Connection::Remote(connect(&address)?.into()));
        }
        let work = |database: &Database| {
            let _host = run_connectors(database)?;
            work(&mut Connection::Local(database.session().into()))
        };
        if creates { self.with(work) } else { self.with_existing(work) }
    }
}

/// Whether a location is `host:port`, has a password, or is a connection string of libpq's.
fn is_meant_as_server(text: &str) -> bool {
    let has_port = text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let has_login = text.split_once('@').is_some_and(|(login, _)| login.contains(':'));
    let has_setting =
        text.split(' ').any(|it| it.starts_with("host=") || it.starts_with("password="));
    !text.contains("://") && !text.starts_with(['.', '/']) && (has_port || has_login || has_setting)
}

/// Closes the database in good order even if `work` fails.
pub fn closing<T>(database: Database, work: impl FnOnce(&Database) -> Result<T>) -> Result<T> {
    if let Some(tail) = &database.recovery().cut {
        output::warn(format_args!("recovery cut {tail}"));
    }
    let (outcome, closed) = (work(&database), database.clone().close());
    if let Some(Err(cause)) = database.last_scheduled_snapshot() {
        output::warn(format_args!("a scheduled snapshot failed: {cause}"));
    }
    outcome.and_then(|value| Ok(closed.map(|()| value)?))
}
