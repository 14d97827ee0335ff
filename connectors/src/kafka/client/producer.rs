//! Writing messages in batches, within transactions or with none.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use kafka_protocol::ResponseError as Code;
use kafka_protocol::messages::produce_request::{PartitionProduceData, TopicProduceData};
use kafka_protocol::messages::{ProduceRequest, TransactionalId};
use kafka_protocol::records::{
    Compression, NO_PARTITION_LEADER_EPOCH, NO_PRODUCER_EPOCH, NO_PRODUCER_ID, NO_SEQUENCE, Record,
    RecordBatchEncoder, RecordEncodeOptions, TimestampType,
};

use super::error::{check, incomplete, lasting};
use super::{Cluster, Endpoint, Error, Result, Topic, Transactions, millis, text, topic_name};

/// Half of what a broker takes by default. A larger message goes alone.
const BATCH_BYTES: usize = 500_000;
const PENDING_BYTES: usize = 8 << 20;
/// The most that a message takes beside its key and value.
const MESSAGE_BYTES: usize = 24;
const ALL_REPLICAS: i16 = -1;

/// A topic and a partition.
pub type Place = (String, i32);

/// Dropping it aborts its transaction, so that readers need not wait for that to time out.
pub struct Producer {
    cluster: Cluster,
    transactions: Option<Transactions>,
    pending: BTreeMap<Place, Batch>,
    pending_bytes: usize,
}

#[derive(Default)]
struct Batch {
    records: Vec<Record>,
    bytes: usize,
}

impl Producer {
    pub fn new(cluster: Cluster, transactions: Option<Transactions>) -> Self {
        Self { cluster, transactions, pending: BTreeMap::new(), pending_bytes: 0 }
    }

    pub fn is_transactional(&self) -> bool {
        self.transactions.is_some()
    }

    /// It never creates one.
    pub fn topic(&mut self, name: &str) -> Result<Arc<Topic>> {
        self.cluster.persist(|cluster| cluster.topic(name, false))
    }

    pub fn send(&mut self, place: Place, key: Option<Bytes>, value: Option<Bytes>) -> Result<()> {
        let bytes = MESSAGE_BYTES + key.iter().chain(&value).map(Bytes::len).sum::<usize>();
        let is_full = self.pending.get(&place).is_some_and(|it| it.bytes + bytes > BATCH_BYTES);
        if is_full || self.pending_bytes + bytes > PENDING_BYTES {
            self.flush().inspect_err(|error| self.note(error))?;
        }
        let batch = self.pending.entry(place).or_default();
        batch.records.push(record(key, value));
        batch.bytes += bytes;
        self.pending_bytes += bytes;
        Ok(())
    }

    /// Returns once every replica has the messages. A transaction commits them with `position`.
    pub fn commit(&mut self, position: &str) -> Result<()> {
        let outcome = self.flush().and_then(|()| {
            self.transactions.iter_mut().try_for_each(|it| it.commit(&mut self.cluster, position))
        });
        outcome.inspect_err(|error| self.note(error))
    }

    /// The position of the last transaction that committed, if the broker has it.
    pub fn position(&mut self) -> Result<Option<String>> {
        self.transactions.as_ref().map_or(Ok(None), |it| it.position(&mut self.cluster))
    }

    fn note(&mut self, error: &Error) {
        if error.is_fencing() {
            self.transactions.iter_mut().for_each(Transactions::note_fencing);
        }
    }

    fn flush(&mut self) -> Result<()> {
        let (now, mut batches) = (chrono::Utc::now().timestamp_millis(), BTreeMap::new());
        if let Some(transactions) = &mut self.transactions {
            transactions.enroll(&mut self.cluster, self.pending.keys())?;
        }
        self.pending_bytes = 0;
        for (place, Batch { mut records, .. }) in std::mem::take(&mut self.pending) {
            for (number, record) in (0..).zip(&mut records) {
                // The encoder starts another batch unless offset and sequence rise together.
                (record.offset, record.sequence) = (number.into(), NO_SEQUENCE + number);
                record.timestamp = now;
            }
            self.transactions.iter_mut().for_each(|it| it.stamp(&place, &mut records));
            let mut bytes = BytesMut::new();
            let options = RecordEncodeOptions { version: 2, compression: Compression::None };
            RecordBatchEncoder::encode(&mut bytes, &records, &options).map_err(lasting)?;
            batches.insert(place, bytes.freeze());
        }
        let request = ProduceRequest::default()
            .with_transactional_id(
                self.transactions.as_ref().map(|it| TransactionalId(text(&it.id))),
            )
            .with_acks(ALL_REPLICAS)
            .with_timeout_ms(millis(self.cluster.address.timeout / 2));
        self.cluster.persist(|cluster| produce(cluster, &request, &mut batches))
    }
}

/// Sends each batch to its leader, and removes those that were taken.
fn produce(
    cluster: &mut Cluster,
    empty: &ProduceRequest,
    batches: &mut BTreeMap<Place, Bytes>,
) -> Result<()> {
    let mut requests = BTreeMap::<Endpoint, ProduceRequest>::new();
    for ((topic, partition), batch) in &*batches {
        let request = requests.entry(cluster.leader(topic, *partition)?);
        let topics = &mut request.or_insert_with(|| empty.clone()).topic_data;
        let same = topics.pop_if(|last| last.name.as_str() == topic);
        let mut data = same.unwrap_or(TopicProduceData::default().with_name(topic_name(topic)));
        let batch = PartitionProduceData::default().with_records(Some(batch.clone()));
        data.partition_data.push(batch.with_index(*partition));
        topics.push(data);
    }
    let mut outcome = Ok(());
    for topic in cluster.ask_each(&requests)?.into_iter().flat_map(|answer| answer.responses) {
        for answer in topic.partition_responses {
            let (name, partition) = (topic.name.as_str(), answer.index);
            let place = (name.to_owned(), partition);
            if [0, Code::DuplicateSequenceNumber.code()].contains(&answer.error_code) {
                batches.remove(&place);
            } else if let Some(bytes) = batches.get(&place).map(Bytes::len) {
                let asked = format_args!("write {bytes} bytes to {name}, partition {partition}");
                outcome = outcome.and(check(answer.error_code, asked));
            }
        }
    }
    outcome.and(if batches.is_empty() { Ok(()) } else { Err(incomplete()) })
}

pub(super) fn record(key: Option<Bytes>, value: Option<Bytes>) -> Record {
    Record {
        transactional: false,
        control: false,
        delete_horizon: false,
        partition_leader_epoch: NO_PARTITION_LEADER_EPOCH,
        producer_id: NO_PRODUCER_ID,
        producer_epoch: NO_PRODUCER_EPOCH,
        timestamp_type: TimestampType::Creation,
        offset: 0,
        sequence: NO_SEQUENCE,
        timestamp: 0,
        key,
        value,
        headers: Default::default(),
    }
}

impl Drop for Producer {
    fn drop(&mut self) {
        self.transactions.iter().for_each(|it| it.abort(&mut self.cluster));
    }
}
