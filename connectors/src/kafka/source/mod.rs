//! A source that reads a topic into a table or a stream.
//!
//! It reads every partition itself, so it needs no consumer group and stores nothing in Kafka. Each
//! fetch is one commit, which holds its rows and the offsets after them.

mod offsets;
mod options;
mod target;

use std::time::Duration;

use freshetdb::{Connector, ConnectorRole, Transaction};

use self::offsets::Offsets;
use self::options::Options;
use self::target::Target;
use super::Result;
use super::client::{Cluster, Edge, Fetched, Message, Unreadable};
use crate::host::{Failure, Kind, Task};

/// How long a broker with no news holds a fetch, and with it those of the others.
const WAIT: Duration = Duration::from_millis(100);
/// How many messages are decoded at a time.
const RUN: usize = 4096;

pub(crate) struct KafkaSource;

struct Source<'a> {
    task: &'a Task,
    options: &'a Options,
    cluster: Cluster,
    offsets: Offsets<'a>,
    last_skipped: Option<String>,
}

/// The bad messages of a fetch.
#[derive(Default)]
struct Bad {
    count: i64,
    /// The last one's place among the messages, and what is wrong with it.
    last: Option<(usize, String)>,
}

impl Kind for KafkaSource {
    fn name(&self) -> &'static str {
        "kafka"
    }

    fn role(&self) -> ConnectorRole {
        ConnectorRole::Source
    }

    fn check(&self, connector: &Connector) -> Result<(), String> {
        Options::read(connector).map(drop)
    }

    fn run(&self, task: &Task) -> Result<()> {
        let options = &Options::read(task.connector()).map_err(Failure::Lasting)?;
        let cluster = Cluster::new(options.address.clone(), task.stop());
        let offsets = Offsets::load(task, &options.topic)?;
        Source { task, options, cluster, offsets, last_skipped: None }.follow()
    }

    fn clean_up(&self, _: &Task) -> Result<()> {
        Ok(())
    }
}

impl Source<'_> {
    fn follow(&mut self) -> Result<()> {
        let (database, topic) = (self.task.database(), &self.options.topic);
        let mut target = Target::find(database, self.options, None)?;
        let (mut turn, mut wait) = (0, Duration::ZERO);
        loop {
            self.offsets.discover(&mut self.cluster, self.options)?;
            // A fetch has a limit, so the partitions take turns at being first.
            let mut from = Vec::from_iter(self.offsets.next.clone());
            turn = (turn + 1) % from.len();
            from.rotate_left(turn);
            let fetched = self.cluster.fetch(topic, &from, wait)?;
            if let Some(partition) = fetched.out_of_range {
                return Err(self.out_of_range(partition)?);
            }
            if let Some(Unreadable { partition, past, cause }) = &fetched.unreadable {
                let (offset, last) = (self.offsets.next[partition], past - 1);
                let fault = format!(
                    "offsets {offset} to {last} are in a batch that cannot be read: {cause}"
                );
                return Err(self.offsets.gap(*partition, &fault, *past));
            }
            let lag = fetched.lag;
            wait = if fetched.next.is_empty() { WAIT } else { Duration::ZERO };
            if !fetched.next.is_empty() {
                target = Target::find(database, self.options, Some(target))?;
                self.commit(&mut target, fetched)?;
            }
            self.report(lag);
        }
    }

    fn commit(&mut self, target: &mut Target, fetched: Fetched) -> Result<()> {
        let (mut transaction, messages) = (self.task.database().begin()?, &fetched.messages);
        let Bad { count, last } = self.write(target, &mut transaction, messages)?;
        let described = |at: usize, cause: &str| {
            let Message { partition, offset, .. } = messages[at];
            // It may repeat a value, of any length and with any character.
            let cause = format!("{cause:.500}").replace(char::is_control, "\u{fffd}");
            format!("{}, partition {partition}, offset {offset}: {cause}", self.options.topic)
        };
        if let Some((at, cause)) = last.as_ref().filter(|_| !self.options.skips_bad_messages) {
            // Each partition stays at the first of its messages that has not been written.
            let mut next = fetched.next;
            next.extend(messages[*at..].iter().rev().map(|it| (it.partition, it.offset)));
            self.offsets.store(&mut transaction, next, 0)?;
            self.task.commit(transaction)?;
            return Err(Failure::Lasting(format!(
                "{}. Change the table and RESUME, or set on_error = 'skip'",
                described(*at, cause.trim_end_matches('.'))
            )));
        }
        self.offsets.store(&mut transaction, fetched.next, count)?;
        self.task.commit(transaction)?;
        if let Some(last) = last.map(|(at, cause)| described(at, &cause)) {
            let connector = &self.task.connector().name;
            tracing::warn!(connector, count, "skipped bad messages, the last at {last}");
            self.last_skipped = Some(last);
        }
        Ok(())
    }

    /// Writes all messages but the bad ones, or else those before the first that is bad.
    fn write(
        &self,
        target: &mut Target,
        transaction: &mut Transaction,
        messages: &[Message],
    ) -> Result<Bad> {
        let (mut bad, mut start, mut length) = (Bad::default(), 0, RUN);
        while start < messages.len() && (bad.count == 0 || self.options.skips_bad_messages) {
            self.task.check_running()?;
            let (mut run, mut unreadable) = (Vec::new(), None);
            for message in messages[start..].iter().take(length) {
                match target.read(message, self.offsets.next.len()) {
                    Ok(steps) => run.push(steps),
                    Err(cause) => {
                        unreadable = Some((run.len(), cause));
                        break;
                    }
                }
            }
            match target.write(transaction, &run)?.or(unreadable) {
                // What follows a refusal is decoded again, so runs are short while there are many.
                Some((at, cause)) => {
                    bad = Bad { count: bad.count + 1, last: Some((start + at, cause)) };
                    (start, length) = (start + at + 1, at + 1);
                }
                None => (start, length) = (start + run.len(), RUN.min(length * 2)),
            }
        }
        Ok(bad)
    }

    fn out_of_range(&mut self, partition: i32) -> Result<Failure> {
        let (topic, offset) = (&self.options.topic, self.offsets.next[&partition]);
        let first = self.cluster.offset_at(topic, partition, Edge::Earliest)?;
        let end = self.cluster.offset_at(topic, partition, Edge::Latest)?;
        if offset < first {
            let fault =
                format!("offsets {offset} to {} were deleted before they were read", first - 1);
            Ok(self.offsets.gap(partition, &fault, first))
        } else if offset > end {
            self.offsets.store_loss(partition, end)
        } else {
            Ok(Failure::Passing(format!(
                "{topic}, partition {partition}: the broker lacks offset {offset}"
            )))
        }
    }

    fn report(&self, lag: i64) {
        let mut detail = format!("{lag} behind");
        if self.offsets.skipped > 0 {
            detail += &format!(", {} skipped", self.offsets.skipped);
        }
        detail.extend(self.last_skipped.iter().map(|last| format!(", the last at {last}")));
        self.task.report("running", Some(detail));
    }
}
