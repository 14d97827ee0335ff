//! A sink that sends the rows of tables and views, and then their changes.
//!
//! It is a named consumer, which acknowledges after Kafka has committed. A crash between the two
//! leaves Kafka's position ahead, so a run starts from the later one.

mod messages;
mod options;
mod partitioner;
mod renames;
mod run;
mod stored;
mod topics;

use std::time::{Duration, Instant};

use freshetdb::{
    ChangeSet, Connector, ConnectorRole, ConsumerStatus, ErrorKind, Operation, Position,
    Subscription,
};

use self::messages::Messages;
use self::options::Options;
use self::renames::Renames;
use self::run::Run;
use self::topics::Topics;
use super::Result;
use super::client::{Cluster, Producer, Transactions};
use crate::host::{Failure, Kind, Task};

/// Commits that come this close together share a transaction, for up to the second time.
const LINGER: Duration = Duration::from_millis(2);
const LONGEST_LINGER: Duration = Duration::from_millis(100);

pub(crate) struct KafkaSink;

struct Sink<'a> {
    task: &'a Task,
    options: Options,
    renames: Renames,
    topics: Topics,
    run: Run,
    producer: Producer,
    /// Whether the broker has given back a position. Some take one, and do not keep it.
    is_exact: bool,
}

impl Kind for KafkaSink {
    fn name(&self) -> &'static str {
        "kafka"
    }

    fn role(&self) -> ConnectorRole {
        ConnectorRole::Sink
    }

    fn check(&self, connector: &Connector) -> Result<(), String> {
        Options::read(connector).map(drop)
    }

    fn run(&self, task: &Task) -> Result<()> {
        let (mut sink, committed) = Sink::connect(task)?;
        let mut subscription = sink.resume(committed)?;
        sink.follow(&mut subscription)
    }

    /// The topics are the user's, and Kafka forgets the rest in time. The host drops the consumers.
    fn clean_up(&self, _: &Task) -> Result<()> {
        Ok(())
    }
}

impl<'a> Sink<'a> {
    /// Also gives the position that Kafka has.
    fn connect(task: &'a Task) -> Result<(Self, Option<Position>)> {
        let options = Options::read(task.connector()).map_err(Failure::Lasting)?;
        let mut topics = Topics::settle(task, &options, &current(task)?.relations)?;
        let has_acknowledged = acknowledged(task)?.is_some();
        if has_acknowledged {
            // Otherwise the advice for a new name would be to create that topic.
            topics.check(task)?;
        }
        let (mut cluster, timeout) =
            (Cluster::new(options.address.clone(), task.stop()), options.transaction_timeout);
        topics.find(&mut cluster, !has_acknowledged)?;
        let transactions = match options.wants_transactions {
            true => Transactions::start(&mut cluster, &topics.id, topics.first(), timeout)?,
            false => None,
        };
        let mut producer = Producer::new(cluster, transactions);
        let (run, committed) = Run::begin(task, &mut producer)?;
        if has_acknowledged || committed.is_some() {
            topics.check(task)?;
        }
        topics.store(task)?;
        let (renames, is_exact) = (Renames::load(task)?, committed.is_some());
        Ok((Self { task, options, renames, topics, run, producer, is_exact }, committed))
    }

    fn resume(&mut self, committed: Option<Position>) -> Result<Subscription> {
        let (task, acknowledged) = (self.task, acknowledged(self.task)?);
        let later = acknowledged.into_iter().chain(committed).max_by_key(|it| it.version());
        let relations = match acknowledged.or(committed) {
            Some(position) => self.renames.at(position.version())?,
            None => current(task)?.relations,
        };
        let subscribe = |consumer: String| {
            task.database().subscribe(&relations).consumer(consumer).heartbeat(Duration::ZERO)
        };

        // With no transaction to take it back, a snapshot that was broken off has left rows in the
        // topic. So a second consumer holds the deletes from before the first try.
        let is_again = consumer(task, &self.deletes())?.is_some();
        let deletes =
            (later.is_none() && (is_again || !self.producer.is_transactional())).then(|| {
                subscribe(self.deletes())
                    .operations([Operation::Delete, Operation::Truncate])
                    .start()
            });
        let deletes = deletes.transpose().map_err(explained)?;
        let start = subscribe(task.consumer()).with_snapshot();
        let start = if let Some(position) = later { start.after(position) } else { start };
        let subscription = start.start().map_err(explained)?;
        if later.is_none() {
            self.renames.reset(task, subscription.schemas())?;
        }
        task.make_durable()?;
        self.report(later);
        if let Some(mut deletes) = deletes.filter(|_| is_again) {
            for set in deletes.catch_up() {
                let messages = messages::of(&set.map_err(explained)?, &self.options);
                self.send(messages.map_err(Failure::Lasting)?)?;
            }
        }
        Ok(subscription)
    }

    fn follow(&mut self, subscription: &mut Subscription) -> Result<()> {
        // The last set that was sent, if it ends a commit, and when the transaction began.
        let mut whole: Option<(ChangeSet, Instant)> = None;
        loop {
            self.task.check_running()?;
            let wait = if whole.is_some() { LINGER } else { Task::POLL };
            let next = subscription.next_timeout(wait).map_err(explained).and_then(|set| {
                // What is committed after an ALTER is never sent under the options from before it.
                current(self.task)?;
                let messages = set.as_ref().map(|set| messages::of(set, &self.options));
                Ok(set.zip(messages.transpose().map_err(Failure::Lasting)?))
            });
            // What is whole does not wait for a commit that comes in parts, or share a failure.
            let goes_on = matches!(&next, Ok(Some((set, _))) if set.position().is_some());
            if let Some((set, _)) =
                whole.take_if(|(_, began)| !goes_on || began.elapsed() > LONGEST_LINGER)
            {
                self.commit(&set)?;
            }
            if let Some((set, messages)) = next? {
                let began = whole.take().map_or_else(Instant::now, |(_, began)| began);
                for changes in set.batches() {
                    self.renames.note(self.task, set.version(), changes.schema())?;
                }
                self.send(messages)?;
                whole = set.position().map(|_| (set, began));
            }
        }
    }

    fn send(&mut self, each: Vec<Messages>) -> Result<()> {
        for Messages { relation, all } in each {
            let topic = self.topics.of(relation)?;
            let found = self.producer.topic(&topic.name)?;
            topic.check(&topic.name, found.id.as_deref())?;
            for message in all {
                for partition in message.partitions(found.partitions()) {
                    let (key, value) = (message.key.clone(), message.value.clone());
                    self.producer.send((topic.name.clone(), partition), key, value)?;
                }
            }
        }
        Ok(())
    }

    fn commit(&mut self, last: &ChangeSet) -> Result<()> {
        let position = self.run.sign(last.position().expect("only a whole commit is committed"));
        self.producer.commit(&position)?;
        last.ack()?;
        self.task.note_progress();
        if consumer(self.task, &self.deletes())?.is_some() {
            self.task.database().drop_consumer(&self.deletes())?;
        }
        self.is_exact = self.is_exact || self.producer.position()? == Some(position);
        self.report(last.position());
        Ok(())
    }

    fn report(&self, sent: Option<Position>) {
        let promise = match (self.options.wants_transactions, self.producer.is_transactional()) {
            (false, _) => "at least once, since transactions are off",
            (_, false) => "at least once, since the broker has no transactions",
            _ if self.is_exact => "exactly once",
            _ if sent.is_none() => "in a transaction",
            _ => "at least once, since the broker did not keep the sink's position",
        };
        match sent.map(|position| position.version().0) {
            Some(at) => {
                self.task.report("running", Some(format!("sent up to version {at}, {promise}")))
            }
            None => self.task.report("snapshot", Some(promise.into())),
        }
    }

    fn deletes(&self) -> String {
        format!("{}.deletes", self.task.consumer())
    }
}

fn consumer(task: &Task, name: &str) -> Result<Option<ConsumerStatus>> {
    Ok(task.database().consumers()?.into_iter().find(|consumer| consumer.name == name))
}

fn acknowledged(task: &Task) -> Result<Option<Position>> {
    Ok(consumer(task, &task.consumer())?.and_then(|consumer| consumer.position))
}

/// The sink in the catalog, whose relations may have been renamed since the task began. It stops the
/// task if anything else has changed.
fn current(task: &Task) -> Result<Connector> {
    let own = task.connector();
    let now = task.database().connectors()?.into_iter().find(|it| it.id == own.id);
    now.filter(|it| it.options == own.options && !it.is_paused && !it.is_dropped)
        .ok_or(Failure::Stopped)
}

fn explained(error: freshetdb::Error) -> Failure {
    match error.kind() {
        ErrorKind::PositionLost => Failure::Lasting(
            "the changes that it has yet to send are past retention, or from before a restore. Drop the sink, and create it again with an empty topic".into(),
        ),
        _ => error.into(),
    }
}
