//! A source that mirrors a PostgreSQL database, by logical replication.
//!
//! Every commit leaves all the mirrors as PostgreSQL had them at one place in its log, and stores
//! that place. The source alternates between two ways of moving it on:
//!
//! ```text
//! snapshot   in one commit: the log up to a new snapshot, then a copy of each table that needs one
//! follow     whole transactions from the log, until one does what the log cannot describe
//! ```
//!
//! The slot is never told of a place until it is stored and durable. So a slot that is ahead of the
//! stored place has had another reader.

mod applier;
mod catalog;
mod evolution;
mod follow;
mod layout;
mod lsn;
mod mirror;
mod names;
mod options;
mod origin;
mod pending;
mod pgoutput;
mod publication;
mod session;
mod snapshot;
mod stream;
mod types;

use freshetdb::{Connector, ConnectorRole};
use serde::de::DeserializeOwned;

use self::options::Options;
use self::origin::Origin;
use self::session::Mode;
use crate::host::{Failure, Kind, Task};

type Result<T, E = Failure> = std::result::Result<T, E>;

pub(crate) struct PostgresSource;

/// What every part of a run needs.
struct Source<'a> {
    task: &'a Task,
    options: Options,
    origin: Origin,
}

/// The parts of the source's position.
mod part {
    /// The server, and the name of the slot.
    pub const ORIGIN: &str = "origin";
    /// The place in the log. There is none until the first snapshot has committed.
    pub const LSN: &str = "lsn";
    /// The tables that the source has created, as PostgreSQL had them at that place.
    pub const MIRRORS: &str = "mirrors";
    /// The names that were last put in the source's own publications.
    pub const LISTED: &str = "listed";
    /// Where the server's log ended, when that was found to be before the place.
    pub const REWOUND: &str = "rewound";
}

impl Kind for PostgresSource {
    fn name(&self) -> &'static str {
        "postgres"
    }

    fn role(&self) -> ConnectorRole {
        ConnectorRole::Source
    }

    fn check(&self, connector: &Connector) -> Result<(), String> {
        Options::read(connector).map(drop)
    }

    fn run(&self, task: &Task) -> Result<()> {
        let options = Options::read(task.connector()).map_err(Failure::Lasting)?;
        let mut catalog = session::connect(task, &options, Mode::Queries)?;
        let origin = Origin::settle(task, &options, &mut catalog)?;
        let source = Source { task, options, origin };
        publication::prepare(&source, &mut catalog)?;
        loop {
            follow::follow(&source, &mut catalog)?;
            snapshot::take(&source)?;
        }
    }

    fn clean_up(&self, task: &Task) -> Result<()> {
        // Nothing is made on the server before this has been stored.
        let Some(origin) = stored::<Origin>(task, part::ORIGIN)? else { return Ok(()) };
        let place = format!("cannot drop the slot {}", origin.slot);
        let options = Options::read(task.connector()).map_err(Failure::Lasting)?;
        let removed = session::connect(task, &options, Mode::Queries).and_then(|mut client| {
            if Origin::server_of(&mut client)? != origin.server {
                let advice = "it is on another server. Drop it there, and run DROP SOURCE … FORCE";
                return Err(Failure::Passing(advice.into()));
            }
            origin.remove(task, &mut client)
        });
        removed.map_err(|failure| failure.within(place))?;
        let mut transaction = task.database().begin()?;
        task.store_position(&mut transaction, part::ORIGIN, None)?;
        task.commit(transaction).map(drop)
    }
}

/// A part of the position that is kept as JSON.
fn stored<T: DeserializeOwned>(task: &Task, part: &str) -> Result<Option<T>> {
    let text = task.positions()?.remove(part);
    text.map(|text| serde_json::from_str(&text).map_err(|_| tampered(part))).transpose()
}

fn json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).expect("it has no map whose keys are not text")
}

fn tampered(part: &str) -> Failure {
    Failure::Lasting(format!(
        "its \"{part}\" in freshet.source_positions cannot be read. Drop the source with FORCE, drop its mirrors here and its slot there, and create it again"
    ))
}
