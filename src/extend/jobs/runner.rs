//! A job's thread: a shell around its [`Timetable`].

use std::cell::Cell;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use freshet_actors::block_on_for;
use freshet_storage::{Result, error, guarded};
use tokio::sync::watch;

use super::timetable::{Step, Timetable};
use crate::Database;
use crate::extend::clock::time_of;
use crate::opening::{Core, Opening};

/// It reads the system's clock this often, since that may be set, or go on while the machine is suspended.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

thread_local!(static IN_JOB: Cell<bool> = const { Cell::new(false) });

pub(super) fn in_job() -> bool {
    IN_JOB.get()
}

pub(super) struct Runner {
    pub timetable: watch::Sender<Timetable>,
    thread: JoinHandle<()>,
}

impl Runner {
    pub fn start(
        core: Arc<Core>,
        timetable: Timetable,
        job: impl FnMut(&Database) -> Result<()> + Send + 'static,
    ) -> Result<Self> {
        let timetable = watch::Sender::new(timetable);
        let (shared, thread) =
            (timetable.clone(), thread::Builder::new().name("freshet-job".into()));
        let thread = thread.spawn(move || run(&core, &shared, job));
        let thread = thread.map_err(|cause| error!(Io, "cannot start a job's thread: {cause}"))?;
        Ok(Self { timetable, thread })
    }

    pub fn end(&self) {
        self.timetable.send_modify(Timetable::end);
    }

    pub fn is_gone(&self) -> bool {
        self.thread.is_finished()
    }

    /// Waits until it has ended and dropped the job, unless that job is the caller.
    pub fn join(self) {
        if self.thread.thread().id() != thread::current().id() {
            _ = self.thread.join();
        }
    }
}

fn run(
    core: &Arc<Core>,
    timetable: &watch::Sender<Timetable>,
    mut job: impl FnMut(&Database) -> Result<()>,
) {
    IN_JOB.set(true);
    let (settings, mut changes) = (core.engine.settings(), timetable.subscribe());
    loop {
        let (moves, mut step) = (settings.moves(), Step::End);
        let now = time_of(&*settings.clock);
        timetable.send_modify(|timetable| step = timetable.step(now));
        match step {
            Step::End => return,
            Step::Wait(left) => {
                let left = left.filter(|_| settings.dial.is_none());
                let left = left.map_or(Duration::MAX, |left| left.min(LONGEST_WAIT));
                block_on_for(moves.race(changes.wait_for(Timetable::is_ended)), left);
            }
            Step::Run => {
                let db = Database { opening: Arc::new(Opening::within(core.clone(), None)) };
                let outcome = guarded(|| job(&db));
                if let Err(cause) = &outcome {
                    let job = timetable.borrow().status().name.clone();
                    tracing::warn!(database = settings.name, job, %cause, "a job failed");
                }
                timetable.send_modify(|timetable| timetable.finish(outcome));
            }
        }
    }
}
