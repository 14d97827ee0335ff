//! Lost requests and answers, brokers that fail, and a Freshet that is killed.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use super::{Broker, Hosted, brief, eventually};
use crate::{Desk, freshet, run};

/// The `n` of each message of a topic, in order of size.
fn numbers(broker: &mut Broker, topic: &str) -> Vec<i64> {
    let number =
        |text: String| serde_json::from_str::<Value>(&text).unwrap()["n"].as_i64().unwrap();
    let mut numbers =
        Vec::from_iter(broker.consume(topic).into_iter().filter_map(|it| it.2.map(number)));
    numbers.sort_unstable();
    numbers
}

#[test]
fn the_sink_writes_once_wherever_a_transaction_is_broken_off() {
    // tansu has no transactions.
    let Some(mut broker) = Broker::start("the_sink_writes_once", &["--mock"]) else { return };
    broker.create("t", 3);
    // The snapshot is first aborted, and then committed with no word of that.
    broker.front(json!({"faults": [["Produce", 0, "lose answer"], ["EndTxn", 0, "lose answer"]]}));
    let hosted = Hosted::new("CREATE TABLE t (n INT PRIMARY KEY)");
    let mut count = 0;
    let mut insert = || {
        hosted.run(&format!("INSERT INTO t SELECT * FROM generate_series({count}, {count} + 9)"));
        count += 10;
    };
    insert();
    hosted.run(&broker.sink("t", "t", ""));
    hosted.await_sent();
    for request in ["AddPartitionsToTxn", "Produce", "AddOffsetsToTxn", "TxnOffsetCommit", "EndTxn"]
    {
        for fault in ["lose request", "lose answer"] {
            insert();
            hosted.await_sent();
            assert_eq!(broker.call("faults_left", json!({})), 0);
            broker.front(json!({"faults": [[request, 0, fault]]}));
            insert();
            hosted.await_sent();
        }
    }
    assert_eq!(numbers(&mut broker, "t"), Vec::from_iter(0..count));
    hosted.await_status(&["running | sent up to version", ", exactly once | "]);
}

#[test]
fn with_no_transactions_a_snapshot_that_is_broken_off_leaves_no_stale_row() {
    let Some(mut broker) = Broker::start("with_no_transactions", &[]) else { return };
    broker.create("t", 1);
    let faults = [json!(["Produce", 0, "lose answer"])].into_iter();
    let faults = faults.chain(std::iter::repeat_n(json!(["Produce", 0, "lose request"]), 100));
    broker.front(json!({"lacks": ["InitProducerId"], "faults": Value::from_iter(faults)}));
    let hosted = Hosted::new("CREATE TABLE t (n INT PRIMARY KEY); INSERT INTO t VALUES (1), (2)");
    hosted.run(&broker.sink("t", "t", ", format = 'debezium'"));
    hosted.await_status(&["retrying"]);
    hosted.run("ALTER SINK out PAUSE");
    hosted.await_status(&["paused"]);
    broker.front(json!({"faults": []}));
    hosted.run("DELETE FROM t WHERE n = 1; ALTER SINK out RESUME");
    hosted.await_status(&[
        "sent up to version",
        "at least once, since the broker has no transactions",
    ]);
    let all = [r#"{"n":1} r"#, r#"{"n":2} r"#, r#"{"n":1} d"#, r#"{"n":1} -"#, r#"{"n":2} r"#];
    assert_eq!(brief(&broker.consume("t")), all);
    assert_eq!(hosted.rows("SELECT count(*) FROM information_schema.consumers"), "1");
}

#[test]
fn both_follow_leaders_that_move_and_come_back_after_an_outage() {
    let Some(mut broker) = Broker::start("both_follow_leaders", &["--mock"]) else { return };
    broker.create("t", 3);
    let hosted = Hosted::new("CREATE TABLE t (n INT PRIMARY KEY); CREATE TABLE copy (n INT)");
    hosted.run(&broker.sink("t", "t", ""));
    hosted.run(&broker.source("t", "copy", ""));
    let mut mock = |call: Value| _ = broker.call("mock", json!({"call": call}));
    let insert = |round: i32| {
        hosted
            .run(&format!("INSERT INTO t SELECT {round} * 10 + n FROM generate_series(0, 9) s (n)"))
    };
    for round in 0..3 {
        (0..3).for_each(|it| mock(json!(["partition_set_leader", "t", it, (it + round) % 3 + 1])));
        // ConcurrentTransactions, as Kafka answers just after a commit.
        mock(json!(["broker_push_request_error_rtts", round + 1, 24, 1, 51, 0]));
        insert(round);
        hosted.await_rows("SELECT count(*) FROM copy", &(10 * round + 10).to_string());
    }
    hosted.await_sent();
    hosted.await_status(&["at least once, since the broker did not keep the sink's position"]);
    assert_eq!(hosted.rows("SELECT count(last_error) FROM information_schema.connectors"), "0");
    (1..=3).for_each(|it| mock(json!(["broker_set_down", it])));
    insert(3);
    hosted.await_rows("SELECT status FROM information_schema.connectors", "retrying retrying");
    (1..=3).for_each(|it| mock(json!(["broker_set_up", it])));
    hosted.await_rows("SELECT count(*), sum(n) FROM copy", "40|780");
}

#[test]
fn from_topic_to_topic_each_message_passes_once_however_often_freshet_is_killed() {
    // tansu has no transactions.
    let Some(mut broker) = Broker::start("from_topic_to_topic", &["--mock"]) else { return };
    broker.create("in", 2);
    broker.create("out", 2);
    broker.front(json!({}));
    let (desk, mut random) = (Desk::new(), fastrand::Rng::with_seed(8));
    let (source, sink) = (broker.source("in", "t", ""), broker.sink("t", "out", ""));
    desk.run("sql db", &format!("CREATE TABLE t (n INT); {source}; {sink}")).ok();
    let mut count = 0;
    for _ in 0..6 {
        for _ in 0..6 {
            let message = |n: i64| json!([n % 2, null, json!({"n": n}).to_string()]);
            broker.produce("in", (count..count + 50).map(message).collect());
            count += 50;
        }
        let mut command = freshet(&["sql", "db", "--format", "csv"]);
        command.current_dir(desk.path("")).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let enough = count - random.i64(0..300);
        eventually(|| {
            writeln!(child.stdin.as_mut().unwrap(), "SELECT count(*) FROM t;").unwrap();
            let seen = lines.nth(1).unwrap().unwrap();
            if seen.parse::<i64>().unwrap() >= enough { Ok(()) } else { Err(seen) }
        });
        child.kill().unwrap();
        child.wait().unwrap();
    }
    let hosted = Hosted::at(desk.path("db"), "");
    hosted.await_rows("SELECT count(DISTINCT n), count(*) FROM t", &format!("{count}|{count}"));
    hosted.await_sent();
    assert_eq!(numbers(&mut broker, "out"), Vec::from_iter(0..count));
}

#[test]
fn a_sink_that_is_fenced_twice_fails_and_fences_nobody_as_it_goes() {
    let Some(mut broker) = Broker::start("a_sink_that_is_fenced", &["--mock"]) else { return };
    broker.create("t", 1);
    broker.front(json!({"faults": [["EndTxn", 0, "fence"], ["EndTxn", 0, "fence"]]}));
    let hosted = Hosted::new("CREATE TABLE t (n INT PRIMARY KEY); INSERT INTO t VALUES (1), (2)");
    hosted.run(&broker.sink("t", "t", ""));
    hosted.await_status(&["failed | cannot commit a transaction", "Raise transaction_timeout"]);
    assert_eq!(broker.call("count", json!({"request": "InitProducerId"})), 2);
    hosted.run("ALTER SINK out SET (transaction_timeout = 900)");
    hosted.await_sent();
    assert_eq!(numbers(&mut broker, "t"), [1, 2]);
}

#[test]
fn a_copy_of_the_folder_does_not_take_the_originals_position() {
    let Some(mut broker) = Broker::start("a_copy_of_the_folder", &["--mock"]) else { return };
    broker.create("t", 1);
    broker.front(json!({}));
    let (desk, sink) = (Desk::new(), broker.sink("t", "t", ""));
    let send = |script: &str| Hosted::at(desk.path("db"), script).await_sent();
    send(&format!("CREATE TABLE t (n INT PRIMARY KEY); INSERT INTO t VALUES (1); {sink}"));
    run(Command::new("cp").args(["-r", "db", "copy"]).current_dir(desk.path("")), "").ok();
    send("INSERT INTO t VALUES (2)");
    Hosted::at(desk.path("copy"), "INSERT INTO t VALUES (9)")
        .await_status(&["failed | another copy of this database has written"]);
    send("INSERT INTO t VALUES (3)");
    assert_eq!(numbers(&mut broker, "t"), [1, 2, 3]);
}
