//! Freshet's side of each contest, through its public API and with its default settings.

mod keyed;
mod nexmark;
mod orders;
mod stored;
mod views;

use freshet_workloads::{Job, Measure, Result, Work};

use self::views::SqlKey;

pub fn run(job: &Job) -> Result<Measure> {
    if job.is_wide { run_with::<String>(job) } else { run_with::<i64>(job) }
}

fn run_with<K: SqlKey>(job: &Job) -> Result<Measure> {
    match job.work {
        Work::Orders { .. } => orders::ingest::<K>(job),
        Work::BareSyncs(commits) => orders::bare_syncs::<K>(job, commits),
        Work::Idle(seconds) => orders::idle::<K>(job, seconds),
        Work::Import(count) => stored::import::<K>(job, count),
        Work::ReadView(count) => stored::reopen::<K>(job, count, true),
        Work::RunQuery(count) => stored::reopen::<K>(job, count, false),
        Work::Flights(query) => stored::flights(job, query),
        Work::Nexmark(query, events) => nexmark::run(query, events),
        Work::Keyed(operation, count) => keyed::run::<K>(operation, count),
    }
}
