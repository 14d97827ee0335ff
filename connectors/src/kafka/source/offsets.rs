//! Where a source is in its topic, as parts of its stored position.
//!
//! ```text
//! orders      the topic's id, which is another once the topic has been made anew
//! orders/0    the next offset of partition 0
//! orders/1    "9, cut to 4", if the partition was found to end before the next offset
//! /skipped    how many bad messages it has left out
//! ```

use std::collections::BTreeMap;

use freshetdb::Transaction;

use super::options::Options;
use crate::host::{Failure, Task};
use crate::kafka::Result;
use crate::kafka::client::{Cluster, Edge};

const SKIPPED: &str = "/skipped";
const CUT: &str = ", cut to ";

/// It follows what has been stored, so it is of no use after a commit has failed.
pub struct Offsets<'a> {
    task: &'a Task,
    topic: &'a str,
    /// It is empty if the broker gives none.
    id: Option<String>,
    pub next: BTreeMap<i32, i64>,
    pub skipped: i64,
}

impl<'a> Offsets<'a> {
    pub fn load(task: &'a Task, topic: &'a str) -> Result<Self> {
        let mut offsets = Self { task, topic, id: None, next: BTreeMap::new(), skipped: 0 };
        for (part, text) in task.positions()? {
            let tampered = || {
                Failure::Lasting(format!("its \"{part}\" in freshet.source_positions is no number"))
            };
            match part.split_once('/') {
                _ if part == topic => offsets.id = Some(text),
                _ if part == SKIPPED => offsets.skipped = text.parse().map_err(|_| tampered())?,
                Some((name, partition)) if name == topic => {
                    let number = |text: &str| text.parse::<i64>().map_err(|_| tampered());
                    let partition = partition.parse().map_err(|_| tampered())?;
                    if let Some((next, end)) = text.split_once(CUT) {
                        return Err(offsets.loss(partition, number(next)?, number(end)?));
                    }
                    offsets.next.insert(partition, number(&text)?);
                }
                _ => {}
            }
        }
        Ok(offsets)
    }

    /// Stores where each partition that is new to the source begins.
    pub fn discover(&mut self, cluster: &mut Cluster, options: &Options) -> Result<()> {
        let topic = cluster.topic(self.topic, false)?;
        let known = self.id.as_ref().filter(|id| !id.is_empty());
        if known.zip(topic.id.as_ref()).is_some_and(|(was, is)| was != is) {
            return Err(Failure::Lasting(format!(
                "the topic {} has been made anew, or is in another cluster, so the offsets mean nothing. Drop the source and create it again",
                self.topic
            )));
        }
        // All of a partition that is added later is new.
        let edge = if self.id.is_none() { options.start } else { Edge::Earliest };
        let mut found = BTreeMap::new();
        for partition in (0..topic.partitions()).filter(|it| !self.next.contains_key(it)) {
            found.insert(partition, cluster.offset_at(self.topic, partition, edge)?);
        }
        if found.is_empty() {
            return Ok(());
        }
        let (mut transaction, id) = (self.task.database().begin()?, topic.id.clone());
        let id = self.id.insert(id.unwrap_or_default());
        self.task.store_position(&mut transaction, self.topic, Some(id))?;
        self.store(&mut transaction, found, 0)?;
        self.task.commit(transaction)?;
        // A second try at the latest offsets would find later ones.
        self.task.make_durable()
    }

    pub fn store(
        &mut self,
        transaction: &mut Transaction,
        next: BTreeMap<i32, i64>,
        skipped: i64,
    ) -> Result<()> {
        for (partition, offset) in next {
            self.task.store_position(
                transaction,
                &self.part(partition),
                Some(&offset.to_string()),
            )?;
            self.next.insert(partition, offset);
        }
        if skipped > 0 {
            self.skipped = self.skipped.saturating_add(skipped);
            self.task.store_position(transaction, SKIPPED, Some(&self.skipped.to_string()))?;
        }
        Ok(())
    }

    /// Stores that a partition ends too early, since nothing shows it once that has grown again.
    pub fn store_loss(&self, partition: i32, end: i64) -> Result<Failure> {
        let next = self.next[&partition];
        self.task.record(&self.part(partition), &format!("{next}{CUT}{end}"))?;
        self.task.make_durable()?;
        Ok(self.loss(partition, next, end))
    }

    fn loss(&self, partition: i32, next: i64, end: i64) -> Failure {
        let fault = format!(
            "it ended at offset {end}, and had been read up to {next}, so Kafka has lost messages"
        );
        self.gap(partition, &fault, end)
    }

    /// A failure for messages that cannot be had, with the statement that goes on from `resumed`.
    pub fn gap(&self, partition: i32, fault: &str, resumed: i64) -> Failure {
        let (topic, source, part) = (self.topic, self.task.connector().id, self.part(partition));
        Failure::Lasting(format!(
            "{topic}, partition {partition}: {fault}. To go on without them, run UPDATE freshet.source_positions SET position = '{resumed}' WHERE source = {source} AND part = '{part}', and RESUME"
        ))
    }

    fn part(&self, partition: i32) -> String {
        format!("{}/{partition}", self.topic)
    }
}
