//! Prints what the engine and the connectors report through `tracing`, for commands that keep running.

use std::fmt::{self, Write};

use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

use crate::output::{warn, without_passwords};

/// Sends every later warning to standard error.
pub fn show() {
    _ = tracing::subscriber::set_global_default(Warnings);
}

/// It takes no span. A line goes through [`warn`], since it may quote another system or a user's data.
struct Warnings;

impl Subscriber for Warnings {
    fn enabled(&self, of: &Metadata) -> bool {
        of.is_event() && *of.level() <= Level::WARN && of.target().starts_with("freshet")
    }

    fn event(&self, event: &Event) {
        let (mut message, mut details) = (String::new(), String::new());
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            _ = match field.name() {
                "message" => write!(message, "{value:?}"),
                "cause" => write!(message, ": {value:?}"),
                "database" => Ok(()),
                name => write!(details, " ({name} {value:?})"),
            };
        });
        warn(without_passwords(&(message + &details)));
    }

    fn new_span(&self, _: &Attributes) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}
