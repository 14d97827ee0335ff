//! The outcomes as Markdown, and the targets that they miss.

use std::time::Duration;

use freshet_workloads::Measure;

use crate::contest::{Outcome, spread};

/// The most of a core that an idle database may use.
const IDLE_SHARE: f64 = 0.001;

pub fn head(rounds: u8) {
    println!(
        "Rounds: {rounds}. Each figure is their median. A rate is in changes, events or statements a second.\n"
    );
    println!(
        "| work | against | Freshet | peer | ratio | lowest to highest | target | Freshet, MB | peer, MB |"
    );
    println!("|---|---|---:|---:|---:|---:|---:|---:|---:|");
}

fn median(runs: &[Measure], figure: impl Fn(&Measure) -> f64) -> f64 {
    spread(runs.iter().map(figure))[1]
}

/// The rate, or for a query its time.
fn speed(runs: &[Measure]) -> String {
    match median(runs, |run| run.rate) {
        rate @ 1e6.. => format!("{:.2} M", rate / 1e6),
        rate @ 1e3.. => format!("{:.1} k", rate / 1e3),
        rate => format!("{:.1} ms", 1e3 / rate),
    }
}

fn megabytes(runs: &[Measure]) -> f64 {
    median(runs, |run| run.peak_bytes as f64 / 1e6)
}

pub fn row(outcome: &Outcome) {
    let Outcome { contest, ours, rival } = outcome;
    let (name, speed_of_ours, memory) = (&contest.name, speed(ours), megabytes(ours));
    let (Some((rival, theirs)), Some([low, ratio, high])) = (rival, outcome.ratios()) else {
        if ours[0].idle_time.is_none() {
            println!("| {name} | | {speed_of_ours} | | | | | {memory:.0} | |");
        }
        return;
    };
    let target = contest.target.map_or(String::new(), |target| target.to_string());
    println!(
        "| {name} | {rival} | {speed_of_ours} | {} | {ratio:.2} | {low:.2} to {high:.2} | {target} | {memory:.0} | {:.0} |",
        speed(theirs),
        megabytes(theirs)
    );
}

/// Prints the figures that have no place in the table, and returns the misses.
pub fn finish(outcomes: &[Outcome]) -> Vec<String> {
    let mut missed = Vec::new();
    println!();
    for outcome @ Outcome { contest, ours, rival } in outcomes {
        let name = &contest.name;
        if let (Some((rival, theirs)), Some([_, ratio, _])) = (rival, outcome.ratios()) {
            let is_slow = contest.target.is_some_and(|target| ratio < target);
            missed.extend(is_slow.then(|| format!("{name}, against {rival}")));
            let is_large = contest.bounds_memory && megabytes(ours) > megabytes(theirs);
            missed.extend(is_large.then(|| format!("the memory of {name}")));
        }
        if let Some(times) = ours.iter().map(|run| run.commit_times).collect::<Option<Vec<_>>>() {
            let [p99, worst] =
                [0, 1].map(|place| spread(times.iter().map(|it| millis(it[place])))[1]);
            println!("{name}: a commit takes {p99:.2} ms at p99, and {worst:.1} ms at worst");
        }
        if ours[0].idle_time.is_some() {
            let share =
                median(ours, |run| run.idle_time.unwrap_or_default().as_secs_f64() * run.rate);
            let [used, most] = [share, IDLE_SHARE].map(|share| 100.0 * share);
            println!("{name}: {used:.4}% of a core, for a limit of {most}%");
            missed.extend((share > IDLE_SHARE).then(|| name.clone()));
        }
    }
    for members in outcomes.chunk_by(|a, b| a.contest.group == b.contest.group) {
        let ratios = Vec::from_iter(members.iter().filter_map(|it| Some(it.ratios()?[1].ln())));
        let Some(group) = members[0].contest.group.filter(|_| !ratios.is_empty()) else { continue };
        let mean = (ratios.iter().sum::<f64>() / ratios.len() as f64).exp();
        println!("{}: a geometric mean of {mean:.2}, for a target of {}", group.name, group.target);
        missed.extend((mean < group.target).then(|| format!("the mean of {}", group.name)));
    }
    missed
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}
