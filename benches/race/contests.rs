//! What is raced against whom, and to what target.

use freshet_workloads::Work;
use freshet_workloads::flights::QUERIES;
use freshet_workloads::keyed::Operation;
use freshet_workloads::nexmark::Query;

use crate::contest::{Contest, Group};
use crate::entry::{Engine, Entry};

const CHANGES: usize = 2_000_000;
const MANY_CHANGES: usize = 20_000_000;
/// For work that syncs each change.
const FEW_CHANGES: usize = 20_000;

const NEXMARK: Group = Group { name: "Nexmark", target: 1.0 };
const FLIGHTS: Group = Group { name: "flights", target: 0.7 };

fn synced(changes: usize, commit: usize) -> Work {
    Work::Orders { changes, commit, is_synced: true, by_statement: false, bystanders: 0 }
}

fn in_memory(changes: usize, commit: usize, bystanders: usize) -> Work {
    Work::Orders { changes, commit, is_synced: false, by_statement: false, bystanders }
}

fn entry(name: &str, engine: Engine, work: Work) -> Entry {
    Entry { name: name.into(), engine, work, threads: 1 }
}

fn freshet(name: &str, work: Work) -> Vec<Entry> {
    vec![entry(name, Engine::Freshet, work)]
}

fn sqlite(work: Work) -> Vec<Entry> {
    vec![entry("SQLite", Engine::Sqlite, work)]
}

fn dataflows(work: Work) -> Vec<Entry> {
    let engines = [("differential-dataflow", Engine::Differential), ("dbsp", Engine::Dbsp)];
    let with = |(name, engine)| {
        [(2, "two workers"), (1, "one worker")].map(|(threads, workers)| Entry {
            name: format!("{name}, {workers}"),
            engine,
            work,
            threads,
        })
    };
    engines.into_iter().flat_map(with).collect()
}

fn contest(name: &str, work: Work, rivals: Vec<Entry>, target: impl Into<Option<f64>>) -> Contest {
    let (ours, target) = (entry("Freshet", Engine::Freshet, work), target.into());
    Contest { name: name.into(), ours, rivals, target, group: None, bounds_memory: false }
}

/// A contest in which both sides do the same work.
fn even(name: &str, work: Work, rivals: fn(Work) -> Vec<Entry>, target: f64) -> Contest {
    contest(name, work, rivals(work), target)
}

pub fn all(is_wide: bool) -> Vec<Contest> {
    let mut all = orders(is_wide);
    let queries = [Query::Q3, Query::Q4, Query::Q5, Query::Q7, Query::Q8, Query::Q9];
    for query in queries.into_iter().filter(|_| !is_wide) {
        let name = format!("Nexmark {}", format!("{query:?}").to_lowercase());
        let contest = even(&name, Work::Nexmark(query, 5_000_000), dataflows, 0.5);
        all.push(Contest { group: Some(NEXMARK), ..contest });
    }
    for operation in [Operation::Select, Operation::Insert, Operation::Update] {
        let name = format!("{operation:?} by key").to_lowercase();
        let work = Work::Keyed(operation, 1_000_000);
        all.push(even(&name, work, sqlite, 1.0));
        let stoolap = vec![entry("Stoolap", Engine::Stoolap, work)];
        all.extend((!is_wide).then(|| contest(&name, work, stoolap, None)));
    }
    for (place, (name, _)) in QUERIES.iter().enumerate().filter(|_| !is_wide) {
        let duckdb = vec![entry("DuckDB", Engine::DuckDb, Work::Flights(place))];
        let contest = contest(&format!("flights, {name}"), Work::Flights(place), duckdb, None);
        all.push(Contest { group: Some(FLIGHTS), ..contest });
    }
    let many = if is_wide { MANY_CHANGES / 4 } else { MANY_CHANGES };
    let query = freshet("the view's query", Work::RunQuery(many));
    all.push(contest("reopen, and read a view", Work::ReadView(many), query, 20.0));
    all.push(contest("idle", Work::Idle(10), Vec::new(), None));
    all
}

fn orders(is_wide: bool) -> Vec<Contest> {
    // Wide rows are eight times the size.
    let [changes, many] = [CHANGES, MANY_CHANGES].map(|count| count / if is_wide { 4 } else { 1 });
    let (large, single) = (synced(changes, 10_000), synced(FEW_CHANGES, 1));
    let by_statement = Work::Orders {
        changes,
        commit: 10_000,
        is_synced: true,
        by_statement: true,
        bystanders: 0,
    };
    let bare = freshet("a bare write and sync", Work::BareSyncs(FEW_CHANGES));
    let mut crowd = contest(
        "orders, 1 a commit, synced, 16 threads",
        single,
        freshet("one thread", single),
        5.0,
    );
    crowd.ours.threads = 16;
    let [alone, among] = [0, 100].map(|bystanders| in_memory(changes / 4, 1, bystanders));
    vec![
        Contest {
            bounds_memory: true,
            ..even("orders, 10,000 a commit, synced", large, dataflows, 1.5)
        },
        even("orders, 10,000 a commit, synced", large, sqlite, 15.0),
        even("orders, 10,000 a commit, synced, a statement each", by_statement, sqlite, 8.0),
        even("orders, 100 a commit, synced", synced(changes / 4, 100), sqlite, 5.0),
        even("orders, 100 a commit, in memory", in_memory(changes, 100, 0), dataflows, 2.0),
        even("orders, 1 a commit, in memory", alone, dataflows, 2.0),
        contest("orders, 1 a commit, synced", single, bare, 0.7),
        crowd,
        even("import of orders, and a read", Work::Import(changes), sqlite, 5.0),
        contest("orders, ten times as many", synced(many, 10_000), freshet("a tenth", large), 0.7),
        contest("orders, beside 100 other views", among, freshet("no other views", alone), 0.95),
    ]
}
