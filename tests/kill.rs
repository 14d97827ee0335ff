//! A real process, killed while it commits and checkpoints.
//!
//! Each of its threads commits transfers numbered from 1. A transfer adds ledger rows that sum to
//! zero and moves its thread's counter, so half of one would show.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use freshetdb::Database;

use crate::mirror::Mirror;
use crate::{database, query, sqlstate};

const THREADS: i64 = 3;
const VICTIM: &str = "FRESHET_VICTIM";

const SCHEMA: &str = "
    CREATE TABLE counter (thread INTEGER PRIMARY KEY, last INTEGER);
    CREATE TABLE ledger (thread INTEGER, transfer INTEGER, amount INTEGER);
    INSERT INTO counter VALUES (0, 0), (1, 0), (2, 0);
    CREATE MATERIALIZED VIEW books AS
        SELECT thread, max(transfer) AS last, count(*) AS n, sum(amount) AS total FROM ledger GROUP BY thread";

#[test]
#[ignore = "the process that the next test starts and kills"]
fn victim() {
    let Ok(location) = std::env::var(VICTIM) else { return };
    let db = Database::open(location).unwrap();
    for thread in 0..THREADS {
        let db = db.clone();
        std::thread::spawn(move || {
            for transfer in last(&db, thread) + 1.. {
                let mut tx = db.begin().unwrap();
                tx.execute(
                    "INSERT INTO ledger VALUES ($1, $2, $2), ($1, $2, -$2)",
                    (thread, transfer),
                )
                .unwrap();
                tx.execute("UPDATE counter SET last = $2 WHERE thread = $1", (thread, transfer))
                    .unwrap();
                tx.commit().unwrap();
                println!("\ncommitted {thread} {transfer}");
            }
        });
    }
    // It ends with its parent, should that fail before killing it.
    std::io::stdin().read_line(&mut String::new()).unwrap();
}

fn last(db: &Database, thread: i64) -> i64 {
    let mut rows = db.query("SELECT last FROM counter WHERE thread = $1", (thread,)).unwrap();
    rows.next().unwrap().unwrap().get(0).unwrap()
}

#[test]
fn a_killed_process_loses_nothing_acknowledged_and_leaves_nothing_half_done() {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(9));
    let ours = format!("{}?checkpoint_on_close=off", folder.path().display());
    let subscribe =
        |db: &Database| db.subscribe(["ledger", "books"]).consumer("audit").start().unwrap();
    drop(subscribe(&database(&ours, SCHEMA)));
    let mut copy = Mirror::default();

    for sync in ["full", "normal", "none"].into_iter().cycle().take(15) {
        let mut child = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", "kill::victim", "--ignored", "--nocapture"])
            .env(VICTIM, format!("{}?sync={sync}&wal_file_size=4KB", folder.path().display()))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let output = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        let commits = output.filter_map(|line| {
            let (thread, transfer) = line.strip_prefix("committed ")?.split_once(' ')?;
            Some((thread.parse::<i64>().ok()?, transfer.parse::<i64>().ok()?))
        });
        let (mut acknowledged, fatal, mut killed) = (BTreeMap::new(), random.usize(..300), false);
        for (count, (thread, transfer)) in commits.enumerate() {
            acknowledged.insert(thread, transfer);
            if count == fatal {
                assert_eq!(sqlstate(Database::open(&ours)), "55P03");
                killed = child.kill().is_ok();
            }
        }
        child.wait().unwrap();
        assert!(killed, "the process ended by itself");

        let db = Database::open(&ours).unwrap();
        for (thread, transfer) in acknowledged {
            assert!(
                last(&db, thread) >= transfer,
                "sync={sync} lost transfer {transfer} of thread {thread}"
            );
        }
        let expected = query(&db, "SELECT thread, last, 2 * last, 0 FROM counter WHERE last > 0");
        assert_eq!(query(&db, "SELECT * FROM books"), expected);
        assert_eq!(
            query(
                &db,
                "SELECT thread, max(transfer), count(*), sum(amount) FROM ledger GROUP BY thread"
            ),
            expected
        );

        let mut subscription = subscribe(&db);
        copy.catch_up(&mut subscription).unwrap().ack().unwrap();
        assert_eq!(copy.lines("books"), expected);
        assert_eq!(copy.lines("ledger"), query(&db, "SELECT * FROM ledger"));
    }
}
