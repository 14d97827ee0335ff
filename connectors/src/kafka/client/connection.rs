//! One connection to one broker: framing, and the choice of each request's version.

use std::time::{Duration, Instant};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use kafka_protocol::messages::api_versions_response::ApiVersion;
use kafka_protocol::messages::{ApiKey, ApiVersionsRequest, RequestHeader, ResponseHeader};
use kafka_protocol::protocol::{Decodable, Encodable, HeaderVersion};

use super::error::{check, lasting, passing};
use super::requests::Request;
use super::{Address, Endpoint, Error, Result, text};
use crate::net::{POLL, Socket, Stop, Trust};

const MAX_ANSWER_BYTES: usize = 128 << 20;
/// Before the login, the other end may be anything.
const MAX_LOGIN_ANSWER_BYTES: usize = 64 << 10;
/// Brokers and load balancers close a connection that is idle for some minutes.
const MAX_IDLE: Duration = Duration::from_secs(30);

pub struct Connection {
    endpoint: Endpoint,
    socket: Socket,
    received: BytesMut,
    answer_limit: usize,
    versions: Vec<ApiVersion>,
    /// The number of the last request.
    correlation: i32,
    used: Instant,
    /// When to log in anew, since the broker is about to end the session.
    pub(super) expires: Option<Instant>,
}

impl Connection {
    pub fn open(address: &Address, endpoint: &Endpoint, stop: Stop) -> Result<Self> {
        let opened = Self::greet(address, endpoint, stop).and_then(|mut connection| {
            address.login.iter().try_for_each(|login| connection.log_in(login))?;
            connection.answer_limit = MAX_ANSWER_BYTES;
            Ok(connection)
        });
        opened.map_err(|error| error.within(endpoint))
    }

    fn greet(address: &Address, endpoint: &Endpoint, stop: Stop) -> Result<Self> {
        let mut socket = Socket::connect(&endpoint.host, endpoint.port, address.timeout, stop)?;
        if address.has_tls {
            socket.encrypt(&endpoint.host, Trust::Roots(address.roots.as_deref()))?;
        }
        let mut connection = Self {
            endpoint: endpoint.clone(),
            socket,
            received: BytesMut::new(),
            answer_limit: MAX_LOGIN_ANSWER_BYTES,
            versions: Vec::new(),
            correlation: 0,
            used: Instant::now(),
            expires: None,
        };
        let answer = connection.ask(&ApiVersionsRequest::default()).map_err(|error| {
            error.within(if address.has_tls { "with TLS" } else { "with no TLS" })
        })?;
        check(answer.error_code, "list the broker's versions")?;
        connection.versions = answer.api_keys;
        Ok(connection)
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    pub fn is_stale(&self) -> bool {
        self.used.elapsed() > MAX_IDLE || self.expires.is_some_and(|time| time < Instant::now())
    }

    /// The newest version of a request that both sides know.
    pub fn version<R: Request>(&self) -> Option<i16> {
        if R::KEY == ApiKey::ApiVersions {
            return Some(*R::SPOKEN.end());
        }
        let theirs = self.versions.iter().find(|it| it.api_key == R::KEY as i16)?;
        let version = theirs.max_version.min(*R::SPOKEN.end());
        (version >= theirs.min_version && R::SPOKEN.contains(&version)).then_some(version)
    }

    pub fn ask<R: Request>(&mut self, request: &R) -> Result<R::Response> {
        self.send(request)?;
        self.receive::<R>()
    }

    pub fn send<R: Request>(&mut self, request: &R) -> Result<()> {
        let frame = self.frame(request)?;
        Ok(self.socket.write(&frame)?)
    }

    /// Sends without waiting for anything, even if it has been stopped.
    pub fn send_last<R: Request>(&mut self, request: &R) {
        if let Ok(frame) = self.frame(request) {
            self.socket.write_last(&frame);
        }
    }

    /// The answer to the last request.
    pub fn receive<R: Request>(&mut self) -> Result<R::Response> {
        let (version, mut frame) = (self.version_of::<R>()?, self.next_frame()?);
        let header = ResponseHeader::decode(&mut frame, R::Response::header_version(version));
        if !header.is_ok_and(|header| header.correlation_id == self.correlation) {
            return Err(malformed());
        }
        self.used = Instant::now();
        R::Response::decode(&mut frame, version).map_err(|_| malformed())
    }

    fn version_of<R: Request>(&self) -> Result<i16> {
        self.version::<R>().ok_or_else(|| {
            lasting(format!(
                "the broker has no version of the request {:?} that Freshet has",
                R::KEY
            ))
        })
    }

    fn frame<R: Request>(&mut self, request: &R) -> Result<BytesMut> {
        let (version, mut frame) = (self.version_of::<R>()?, BytesMut::new());
        self.correlation = self.correlation.wrapping_add(1);
        let header = RequestHeader::default()
            .with_request_api_key(R::KEY as i16)
            .with_request_api_version(version)
            .with_correlation_id(self.correlation)
            .with_client_id(Some(text("freshet")));
        frame.put_u32(0);
        header.encode(&mut frame, R::header_version(version)).map_err(lasting)?;
        request.encode(&mut frame, version).map_err(lasting)?;
        let length = i32::try_from(frame.len() - 4).map_err(lasting)?;
        frame[..4].copy_from_slice(&length.to_be_bytes());
        Ok(frame)
    }

    fn next_frame(&mut self) -> Result<Bytes> {
        loop {
            if let Some(length) = self.received.first_chunk().copied().map(u32::from_be_bytes) {
                let length = length as usize;
                if length > self.answer_limit {
                    return Err(passing(format!(
                        "the answer is not in Kafka's protocol, or is over the limit of {} KiB",
                        self.answer_limit >> 10
                    )));
                }
                if self.received.len() >= 4 + length {
                    self.received.advance(4);
                    return Ok(self.received.split_to(length).freeze());
                }
            }
            self.socket.read(&mut self.received, POLL)?;
        }
    }
}

fn malformed() -> Error {
    passing("the answer is not in Kafka's protocol")
}
