//! The source and the sink for Kafka, against the cluster of `broker.py`.

mod crashes;
mod security;
mod sink;
mod source;

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use freshet_connectors::Host;
use freshetdb::{Database, Row};
use serde_json::{Value, json};

use crate::postgres::skip;
use crate::waiting::eventually;

/// A partition, a key and a value.
type Message = (i32, Option<String>, Option<String>);

struct Broker {
    process: Child,
    answers: BufReader<ChildStdout>,
}

impl Broker {
    /// With `--mock` it is never tansu.
    fn start(test: &str, flags: &[&str]) -> Option<Self> {
        let probe = Command::new("python3").args(["-c", "import confluent_kafka"]).output();
        if !probe.is_ok_and(|probe| probe.status.success()) {
            skip(test, "python3 lacks the package confluent-kafka");
            return None;
        }
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/freshet/kafka/broker.py");
        let mut command = Command::new("python3");
        command.args(["-B", script]).args(flags).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = command.spawn().unwrap();
        Some(Self { answers: BufReader::new(process.stdout.take().unwrap()), process })
    }

    #[track_caller]
    fn call(&mut self, method: &str, arguments: Value) -> Value {
        let (request, mut answer) = (format!("{}\n", json!([method, arguments])), String::new());
        self.process.stdin.as_mut().unwrap().write_all(request.as_bytes()).unwrap();
        self.answers.read_line(&mut answer).unwrap();
        serde_json::from_str(&answer).expect("the broker's script failed")
    }

    fn create(&mut self, topic: &str, partitions: i32) {
        self.call("create", json!({"topic": topic, "partitions": partitions}));
    }

    /// Sets attributes of the proxy in `front.py`, which new clients then go through.
    fn front(&mut self, attributes: Value) {
        self.call("front", attributes);
    }

    /// Each message is `[partition, key, value]`.
    fn produce(&mut self, topic: &str, messages: Value) {
        self.call("produce", json!({"topic": topic, "messages": messages}));
    }

    fn consume(&mut self, topic: &str) -> Vec<Message> {
        serde_json::from_value(self.call("consume", json!({"topic": topic}))).unwrap()
    }

    fn source(&mut self, topic: &str, table: &str, options: &str) -> String {
        let shared = self.options(topic);
        format!("CREATE SOURCE {table}_in FROM kafka WITH ({shared}, table = '{table}' {options})")
    }

    fn sink(&mut self, relations: &str, topic: &str, options: &str) -> String {
        format!(
            "CREATE SINK out FROM {relations} INTO kafka WITH ({} {options})",
            self.options(topic)
        )
    }

    fn options(&mut self, topic: &str) -> String {
        format!(
            "brokers = '{}', topic = '{topic}'",
            self.call("address", json!({})).as_str().unwrap()
        )
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        drop(self.process.stdin.take());
        _ = self.process.wait();
    }
}

/// A database with a host.
struct Hosted {
    _host: Host,
    db: Database,
}

impl Hosted {
    fn new(script: &str) -> Self {
        Self::at("memory://", script)
    }

    fn at(location: impl AsRef<std::path::Path>, script: &str) -> Self {
        let db = Database::open(location).unwrap();
        let hosted = Self { _host: Host::start(&db).unwrap(), db };
        hosted.run(script);
        hosted
    }

    #[track_caller]
    fn run(&self, script: &str) {
        self.db.execute_script(script).unwrap();
    }

    /// With `|` between values, and a space between rows.
    #[track_caller]
    fn rows(&self, query: &str) -> String {
        let line =
            |row: &Row| Vec::from_iter(row.values().iter().map(|it| it.to_string())).join("|");
        Vec::from_iter(self.db.query_as::<Row>(query, ()).unwrap().iter().map(line)).join(" ")
    }

    fn status(&self) -> String {
        self.rows("SELECT concat_ws(' | ', status, detail, last_error) FROM information_schema.connectors")
    }

    /// Waits until the status has each of the texts, and gives it.
    #[track_caller]
    fn await_status(&self, texts: &[&str]) -> String {
        eventually(|| match self.status() {
            status if texts.iter().all(|text| status.contains(text)) => Ok(status),
            status => Err(status),
        })
    }

    #[track_caller]
    fn await_rows(&self, query: &str, wanted: &str) {
        eventually(|| match self.rows(query) {
            rows if rows == wanted => Ok(()),
            rows => Err(format!("{query}\n{rows}\nand not\n{wanted}\n{}", self.status())),
        });
    }

    /// Waits until the sink has sent all that there is.
    #[track_caller]
    fn await_sent(&self) {
        let done = "SELECT count(*) FROM information_schema.consumers
            WHERE lag = 0 AND position IS NOT NULL AND name NOT LIKE '%.deletes'";
        self.await_rows(done, "1");
    }
}

/// Each message as `key value`, where `-` is none and an event is its `op`.
fn brief(messages: &[Message]) -> Vec<String> {
    let brief = |(_, key, value): &Message| {
        let event = value.as_deref().map(|text| serde_json::from_str::<Value>(text).unwrap());
        let op = event.as_ref().and_then(|event| event["op"].as_str());
        format!("{} {}", key.as_deref().unwrap_or("-"), op.or(value.as_deref()).unwrap_or("-"))
    };
    messages.iter().map(brief).collect()
}
