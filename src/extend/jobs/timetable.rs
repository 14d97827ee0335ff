//! What one job does next. It reads no clock and has no thread.
//!
//! A run stands for every time that has passed when it begins. For a job of every 10 seconds:
//!
//! ```text
//! step(4)   wait 6
//! step(35)  run, for 10, 20 and 30. The next is 40
//! finish
//! step(52)  run, for 40 and 50. The next is 60
//! ```

use std::time::Duration;

use chrono::{DateTime, Utc};
use freshet_storage::{Error, Result, bail};

use super::schedule::{Schedule, Times};

/// A job, and how it has fared since it was added.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct JobStatus {
    /// Its name.
    pub name: String,
    /// When it runs.
    pub schedule: Schedule,
    /// When it is next due, unless its schedule has no later time.
    pub next_run: Option<DateTime<Utc>>,
    /// When its latest run began.
    pub last_run: Option<DateTime<Utc>>,
    /// Whether that run is under way.
    pub is_running: bool,
    /// The runs that have ended, well or not.
    pub runs: u64,
    /// Those that ended in an error or a panic.
    pub failures: u64,
    /// Why the latest run that has ended failed, if it did.
    pub last_error: Option<Error>,
}

#[derive(Debug, PartialEq)]
pub(super) enum Step {
    /// Run the job, and then call [`Timetable::finish`].
    Run,
    /// Ask again after this time, if there is one.
    Wait(Option<Duration>),
    End,
}

pub(super) struct Timetable {
    times: Times,
    status: JobStatus,
    /// When the run under way became due.
    running_for: Option<DateTime<Utc>>,
    is_ended: bool,
}

impl Timetable {
    pub fn new(name: &str, schedule: Schedule, now: DateTime<Utc>) -> Result<Self> {
        let times = schedule.times(now)?;
        let next_run @ Some(_) = times.after(now) else {
            bail!(InvalidArgument, "the job {name:?} would never run: \"{schedule}\" has no time")
        };
        let (name, last_run, last_error) = (name.into(), None, None);
        let (is_running, runs, failures) = (false, 0, 0);
        let status = JobStatus {
            name,
            schedule,
            next_run,
            last_run,
            is_running,
            runs,
            failures,
            last_error,
        };
        Ok(Self { times, status, running_for: None, is_ended: false })
    }

    pub fn step(&mut self, now: DateTime<Utc>) -> Step {
        debug_assert!(!self.status.is_running, "a job never overlaps itself");
        match self.status.next_run {
            _ if self.is_ended => Step::End,
            Some(due) if due <= now => {
                (self.running_for, self.status.next_run) = (Some(due), self.times.after(now));
                (self.status.last_run, self.status.is_running) = (Some(now), true);
                Step::Run
            }
            due => Step::Wait(due.and_then(|due| (due - now).to_std().ok())),
        }
    }

    pub fn finish(&mut self, outcome: Result<()>) {
        (self.running_for, self.status.is_running) = (None, false);
        self.status.runs += 1;
        self.status.failures += u64::from(outcome.is_err());
        self.status.last_error = outcome.err();
    }

    /// Lets no further run begin.
    pub fn end(&mut self) {
        self.is_ended = true;
    }

    pub fn is_ended(&self) -> bool {
        self.is_ended
    }

    /// Whether a run that was due by `time` is under way, or yet to begin.
    pub fn owes(&self, time: DateTime<Utc>) -> bool {
        let by_then = |moment: Option<DateTime<Utc>>| moment.is_some_and(|moment| moment <= time);
        by_then(self.running_for) || !self.is_ended && by_then(self.status.next_run)
    }

    pub fn status(&self) -> &JobStatus {
        &self.status
    }
}

#[cfg(test)]
mod tests {
    use freshet_storage::error;

    use super::*;

    fn at(seconds: i64) -> DateTime<Utc> {
        DateTime::from_timestamp(seconds, 0).unwrap()
    }

    fn wait(seconds: u64) -> Step {
        Step::Wait(Some(Duration::from_secs(seconds)))
    }

    fn every_ten_seconds() -> Timetable {
        Timetable::new("job", Schedule::every(Duration::from_secs(10)), at(3)).unwrap()
    }

    #[test]
    fn missed_times_make_one_run_and_do_not_shift_the_rest() {
        let mut table = every_ten_seconds();
        assert_eq!(table.step(at(4)), wait(9));
        assert_eq!(table.step(at(35)), Step::Run);
        table.finish(Err(error!(Io, "no room")));
        assert_eq!(table.step(at(35)), wait(8));
        assert_eq!(table.step(at(43)), Step::Run);
        table.finish(Ok(()));
        assert_eq!(table.step(at(43)), wait(10));
        let JobStatus { runs, failures, last_run, last_error, .. } = table.status;
        assert_eq!((runs, failures, last_run, last_error.is_none()), (2, 1, Some(at(43)), true));
    }

    #[test]
    fn a_clock_that_goes_back_repeats_no_run() {
        let mut table = every_ten_seconds();
        assert_eq!(table.step(at(13)), Step::Run);
        table.finish(Ok(()));
        assert_eq!(table.step(at(0)), wait(23));
        assert_eq!(table.step(at(13)), wait(10));
    }

    #[test]
    fn it_owes_a_run_from_when_that_is_due_until_it_ends() {
        let mut table = every_ten_seconds();
        assert!(!table.owes(at(12)) && table.owes(at(13)));
        assert_eq!(table.step(at(15)), Step::Run);
        assert!(!table.owes(at(12)) && table.owes(at(13)));
        table.end();
        assert!(table.owes(at(13)));
        table.finish(Ok(()));
        assert!(!table.owes(at(99)));
        assert_eq!(table.step(at(99)), Step::End);
    }
}
