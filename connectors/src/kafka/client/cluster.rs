//! The brokers of a cluster, and which of them leads or coordinates what.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use kafka_protocol::ResponseError as Code;
use kafka_protocol::messages::metadata_request::MetadataRequestTopic;
use kafka_protocol::messages::{FindCoordinatorRequest, MetadataRequest};

use super::connection::Connection;
use super::error::{check, incomplete};
use super::requests::Request;
use super::{Address, Endpoint, Error, Result, text, topic_name};
use crate::host::Failure;
use crate::net::{POLL, Stop};

/// A new partition is noticed within this time.
const TOPIC_AGE: Duration = Duration::from_secs(3);
/// How long a fleeting refusal may last before the user hears of it.
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Cluster {
    pub(super) address: Address,
    stop: Stop,
    connections: BTreeMap<Endpoint, Connection>,
    topics: BTreeMap<String, Arc<Topic>>,
    coordinators: BTreeMap<(Coordinator, String), Endpoint>,
}

pub struct Topic {
    /// It differs once the topic has been made anew. Brokers before 2.8 have none.
    pub id: Option<String>,
    /// By partition. There is at least one.
    leaders: Vec<Option<Endpoint>>,
    learned: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Coordinator {
    Group = 0,
    Transaction = 1,
}

impl Topic {
    pub fn partitions(&self) -> i32 {
        self.leaders.len() as i32
    }
}

impl Cluster {
    /// It connects when it is first used.
    pub fn new(address: Address, stop: Stop) -> Self {
        let (connections, topics, coordinators) = Default::default();
        Self { address, stop, connections, topics, coordinators }
    }

    /// With `may_create`, a broker that creates topics on demand does so.
    pub fn topic(&mut self, name: &str, may_create: bool) -> Result<Arc<Topic>> {
        if let Some(known) = self.topics.get(name).filter(|it| it.learned.elapsed() < TOPIC_AGE) {
            return Ok(known.clone());
        }
        let wanted = MetadataRequestTopic::default().with_name(Some(topic_name(name)));
        let request = MetadataRequest::default()
            .with_topics(Some(vec![wanted]))
            .with_allow_auto_topic_creation(may_create);
        let endpoint = self.any()?.endpoint().clone();
        let answer = self.ask(&endpoint, &request).map_err(|error| self.unwelcome(error))?;
        let topic = answer.topics.first().ok_or_else(incomplete)?;
        let is_unborn = topic.error_code == 0 && topic.partitions.is_empty();
        let code = if is_unborn { Code::LeaderNotAvailable.code() } else { topic.error_code };
        check(code, format_args!("find the topic {name}"))?;
        let mut leaders = vec![None; topic.partitions.len()];
        for partition in &topic.partitions {
            let broker = answer.brokers.iter().find(|it| it.node_id == partition.leader_id);
            *leaders.get_mut(partition.partition_index as usize).ok_or_else(incomplete)? =
                broker.and_then(|broker| endpoint_of(&broker.host, broker.port));
        }
        let id = (!topic.topic_id.is_nil()).then(|| topic.topic_id.to_string());
        let topic = Arc::new(Topic { id, leaders, learned: Instant::now() });
        self.topics.insert(name.into(), topic.clone());
        Ok(topic)
    }

    pub(super) fn leader(&mut self, topic: &str, partition: i32) -> Result<Endpoint> {
        let leader = self.topic(topic, false)?.leaders.get(partition as usize).cloned().flatten();
        leader.ok_or_else(|| {
            Error::Refused(
                Code::LeaderNotAvailable,
                format!("reach {topic}, partition {partition}"),
            )
        })
    }

    pub(super) fn coordinator(&mut self, kind: Coordinator, key: &str) -> Result<Endpoint> {
        if let Some(known) = self.coordinators.get(&(kind, key.into())) {
            return Ok(known.clone());
        }
        let request =
            FindCoordinatorRequest::default().with_key(text(key)).with_key_type(kind as i8);
        let endpoint = self.any()?.endpoint().clone();
        let answer = self.ask(&endpoint, &request).map_err(|error| self.unwelcome(error))?;
        check(answer.error_code, format_args!("find the coordinator of {key}"))?;
        let endpoint = endpoint_of(&answer.host, answer.port).ok_or_else(incomplete)?;
        self.coordinators.insert((kind, key.into()), endpoint.clone());
        Ok(endpoint)
    }

    /// The connection to a coordinator, if there is one without touching the network.
    pub(super) fn open_to(&mut self, kind: Coordinator, key: &str) -> Option<&mut Connection> {
        self.connections.get_mut(self.coordinators.get(&(kind, key.into()))?)
    }

    pub(super) fn ask<R: Request>(
        &mut self,
        endpoint: &Endpoint,
        request: &R,
    ) -> Result<R::Response> {
        self.at(endpoint)?.ask(request).map_err(|error| error.within(endpoint))
    }

    /// Has the brokers work at the same time.
    pub(super) fn ask_each<R: Request>(
        &mut self,
        requests: &BTreeMap<Endpoint, R>,
    ) -> Result<Vec<R::Response>> {
        for (endpoint, request) in requests {
            self.at(endpoint)?.send(request).map_err(|error| error.within(endpoint))?;
        }
        let asked = self.connections.iter_mut().filter(|(at, _)| requests.contains_key(at));
        asked.map(|(at, it)| it.receive::<R>().map_err(|error| error.within(at))).collect()
    }

    /// Repeats a step while its refusal is fleeting, and each time asks anew who leads.
    pub fn persist<T>(&mut self, mut step: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        let (began, mut pause) = (Instant::now(), Duration::from_millis(5));
        loop {
            match step(self) {
                // The last transaction is being finished, which happens after every commit.
                Err(Error::Refused(Code::ConcurrentTransactions, _))
                    if began.elapsed() < self.address.timeout => {}
                Err(error)
                    if error.is_fleeting()
                        && began.elapsed() < PATIENCE.min(self.address.timeout) =>
                {
                    self.topics.clear();
                    self.coordinators.clear();
                }
                outcome => return outcome,
            }
            if (self.stop)() {
                return Err(Error::Other(Failure::Stopped));
            }
            std::thread::sleep(pause);
            pause = (pause * 2).min(POLL * 4);
        }
    }

    pub(super) fn at(&mut self, endpoint: &Endpoint) -> Result<&mut Connection> {
        let connection = match self.connections.remove(endpoint) {
            Some(connection) if !connection.is_stale() => connection,
            _ => Connection::open(&self.address, endpoint, self.stop.clone())?,
        };
        Ok(self.connections.entry(endpoint.clone()).or_insert(connection))
    }

    pub(super) fn any(&mut self) -> Result<&mut Connection> {
        self.connections.retain(|_, connection| !connection.is_stale());
        let mut reached = self.connections.keys().next().cloned().ok_or_else(incomplete);
        for endpoint in self.address.brokers.clone() {
            reached = reached.or_else(|_| self.at(&endpoint).map(drop).map(|()| endpoint));
        }
        self.at(&reached?)
    }

    /// A broker that wants a login says nothing of it, and hangs up.
    fn unwelcome(&self, error: Error) -> Error {
        let is_first = self.topics.is_empty() && self.coordinators.is_empty();
        if is_first && self.address.login.is_none() { error.within("with no SASL") } else { error }
    }
}

fn endpoint_of(host: &str, port: i32) -> Option<Endpoint> {
    Some(Endpoint { host: host.into(), port: port.try_into().ok()? })
}
