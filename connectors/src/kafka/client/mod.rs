//! A small blocking client of Kafka's protocol, with no consumer group.
//!
//! A connection has one request under way at a time, so nothing overtakes anything. A refusal that
//! is part of a cluster's normal life, such as a leader's move, is tried again here. Any other error
//! ends the client, and its owner begins again from a stored position.

mod batches;
mod cluster;
mod connection;
mod error;
mod fetch;
mod login;
mod producer;
mod requests;
mod scram;
mod transactions;

use std::fmt;
use std::time::Duration;

use kafka_protocol::messages::TopicName;
use kafka_protocol::protocol::StrBytes;

pub use self::batches::Message;
pub use self::cluster::{Cluster, Topic};
use self::error::{Error, Result};
pub use self::fetch::{Edge, Fetched, Unreadable};
pub use self::login::{Login, Mechanism};
pub use self::producer::Producer;
pub use self::transactions::Transactions;

/// How to reach a cluster. It has no `Debug`, since it holds the password.
#[derive(Clone)]
pub struct Address {
    /// Any of these names the others.
    pub brokers: Vec<Endpoint>,
    pub has_tls: bool,
    /// A PEM file of root certificates, in place of the system's.
    pub roots: Option<String>,
    pub login: Option<Login>,
    /// How long a broker may be silent.
    pub timeout: Duration,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.contains(':') {
            true => write!(f, "[{}]:{}", self.host, self.port),
            false => write!(f, "{}:{}", self.host, self.port),
        }
    }
}

fn text(text: &str) -> StrBytes {
    StrBytes::from_string(text.into())
}

fn topic_name(name: &str) -> TopicName {
    TopicName(text(name))
}

fn millis(time: Duration) -> i32 {
    time.as_millis().try_into().unwrap_or(i32::MAX)
}
