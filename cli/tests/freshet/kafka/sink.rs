//! What another client finds in the topics of a sink.

use serde_json::{Value, json};

use super::{Broker, Hosted, brief};

#[test]
fn json_has_keys_and_tombstones_and_each_relation_keeps_its_topic() {
    let Some(mut broker) = Broker::start("json_has_keys", &[]) else { return };
    broker.create("shop.t", 1);
    broker.create("shop.v", 1);
    let hosted = Hosted::new(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 10);
         CREATE MATERIALIZED VIEW v AS SELECT sum(n) AS total FROM t",
    );
    hosted.run(&broker.sink("t, v", "shop.{table}", ""));
    hosted.await_sent();
    hosted.run("UPDATE t SET n = 11; ALTER TABLE t RENAME TO u; UPDATE u SET id = 2");
    hosted.await_sent();
    hosted.run("ALTER SINK out PAUSE");
    hosted.await_status(&["paused"]);
    hosted.run("ALTER TABLE u RENAME TO w; ALTER TABLE w ADD m INT; UPDATE w SET m = 5; ALTER SINK out RESUME");
    hosted.await_sent();
    assert_eq!(
        brief(&broker.consume("shop.t")),
        [
            r#"{"id":1} {"id":1,"n":10}"#,
            r#"{"id":1} {"id":1,"n":11}"#,
            r#"{"id":1} -"#,
            r#"{"id":2} {"id":2,"n":11}"#,
            r#"{"id":2} {"id":2,"n":11,"m":5}"#,
        ]
    );
    assert_eq!(brief(&broker.consume("shop.v")), [r#"{} {"total":10}"#, r#"{} {"total":11}"#]);
    hosted.run("DROP SINK out");
    hosted.await_rows("SELECT count(*) FROM information_schema.consumers", "0");
}

#[test]
fn a_relation_may_take_the_name_of_another_while_it_is_paused() {
    let Some(mut broker) = Broker::start("a_relation_may_take", &[]) else { return };
    broker.create("a", 1);
    broker.create("b", 1);
    let hosted = Hosted::new("CREATE TABLE a (n INT); CREATE TABLE b (n INT)");
    hosted.run(&broker.sink("a, b", "{table}", ""));
    for script in [
        "ALTER TABLE a RENAME TO old; ALTER TABLE b RENAME TO a; INSERT INTO old VALUES (1); INSERT INTO a VALUES (2)",
        "ALTER TABLE a RENAME TO b; ALTER TABLE old RENAME TO a; INSERT INTO a VALUES (3); INSERT INTO b VALUES (4)",
    ] {
        hosted.await_sent();
        hosted.run("ALTER SINK out PAUSE");
        hosted.await_status(&["paused"]);
        hosted.run(&format!("{script}; ALTER SINK out RESUME"));
    }
    hosted.await_sent();
    assert_eq!(brief(&broker.consume("a")), [r#"- {"n":1}"#, r#"- {"n":3}"#]);
    assert_eq!(brief(&broker.consume("b")), [r#"- {"n":2}"#, r#"- {"n":4}"#]);
}

#[test]
fn changes_never_go_to_a_topic_that_lacks_the_snapshot() {
    let Some(mut broker) = Broker::start("changes_never_go", &["--mock"]) else { return };
    broker.create("t", 1);
    let hosted = Hosted::new("CREATE TABLE t (n INT); INSERT INTO t VALUES (1)");
    hosted.run(&broker.sink("t", "t", ", timeout = 2"));
    hosted.await_sent();
    hosted.run("ALTER SINK out SET (topic = 'u'); INSERT INTO t VALUES (2)");
    hosted.await_status(&["failed | it has sent its snapshot to t, so u would get only"]);
    hosted.run("ALTER SINK out SET (topic = 't')");
    hosted.await_sent();
    assert_eq!(broker.consume("t").len(), 2);

    broker.call("mock", json!({"call": ["topic_delete", "t"]}));
    hosted.run("INSERT INTO t VALUES (3)");
    hosted.await_status(&["retrying | cannot find the topic t"]);
    broker.create("t", 1);
    hosted.await_status(&["failed | the topic t has been made anew"]);
    assert_eq!(broker.consume("t"), []);
}

#[test]
fn keys_go_to_the_partitions_that_javas_client_would_choose() {
    let Some(mut broker) = Broker::start("keys_go_to", &[]) else { return };
    broker.create("ours", 7);
    broker.create("theirs", 7);
    let hosted = Hosted::new(
        "CREATE TABLE t (name TEXT PRIMARY KEY, pad TEXT);
         INSERT INTO t SELECT repeat('é', n % 7) || n, repeat('x', 4000) FROM generate_series(1, 1000) s (n)",
    );
    hosted.run(&broker.sink("t", "ours", ""));
    hosted.await_sent();
    let ours =
        Vec::from_iter(broker.consume("ours").into_iter().map(|(at, key, _)| (at, key, None)));
    broker.produce("theirs", ours.iter().map(|(_, key, _)| json!([null, key, null])).collect());
    assert_eq!((ours.len(), ours[0].0, ours[999].0), (1000, 0, 6));
    assert_eq!(broker.consume("theirs"), ours);
}

#[test]
fn every_type_comes_back_through_a_source_in_each_format() {
    let Some(mut broker) = Broker::start("every_type_comes_back", &[]) else { return };
    let columns = "(id INT, day DATE, f FLOAT, d DECIMAL(30,4), b BOOLEAN, s TEXT, y BYTEA, u UUID, j JSON, t TIME,
        ts TIMESTAMP, tz TIMESTAMPTZ, i INTERVAL, v VECTOR(2), g GEOMETRY, a DATE[], PRIMARY KEY (id, day))";
    let formats = ["'json'", "'debezium'", "'debezium', envelope = true"];
    for (topic, format) in ["json", "bare", "wrapped"].into_iter().zip(formats) {
        broker.create(topic, 3);
        let from = Hosted::new(&format!(
            r#"CREATE TABLE t {columns};
            INSERT INTO t VALUES (1, '2024-02-29', 'NaN', 12345678901234567890.1234, true, E'a"\n é', '\x00ff',
                'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', '{{"a":[1]}}', '13:45:00.5', '1970-01-02 03:04:05.000006',
                '2024-01-31 13:45+02', '-14 months 3 days 04:05:10.5', '[1,2.5]', 'POINT(1 2)', '{{2024-01-01,NULL}}');
            INSERT INTO t (id, day) VALUES (2, '1969-12-31'), (3, '2000-01-01'), (4, '2000-01-01')"#
        ));
        from.run(&broker.sink("t", topic, &format!(", format = {format}")));
        from.await_sent();
        from.run("DELETE FROM t WHERE id = 3; UPDATE t SET id = 5, s = '' WHERE id = 4; UPDATE t SET f = 1 WHERE id = 2");
        let format = format!(", format = {}", format.split(',').next().unwrap());
        let to = Hosted::new(&format!(
            "CREATE TABLE t {columns}; {}",
            broker.source(topic, "t", &format)
        ));
        let all = "SELECT * FROM t ORDER BY id";
        to.await_rows(all, &from.rows(all));
    }
    let (_, key, value) = broker.consume("wrapped").swap_remove(0);
    let [key, value] = [key, value].map(|it| serde_json::from_str::<Value>(&it.unwrap()).unwrap());
    assert_eq!(key["schema"]["fields"][1]["name"], "io.debezium.time.Date");
    assert_eq!(key["payload"]["day"], value["payload"]["after"]["day"]);
}

#[test]
fn it_stops_before_what_tombstones_cannot_say() {
    let Some(mut broker) = Broker::start("it_stops_before", &[]) else { return };
    broker.create("t", 1);
    let hosted =
        Hosted::new("CREATE TABLE t (id INT PRIMARY KEY); CREATE TABLE copy (id INT PRIMARY KEY)");
    hosted.run(&broker.sink("t", "t", ", format = 'debezium'"));
    hosted.await_sent();
    hosted.run("INSERT INTO t VALUES (1), (2); DELETE FROM t WHERE id = 1; TRUNCATE t; INSERT INTO t VALUES (3)");
    hosted.await_status(&["failed | \"t\" was emptied or rewritten at version", "on_truncate"]);
    let before = [r#"{"id":1} c"#, r#"{"id":2} c"#, r#"{"id":1} d"#, r#"{"id":1} -"#];
    assert_eq!(brief(&broker.consume("t")), before);
    hosted.run("ALTER SINK out SET (on_truncate = 'send')");
    hosted.await_sent();
    assert_eq!(brief(&broker.consume("t"))[4..], ["- t", r#"{"id":3} c"#]);
    hosted.run(&broker.source("t", "copy", ", format = 'debezium'"));
    hosted.await_rows("SELECT * FROM copy", "3");

    hosted.run("ALTER SINK out RESET (on_truncate)");
    hosted.run("ALTER TABLE t RENAME id TO k; INSERT INTO t VALUES (4)");
    hosted.await_status(&["failed | \"t\" got another key"]);
    hosted.run("ALTER SINK out SET (on_truncate = 'skip')");
    hosted.await_sent();
    assert_eq!(brief(&broker.consume("t"))[6..], [r#"{"k":4} c"#]);
    hosted.run("DROP SINK out FORCE");
    hosted.await_rows("SELECT count(*) FROM information_schema.consumers", "0");
}

#[test]
fn only_debezium_can_delete_a_row_that_has_no_key() {
    let Some(mut broker) = Broker::start("only_debezium", &[]) else { return };
    broker.create("t", 1);
    let hosted = Hosted::new("CREATE TABLE t (n INT); INSERT INTO t VALUES (1)");
    hosted.run(&broker.sink("t", "t", ", transactions = false"));
    hosted.await_status(&["sent up to version", "at least once, since transactions are off"]);
    hosted.run("DELETE FROM t");
    hosted.await_status(&["failed | \"t\" has no key", "format = 'debezium'"]);
    hosted.run("ALTER SINK out SET (format = 'debezium')");
    hosted.await_sent();
    assert_eq!(brief(&broker.consume("t")), [r#"- {"n":1}"#, "- d"]);
}

#[test]
fn a_message_that_is_too_large_fails_it_and_is_sent_after_resume() {
    let Some(mut broker) = Broker::start("a_message_that_is_too_large", &["--mock"]) else {
        return;
    };
    broker.create("t", 1);
    broker.front(json!({}));
    // The next Produce gets MessageTooLarge.
    broker.call("mock", json!({"call": ["partition_set_leader", "t", 0, 1]}));
    broker.call("mock", json!({"call": ["broker_push_request_error_rtts", 1, 0, 1, 10, 0]}));
    let hosted =
        Hosted::new("CREATE TABLE t (s TEXT); INSERT INTO t VALUES (repeat('x', 2000000))");
    hosted.run(&broker.sink("t", "t", ""));
    hosted.await_status(&["failed | cannot write 2000", "to t, partition 0", "max.message.bytes"]);
    hosted.run("ALTER SINK out RESUME");
    hosted.await_sent();
    let lengths = broker.consume("t").into_iter().map(|(_, _, value)| value.unwrap().len());
    assert_eq!(Vec::from_iter(lengths), [2_000_008]);
}

#[test]
fn a_wrong_definition_is_refused() {
    let hosted = Hosted::new("CREATE TABLE t (n INT); CREATE TABLE u (n INT)");
    let (source, sink) =
        ("SOURCE s FROM kafka WITH (table = 't',", "SINK s FROM t, u INTO kafka WITH (");
    for (start, options, reason) in [
        (
            source,
            "brokers = 'kafka://me:hunter2@localhost:1', topic = 't'",
            "must be a list such as",
        ),
        (source, "brokers = 'localhost', topic = 't'", "must be a list such as"),
        (source, "brokers = 'localhost:1', topic = 'a b'", "a topic's name is"),
        (
            source,
            "brokers = 'localhost:1', topic = 't', format = 'avro'",
            "one of 'json', 'debezium'",
        ),
        (
            source,
            "brokers = 'localhost:1', topic = 't', password = 'hunter2'",
            "need the option \"sasl\"",
        ),
        (
            source,
            "brokers = 'localhost:1', topic = 't', sasl = 'plain'",
            "needs the option \"user\"",
        ),
        (sink, "brokers = 'localhost:1', topic = 't'", "a topic of its own"),
        (
            sink,
            "brokers = 'localhost:1', topic = '{table}', start = 'latest'",
            "has no option \"start\"",
        ),
        (
            sink,
            "brokers = '[::1]:1', topic = '{table}', envelope = true",
            "need format = 'debezium'",
        ),
    ] {
        let refusal =
            hosted.db.execute(&format!("CREATE {start} {options})"), ()).unwrap_err().to_string();
        assert!(refusal.contains(reason) && !refusal.contains("hunter2"), "{refusal}");
    }
}
