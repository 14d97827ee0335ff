//! What a source makes of the messages that another client has written.

use serde_json::{Value, json};

use super::{Broker, Hosted};

fn numbers(partition: i32, range: std::ops::Range<i32>) -> Value {
    range
        .map(|n| json!([partition, null, json!({"n": n, "pad": "x".repeat(200)}).to_string()]))
        .collect()
}

/// Runs the statement that an error ends in, and resumes.
fn follow_advice(hosted: &Hosted, status: &str) {
    let advice = status.split_once("run ").unwrap().1;
    hosted.run(&advice.replace(", and RESUME", "; ALTER SOURCE t_in RESUME"));
}

#[test]
fn json_replaces_and_deletes_by_key_in_a_table_and_is_appended_to_a_stream() {
    let Some(mut broker) = Broker::start("json_replaces", &[]) else { return };
    broker.create("t", 2);
    let hosted = Hosted::new(
        r#"CREATE TABLE t (id INT PRIMARY KEY, n DECIMAL(20,2) DEFAULT 7, at TIMESTAMP, "place.city" TEXT);
           CREATE STREAM s (id INT PRIMARY KEY, n TEXT)"#,
    );
    broker.produce(
        "t",
        json!([
            [0, null, r#"{"id": 1, "n": 123456789012345678.91, "at": 1704067200000, "other": []}"#],
            [1, "2", r#"{"id": 2}"#],
            [1, "3", r#" {"ID": 3, "n": null} "#],
            [0, null, r#"{"id": 4, "n": 1}"#],
            [0, null, r#"{"id": 4, "at": "2024-01-01T02:00:00+02:00", "place": {"city": "Oslo"}}"#],
        ]),
    );
    hosted.run(&broker.source("t", "t", ""));
    hosted.run(&broker.source("t", "s", ""));
    hosted.await_rows(
        "SELECT * FROM t ORDER BY id",
        "1|123456789012345678.91|2024-01-01 00:00:00|NULL 2|7.00|NULL|NULL 3|NULL|NULL|NULL 4|7.00|2024-01-01 00:00:00|Oslo",
    );
    hosted.await_rows("SELECT * FROM s ORDER BY id", "1|123456789012345678.91 2|NULL 3|NULL 4|1");
    broker.produce("t", json!([[1, "2", null], [0, r#"{"id": 4}"#, null], [0, "99", null]]));
    hosted.await_rows("SELECT id FROM t ORDER BY id", "1 3");
    hosted.await_status(&["running | 0 behind", "failed", "needs a table with a primary key"]);
}

#[test]
fn every_compression_is_read() {
    let Some(mut broker) = Broker::start("every_compression", &[]) else { return };
    broker.create("t", 1);
    for (at, compression) in (0..).step_by(400).zip(["none", "gzip", "snappy", "lz4", "zstd"]) {
        let messages = numbers(0, at..at + 400);
        broker.call(
            "produce",
            json!({"topic": "t", "messages": messages, "compression": compression}),
        );
    }
    let hosted = Hosted::new(&format!("CREATE TABLE t (n INT); {}", broker.source("t", "t", "")));
    hosted.await_rows("SELECT count(*), sum(n) FROM t", "2000|1999000");
    assert_eq!(
        hosted.rows("SELECT position FROM freshet.source_positions WHERE part = 't/0'"),
        "2000"
    );
}

#[test]
fn debeziums_own_events_give_the_table_that_they_describe() {
    let Some(corpus) = std::env::var_os("FRESHET_CORPUS") else {
        return super::skip("debeziums_own_events", "FRESHET_CORPUS is not set");
    };
    let Some(mut broker) = Broker::start("debeziums_own_events", &[]) else { return };
    for name in ["include", "exclude"] {
        let path = format!("debezium/debezium-data-schema-{name}.txt");
        let text = std::fs::read_to_string(std::path::Path::new(&corpus).join(path)).unwrap();
        let mut model = std::collections::BTreeMap::new();
        for event in text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
            let event = event.get("payload").unwrap_or(&event);
            model.remove(&event["before"]["id"].as_i64());
            let after = &event["after"];
            let row = |id| (Some(id), format!("{id}|{}", after["description"].as_str().unwrap()));
            model.extend(after["id"].as_i64().map(row));
        }
        broker.create(name, 1);
        broker.produce(name, text.lines().map(|line| json!([0, null, line])).collect());
        let hosted =
            Hosted::new("CREATE TABLE t (id INT PRIMARY KEY, description TEXT, weight FLOAT)");
        hosted.run(&broker.source(name, "t", ", format = 'debezium'"));
        assert_eq!(model.len(), 10);
        let rows = Vec::from_iter(model.into_values()).join(" ");
        hosted.await_rows("SELECT id, description FROM t ORDER BY id", &rows);
    }
}

#[test]
fn a_tombstone_deletes_when_compaction_has_removed_its_event() {
    let Some(mut broker) = Broker::start("a_tombstone_deletes", &[]) else { return };
    broker.create("t", 1);
    let created =
        |day: i32| json!([0, null, json!({"op": "c", "after": {"day": day}}).to_string()]);
    let schema =
        json!({"fields": [{"field": "day", "type": "int32", "name": "io.debezium.time.Date"}]});
    let moved = json!({"op": "u", "before": {"day": 3}, "after": {"day": 9}});
    broker.produce(
        "t",
        json!([
            created(0),
            created(1),
            created(2),
            created(3),
            [0, r#"{"day": 0}"#, null],
            [0, json!({"schema": schema, "payload": {"day": 1}}).to_string(), null],
            [0, r#"{"another": 2}"#, null],
            [0, null, moved.to_string()],
        ]),
    );
    let hosted = Hosted::new("CREATE TABLE t (day DATE PRIMARY KEY)");
    hosted.run(&broker.source("t", "t", ", format = 'debezium'"));
    hosted.await_rows("SELECT * FROM t ORDER BY day", "1970-01-03 1970-01-10");
}

#[test]
fn a_bad_message_stops_it_at_that_offset_or_is_skipped_and_counted() {
    // tansu cannot resume in the middle of a batch.
    let Some(mut broker) = Broker::start("a_bad_message", &["--mock"]) else { return };
    broker.create("t", 2);
    let hosted =
        Hosted::new("CREATE TABLE t (n INT CONSTRAINT small CHECK (n <> 37), at TIMESTAMP)");
    broker.produce("t", numbers(1, 0..100));
    hosted.run(&broker.source("t", "t", ""));
    hosted.await_status(&["failed | t, partition 1, offset 37: ", "small", "on_error = 'skip'"]);
    assert_eq!(hosted.rows("SELECT count(*), max(n) FROM t"), "37|36");
    hosted.run("ALTER TABLE t DROP CONSTRAINT small; ALTER SOURCE t_in RESUME");
    hosted.await_rows("SELECT count(*), sum(n) FROM t", "100|4950");

    let deep = format!(r#"{{"n": {}}}"#, "[".repeat(100_000));
    let bad = [
        "",
        "{",
        "[]",
        "\0\0\0\0\u{1}",
        r#"{"x": 1}"#,
        r#"{"n": 1}{"n": 2}"#,
        &deep,
        r#"{"n": 500}"#,
    ];
    let bad = bad.into_iter().chain([r#"{"at": 1704067200}"#, r#"{"n": "12 kg"}"#]);
    hosted.run("ALTER TABLE t ADD CHECK (n < 500)");
    broker.produce(
        "t",
        bad.flat_map(|bad| [bad, r#"{"n": 1}"#]).map(|it| json!([0, null, it])).collect(),
    );
    hosted.await_status(&["failed | t, partition 0, offset 0: "]);
    hosted.run("ALTER SOURCE t_in SET (on_error = 'skip')");
    hosted.await_status(&[
        "running | 0 behind, 10 skipped, the last at t, partition 0, offset 18: column \"n\"",
    ]);
    assert_eq!(hosted.rows("SELECT count(*), sum(n) FROM t"), "110|4960");
    hosted.run("ALTER SOURCE t_in SET (epoch = 'seconds')");
    broker.produce("t", json!([[0, null, r#"{"at": 1704067200}"#]]));
    hosted.await_rows("SELECT max(at) FROM t", "2024-01-01 00:00:00");
    hosted.await_status(&["running | 0 behind, 10 skipped"]);
}

#[test]
fn only_committed_messages_are_read() {
    // tansu has no transactions.
    let Some(mut broker) = Broker::start("only_committed", &["--mock"]) else { return };
    broker.create("t", 2);
    broker.front(json!({}));
    let hosted = Hosted::new(&format!("CREATE TABLE t (n INT); {}", broker.source("t", "t", "")));
    for (name, n) in [("aborted", 1), ("committed", 2)] {
        broker.call(
            "produce",
            json!({"topic": "t", "messages": numbers(0, n..n + 1), "transaction": name}),
        );
    }
    broker.produce("t", numbers(0, 3..4));
    broker.produce("t", numbers(1, 4..5));
    hosted.await_rows("SELECT n FROM t", "4");
    broker.call("end", json!({"transaction": "committed", "commits": true}));
    broker.call("end", json!({"transaction": "aborted", "commits": false}));
    hosted.await_rows("SELECT position FROM freshet.source_positions WHERE part = 't/0'", "5");
    assert_eq!(hosted.rows("SELECT n FROM t ORDER BY n"), "2 3 4");
}

#[test]
fn it_starts_at_the_latest_offsets_and_reads_all_of_a_partition_that_is_added() {
    // tansu gives too early an offset as the latest.
    let Some(mut broker) = Broker::start("it_starts_at_the_latest", &["--mock"]) else { return };
    broker.create("t", 2);
    broker.produce("t", numbers(0, 0..3));
    broker.produce("t", numbers(1, 10..12));
    broker.front(json!({"partitions": 1}));
    let hosted = Hosted::new(&broker.source("t", "t", ", start = 'latest'"));
    hosted.await_status(&["retrying | there is no table or stream \"t\""]);
    hosted.run("CREATE TABLE t (n INT)");
    hosted.await_status(&["running"]);
    broker.produce("t", numbers(0, 3..4));
    hosted.await_rows("SELECT n FROM t", "3");
    broker.front(json!({"partitions": 2}));
    hosted.await_rows("SELECT n FROM t ORDER BY n", "3 10 11");
}

#[test]
fn messages_that_kafka_no_longer_has_are_never_passed_over_in_silence() {
    let Some(mut broker) = Broker::start("messages_that_kafka", &["--mock"]) else { return };
    let hosted = Hosted::new(&format!("CREATE TABLE t (n INT); {}", broker.source("t", "t", "")));
    hosted.await_status(&["retrying | cannot find the topic t", "Create the topic"]);
    broker.create("t", 1);
    hosted.await_status(&["running"]);
    hosted.run("ALTER SOURCE t_in PAUSE");
    hosted.await_status(&["paused"]);
    broker.produce("t", numbers(0, 0..5));
    broker.produce("t", numbers(0, 5..7));
    broker.call("mock", json!({"call": ["partition_delete_records", "t", 0, 5]}));
    hosted.run("ALTER SOURCE t_in RESUME");
    let status = hosted.await_status(&["failed | t, partition 0: offsets 0 to 4 were deleted"]);
    follow_advice(&hosted, &status);
    hosted.await_rows("SELECT n FROM t ORDER BY n", "5 6");

    hosted.run("ALTER SOURCE t_in PAUSE");
    hosted.await_status(&["paused"]);
    broker.call("mock", json!({"call": ["topic_delete", "t"]}));
    broker.create("t", 1);
    broker.produce("t", numbers(0, 0..20));
    hosted.run("ALTER SOURCE t_in RESUME");
    hosted.await_status(&["failed | the topic t has been made anew"]);
    hosted.run("DROP SOURCE t_in");
    hosted.await_rows("SELECT count(*) FROM freshet.source_positions", "0");
}

#[test]
fn a_partition_that_was_cut_short_is_remembered_after_it_has_grown_again() {
    let Some(mut broker) = Broker::start("a_partition_that_was_cut", &["--mock"]) else { return };
    broker.create("t", 1);
    // The proxy gives no topic an id, so one that is made anew seems to have lost its messages.
    broker.front(json!({}));
    broker.produce("t", numbers(0, 0..3));
    let hosted = Hosted::new(&format!("CREATE TABLE t (n INT); {}", broker.source("t", "t", "")));
    hosted.await_rows("SELECT count(*) FROM t", "3");
    hosted.run("ALTER SOURCE t_in PAUSE");
    hosted.await_status(&["paused"]);
    broker.call("mock", json!({"call": ["topic_delete", "t"]}));
    broker.create("t", 1);
    let fault = "failed | t, partition 0: it ended at offset 0, and had been read up to 3";
    hosted.run("ALTER SOURCE t_in RESUME");
    hosted.await_status(&[fault]);
    hosted.run("ALTER SOURCE t_in PAUSE");
    hosted.await_status(&["paused"]);
    broker.produce("t", numbers(0, 3..8));
    hosted.run("ALTER SOURCE t_in RESUME");
    follow_advice(&hosted, &hosted.await_status(&[fault]));
    hosted.await_rows("SELECT n FROM t ORDER BY n", "0 1 2 3 4 5 6 7");
}

#[test]
fn a_batch_that_cannot_be_read_can_be_passed_over() {
    let Some(mut broker) = Broker::start("a_batch_that_cannot", &["--mock"]) else { return };
    broker.create("t", 1);
    for range in [0..2, 2..5, 5..6] {
        broker.produce("t", numbers(0, range));
    }
    broker.front(json!({"damaged": 2}));
    let hosted = Hosted::new(&format!("CREATE TABLE t (n INT); {}", broker.source("t", "t", "")));
    let fault = "failed | t, partition 0: offsets 2 to 4 are in a batch that cannot be read";
    follow_advice(&hosted, &hosted.await_status(&[fault]));
    hosted.await_rows("SELECT n FROM t ORDER BY n", "0 1 5");
}
