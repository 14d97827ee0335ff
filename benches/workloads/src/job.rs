//! What one run is to do.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::keyed::Operation;
use crate::nexmark::Query;
use crate::{Measure, Result};

/// One run of one engine.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    /// What it does.
    pub work: Work,
    /// Whether it takes the second workload, with text keys, skew, wide rows and NULLs.
    pub is_wide: bool,
    /// How many threads write, or how many workers a dataflow has.
    pub threads: usize,
    /// A folder for its files. It is empty, unless an earlier run has loaded the same data into it.
    pub folder: PathBuf,
}

/// The kinds of work.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Work {
    /// Changes to orders under two views.
    Orders {
        /// How many there are.
        changes: usize,
        /// How many of them make a commit.
        commit: usize,
        /// Whether each commit is synced. If not, the database is in memory.
        is_synced: bool,
        /// Whether each change is a statement, even where a batch could be used.
        by_statement: bool,
        /// How many views there are besides, on other tables.
        bystanders: usize,
    },
    /// As many writes and syncs as single changes to orders take, of the same size, with no database.
    BareSyncs(usize),
    /// So many new orders in one transaction, and a read of one view by another process.
    Import(usize),
    /// A Nexmark query over so many events.
    Nexmark(Query, usize),
    /// So many statements by key.
    Keyed(Operation, usize),
    /// One of the [`flights::QUERIES`](crate::flights::QUERIES), by its place.
    Flights(usize),
    /// Opening a database of so many orders, and reading a view.
    ReadView(usize),
    /// Running that view's query.
    RunQuery(usize),
    /// Nothing, for so many seconds, with views and a subscriber waiting.
    Idle(u64),
}

/// The `main` of a process that does the job in its last argument.
pub fn serve(run: impl FnOnce(&Job) -> Result<Measure>) -> Result<()> {
    let job = std::env::args().next_back().and_then(|job| serde_json::from_str(&job).ok());
    let measure = run(&job.ok_or("this is run by `cargo bench --bench race`")?)?;
    println!("{}", serde_json::to_string(&measure)?);
    Ok(())
}

impl Job {
    /// The error of an engine that has no way to do it.
    pub fn refuse<T>(&self) -> Result<T> {
        Err(format!("this engine does not run {:?}", self.work).into())
    }

    /// Loads data into its folder, unless an earlier run has.
    pub fn load_once(&self, load: impl FnOnce() -> Result<()>) -> Result<()> {
        if self.folder.read_dir()?.next().is_none() { load() } else { Ok(()) }
    }
}
