//! A producer's transactions, each of which commits a position with its messages.
//!
//! The position is the metadata of an offset, of a group that is named as the transactional id and
//! has no member. Kafka commits such an offset with the transaction, or not at all.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use kafka_protocol::ResponseError as Code;
use kafka_protocol::messages::add_partitions_to_txn_request::AddPartitionsToTxnTopic;
use kafka_protocol::messages::offset_fetch_request::OffsetFetchRequestTopic;
use kafka_protocol::messages::txn_offset_commit_request::{
    TxnOffsetCommitRequestPartition, TxnOffsetCommitRequestTopic,
};
use kafka_protocol::messages::{
    AddOffsetsToTxnRequest, AddPartitionsToTxnRequest, EndTxnRequest, GroupId,
    InitProducerIdRequest, OffsetFetchRequest, ProducerId, TransactionalId, TxnOffsetCommitRequest,
};
use kafka_protocol::records::Record;

use super::cluster::Coordinator::{self, Group, Transaction};
use super::error::{check, incomplete};
use super::producer::Place;
use super::requests::Request;
use super::{Cluster, Result, millis, text, topic_name};

pub struct Transactions {
    pub(super) id: String,
    /// The offset is that of its first partition.
    topic: String,
    start: InitProducerIdRequest,
    producer: ProducerId,
    epoch: i16,
    /// The number of each partition's next message.
    sequences: BTreeMap<Place, i32>,
    /// The partitions of the open transaction.
    enrolled: BTreeSet<Place>,
}

impl Transactions {
    /// Shuts out any earlier producer of this id, and ends what that left open. It gives `None` if
    /// the brokers have no transactions.
    pub fn start(
        cluster: &mut Cluster,
        id: &str,
        topic: &str,
        timeout: Duration,
    ) -> Result<Option<Self>> {
        let broker = cluster.any()?;
        let versions = [
            broker.version::<InitProducerIdRequest>(),
            broker.version::<AddPartitionsToTxnRequest>(),
            broker.version::<AddOffsetsToTxnRequest>(),
            broker.version::<TxnOffsetCommitRequest>(),
            broker.version::<EndTxnRequest>(),
        ];
        if versions.contains(&None) {
            return Ok(None);
        }
        let request = InitProducerIdRequest::default()
            .with_transactional_id(Some(TransactionalId(text(id))))
            .with_transaction_timeout_ms(millis(timeout));
        let answer =
            ask(cluster, Transaction, id, &request, "start transactions", |it| it.error_code)?;
        Ok(Some(Self {
            id: id.into(),
            topic: topic.into(),
            start: request,
            producer: answer.producer_id,
            epoch: answer.producer_epoch,
            sequences: BTreeMap::new(),
            enrolled: BTreeSet::new(),
        }))
    }

    pub(super) fn position(&self, cluster: &mut Cluster) -> Result<Option<String>> {
        let wanted = OffsetFetchRequestTopic::default()
            .with_name(topic_name(&self.topic))
            .with_partition_indexes(vec![0]);
        let coordinator = cluster.persist(|cluster| cluster.coordinator(Group, &self.id))?;
        // Without it, the answer can be from before a commit that is being finished.
        let can_wait = cluster.at(&coordinator)?.version::<OffsetFetchRequest>() >= Some(7);
        let request = OffsetFetchRequest::default()
            .with_group_id(GroupId(text(&self.id)))
            .with_topics(Some(vec![wanted]))
            .with_require_stable(can_wait);
        let answer = ask(cluster, Group, &self.id, &request, "read the sink's position", |it| {
            let partitions = it.topics.iter().flat_map(|topic| &topic.partitions);
            first_error(partitions.map(|it| it.error_code).chain([it.error_code]))
        })?;
        let found = answer.topics.first().and_then(|topic| topic.partitions.first());
        let metadata = found.ok_or_else(incomplete)?.metadata.as_ref();
        Ok(metadata.filter(|it| !it.is_empty()).map(|it| it.to_string()))
    }

    /// A partition must be in the transaction before it gets a message.
    pub(super) fn enroll<'a>(
        &mut self,
        cluster: &mut Cluster,
        places: impl Iterator<Item = &'a Place>,
    ) -> Result<()> {
        let mut topics = BTreeMap::<&str, Vec<i32>>::new();
        for place in places.filter(|&place| self.enrolled.insert(place.clone())) {
            topics.entry(&place.0).or_default().push(place.1);
        }
        if topics.is_empty() {
            return Ok(());
        }
        let asked = format!("write to {}", Vec::from_iter(topics.keys().copied()).join(", "));
        let topics = topics.into_iter().map(|(name, partitions)| {
            AddPartitionsToTxnTopic::default()
                .with_name(topic_name(name))
                .with_partitions(partitions)
        });
        let request = AddPartitionsToTxnRequest::default()
            .with_v3_and_below_transactional_id(TransactionalId(text(&self.id)))
            .with_v3_and_below_producer_id(self.producer)
            .with_v3_and_below_producer_epoch(self.epoch)
            .with_v3_and_below_topics(topics.collect());
        let answer = ask(cluster, Transaction, &self.id, &request, &asked, |it| {
            let topics = it.results_by_topic_v3_and_below.iter();
            first_error(
                topics.flat_map(|it| &it.results_by_partition).map(|it| it.partition_error_code),
            )
        });
        answer.map(drop)
    }

    /// Numbers a batch, so that the broker takes it once however often it is sent.
    pub(super) fn stamp(&mut self, place: &Place, records: &mut [Record]) {
        let next = self.sequences.entry(place.clone()).or_default();
        for record in records {
            (record.producer_id, record.producer_epoch) = (self.producer.0, self.epoch);
            (record.transactional, record.sequence) = (true, *next);
            *next = next.wrapping_add(1);
        }
        // After the greatest number comes 0.
        *next &= i32::MAX;
    }

    pub(super) fn commit(&mut self, cluster: &mut Cluster, position: &str) -> Result<()> {
        let (id, asked) = (&self.id, "store the sink's position");
        let request = AddOffsetsToTxnRequest::default()
            .with_transactional_id(TransactionalId(text(id)))
            .with_producer_id(self.producer)
            .with_producer_epoch(self.epoch)
            .with_group_id(GroupId(text(id)));
        ask(cluster, Transaction, id, &request, asked, |it| it.error_code)?;

        let offset = TxnOffsetCommitRequestPartition::default()
            .with_committed_metadata(Some(text(position)));
        let offset = TxnOffsetCommitRequestTopic::default()
            .with_name(topic_name(&self.topic))
            .with_partitions(vec![offset]);
        let request = TxnOffsetCommitRequest::default()
            .with_transactional_id(TransactionalId(text(id)))
            .with_producer_id(self.producer)
            .with_producer_epoch(self.epoch)
            .with_group_id(GroupId(text(id)))
            .with_topics(vec![offset]);
        ask(cluster, Group, id, &request, asked, |it| {
            first_error(it.topics.iter().flat_map(|it| &it.partitions).map(|it| it.error_code))
        })?;

        let request = EndTxnRequest::default()
            .with_transactional_id(TransactionalId(text(id)))
            .with_producer_id(self.producer)
            .with_producer_epoch(self.epoch)
            .with_committed(true);
        ask(cluster, Transaction, id, &request, "commit a transaction", |it| it.error_code)?;
        self.enrolled.clear();
        Ok(())
    }

    /// The broker has ended the transaction. To abort it would shut out the producer that came after.
    pub(super) fn note_fencing(&mut self) {
        self.enrolled.clear();
    }

    /// It does not wait. If this is lost, the next producer or the timeout aborts the transaction.
    ///
    /// A plain abort could be overtaken by a batch that is under way, which a later transaction would
    /// then commit. To start again shuts that batch out too.
    pub(super) fn abort(&self, cluster: &mut Cluster) {
        if !self.enrolled.is_empty()
            && let Some(coordinator) = cluster.open_to(Transaction, &self.id)
        {
            coordinator.send_last(&self.start);
        }
    }
}

/// Asks a coordinator until the answer's `code` is no fleeting refusal.
fn ask<R: Request>(
    cluster: &mut Cluster,
    kind: Coordinator,
    id: &str,
    request: &R,
    asked: &str,
    code: impl Fn(&R::Response) -> i16,
) -> Result<R::Response> {
    cluster.persist(|cluster| {
        let coordinator = cluster.coordinator(kind, id)?;
        let answer = cluster.ask(&coordinator, request)?;
        check(code(&answer), asked).map(|()| answer)
    })
}

/// When one partition is refused, the others say only that they were not tried.
fn first_error(codes: impl Iterator<Item = i16>) -> i16 {
    let errors = codes.filter(|&code| code != 0);
    errors.min_by_key(|&code| code == Code::OperationNotAttempted.code()).unwrap_or(0)
}
