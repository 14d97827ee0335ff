//! The options of `CREATE SOURCE … FROM kafka`.

use freshetdb::Connector;

use crate::files::Epoch;
use crate::host::Settings;
use crate::kafka::client::{Address, Edge};
use crate::kafka::options::{self, Format, SHARED, check_topic, choice};

const OWN: [&str; 4] = ["table", "start", "on_error", "epoch"];

const EPOCHS: [(&str, Epoch); 4] = [
    ("seconds", Epoch::Seconds),
    ("milliseconds", Epoch::Milliseconds),
    ("microseconds", Epoch::Microseconds),
    ("nanoseconds", Epoch::Nanoseconds),
];

pub struct Options {
    pub address: Address,
    pub topic: String,
    pub format: Format,
    pub table: String,
    pub start: Edge,
    pub skips_bad_messages: bool,
    pub epoch: Option<Epoch>,
}

impl Options {
    pub fn read(connector: &Connector) -> Result<Self, String> {
        let known = [&SHARED[..], &OWN].concat();
        let settings = &Settings::new(connector, &known)?;
        let options = Self {
            address: options::address(settings)?,
            topic: settings.required("topic")?.into(),
            format: options::format(settings)?,
            table: settings.required("table")?.into(),
            start: choice(
                settings,
                "start",
                &[("earliest", Edge::Earliest), ("latest", Edge::Latest)],
            )?,
            skips_bad_messages: choice(settings, "on_error", &[("stop", false), ("skip", true)])?,
            epoch: settings
                .text("epoch")
                .map(|_| choice(settings, "epoch", &EPOCHS))
                .transpose()?,
        };
        check_topic(&options.topic).map(|()| options)
    }
}
