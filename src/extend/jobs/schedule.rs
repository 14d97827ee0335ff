//! The times at which a job is due.

use std::fmt;
use std::time::Duration;

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use chrono_tz::Tz;
use croner::Cron;
use croner::parser::{CronParser, FixedTimeRule, Year};
use freshet_storage::{Result, bail, error};

const SHORTEST_INTERVAL: Duration = Duration::from_millis(1);
const LONGEST_EXPRESSION: usize = 1000;

/// When a job runs. [`Database::add_job`](crate::Database::add_job) refuses one that is not valid.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Schedule(Written);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Written {
    Every(Duration),
    Cron { expression: String, zone: String },
}

impl Schedule {
    /// At each multiple of `interval` after the job was added. The shortest is a millisecond.
    pub fn every(interval: Duration) -> Self {
        Self(Written::Every(interval))
    }

    /// At the times in UTC that a cron expression names, such as `30 2 * * MON-FRI`.
    pub fn cron(expression: &str) -> Self {
        Self::cron_in(expression, "UTC")
    }

    /// [`Schedule::cron`] by the clocks of a time zone, such as `Europe/Berlin`.
    pub fn cron_in(expression: &str, zone: &str) -> Self {
        Self(Written::Cron { expression: expression.into(), zone: zone.into() })
    }

    /// Its times, for a job that is added at `start`.
    pub(super) fn times(&self, start: DateTime<Utc>) -> Result<Times> {
        match &self.0 {
            Written::Every(interval) if *interval < SHORTEST_INTERVAL => {
                bail!(InvalidArgument, "a job's interval must be at least 1ms, not {interval:?}")
            }
            Written::Every(interval) => {
                let micros = i64::try_from(interval.as_micros()).unwrap_or(i64::MAX);
                Ok(Times::Every { start, micros })
            }
            Written::Cron { expression, zone } => {
                let unknown = |_| {
                    error!(
                        InvalidArgument,
                        "there is no time zone {zone:?}. Use a name such as Europe/Berlin"
                    )
                };
                Ok(Times::Cron(parse(expression)?.into(), zone.parse().map_err(unknown)?))
            }
        }
    }
}

fn parse(expression: &str) -> Result<Cron> {
    if expression.len() > LONGEST_EXPRESSION {
        bail!(Limit, "a cron expression can have at most {LONGEST_EXPRESSION} bytes");
    }
    let parser = CronParser::builder().year(Year::Disallowed);
    parser.fixed_time_rule(FixedTimeRule::NoWildcard).build().parse(expression).map_err(|cause| {
        error!(
            InvalidArgument,
            "{expression:?} is no cron expression ({cause}). Write a minute, an hour, a day, a month and a weekday, as in \"30 2 * * MON-FRI\""
        )
    })
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Written::Every(interval) => write!(f, "every {interval:?}"),
            Written::Cron { expression, zone } => write!(f, "{expression} in {zone}"),
        }
    }
}

pub(super) enum Times {
    Every { start: DateTime<Utc>, micros: i64 },
    Cron(Box<Cron>, Tz),
}

impl Times {
    /// The first that is later than `now`.
    pub fn after(&self, now: DateTime<Utc>) -> Option<DateTime<Utc>> {
        match self {
            Self::Every { start, micros } => {
                let passed = (now - *start).num_microseconds()? / micros;
                start.checked_add_signed(TimeDelta::microseconds(micros.checked_mul(passed + 1)?))
            }
            Self::Cron(cron, zone) => {
                let local = now.trunc_subsecs(0).with_timezone(zone);
                Some(cron.find_next_occurrence(&local, false).ok()?.to_utc())
            }
        }
    }
}
