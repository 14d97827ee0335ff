//! `freshet tail` and `freshet consumers`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::Value;

use crate::{Desk, freshet};

const SHOP: &str = "CREATE TABLE orders (id INT PRIMARY KEY, amount INT);
                    CREATE MATERIALIZED VIEW total AS SELECT 84 / sum(amount) AS n FROM orders;
                    INSERT INTO orders VALUES (1, 40), (2, 2)";

impl Desk {
    pub fn with(script: &str) -> Self {
        let desk = Self::new();
        desk.sql(script);
        desk
    }

    #[track_caller]
    pub fn sql(&self, script: &str) {
        self.run("sql db", script).ok();
    }

    /// What `tail db` prints with some more arguments, each line parsed.
    #[track_caller]
    pub fn tail(&self, arguments: &str) -> Vec<Value> {
        let out = self.run(&format!("tail db {arguments}"), "").ok();
        out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The same as text, with `P` for each position.
    #[track_caller]
    fn tail_text(&self, arguments: &str) -> Vec<String> {
        let out = self.run(&format!("tail db {arguments}"), "").ok();
        let masked =
            |line: &str| match serde_json::from_str::<Value>(line).unwrap()["position"].as_str() {
                Some(position) => line.replace(position, "P"),
                None => line.into(),
            };
        out.lines().map(masked).collect()
    }
}

fn ops(lines: &[Value]) -> Vec<&str> {
    lines.iter().map(|line| line["op"].as_str().unwrap()).collect()
}

#[test]
fn a_consumer_gets_a_snapshot_once_and_then_each_commit_once() {
    let (desk, tail) = (Desk::with(SHOP), "public.orders total --consumer c --snapshot");
    assert_eq!(
        desk.tail_text(tail),
        [
            r#"{"version":3,"table":"public.orders","op":"snapshot","before":null,"after":{"id":1,"amount":40}}"#,
            r#"{"version":3,"table":"public.orders","op":"snapshot","before":null,"after":{"id":2,"amount":2}}"#,
            r#"{"version":3,"table":"total","op":"snapshot","before":null,"after":{"n":2}}"#,
            r#"{"version":3,"op":"commit","position":"P"}"#,
        ]
    );
    assert_eq!(desk.tail_text(tail), [""; 0]);
    desk.sql("UPDATE orders SET amount = -2 WHERE id = 1; TRUNCATE orders; ALTER TABLE orders ADD note TEXT DEFAULT 'x'");
    let ddl = concat!(
        r#"{"version":8,"table":"public.orders","op":"ddl","before":null,"after":null,"ddl":{"kind":"alter","name":"orders","columns":["#,
        r#"{"name":"id","type":"INTEGER","nullable":false,"was":"id"},{"name":"amount","type":"INTEGER","nullable":true,"was":"amount"},"#,
        r#"{"name":"note","type":"TEXT","nullable":true,"initial":"x"}],"key":["id"]}}"#
    );
    assert_eq!(
        desk.tail_text(tail),
        [
            r#"{"version":6,"table":"public.orders","op":"update","before":{"id":1,"amount":40},"after":{"id":1,"amount":-2}}"#,
            r#"{"version":6,"table":"total","op":"delete","before":{"n":2},"after":null}"#,
            r#"{"version":6,"table":"total","op":"failed","before":null,"after":null,"error":"division by zero"}"#,
            r#"{"version":6,"op":"commit","position":"P"}"#,
            r#"{"version":7,"table":"public.orders","op":"truncate","before":null,"after":null}"#,
            r#"{"version":7,"table":"total","op":"insert","before":null,"after":{"n":null}}"#,
            r#"{"version":7,"table":"total","op":"recovered","before":null,"after":null}"#,
            r#"{"version":7,"op":"commit","position":"P"}"#,
            ddl,
            r#"{"version":8,"op":"commit","position":"P"}"#,
        ]
    );
    desk.sql("DROP TABLE orders CASCADE");
    assert_eq!(ops(&desk.tail(tail)), ["ddl", "ddl", "commit"]);
    desk.refuses(&format!("tail db {tail}"), "dropped");
}

#[test]
fn it_resumes_from_a_position_and_consumers_can_be_looked_after() {
    let desk = Desk::with(SHOP);
    assert!(desk.tail("orders --consumer c").is_empty());
    desk.sql("DELETE FROM orders WHERE id = 1; INSERT INTO orders VALUES (3, 3)");
    let list = || desk.run("consumers db list --format csv", "").ok();
    let start = list().lines().nth(1).unwrap().split(',').nth(3).unwrap().to_owned();
    let all = desk.tail(&format!("orders --from {start}"));
    assert_eq!(ops(&all), ["delete", "commit", "insert", "commit"]);
    let middle = all[1]["position"].as_str().unwrap();
    assert_eq!(desk.tail(&format!("orders --from {middle}")), all[2..]);

    desk.run(&format!("consumers db move c {middle}"), "").ok();
    assert_eq!(desk.tail("orders --consumer c"), all[2..]);
    desk.refuses(&format!("tail db orders --from {start}"), "no longer kept");
    desk.run("consumers db reset c", "").ok();
    assert_eq!(
        ops(&desk.tail("orders --consumer c")),
        ["truncate", "snapshot", "snapshot", "commit"]
    );
    desk.run("consumers db drop c", "").ok();
    assert_eq!(list().lines().count(), 1);

    desk.refuses("consumers db drop c", "no consumer is named");
    desk.refuses("tail db none", "none");
    desk.refuses("tail missing orders", "missing");
    assert_eq!(desk.run("tail db orders --envelope", "").code, 2);
    assert_eq!(desk.run("tail db orders --from 7", "").code, 2);
}

#[test]
fn values_keep_their_digits_and_no_control_character_is_printed() {
    let desk = Desk::with(
        "CREATE TABLE t (n INT, x FLOAT, d DECIMAL(30,2), s TEXT, j JSON, day DATE, a INT[]);
         INSERT INTO t VALUES (9007199254740993, 'NaN', 1234567890123456789012.50,
             chr(27) || chr(155) || '\"é', '{\"a\":\n[1]}', '2024-02-29', ARRAY[1, NULL])",
    );
    let line = desk.tail_text("t --snapshot").remove(0);
    let (_, after) = line.split_once(r#""after":"#).unwrap();
    let expected = r#"{"n":9007199254740993,"x":"NaN","d":1234567890123456789012.50,"s":"\u001b\u009b\"é","j":{"a": [1]},"day":"2024-02-29","a":[1,null]}}"#;
    assert_eq!(after, expected);
}

#[test]
fn what_could_not_be_printed_is_not_acknowledged() {
    let desk = Desk::with(SHOP);
    desk.tail("orders --consumer c");
    desk.sql("DELETE FROM orders");
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut tail = freshet(&["tail", "db", "orders", "--consumer", "c"]);
    assert_eq!(tail.current_dir(desk.path("")).stdout(writer).status().unwrap().code(), Some(1));
    assert_eq!(ops(&desk.tail("orders --consumer c")), ["delete", "delete", "commit"]);
}

#[test]
fn following_prints_what_time_changes_and_holds_the_folder() {
    let desk = Desk::with(
        "CREATE TABLE t (at TIMESTAMPTZ); INSERT INTO t VALUES (now() + INTERVAL '1' SECOND);
         CREATE MATERIALIZED VIEW due AS SELECT at FROM t WHERE at < now()",
    );
    let mut tail = freshet(&["tail", "db", "due", "--snapshot", "--follow"]);
    let mut child = tail.current_dir(desk.path("")).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains(r#""after":{"at":"#)));
    let refused = desk.run("sql db", "SELECT 1");
    child.kill().and_then(|()| child.wait()).unwrap();
    assert!(refused.code == 1 && refused.err.contains("another process"), "{refused:?}");
}

#[test]
fn a_relation_keeps_the_name_that_was_given_unless_it_takes_another_of_those() {
    let desk = Desk::with("CREATE TABLE p (n INT); CREATE TABLE q (n INT); CREATE TABLE r (n INT)");
    let tables = |arguments: &str| {
        let lines = desk.tail(&format!("{arguments} --consumer c"));
        String::from_iter(lines.iter().filter_map(|line| line["table"].as_str()))
    };
    tables("p q r");
    desk.sql(
        "BEGIN; ALTER TABLE p RENAME TO x; ALTER TABLE q RENAME TO p; ALTER TABLE x RENAME TO q;
         ALTER TABLE r RENAME TO s; INSERT INTO p VALUES (1); INSERT INTO s VALUES (1); COMMIT",
    );
    assert_eq!(tables("p q r"), "pqrpr");
    desk.sql("INSERT INTO p VALUES (2)");
    assert_eq!(tables("p q s"), "p");
}
