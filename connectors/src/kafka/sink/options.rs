//! The options of `CREATE SINK … INTO kafka`.

use std::time::Duration;

use freshetdb::Connector;

use crate::host::Settings;
use crate::kafka::client::Address;
use crate::kafka::options::{self, Format, SHARED, check_topic, choice, flag, seconds};

const OWN: [&str; 4] = ["envelope", "on_truncate", "transactions", "transaction_timeout"];

pub struct Options {
    pub address: Address,
    /// It may have `{schema}` and `{table}`.
    topic: String,
    pub format: Format,
    pub has_envelope: bool,
    pub on_truncate: OnTruncate,
    pub wants_transactions: bool,
    pub transaction_timeout: Duration,
}

#[derive(Clone, Copy, PartialEq)]
pub enum OnTruncate {
    Stop,
    Skip,
    Send,
}

impl Options {
    pub fn read(connector: &Connector) -> Result<Self, String> {
        use OnTruncate::{Send, Skip, Stop};
        let known = [&SHARED[..], &OWN].concat();
        let settings = &Settings::new(connector, &known)?;
        let options = Self {
            address: options::address(settings)?,
            topic: settings.required("topic")?.into(),
            format: options::format(settings)?,
            has_envelope: flag(settings, "envelope", false)?,
            on_truncate: choice(
                settings,
                "on_truncate",
                &[("stop", Stop), ("skip", Skip), ("send", Send)],
            )?,
            wants_transactions: flag(settings, "transactions", true)?,
            transaction_timeout: seconds(settings, "transaction_timeout", 600)?,
        };
        if options.format == Format::Json && (options.has_envelope || options.on_truncate == Send) {
            return Err("envelope = true and on_truncate = 'send' need format = 'debezium'".into());
        }
        options.topic_of("schema", "table")?;
        if connector.relations.len() > 1 && !options.topic.contains("{table}") {
            return Err(
                "each relation needs a topic of its own, as in topic = 'shop.{table}'".into()
            );
        }
        Ok(options)
    }

    pub fn topic_of(&self, schema: &str, table: &str) -> Result<String, String> {
        let topic = self.topic.replace("{schema}", schema).replace("{table}", table);
        check_topic(&topic).map(|()| topic)
    }
}
