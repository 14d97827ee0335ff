//! What change capture costs, on the orders workload. `docs/performance.md` has the method.
//!
//!     cargo bench --bench changes                 all of it
//!     cargo bench --bench changes -- delay        `delay`, `catch-up`, or the costs that have some words

mod reader;
#[path = "../race/freshet/views.rs"]
mod views;

use std::thread;
use std::time::{Duration, Instant};

use freshet_workloads::Result;
use freshetdb::Database;
use reader::Reader;
use tempfile::TempDir;

type Workload = freshet_workloads::orders::Orders<i64>;

const CHANGES: usize = 1_000_000;
const COMMIT_SIZE: usize = 100;
const ROUNDS: usize = 5;
/// The time between the commits of a writer that is paced.
const PACE: Duration = Duration::from_millis(1);

const TABLE: &[&str] = &["orders"];
const VIEW: &[&str] = &["by_region"];
const ALL: &[&str] = &["orders", "by_region", "by_customer"];

/// Who follows a run.
#[derive(Clone, Copy)]
enum Audience {
    Nobody,
    /// A named consumer that is connected and reads nothing.
    Stalled(&'static [&'static str]),
    /// So many subscribers, each on its own thread.
    Live(usize, &'static [&'static str]),
}

struct Run {
    folder: TempDir,
    /// The writer's changes a second.
    rate: f64,
    readers: Vec<Reader>,
}

fn run(workload: &Workload, audience: Audience, pace: Duration) -> Result<Run> {
    // The system's temporary folder may be in memory, where a sync costs nothing.
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let db = views::create::<i64>(format!("{}?sync=normal", folder.path().display()))?;
    let (mut _stalled, mut threads) = (None, Vec::new());
    match audience {
        Audience::Nobody => {}
        Audience::Stalled(of) => _stalled = Some(db.subscribe(of.to_vec()).consumer("c").start()?),
        Audience::Live(count, of) => {
            for _ in 0..count {
                let subscription = db.subscribe(of.to_vec()).start()?;
                threads.push(thread::spawn(move || Reader::follow(subscription, count == 1)));
            }
        }
    }
    let start = Instant::now();
    for (number, commit) in (0..).zip(workload.commits()) {
        thread::sleep((pace * number).saturating_sub(start.elapsed()));
        views::write_batches(&db, &commit)?;
    }
    if views::read_both(&db)? != workload.expected {
        return Err("the views are wrong".into());
    }
    let rate = CHANGES as f64 / start.elapsed().as_secs_f64();
    db.close()?;
    let readers = threads.into_iter().map(|thread| thread.join().expect("a reader does not panic"));
    let readers = readers.collect::<freshetdb::Result<Vec<_>>>()?;
    if !readers.iter().all(|reader| reader.has_total(workload.total)) {
        return Err("a subscriber's sum is wrong".into());
    }
    Ok(Run { folder, rate, readers })
}

/// The lowest, the median and the highest of some rounds.
fn spread(mut figures: Vec<f64>) -> [f64; 3] {
    figures.sort_by(f64::total_cmp);
    [0, figures.len() / 2, figures.len() - 1].map(|place| figures[place])
}

fn delay(workload: &Workload) -> Result<()> {
    println!("| subscriber of | writer | changes a second | p50, ms | p99, ms |");
    println!("|---|---|---:|---:|---:|");
    for (pace, writer) in [(PACE, "paced"), (Duration::ZERO, "at full speed")] {
        for of in [TABLE, VIEW] {
            let Run { rate, mut readers, .. } = run(workload, Audience::Live(1, of), pace)?;
            let delays = &mut readers[0].delays;
            delays.sort();
            let [p50, p99] =
                [50, 99].map(|part| delays[delays.len() * part / 100].as_secs_f64() * 1e3);
            println!("| `{}` | {writer} | {rate:.0} | {p50:.2} | {p99:.2} |", of[0]);
        }
    }
    Ok(())
}

fn catch_up(workload: &Workload) -> Result<bool> {
    println!(
        "\n| catching up on | read as | changes a second | ratio to ingest | lowest | highest |"
    );
    println!("|---|---|---:|---:|---:|---:|");
    let mut is_met = true;
    for (of, name) in [(TABLE, "the table"), (ALL, "the table and both views")] {
        let mut rounds = [(); 2].map(|()| (Vec::new(), Vec::new()));
        for _ in 0..ROUNDS {
            let ingest = run(workload, Audience::Nobody, Duration::ZERO)?.rate;
            let Run { folder, .. } = run(workload, Audience::Stalled(of), Duration::ZERO)?;
            for ((rates, ratios), as_rows) in rounds.iter_mut().zip([false, true]) {
                let rate = read_log(&Database::open(folder.path())?, workload, of, as_rows)?;
                rates.push(rate);
                ratios.push(rate / ingest);
            }
        }
        for ((rates, ratios), form) in rounds.into_iter().zip(["batches", "rows"]) {
            let ([_, rate, _], [low, ratio, high]) = (spread(rates), spread(ratios));
            println!("| {name} | {form} | {rate:.0} | {ratio:.1} | {low:.1} | {high:.1} |");
            is_met &= ratio >= 1.0;
        }
    }
    Ok(is_met)
}

/// The workload's changes a second, for a consumer that reads it all after a reopen.
fn read_log(db: &Database, workload: &Workload, of: &[&str], as_rows: bool) -> Result<f64> {
    let start = Instant::now();
    let mut subscription = db.subscribe(of.to_vec()).consumer("c").start()?;
    let mut reader = Reader::of(&subscription);
    for set in subscription.catch_up() {
        if as_rows { reader.take_rows(&set?)? } else { reader.take_batches(&set?) }
    }
    let rate = CHANGES as f64 / start.elapsed().as_secs_f64();
    if reader.has_total(workload.total) {
        Ok(rate)
    } else {
        Err("a consumer's sum is wrong".into())
    }
}

fn cost(workload: &Workload, is_chosen: impl Fn(&str) -> bool) -> Result<bool> {
    println!("\n| followed by | the writer's loss, % | lowest | highest | target |");
    println!("|---|---:|---:|---:|---:|");
    let mut is_met = true;
    for (name, audience, target) in [
        ("a stalled consumer of the table", Audience::Stalled(TABLE), 10.0),
        ("a stalled consumer of one view", Audience::Stalled(VIEW), 10.0),
        ("a stalled consumer of the table and both views", Audience::Stalled(ALL), 10.0),
        ("100 live subscribers of the table", Audience::Live(100, TABLE), 25.0),
        ("100 live subscribers of one view", Audience::Live(100, VIEW), 25.0),
    ] {
        if !is_chosen(name) {
            continue;
        }
        // The two take turns at going first.
        let loss = |round: usize| {
            let mut rates = [0.0; 2];
            for turn in [round % 2, 1 - round % 2] {
                rates[turn] =
                    run(workload, [Audience::Nobody, audience][turn], Duration::ZERO)?.rate;
            }
            Ok(100.0 * (1.0 - rates[1] / rates[0]))
        };
        let [low, loss, high] = spread((0..ROUNDS).map(loss).collect::<Result<_>>()?);
        println!("| {name} | {loss:.0} | {low:.0} | {high:.0} | {target} |");
        is_met &= loss < target;
    }
    Ok(is_met)
}

fn main() -> Result<()> {
    let chosen = Vec::from_iter(std::env::args().skip(1).filter(|it| !it.starts_with('-')));
    let is_chosen = |name: &str| chosen.iter().all(|word| name.contains(word));
    let workload = Workload::generate(CHANGES, COMMIT_SIZE);
    if is_chosen("delay") {
        delay(&workload)?;
    }
    let catches_up = !is_chosen("catch-up") || catch_up(&workload)?;
    let is_met = cost(&workload, is_chosen)? && catches_up;
    if is_met { Ok(()) } else { Err("a figure misses its target".into()) }
}
