//! Which server a source reads, and the slot that it has there.

use std::time::{Duration, Instant};

use postgres_protocol::escape::escape_literal;
use serde::{Deserialize, Serialize};

use super::lsn::Lsn;
use super::names::quote;
use super::session::{self, Mode, malformed};
use super::{Options, Result, Source, catalog, json, part, stored};
use crate::client::Client;
use crate::host::{Failure, Task};

const OLDEST_VERSION: u32 = 13;
/// How long the server gets to notice that the slot's last reader has gone.
const RELEASE: Duration = Duration::from_secs(2);

/// It is durable before anything is made on the server, so that nothing there is lost track of.
#[derive(Serialize, Deserialize)]
pub struct Origin {
    pub server: Server,
    /// Partly random, so it is no other source's. The source's own publications are named for it.
    pub slot: String,
    /// The options that cannot change while the slot stays.
    generation: u64,
    publication: Option<String>,
}

#[derive(PartialEq, Serialize, Deserialize)]
pub struct Server {
    /// The number that `initdb` chose, and the database's oid.
    system: String,
    database: String,
    pub version: u32,
}

impl Origin {
    /// The stored one if it still holds, and otherwise a new one, which has no place in the log.
    pub fn settle(task: &Task, options: &Options, client: &mut Client) -> Result<Self> {
        let server = Self::server_of(client)?;
        if server.version < OLDEST_VERSION {
            let fault = format!("it needs PostgreSQL {OLDEST_VERSION} or later");
            return Err(Failure::Lasting(fault));
        }
        if let Some(former) = stored::<Self>(task, part::ORIGIN)? {
            let is_wanted = former.generation == options.generation
                && former.publication == options.publication;
            if is_wanted && former.server == server {
                return Ok(former);
            } else if is_wanted && task.positions()?.contains_key(part::LSN) {
                return Err(former.other_server(task));
            } else if former.server == server {
                former.remove(task, client)?;
            } else {
                tracing::warn!("the slot {} may be left on the former server", former.slot);
            }
        }
        let name = task.connector().name.chars();
        let name = name.filter(|c| matches!(c, 'a'..='z' | '0'..='9' | '_')).take(24);
        let origin = Self {
            server,
            slot: unique_name(&name.collect::<String>())?,
            generation: options.generation,
            publication: options.publication.clone(),
        };
        let mut transaction = task.database().begin()?;
        task.store_position(&mut transaction, part::ORIGIN, Some(&json(&origin)))?;
        task.store_position(&mut transaction, part::LSN, None)?;
        task.store_position(&mut transaction, part::LISTED, None)?;
        task.store_position(&mut transaction, part::REWOUND, None)?;
        task.commit(transaction)?;
        task.make_durable()?;
        Ok(origin)
    }

    pub fn server_of(client: &mut Client) -> Result<Server> {
        let [system, database, version] = client.query_one(
            "SELECT system_identifier, oid, current_setting('server_version_num')::int / 10000
             FROM pg_control_system(), pg_database WHERE datname = current_database()",
        )?;
        Ok(Server { system, database, version: version.parse().map_err(|_| malformed())? })
    }

    /// The publications that the source makes if it is given none: for all changes, and for inserts.
    pub fn own_publications(&self) -> [String; 2] {
        [self.slot.clone(), format!("{}_inserts", self.slot)]
    }

    pub fn publications(&self) -> Vec<String> {
        self.publication.clone().map_or_else(|| self.own_publications().into(), |name| vec![name])
    }

    /// Drops the slot and the source's own publications, as far as they exist.
    pub fn remove(&self, task: &Task, client: &mut Client) -> Result<()> {
        self.drop_slot(task, client)?;
        if self.publication.is_none() {
            let names = self.own_publications().map(|name| quote(&name)).join(", ");
            client.execute(&format!("DROP PUBLICATION IF EXISTS {names}"))?;
        }
        Ok(())
    }

    pub fn drop_slot(&self, task: &Task, client: &mut Client) -> Result<()> {
        if self.await_slot(task, client)?.is_some() {
            let slot = escape_literal(&self.slot);
            client.execute(&format!("SELECT pg_drop_replication_slot({slot})"))?;
        }
        Ok(())
    }

    /// Waits a little for the slot to have no reader. Gives its place, and the state of its log.
    fn await_slot(&self, task: &Task, client: &mut Client) -> Result<Option<[String; 2]>> {
        let (slot, began) = (escape_literal(&self.slot), Instant::now());
        let sql = format!(
            "SELECT active, confirmed_flush_lsn, wal_status FROM pg_replication_slots WHERE slot_name = {slot}"
        );
        while let Some([active, confirmed, status]) = client.query(&sql)?.pop() {
            if active == "f" || began.elapsed() > RELEASE {
                return Ok(Some([confirmed, status]));
            }
            task.check_running()?;
            std::thread::sleep(Task::POLL / 5);
        }
        Ok(None)
    }

    /// A name may lead back to the right server, as after a failover. So this is tried again.
    fn other_server(&self, task: &Task) -> Failure {
        let fault = "this is not the server and database that the tables were copied from";
        Failure::Passing(format!("{fault}. {}", self.advice(task)))
    }

    /// What to do when changes have been missed.
    pub fn advice(&self, task: &Task) -> String {
        let (name, next) = (quote(&task.connector().name), self.generation.wrapping_add(1));
        format!("To copy every table again, run ALTER SOURCE {name} SET (generation = {next})")
    }
}

impl Source<'_> {
    /// Another connection, which is known to be to the same server.
    pub fn connect(&self, mode: Mode) -> Result<Client> {
        let mut client = session::connect(self.task, &self.options, mode)?;
        if Origin::server_of(&mut client)? != self.origin.server {
            return Err(self.origin.other_server(self.task));
        }
        Ok(client)
    }

    /// Checks that the slot has every change from a place on. PostgreSQL would skip a gap silently.
    pub fn check_slot(&self, client: &mut Client, from: Lsn) -> Result<()> {
        let fault = match self.origin.await_slot(self.task, client)? {
            None => "has gone",
            Some(_) if self.is_rewound(client, from)? => {
                "is on a server that has gone back in time"
            }
            Some([_, status]) if status == "lost" => "has lost its log to max_slot_wal_keep_size",
            Some([confirmed, _]) if Lsn::parse(&confirmed) > Some(from) => {
                "is past this database, as when that has been restored from a backup"
            }
            Some(_) => return Ok(()),
        };
        let advice = self.origin.advice(self.task);
        Err(Failure::Lasting(format!("the slot {} {fault}. {advice}", self.origin.slot)))
    }

    /// It is remembered, since nothing shows it once the server has written past the place again.
    fn is_rewound(&self, client: &mut Client, from: Lsn) -> Result<bool> {
        if self.task.positions()?.contains_key(part::REWOUND) {
            return Ok(true);
        }
        let end = catalog::end_of_log(client)?;
        if end < from {
            self.task.record(part::REWOUND, &end.to_string())?;
            self.task.make_durable()?;
        }
        Ok(end < from)
    }
}

/// A name for a slot, which has only lower-case letters, digits and `_`.
pub fn unique_name(middle: &str) -> Result<String> {
    let random = getrandom::u64().map_err(|cause| Failure::Passing(cause.to_string()))?;
    Ok(format!("freshet_{middle}_{random:016x}"))
}
