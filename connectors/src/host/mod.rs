//! Runs the sources and sinks of a database's catalog.
//!
//! One thread watches the catalog, and gives each connector a worker. A worker runs one definition,
//! so any ALTER ends it and starts another:
//!
//! ```text
//! CREATE --> run --> fails --> back off --> run ...      DROP --> clean up --> forget
//! ```
//!
//! To add a kind, implement [`Kind`] and list it in [`Host::start`].

// What only kinds call is unused in a build that lacks them.
#![cfg_attr(not(all(feature = "kafka", feature = "postgres")), allow(dead_code))]

mod kind;
mod positions;
mod settings;
mod signal;
mod supervisor;
mod task;
#[cfg(test)]
mod tests;
mod worker;

use std::fmt;
use std::sync::Arc;
use std::thread::JoinHandle;

use freshetdb::Database;

pub(crate) use self::kind::{Failure, Kind};
#[cfg(any(feature = "kafka", feature = "postgres"))]
pub(crate) use self::settings::Settings;
use self::supervisor::Supervisor;
pub(crate) use self::task::Task;

/// Runs a database's sources and sinks, each on a thread of its own, until it is dropped.
///
/// ```
/// # fn main() -> freshetdb::Result<()> {
/// let db = freshetdb::Database::open("memory://")?;
/// let host = freshet_connectors::Host::start(&db)?;
/// // CREATE SOURCE and CREATE SINK now take effect.
/// drop(host);
/// db.close()
/// # }
/// ```
///
/// Drop it before the database is closed. That waits for commits under way but not for the network,
/// except that a connector which has been dropped gets three seconds to clean up. So do the sources
/// of a database in memory, which no later process could resume.
#[must_use = "dropping it stops the sources and sinks"]
pub struct Host {
    supervisor: Arc<Supervisor>,
    thread: Option<JoinHandle<()>>,
}

impl Host {
    /// Resumes every source and sink, and follows the statements that change them.
    ///
    /// It is an error if the handle is not an admin's, if the database is a replica, or if it
    /// already has a host.
    pub fn start(database: &Database) -> freshetdb::Result<Self> {
        Self::with_kinds(
            database,
            vec![
                #[cfg(feature = "kafka")]
                Arc::new(crate::kafka::KafkaSink),
                #[cfg(feature = "kafka")]
                Arc::new(crate::kafka::KafkaSource),
                #[cfg(feature = "postgres")]
                Arc::new(crate::postgres::PostgresSource),
            ],
        )
    }

    fn with_kinds(database: &Database, kinds: Vec<Arc<dyn Kind>>) -> freshetdb::Result<Self> {
        let supervisor = Arc::new(Supervisor::new(kinds));
        database.host_connectors(&supervisor)?;
        let (watcher, database) = (supervisor.clone(), database.clone());
        let thread = std::thread::spawn(move || watcher.watch(&database));
        Ok(Self { supervisor, thread: Some(thread) })
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.supervisor.stop();
        if let Some(thread) = self.thread.take() {
            _ = thread.join();
        }
    }
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Host").finish_non_exhaustive()
    }
}
