//! The storage benchmark: data far larger than `memory_limit`. `docs/performance.md` has the method.
//!
//!     FRESHET_CORPUS=... cargo bench --bench storage            all of it
//!     FRESHET_CORPUS=... cargo bench --bench storage -- keyed   flights, opening, keyed or shuffled
//!
//! Each step runs in a process of its own, which prints its answers and its peak memory.

mod flights;
mod keyed;

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use freshet_workloads::flights::Year;
use freshet_workloads::{Meter, Result};
use freshetdb::Database;

const MEMORY_LIMIT: &str = "128MB";
/// The most that a step may have resident.
const MAX_RESIDENT_BYTES: u64 = 320_000_000;
/// The most that a database may take on disk, as a part of the same rows in CSV.
const MAX_DISK_RATIO: f64 = 0.25;
/// The most that opening ten times the data may take, as a multiple.
const MAX_OPENING_RATIO: f64 = 1.5;
const OPENINGS: usize = 101;

/// The targets that have been missed.
#[derive(Default)]
struct Report(Vec<String>);

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    if let [role, folder, work, step] = &arguments[..]
        && role == "step"
    {
        return take_step(Path::new(folder), work, step);
    }
    let wanted = |name: &str| arguments.is_empty() || arguments.iter().any(|word| word == name);
    // The system's temporary folder may be in memory.
    let (scratch, mut report) =
        (tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?, Report::default());
    println!("With memory_limit={MEMORY_LIMIT}.\n");
    if wanted("flights") || wanted("opening") {
        let (year, [small, large]) =
            (Year::read()?, ["small", "large"].map(|name| scratch.path().join(name)));
        flights::import(&year, 20, &large, &mut report)?;
        if wanted("flights") {
            flights::query(&year, 20, &large, &mut report)?;
        }
        if wanted("opening") {
            flights::import(&year, 2, &small, &mut report)?;
            compare_openings(&small, &large, &mut report)?;
        }
    }
    for work in ["keyed", "shuffled"].into_iter().filter(|work| wanted(work)) {
        keyed::run(work, &scratch.path().join(work), &mut report)?;
    }
    if report.0.is_empty() {
        Ok(())
    } else {
        Err(format!("missed: {}", report.0.join("; ")).into())
    }
}

fn open(folder: &Path) -> Result<Database> {
    Ok(Database::open(format!(
        "{}?memory_limit={MEMORY_LIMIT}&query_cache_enabled=off",
        folder.display()
    ))?)
}

/// A child's work. Its last line is its peak memory.
fn take_step(folder: &Path, work: &str, step: &str) -> Result<()> {
    let db = open(folder)?;
    let answer = if work == "flights" {
        flights::step(&db, folder, step)?
    } else {
        keyed::step(&db, work, step)?
    };
    db.close()?;
    println!("{answer}\n{}", Meter::peak_of("self")?);
    Ok(())
}

/// The rows of a query, a line each.
fn answer(db: &Database, sql: &str) -> Result<String> {
    let rows = db.query(sql, ())?.map(|row| Ok(format!("{:?}", row?)));
    Ok(rows.collect::<Result<Vec<_>>>()?.join("\n"))
}

fn compare_openings(small: &Path, large: &Path, report: &mut Report) -> Result<()> {
    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..OPENINGS {
        for (folder, times) in [small, large].into_iter().zip(&mut times) {
            let start = Instant::now();
            let db = open(folder)?;
            times.push(start.elapsed());
            db.close()?;
        }
    }
    let [small, large] = times.map(|mut times| *times.select_nth_unstable(OPENINGS / 2).1);
    let ratio = large.div_duration_f64(small);
    println!("opening: {large:.2?} for ten times the data of {small:.2?}, a ratio of {ratio:.2}");
    report.0.extend((ratio > MAX_OPENING_RATIO).then(|| "opening".into()));
    Ok(())
}

impl Report {
    /// Runs a step in a new process, and checks its answer and its memory.
    fn step(&mut self, folder: &Path, work: &str, step: &str, expected: &str) -> Result<()> {
        let (mut child, start) = (Command::new(std::env::current_exe()?), Instant::now());
        let output =
            child.arg("step").arg(folder).args([work, step]).stderr(Stdio::inherit()).output()?;
        let (time, output) = (start.elapsed(), String::from_utf8(output.stdout)?);
        let (answer, resident) =
            output.trim_end().rsplit_once('\n').ok_or(format!("{work}, {step} failed"))?;
        if answer != expected {
            return Err(
                format!("{work}, {step} gave\n{answer:.1000}\nand not\n{expected:.1000}").into()
            );
        }
        let resident: u64 = resident.parse()?;
        println!("{work}, {step}: {time:.1?}, {} MB resident", resident / 1_000_000);
        self.0.extend(
            (resident > MAX_RESIDENT_BYTES).then(|| format!("the memory of {work}, {step}")),
        );
        Ok(())
    }

    /// Prints a database's size beside that of its rows in CSV, and returns whether it is small enough.
    fn disk(work: &str, folder: &Path, csv_bytes: u64) -> Result<bool> {
        let sizes = std::fs::read_dir(folder)?.map(|file| Ok(file?.metadata()?.len()));
        let bytes = sizes.sum::<Result<u64>>()?;
        let ratio = bytes as f64 / csv_bytes as f64;
        println!(
            "{work}, on disk: {} MB for {} MB of CSV, a ratio of {ratio:.3}",
            bytes / 1_000_000,
            csv_bytes / 1_000_000
        );
        Ok(ratio <= MAX_DISK_RATIO)
    }
}
