//! The orders benchmark: Freshet against SQLite with triggers. `docs/performance.md` has the method.
//!
//!     cargo bench --bench orders              every commit size
//!     cargo bench --bench orders -- 10000     one of them
//!     cargo bench --bench orders -- alone     without SQLite, for profiling

mod freshet;
mod sqlite;
mod workload;

use std::path::Path;
use std::time::Duration;

use workload::{Answers, Workload};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Changes in a commit, changes in all, and the least ratio that is acceptable.
const SIZES: [(usize, usize, Option<f64>); 3] =
    [(1, 20_000, None), (100, 2_000_000, None), (10_000, 2_000_000, Some(5.0))];
const ROUNDS: usize = 3;

fn main() -> Result<()> {
    let chosen: Vec<usize> =
        std::env::args().filter_map(|argument| argument.parse().ok()).collect();
    println!("SQLite {}. Medians of {ROUNDS} rounds, in changes a second.\n", rusqlite::version());
    println!("| a commit | changes | Freshet | SQLite | ratio | lowest | highest |");
    println!("|---:|---:|---:|---:|---:|---:|---:|");
    let mut missed = false;
    for (size, changes, target) in
        SIZES.into_iter().filter(|(size, ..)| chosen.is_empty() || chosen.contains(size))
    {
        let workload = Workload::generate(changes, size);
        if std::env::args().any(|argument| argument == "alone") {
            let rates = (0..ROUNDS).map(|_| rate(&workload, "Freshet", run_freshet));
            println!(
                "| {size} | {changes} | {:.0} | | | | |",
                sorted(rates.collect::<Result<_>>()?)[ROUNDS / 2]
            );
            continue;
        }
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for _ in 0..ROUNDS {
            ours.push(rate(&workload, "Freshet", run_freshet)?);
            theirs.push(rate(&workload, "SQLite", sqlite::run)?);
        }
        let ratios = sorted(ours.iter().zip(&theirs).map(|(ours, theirs)| ours / theirs).collect());
        let (ours, theirs, ratio) =
            (sorted(ours)[ROUNDS / 2], sorted(theirs)[ROUNDS / 2], ratios[ROUNDS / 2]);
        println!(
            "| {size} | {changes} | {ours:.0} | {theirs:.0} | {ratio:.1} | {:.1} | {:.1} |",
            ratios[0],
            ratios[ROUNDS - 1]
        );
        missed |= target.is_some_and(|target| ratio < target);
    }
    if missed { Err("a ratio is below its target".into()) } else { Ok(()) }
}

fn run_freshet(folder: &Path, workload: &Workload) -> Result<(Duration, Answers)> {
    freshet::ingest(&freshet::create(folder)?, workload, |_| {})
}

/// Runs one engine in a new folder, checks its answers, and returns its changes a second.
fn rate(
    workload: &Workload,
    engine: &str,
    run: fn(&Path, &Workload) -> Result<(Duration, Answers)>,
) -> Result<f64> {
    // The system's temporary folder may be in memory, where a sync costs nothing.
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let (time, answers) = run(folder.path(), workload)?;
    workload.rate(time, answers).ok_or_else(|| format!("{engine}'s views are wrong").into())
}

fn sorted(mut figures: Vec<f64>) -> Vec<f64> {
    figures.sort_by(f64::total_cmp);
    figures
}
