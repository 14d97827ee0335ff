//! Generated queries as views, under generated writes, rollbacks, checkpoints and restarts. After each
//! commit, each view must equal its query. So must a consumer's copy of some of them.
//!
//! `FRESHET_SEEDS=100..200 cargo test generated` runs other seeds. A failure prints a script for
//! `freshet sql` that leads to it.

use std::panic::{AssertUnwindSafe, catch_unwind};

use freshetdb::{Database, ErrorKind, Result, Rows, Snapshot, Subscription};

use super::generator::{Generator, Relation, TABLES, Type};
use crate::mirror::Mirror;

const VIEWS: usize = 5;
const COMMITS: usize = 24;
/// A view that grows past this many rows is not read by others, whose joins would multiply it.
const MAX_SOURCE_ROWS: usize = 40;

/// The rows, or the SQLSTATE of an error in the data.
type Answer = Result<Vec<String>, &'static str>;

fn answer(rows: Result<Rows>) -> Answer {
    match rows {
        Err(error) if error.kind() == ErrorKind::Data => Err(error.sqlstate()),
        rows => Ok(crate::lines(rows)),
    }
}

struct History {
    generator: Generator,
    folder: tempfile::TempDir,
    db: Database,
    /// The query of each view.
    views: Vec<String>,
    /// Snapshots that are yet to be checked, each with how many views it has.
    held: Vec<(Snapshot, usize)>,
    /// The consumer of the first views. The flows of the others may fold commits.
    consumer: Option<(Subscription, Mirror)>,
    followed: usize,
}

impl History {
    fn open(folder: &tempfile::TempDir, checkpoints_on_close: bool) -> Database {
        let close = if checkpoints_on_close { "on" } else { "off" };
        crate::database(
            format!("{}?sync=none&checkpoint_on_close={close}", folder.path().display()),
            "",
        )
    }

    fn run(&self, sql: &str, script: &mut Vec<String>) {
        script.push(format!("{sql};"));
        self.db.execute(sql, ()).unwrap();
    }

    fn add_view(&mut self, depth: u32, script: &mut Vec<String>) {
        let name = format!("v{}", self.views.len());
        let (Relation { mut sql, types }, rows) = loop {
            let query = self.generator.query(depth);
            script.push(format!("{};", query.sql));
            let rows = self.db.query(&query.sql, ());
            // Some forms are refused as queries too.
            let is_refused = rows.as_ref().is_err_and(|error| error.sqlstate() == "0A000");
            let rows = (!is_refused).then(|| crate::lines(rows).len());
            script.pop();
            if let Some(rows) = rows {
                break (query, rows);
            }
        };
        if types[0] == Type::Integer && self.generator.random.u8(..8) == 0 {
            sql = format!("SELECT *, 12 / (c0 - 1) AS q FROM ({sql}) r");
        } else if rows <= MAX_SOURCE_ROWS && depth < 2 {
            self.generator.stored.push(Relation { sql: name.clone(), types });
        }
        self.run(&format!("CREATE MATERIALIZED VIEW {name} AS {sql}"), script);
        self.views.push(sql);
    }

    fn transaction(&mut self, script: &mut Vec<String>) {
        let mut tx = self.db.begin().unwrap();
        script.push("BEGIN;".into());
        for _ in 0..self.generator.random.usize(1..5) {
            let write = self.generator.write();
            script.push(format!("{write};"));
            tx.execute(&write, ()).unwrap();
        }
        let random = &mut self.generator.random;
        if !self.views.is_empty() && random.u8(..8) == 0 {
            let view = random.usize(..self.views.len());
            let read = format!("SELECT * FROM v{view}");
            script.push(format!("{read};"));
            // An error would abort the transaction.
            let [stored, queried] = [&read, &self.views[view]].map(|sql| {
                tx.execute("SAVEPOINT reading", ()).unwrap();
                let given = answer(tx.query(sql, ()));
                tx.execute("ROLLBACK TO reading", ()).unwrap();
                given
            });
            assert_eq!(stored, queried, "{read}");
        }
        let commits = random.u8(..7) > 0;
        script.push(if commits { "COMMIT;" } else { "ROLLBACK;" }.into());
        if commits {
            tx.commit().unwrap();
        }
    }

    fn check(&mut self) {
        for (snapshot, views) in self.held.drain(..) {
            for (view, sql) in self.views[..views].iter().enumerate() {
                let stored = answer(snapshot.query(&format!("SELECT * FROM v{view}"), ()));
                let version = snapshot.version();
                assert_eq!(stored, answer(snapshot.query(sql, ())), "v{view} at {version}: {sql}");
            }
        }
        let Some((subscription, copy)) = &mut self.consumer else { return };
        copy.catch_up(subscription).inspect(|last| last.ack().unwrap());
        for name in (0..self.followed).map(|view| format!("v{view}")) {
            let copied = if copy.fails(&name) { Err("22012") } else { Ok(copy.lines(&name)) };
            assert_eq!(
                copied,
                answer(self.db.query(&format!("SELECT * FROM {name}"), ())),
                "{name}"
            );
        }
    }

    fn subscribe(&mut self) {
        let copy = self.consumer.take().map(|(_, copy)| copy).unwrap_or_default();
        let names: Vec<_> = (0..self.followed).map(|view| format!("v{view}")).collect();
        let start = || self.db.subscribe(&names).consumer("copy").with_snapshot().start().unwrap();
        self.consumer = (self.followed > 0).then(|| (start(), copy));
    }
}

fn history(seed: u64, script: &mut Vec<String>) {
    let (folder, depth) = (tempfile::tempdir().unwrap(), (seed % 3) as u32);
    let (db, generator) =
        (History::open(&folder, seed.is_multiple_of(2)), Generator::new(seed, false));
    let (views, held, consumer, followed) = Default::default();
    let mut this = History { generator, folder, db, views, held, consumer, followed };
    TABLES.iter().for_each(|table| this.run(table, script));
    this.add_view(depth, script);
    this.add_view(depth.saturating_sub(1), script);
    this.followed = this.generator.random.usize(..3);
    this.subscribe();
    for commit in 0..COMMITS {
        if commit % 3 == 2 && this.views.len() < VIEWS {
            this.add_view(depth, script);
        }
        // The flows may take some commits in one step.
        for _ in 0..if this.generator.random.u8(..4) == 0 { 3 } else { 1 } {
            this.transaction(script);
        }
        this.held.push((this.db.snapshot(), this.views.len()));
        match this.generator.random.u8(..12) {
            0..2 => this.run("CHECKPOINT", script),
            2..4 => {
                this.check();
                script.push("-- reopen".into());
                this.db.close().unwrap();
                this.db = History::open(&this.folder, this.generator.random.bool());
                this.subscribe();
            }
            4..9 => this.check(),
            _ => {}
        }
    }
    this.check();
}

#[test]
fn each_view_equals_its_query_after_each_commit() {
    let mut failed = Vec::new();
    for seed in crate::seeds().unwrap_or(0..6) {
        println!("seed {seed}");
        let mut script = Vec::new();
        if catch_unwind(AssertUnwindSafe(|| history(seed, &mut script))).is_err() {
            println!("-- case seed {seed}\n{}", script.join("\n"));
            failed.push(seed);
        }
    }
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}
