//! Keeps one worker for each connector in the catalog, and answers the engine's questions.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use freshetdb::{Connector, ConnectorHost, ConnectorRole, ConnectorStatus, Database};
use parking_lot::Mutex;

use super::signal::Signal;
use super::worker::Worker;
use super::{Failure, Kind, Task, positions};

/// How long a host that is closing waits for connectors that have been dropped.
const LAST_CLEAN_UP: Duration = Duration::from_secs(3);

pub(super) struct Supervisor {
    kinds: Vec<Arc<dyn Kind>>,
    statuses: Mutex<HashMap<u64, Arc<Mutex<ConnectorStatus>>>>,
    signal: Signal,
}

impl Supervisor {
    pub fn new(kinds: Vec<Arc<dyn Kind>>) -> Self {
        Self { kinds, statuses: Mutex::default(), signal: Signal::default() }
    }

    pub fn stop(&self) {
        self.signal.stop_in(Duration::ZERO);
    }

    /// Returns once it has been stopped, and every worker has ended.
    pub fn watch(&self, database: &Database) {
        let mut workers = HashMap::new();
        loop {
            // The last round sees every statement that came before the stop.
            let is_last = self.signal.is_stopped();
            if let Err(cause) = self.follow_catalog(database, &mut workers) {
                tracing::warn!("the host of sources and sinks cannot follow the catalog: {cause}");
            }
            if is_last {
                break;
            }
            self.signal.wait(None);
        }
        for worker in workers.values() {
            let is_dropped = worker.task.connector().is_dropped;
            worker.stop_in(if is_dropped { LAST_CLEAN_UP } else { Duration::ZERO });
        }
        workers.into_values().for_each(Worker::join);
        if database.location().starts_with("memory://") {
            self.release_sources(database);
        }
    }

    /// No later process can resume the sources of a database in memory, or clean up after them.
    fn release_sources(&self, database: &Database) {
        let deadline = Instant::now() + LAST_CLEAN_UP;
        for connector in database.connectors().into_iter().flatten().filter(|it| !it.is_inherited) {
            let (ConnectorRole::Source, Ok(kind)) = (connector.role, self.kind_of(&connector))
            else {
                continue;
            };
            let task = Task::new(database.clone(), connector, Arc::default());
            task.signal.stop_in(deadline.saturating_duration_since(Instant::now()));
            if let Err(
                Failure::Passing(cause) | Failure::Suspect(cause) | Failure::Lasting(cause),
            ) = kind.clean_up(&task)
            {
                task.report_failure("dropping", cause);
            }
        }
    }

    fn follow_catalog(
        &self,
        database: &Database,
        workers: &mut HashMap<u64, Worker>,
    ) -> freshetdb::Result<()> {
        let connectors = database.connector_revisions()?;
        let is_listed = |id: &u64| connectors.iter().any(|(connector, _)| connector.id == *id);
        for (connector, revision) in &connectors {
            let mut worker = match workers.remove(&connector.id) {
                Some(same) if same.task.connector() == connector => {
                    if same.revision != *revision {
                        same.task.signal.wake();
                    }
                    same
                }
                former => {
                    let status = self.statuses.lock().entry(connector.id).or_default().clone();
                    let task = Task::new(database.clone(), connector.clone(), status);
                    Worker::start(task, self.kind_of(connector), former)
                }
            };
            worker.revision = *revision;
            workers.insert(connector.id, worker);
        }
        self.statuses.lock().retain(|id, _| is_listed(id));
        workers.retain(|id, worker| {
            if !is_listed(id) {
                worker.stop_in(Duration::ZERO);
            }
            is_listed(id) || !worker.has_ended()
        });
        // DROP with FORCE leaves positions behind.
        positions::sweep(database)
    }

    fn kind_of(&self, connector: &Connector) -> Result<Arc<dyn Kind>, String> {
        let kinds = || self.kinds.iter().filter(|kind| kind.role() == connector.role);
        kinds().find(|kind| kind.name() == connector.kind).cloned().ok_or_else(|| {
            let role = if connector.role == ConnectorRole::Source { "source" } else { "sink" };
            let names: Vec<_> = kinds().map(|kind| kind.name()).collect();
            let names = if names.is_empty() { "none".into() } else { names.join(", ") };
            format!("there is no kind of {role} \"{}\". This build has {names}", connector.kind)
        })
    }
}

impl ConnectorHost for Supervisor {
    fn check(&self, connector: &Connector) -> Result<(), String> {
        self.kind_of(connector)?.check(connector)
    }

    fn changed(&self) {
        self.signal.wake();
    }

    fn status(&self, id: u64) -> Option<ConnectorStatus> {
        let status = self.statuses.lock().get(&id)?.lock().clone();
        Some(status).filter(|status| !status.state.is_empty())
    }
}
