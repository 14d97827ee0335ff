//! Reading the committed messages of a topic.

use std::collections::BTreeMap;
use std::time::Duration;

use kafka_protocol::ResponseError as Code;
use kafka_protocol::messages::fetch_request::{FetchPartition, FetchTopic};
use kafka_protocol::messages::fetch_response::PartitionData;
use kafka_protocol::messages::list_offsets_request::{ListOffsetsPartition, ListOffsetsTopic};
use kafka_protocol::messages::{BrokerId, FetchRequest, ListOffsetsRequest};

use super::batches::Batches;
use super::error::{check, incomplete};
use super::{Cluster, Endpoint, Message, Result, millis, topic_name};

const READ_COMMITTED: i8 = 1;
/// What is asked for. A broker gives its first batch whole, whatever its size.
const PARTITION_BYTES: i32 = 1 << 20;
const BROKER_BYTES: i32 = 8 << 20;
/// No further batch is unpacked past this many bytes. The next fetch brings it again.
const UNPACKED_BYTES: usize = 32 << 20;

/// An end of a partition, as the time that stands for it.
#[derive(Clone, Copy, PartialEq)]
pub enum Edge {
    Earliest = -2,
    Latest = -1,
}

#[derive(Default)]
pub struct Fetched {
    /// Those of each partition are in order.
    pub messages: Vec<Message>,
    /// Where to go on, in each partition that has moved.
    pub next: BTreeMap<i32, i64>,
    /// How many offsets lie past that.
    pub lag: i64,
    /// A partition that does not have the offset that was asked for.
    pub out_of_range: Option<i32>,
    pub unreadable: Option<Unreadable>,
    bytes: usize,
}

/// A batch that cannot be read, at the offset that was asked for.
pub struct Unreadable {
    pub partition: i32,
    /// The offset after it.
    pub past: i64,
    pub cause: String,
}

impl Cluster {
    pub fn offset_at(&mut self, topic: &str, partition: i32, edge: Edge) -> Result<i64> {
        let wanted = ListOffsetsPartition::default()
            .with_partition_index(partition)
            .with_timestamp(edge as i64);
        let wanted =
            ListOffsetsTopic::default().with_name(topic_name(topic)).with_partitions(vec![wanted]);
        let request = ListOffsetsRequest::default()
            .with_replica_id(BrokerId(-1))
            .with_isolation_level(READ_COMMITTED)
            .with_topics(vec![wanted]);
        self.persist(|cluster| {
            let leader = cluster.leader(topic, partition)?;
            let answer = cluster.ask(&leader, &request)?;
            let found = answer.topics.first().and_then(|topic| topic.partitions.first());
            let found = found.ok_or_else(incomplete)?;
            check(
                found.error_code,
                format_args!("find the ends of {topic}, partition {partition}"),
            )?;
            Ok(found.offset)
        })
    }

    /// Reads each partition from an offset, and waits a while if there is nothing. Those that come
    /// first are served first.
    pub fn fetch(&mut self, topic: &str, from: &[(i32, i64)], wait: Duration) -> Result<Fetched> {
        let mut answers = self.persist(|cluster| cluster.ask_leaders(topic, from, wait))?;
        let mut fetched = Fetched::default();
        for &(partition, offset) in from {
            // A broker that throttles a client answers with nothing.
            let Some(answer) = answers.remove(&partition) else { continue };
            if answer.error_code == Code::OffsetOutOfRange.code() {
                fetched.out_of_range = Some(partition);
                continue;
            }
            let (bytes, aborted) = (answer.records, answer.aborted_transactions);
            let mut batches = Batches::new(
                partition,
                offset,
                bytes.unwrap_or_default(),
                aborted.unwrap_or_default(),
            );
            // What comes before a batch that cannot be read is delivered first.
            if let Err(cause) = fetched.unpack(&mut batches)
                && batches.next == offset
            {
                fetched.unreadable = Some(Unreadable { partition, past: batches.past, cause });
            }
            fetched.next.extend((batches.next != offset).then_some((partition, batches.next)));
            let lag = answer.last_stable_offset.saturating_sub(batches.next).max(0);
            fetched.lag = fetched.lag.saturating_add(lag);
        }
        Ok(fetched)
    }

    fn ask_leaders(
        &mut self,
        topic: &str,
        from: &[(i32, i64)],
        wait: Duration,
    ) -> Result<BTreeMap<i32, PartitionData>> {
        let empty = FetchRequest::default()
            .with_max_wait_ms(millis(wait))
            .with_min_bytes(1)
            .with_max_bytes(BROKER_BYTES)
            .with_isolation_level(READ_COMMITTED)
            .with_topics(vec![FetchTopic::default().with_topic(topic_name(topic))]);
        let mut requests = BTreeMap::<Endpoint, FetchRequest>::new();
        for &(partition, offset) in from {
            let wanted = FetchPartition::default()
                .with_partition(partition)
                .with_fetch_offset(offset)
                .with_partition_max_bytes(PARTITION_BYTES);
            let request = requests.entry(self.leader(topic, partition)?);
            request.or_insert_with(|| empty.clone()).topics[0].partitions.push(wanted);
        }
        let mut answers = BTreeMap::new();
        for answer in self.ask_each(&requests)? {
            check(answer.error_code, format_args!("read {topic}"))?;
            for data in answer.responses.into_iter().flat_map(|topic| topic.partitions) {
                let partition = data.partition_index;
                if data.error_code != Code::OffsetOutOfRange.code() {
                    check(data.error_code, format_args!("read {topic}, partition {partition}"))?;
                }
                answers.insert(partition, data);
            }
        }
        Ok(answers)
    }
}

impl Fetched {
    fn unpack(&mut self, batches: &mut Batches) -> Result<(), String> {
        while self.bytes < UNPACKED_BYTES
            && let Some(messages) = batches.read()?
        {
            for message in &messages {
                let parts = message.key.iter().chain(&message.value);
                self.bytes += size_of::<Message>() + parts.map(|part| part.len()).sum::<usize>();
            }
            self.messages.extend(messages);
        }
        Ok(())
    }
}
