//! A mirror under pgbench, while each side is killed in turn.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Stdio};

use super::{Upstream, await_text, eventually};
use crate::{freshet, run};

/// Each of pgbench's transactions adds the same to all four, so a part of one would show.
const BOOKS: &str = "CREATE MATERIALIZED VIEW books AS SELECT * FROM
    (SELECT sum(abalance) AS accounts FROM pgbench_accounts) a,
    (SELECT sum(tbalance) AS tellers FROM pgbench_tellers) t,
    (SELECT sum(bbalance) AS branches FROM pgbench_branches) b,
    (SELECT coalesce(sum(delta), 0) AS history, count(*) AS transactions FROM pgbench_history) h";

/// A process that is killed when this is dropped.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// `freshet sql`, whose sources run while its input is open.
struct Shell(Running, BufReader<ChildStdout>);

impl Shell {
    fn open(folder: &Path, sync: &str) -> Self {
        let mut command =
            freshet(&["sql", &format!("{}?sync={sync}", folder.display()), "--format", "csv"]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        Self(Running(child), output)
    }

    /// The rows, as [`Upstream::sql`] prints them.
    fn sql(&mut self, statement: &str) -> String {
        writeln!(self.0.0.stdin.as_ref().unwrap(), "{statement}; SELECT 1 AS done WHERE false;")
            .unwrap();
        let lines = (&mut self.1).lines().map(Result::unwrap).take_while(|line| line != "done");
        Vec::from_iter(lines).get(1..).unwrap_or_default().join("\n").replace(',', "|")
    }

    fn status(&mut self) -> String {
        self.sql("SELECT status, detail, last_error FROM information_schema.connectors")
    }

    fn await_status(&mut self, start: &str) {
        eventually(|| Some(self.status()).filter(|it| !it.starts_with(start)).map_or(Ok(()), Err));
    }

    /// Checks that the books balance, and gives the number of transactions in them.
    fn audit(&mut self) -> usize {
        let books = self.sql("SELECT * FROM books");
        let sums: Vec<_> = books.split('|').collect();
        assert!(sums[..4].iter().all(|sum| *sum == sums[0]), "{books}");
        sums[4].parse().unwrap()
    }

    /// Audits until it is past what PostgreSQL has now, and so amid the stream.
    fn follow(&mut self, pg: &Upstream) {
        let now: usize = pg.sql("SELECT count(*) FROM pgbench_history").parse().unwrap();
        eventually(|| if self.audit() > now + 20 { Ok(()) } else { Err(self.status()) });
    }
}

fn pgbench(pg: &Upstream) -> Running {
    let mut command = pg.client("pgbench");
    command.args(["-n", "-c4", "-R100", "-T600", "--random-seed=1"]);
    Running(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap())
}

#[test]
fn a_mirror_under_pgbench_ends_equal_with_each_side_killed_in_turn() {
    let Some(pg) = Upstream::start("the mirror under pgbench") else { return };
    assert_eq!(run(pg.client("pgbench").args(["-i", "-q"]), "").code, 0);
    let folder = tempfile::tempdir().unwrap();
    let mut load = pgbench(&pg);
    let mut shell = Shell::open(folder.path(), "full");
    shell.sql(&pg.create_source(
        "tables = 'pgbench_accounts, pgbench_tellers, pgbench_branches', insert_only = 'pgbench_history'",
    ));
    // The first kill is meant for the copy, though a fast machine may be through with that.
    eventually(|| {
        let status = shell.status();
        if status.contains(" rows") || status.starts_with("running") { Ok(()) } else { Err(status) }
    });
    drop(shell);
    shell = Shell::open(folder.path(), "full");
    shell.await_status("running");
    shell.sql(BOOKS);
    // One table is copied again, and must meet the others at the same place in the log.
    let snapshots = pg.snapshots() + 1;
    pg.sql("ALTER TABLE pgbench_tellers ALTER tbalance TYPE bigint");

    for sync in ["none", "normal", "full"] {
        shell.follow(&pg);
        drop(shell);
        shell = Shell::open(folder.path(), sync);
        shell.follow(&pg);
        pg.stop("immediate");
        shell.await_status("retrying");
        shell.audit();
        pg.resume("");
        load = pgbench(&pg);
    }
    shell.follow(&pg);
    drop(load);
    await_text("0", || {
        pg.sql("SELECT count(*) FROM pg_stat_activity WHERE application_name = 'pgbench'")
    });
    await_text(&pg.sql("SELECT count(*) FROM pgbench_history"), || shell.audit().to_string());
    for query in [
        "SELECT aid, bid, abalance, filler FROM pgbench_accounts ORDER BY 1",
        "SELECT tid, bid, tbalance FROM pgbench_tellers ORDER BY 1",
        "SELECT bid, bbalance FROM pgbench_branches ORDER BY 1",
        "SELECT mtime, tid, bid, aid, delta FROM pgbench_history ORDER BY 1, 2, 3, 4, 5",
    ] {
        crate::postgres::assert_same(&shell.sql(query), &pg.sql(query), query);
    }
    assert_eq!(pg.snapshots(), snapshots, "a copy would mend what the log had got wrong");

    drop(shell);
    run(freshet(&["sql", "-c", "DROP SOURCE s"]).arg(folder.path()), "").ok();
    // On a busy machine that has left some of its cleaning up to the next open.
    let _shell = Shell::open(folder.path(), "full");
    await_text("0|0", || pg.leftovers());
}
