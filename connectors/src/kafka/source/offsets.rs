//! Where a source is in its topic, as parts of its stored position.
//!
//! ```text
//! orders      the topic's id, which is another once the topic has been made anew
//! orders/0    the next offset of partition 0
//! /skipped    how many bad messages it has left out
//! ```

use std::collections::BTreeMap;

use freshetdb::Transaction;

use super::options::Options;
use crate::host::{Failure, Task};
use crate::kafka::Result;
use crate::kafka::client::{Cluster, Edge};

const SKIPPED: &str = "/skipped";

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
                    let entry = partition.parse::<i32>().ok().zip(text.parse::<i64>().ok());
                    offsets.next.extend([entry.ok_or_else(tampered)?]);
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

    /// The statement that moves a partition to an offset.
    pub fn moving(&self, partition: i32, offset: i64) -> String {
        format!(
            "UPDATE freshet.source_positions SET position = '{offset}' WHERE source = {} AND part = '{}'",
            self.task.connector().id,
            self.part(partition)
        )
    }

    fn part(&self, partition: i32) -> String {
        format!("{}/{partition}", self.topic)
    }
}
