//! The thread that runs one definition of a connector, again and again until it is stopped.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use freshetdb::Error;

use super::{Failure, Kind, Task, positions};

const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
/// A suspect failure is forgotten after an attempt that has made progress, and lasted this long.
const PROBATION: Duration = Duration::from_secs(600);

pub(super) struct Worker {
    pub task: Arc<Task>,
    /// That of its connector, as the supervisor last saw it.
    pub revision: u32,
    thread: JoinHandle<()>,
}

impl Worker {
    /// `kind` is an error if the host lacks it. The work begins once `former` has ended.
    pub fn start(task: Task, kind: Result<Arc<dyn Kind>, String>, former: Option<Self>) -> Self {
        if let Some(former) = &former {
            former.stop_in(Duration::ZERO);
        }
        let task = Arc::new(task);
        let own = task.clone();
        let thread = std::thread::spawn(move || {
            if let Some(former) = former {
                former.join();
            }
            work(&own, &kind);
            // After DROP with FORCE, the supervisor may have found a sink's consumer still in use.
            _ = positions::sweep(own.database());
        });
        Self { task, revision: 0, thread }
    }

    pub fn stop_in(&self, time: Duration) {
        self.task.signal.stop_in(time);
    }

    pub fn has_ended(&self) -> bool {
        self.thread.is_finished()
    }

    pub fn join(self) {
        _ = self.thread.join();
    }
}

fn work(task: &Task, kind: &Result<Arc<dyn Kind>, String>) {
    let connector = task.connector();
    if connector.is_paused && !connector.is_dropped {
        return task.report("paused", None);
    }
    task.report(if connector.is_dropped { "dropping" } else { "starting" }, None);
    let state = |usual| if connector.is_dropped { "dropping" } else { usual };
    let (mut backoff, mut is_on_probation) = (FIRST_BACKOFF, false);
    while !task.signal.is_stopped() {
        // An attempt that was under way when the host began to close is not the last.
        let (began, is_last) = (Instant::now(), task.signal.is_ending());
        let outcome = catch_unwind(AssertUnwindSafe(|| attempt(task, kind)));
        let has_progressed = task.take_progress();
        is_on_probation &= !(has_progressed && began.elapsed() > PROBATION);
        if has_progressed || began.elapsed() > LONGEST_BACKOFF {
            backoff = FIRST_BACKOFF;
        }
        let outcome = outcome.unwrap_or_else(|panic| {
            let text = Error::panic_text(&*panic);
            Err(Failure::Passing(format!("it panicked, which is a fault in Freshet: {text}")))
        });
        let pause = match outcome {
            Ok(()) if connector.is_dropped => return,
            // If the catalog went back to this definition, no other worker comes.
            Ok(()) | Err(Failure::Stopped) => Some(backoff),
            Err(Failure::Passing(cause)) => {
                task.report_failure(state("retrying"), cause);
                Some(backoff)
            }
            Err(Failure::Suspect(cause)) if !is_on_probation => {
                is_on_probation = true;
                task.report_failure(state("retrying"), cause);
                Some(backoff)
            }
            Err(Failure::Suspect(cause) | Failure::Lasting(cause)) => {
                task.report_failure(state("failed"), cause);
                None
            }
        };
        if is_last {
            return;
        }
        task.signal.wait(pause);
        backoff = LONGEST_BACKOFF.min(backoff * 2);
    }
}

fn attempt(task: &Task, kind: &Result<Arc<dyn Kind>, String>) -> Result<(), Failure> {
    let kind = kind.clone().map_err(Failure::Lasting)?;
    let (connector, database) = (task.connector(), task.database());
    if connector.is_dropped {
        kind.clean_up(task)?;
        database.forget_connector(connector.id)?;
        return Ok(positions::sweep(database)?);
    }
    kind.check(connector).map_err(Failure::Lasting)?;
    kind.run(task)
}
