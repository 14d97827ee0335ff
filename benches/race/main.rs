//! Freshet against its peers, on the same input, in turns. `docs/performance.md` has the method.

mod contest;
mod contests;
mod entry;
mod freshet;
mod plot;
mod report;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use freshet_workloads::Result;

use crate::entry::Track;

/// Races Freshet against its peers, checks every answer, and fails if a target is missed.
#[derive(Parser)]
#[command(bin_name = "cargo bench --bench race --")]
struct Arguments {
    /// Run only the contests whose names or peers have all of these
    words: Vec<String>,
    /// Take the second workload: text keys, skew, wide rows and NULLs
    #[arg(long)]
    wide: bool,
    /// How often each side runs
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Run Freshet alone, as for profiling
    #[arg(long)]
    alone: bool,
    /// Use the programs that have been built, as they are
    #[arg(long)]
    no_build: bool,
    /// Draw the ratios in this SVG file
    #[arg(long)]
    plot: Option<PathBuf>,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
    /// Be the process that does this job
    #[arg(long, hide = true)]
    job: Option<String>,
}

fn main() -> ExitCode {
    race()
        .inspect_err(|error| eprintln!("error: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn race() -> Result<()> {
    let Arguments { words, wide, rounds, alone, no_build, plot, job, .. } = Arguments::parse();
    if job.is_some() {
        return freshet_workloads::serve(freshet::run);
    }
    let mut chosen = contests::all(wide);
    chosen.retain(|contest| words.iter().all(|word| contest.mentions(word)));
    if chosen.is_empty() {
        let mut names = Vec::from_iter(contests::all(wide).into_iter().map(|it| it.name));
        names.dedup();
        return Err(
            format!("no contest has all those words. They are:\n{}", names.join("\n")).into()
        );
    }
    if alone {
        chosen.iter_mut().for_each(|contest| contest.rivals.clear());
    }
    if !no_build {
        entry::build(chosen.iter().flat_map(|contest| contest.entries()))?;
    }
    let (track, mut outcomes) = (Track::new(wide)?, Vec::new());
    report::head(rounds);
    for contest in chosen {
        let outcome = contest.run(&track, rounds)?;
        report::row(&outcome);
        outcomes.push(outcome);
    }
    if let Some(path) = plot {
        plot::draw(&outcomes, &path)?;
    }
    let missed = report::finish(&outcomes);
    // The targets are for the first workload.
    if missed.is_empty() || wide {
        Ok(())
    } else {
        Err(format!("missed: {}", missed.join("; ")).into())
    }
}
