//! What a kind is given to work with: its definition, the database, and a way to report.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use freshetdb::{Connector, ConnectorStatus, Database, Stage, Transaction, Version};
use parking_lot::Mutex;

use super::Failure;
use super::signal::Signal;

/// One definition of a connector, at work.
pub(crate) struct Task {
    database: Database,
    connector: Connector,
    /// It passes from one definition to the next.
    status: Arc<Mutex<ConnectorStatus>>,
    pub(super) signal: Arc<Signal>,
    has_committed: AtomicBool,
}

impl Task {
    /// The longest that a kind should block without calling [`Task::check_running`].
    pub const POLL: Duration = Duration::from_millis(50);

    pub(super) fn new(
        database: Database,
        connector: Connector,
        status: Arc<Mutex<ConnectorStatus>>,
    ) -> Self {
        Self { database, connector, status, signal: Arc::default(), has_committed: false.into() }
    }

    pub fn database(&self) -> &Database {
        &self.database
    }

    pub fn connector(&self) -> &Connector {
        &self.connector
    }

    /// Gives [`Failure::Stopped`] once it is time to stop.
    pub fn check_running(&self) -> Result<(), Failure> {
        if self.signal.is_stopped() { Err(Failure::Stopped) } else { Ok(()) }
    }

    /// Says whether it is time to stop, for code that knows nothing of tasks.
    pub fn stop(&self) -> Arc<dyn Fn() -> bool + Send + Sync> {
        let signal = self.signal.clone();
        Arc::new(move || signal.is_stopped())
    }

    /// Sets what `information_schema.connectors` shows. A kind that is at work says `running`.
    pub fn report(&self, state: &str, detail: Option<String>) {
        let mut status = self.status.lock();
        (status.state, status.detail) = (state.into(), detail);
    }

    /// Commits, unless the connector has been altered or dropped and the host has yet to hear of it.
    pub fn commit(&self, transaction: Transaction) -> Result<Version, Failure> {
        self.check_running()?;
        if !self.database.connectors()?.contains(&self.connector) {
            return Err(Failure::Stopped);
        }
        let version = transaction.commit()?;
        self.note_progress();
        Ok(version)
    }

    /// Has the next failure tried again soon. [`Task::commit`] does it too.
    pub fn note_progress(&self) {
        self.has_committed.store(true, Ordering::Relaxed);
    }

    /// Waits until no crash can take back what has been committed, whatever the `sync` setting.
    /// Only then may the other system be told to forget it.
    pub fn make_durable(&self) -> Result<(), Failure> {
        let version = self.database.version();
        while !self.database.wait_for(Stage::Durable, version, Self::POLL)? {
            self.check_running()?;
        }
        Ok(())
    }

    /// Whether it has committed since this was last asked.
    pub(super) fn take_progress(&self) -> bool {
        self.has_committed.swap(false, Ordering::Relaxed)
    }

    pub(super) fn report_failure(&self, state: &str, cause: String) {
        tracing::warn!(connector = self.connector.name, state, "{cause}");
        let mut status = self.status.lock();
        (status.state, status.detail, status.last_error) = (state.into(), None, Some(cause));
    }
}
