//! Jobs: closures that run on a schedule, by the database's clock.
//!
//! Each has a thread, so none overlaps itself or holds up another. Only a close waits for a thread,
//! and it holds no lock meanwhile, so a job may add and remove jobs, or close the database.

mod runner;
mod schedule;
mod timetable;

use std::collections::BTreeMap;

use freshet_actors::{block_on, check_outside_recorder};
use freshet_storage::{Result, bail};
use parking_lot::Mutex;

use self::runner::{Runner, in_job};
pub use self::schedule::Schedule;
pub use self::timetable::JobStatus;
use self::timetable::Timetable;
use super::clock::time_of;
use crate::Database;

const MAX_JOBS: usize = 1000;
const MAX_NAME_BYTES: usize = 255;

/// A database's jobs. All its opens share them.
#[derive(Default)]
pub(crate) struct Jobs(Mutex<Roster>);

#[derive(Default)]
struct Roster {
    named: BTreeMap<String, Runner>,
    /// Those that have been removed, and may still be running.
    leaving: Vec<Runner>,
    is_closed: bool,
}

impl Jobs {
    /// Removes them all. If there were any, it gives a function that waits for their runs.
    pub fn dismiss(&self) -> Option<impl FnOnce() + use<>> {
        let Roster { named, leaving, .. } = &mut *self.0.lock();
        let all: Vec<_> = std::mem::take(named).into_values().chain(leaving.drain(..)).collect();
        all.iter().for_each(Runner::end);
        (!all.is_empty()).then_some(move || all.into_iter().for_each(Runner::join))
    }

    /// Refuses new ones, and ends any that was added as the database closed.
    pub fn close(&self) {
        self.0.lock().is_closed = true;
        self.dismiss();
    }
}

impl Database {
    /// Adds a job, which runs on a thread of its own until it is removed or the database closes.
    ///
    /// Times that pass while it runs, or in a jump of the clock, make one run. After an error or a
    /// panic it runs again at its next time. The handle that it is given has an admin's rights, and
    /// does not keep the database open.
    pub fn add_job(
        &self,
        name: &str,
        schedule: Schedule,
        job: impl FnMut(&Database) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let core = self.opening.admin("add a job")?;
        let timetable = Timetable::new(name, schedule, time_of(&*core.engine.settings().clock))?;
        let mut roster = core.jobs.0.lock();
        if roster.is_closed {
            bail!(Stopped, "the database is closed");
        } else if name.is_empty() || name.len() > MAX_NAME_BYTES {
            bail!(InvalidArgument, "the name of a job has 1 to {MAX_NAME_BYTES} bytes");
        } else if roster.named.contains_key(name) {
            bail!(DuplicateObject, "there is already a job {name:?}. Remove it first");
        } else if roster.named.len() == MAX_JOBS {
            bail!(Limit, "a database can have at most {MAX_JOBS} jobs. Remove one first");
        }
        roster.named.insert(name.into(), Runner::start(core.clone(), timetable, job)?);
        Ok(())
    }

    /// Removes a job, and says whether it was there. A run that is under way goes on to its end.
    pub fn remove_job(&self, name: &str) -> Result<bool> {
        let mut roster = self.opening.admin("remove a job")?.jobs.0.lock();
        let Some(runner) = roster.named.remove(name) else { return Ok(false) };
        runner.end();
        roster.leaving.retain(|runner| !runner.is_gone());
        roster.leaving.push(runner);
        Ok(true)
    }

    /// The jobs, in the order of their names.
    pub fn jobs(&self) -> Result<Vec<JobStatus>> {
        let roster = self.opening.admin("list the jobs")?.jobs.0.lock();
        Ok(roster.named.values().map(|runner| runner.timetable.borrow().status().clone()).collect())
    }

    /// Waits until every run that is due by now has ended, also that of a job that has been removed.
    /// Their errors are in [`Database::jobs`].
    pub fn wait_for_jobs(&self) -> Result<()> {
        let core = self.opening.admin("wait for jobs")?;
        check_outside_recorder()?;
        if in_job() {
            bail!(InvalidArgument, "a job cannot wait for jobs, since it is one of them");
        }
        let now = time_of(&*core.engine.settings().clock);
        let timetables: Vec<_> = {
            let Roster { named, leaving, .. } = &*core.jobs.0.lock();
            named.values().chain(leaving).map(|runner| runner.timetable.subscribe()).collect()
        };
        for mut timetable in timetables {
            _ = block_on(timetable.wait_for(|timetable| !timetable.owes(now)));
        }
        Ok(())
    }
}
