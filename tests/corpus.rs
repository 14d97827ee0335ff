//! SQLite's sqllogictest suite, from the folder `sqllogictest` in `FRESHET_CORPUS`.
//!
//! We run what PostgreSQL runs. A query is answered, refused with an error, or answered wrongly. At
//! least 99% must be answered, or 95% when each is made a view, and none wrongly. A test runs a share of each file's queries, or as
//! `FRESHET_SLT` says:
//!
//! ```text
//! FRESHET_SLT=all           every query of every file
//! FRESHET_SLT=select4       every query of the files whose names hold "select4"
//! FRESHET_SLT=random/20     every 20th query of those files
//! ```

mod file;
mod views;

use std::collections::BTreeMap;
use std::path::PathBuf;

/// By default, about this many queries of each file are run.
const SHARE: usize = 25;

/// What came of some queries.
#[derive(Default)]
struct Tally {
    answered: usize,
    /// Records whose expected result is not PostgreSQL's.
    skipped: usize,
    /// For each kind of error, how many had it, and the first of them.
    refused: BTreeMap<String, (usize, String)>,
    wrong: Vec<String>,
}

impl Tally {
    fn counts(&self) -> [usize; 4] {
        let refused = self.refused.values().map(|(count, _)| count).sum();
        [self.answered, refused, self.wrong.len(), self.skipped]
    }
}

fn print_row(name: &str, [answered, refused, wrong, skipped]: [usize; 4]) {
    println!(
        "{name:<40} {answered:>7} answered {refused:>5} refused {wrong:>5} wrong {skipped:>5} skipped"
    );
}

#[test]
fn queries_are_answered_and_none_wrongly() {
    run(false, 99);
}

#[test]
fn views_made_before_their_data_are_accepted_and_none_is_wrong() {
    run(true, 95);
}

fn run(as_views: bool, least_percent: usize) {
    let Some(corpus) = std::env::var_os("FRESHET_CORPUS") else {
        return eprintln!("skipped: set FRESHET_CORPUS to the folder that holds sqllogictest/");
    };
    let choice = std::env::var("FRESHET_SLT").ok();
    let (part, stride) = match choice.as_deref().map(|c| c.split_once('/').unwrap_or((c, "1"))) {
        Some((part, stride)) => (part, Some(stride.parse().expect("a stride is a number"))),
        None => ("all", None),
    };
    let folder = std::fs::read_dir(PathBuf::from(corpus).join("sqllogictest")).unwrap();
    let mut paths: Vec<_> = folder.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    let mut tally = Tally::default();
    for path in paths.iter().filter(|path| path.extension().is_some_and(|end| end == "test")) {
        let name = path.file_name().unwrap().to_str().unwrap();
        if part == "all" || name.contains(part) {
            let before = tally.counts();
            file::run(path, name, stride, as_views, &mut tally);
            print_row(name, std::array::from_fn(|place| tally.counts()[place] - before[place]));
        }
    }
    print_row("total", tally.counts());
    for (kind, (count, first)) in &tally.refused {
        println!("{count} refused: {kind}\n    first at {first}");
    }
    tally.wrong.iter().for_each(|wrong| println!("wrong: {wrong}"));
    let [answered, refused, wrong, _] = tally.counts();
    assert_eq!(wrong, 0, "some queries were answered wrongly");
    let is_enough = answered > 0 && answered * 100 >= (answered + refused) * least_percent;
    assert!(is_enough, "under {least_percent}% were answered");
}
