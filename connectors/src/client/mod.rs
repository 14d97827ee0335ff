//! A small blocking client of the PostgreSQL protocol: simple queries, COPY and replication.
//!
//! ```text
//! client.start("SELECT 1; SELECT nothing")
//! client.next()      Columns, Row, Done, and then an error, after which it takes the next query
//! ```

#![allow(
    missing_docs,
    clippy::should_implement_trait,
    reason = "only the `freshet` command may use it"
)]

mod address;
mod error;
mod fields;
mod login;
mod reply;
mod tls;
mod types;

use std::io::{self, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use postgres_protocol::message::backend::{self, Header};
use postgres_protocol::message::frontend;

pub use self::address::{Address, Tls};
pub use self::error::{Error, Report, Result, malformed};
pub use self::fields::Fields;
pub use self::reply::{Column, Reply, changed_rows};
pub use self::types::{scalar_type, values};
pub use crate::net::Stop;
use crate::net::{POLL, Socket};

/// No message of PostgreSQL's is longer.
const MAX_MESSAGE_BYTES: usize = 1 << 30;
/// Before the login, the other end may be anything.
const MAX_LOGIN_MESSAGE_BYTES: usize = 1 << 16;
/// How long a request to cancel may hold up its thread.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(1);

/// After any error but [`Error::Server`] it is of no more use. Dropping it cancels its query.
pub struct Client {
    socket: Socket,
    received: BytesMut,
    message_limit: usize,
    canceler: Option<Canceler>,
    /// A query has been sent, and the server is not yet ready for the next.
    is_busy: bool,
    is_in_transaction: bool,
}

/// Cancels a client's query, from any thread.
#[derive(Clone)]
pub struct Canceler {
    server: SocketAddr,
    process: i32,
    secret: i32,
}

impl Client {
    /// Logs in. `settings` go in the startup message, beside the user, the database and UTF-8.
    pub fn connect(address: &Address, settings: &[(&str, &str)], stop: Stop) -> Result<Self> {
        let mut client = Self {
            socket: tls::connect(address, stop)?,
            received: BytesMut::new(),
            message_limit: MAX_LOGIN_MESSAGE_BYTES,
            canceler: None,
            is_busy: false,
            is_in_transaction: false,
        };
        client.log_in(address, settings)?;
        client.message_limit = MAX_MESSAGE_BYTES;
        client.set_timeout(None);
        Ok(client)
    }

    /// Limits how long the server may be silent. With no limit, only TCP notices one that has gone.
    pub fn set_timeout(&mut self, timeout: Option<Duration>) {
        self.socket.timeout = timeout.unwrap_or(Duration::MAX);
    }

    /// There is none if the server gave no key.
    pub fn canceler(&self) -> Option<Canceler> {
        self.canceler.clone()
    }

    /// Whether the last query to end left a transaction open, failed or not.
    pub fn in_transaction(&self) -> bool {
        self.is_in_transaction
    }

    /// Sends a query of any number of statements. The last must have ended in `Ready` or an error.
    pub fn start(&mut self, sql: &str) -> Result<()> {
        debug_assert!(!self.is_busy, "the last query has not been read to its end");
        self.send(|out| frontend::query(sql, out))?;
        self.is_busy = true;
        Ok(())
    }

    /// The next reply. An error ends the query, as [`Reply::Ready`] does.
    pub fn next(&mut self) -> Result<Reply> {
        loop {
            if let Some(reply) = self.next_within(POLL)? {
                return Ok(reply);
            }
        }
    }

    /// The same, unless the server is silent for `wait`.
    pub fn next_within(&mut self, wait: Duration) -> Result<Option<Reply>> {
        while let Some((tag, fields)) = self.try_receive(wait)? {
            let reply = match tag {
                backend::ERROR_RESPONSE_TAG => {
                    let report = Report::read(fields)?;
                    // A server that hangs up has said why, which is the better error.
                    _ = self.await_ready();
                    return Err(Error::Server(report));
                }
                backend::READY_FOR_QUERY_TAG => {
                    self.note_ready(&fields);
                    Some(Reply::Ready)
                }
                _ => Reply::read(tag, fields)?,
            };
            // Replication needs no canceling, since the server reads all the while.
            self.is_busy &= !matches!(reply, Some(Reply::CopyBoth));
            if reply.is_some() {
                return Ok(reply);
            }
        }
        Ok(None)
    }

    /// Runs a query that has no COPY to its end, and hands over each row as it arrives.
    /// If `take` fails, the client is of no more use.
    pub fn each_row<E: From<Error>>(
        &mut self,
        sql: &str,
        mut take: impl FnMut(Vec<Option<Bytes>>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.start(sql)?;
        loop {
            match self.next()? {
                Reply::Row(row) => take(row)?,
                Reply::Columns(_) | Reply::Done(_) | Reply::Notice(_) => {}
                Reply::Ready => return Ok(()),
                _ => return Err(malformed().into()),
            }
        }
    }

    pub fn execute(&mut self, sql: &str) -> Result<()> {
        self.each_row(sql, |_| Ok(()))
    }

    /// All the rows, with NULL as empty text.
    pub fn query<const N: usize>(&mut self, sql: &str) -> Result<Vec<[String; N]>> {
        let mut rows = Vec::new();
        self.each_row(sql, |row| {
            let text = |cell: Option<Bytes>| String::from_utf8(cell.unwrap_or_default().into());
            let row: Result<Vec<_>, _> = row.into_iter().map(text).collect();
            rows.push(row.ok().and_then(|row| row.try_into().ok()).ok_or_else(malformed)?);
            Ok::<_, Error>(())
        })?;
        Ok(rows)
    }

    pub fn query_one<const N: usize>(&mut self, sql: &str) -> Result<[String; N]> {
        self.query(sql)?.pop().ok_or_else(malformed)
    }

    /// Runs a COPY TO STDOUT, hands over its bytes as they arrive, and returns its tag. If `take`
    /// fails, the client is of no more use.
    pub fn copy_out<E: From<Error>>(
        &mut self,
        sql: &str,
        mut take: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<String, E> {
        self.start(sql)?;
        let mut tag = None;
        loop {
            match self.next()? {
                Reply::CopyData(bytes) => take(&bytes)?,
                Reply::Done(done) => tag = Some(done),
                Reply::CopyOut | Reply::Notice(_) => {}
                Reply::Ready => return Ok(tag.ok_or_else(malformed)?),
                _ => return Err(malformed().into()),
            }
        }
    }

    /// Sends a piece of a copy, which may end anywhere in a row.
    pub fn write_copy(&mut self, data: &[u8]) -> Result<()> {
        self.send(|out| frontend::CopyData::new(data).map(|message| message.write(out)))
    }

    /// Ends a copy, or with a reason, has the server fail it. [`Client::next`] then gives the outcome.
    pub fn end_copy(&mut self, failure: Option<&str>) -> Result<()> {
        self.send(|out| match failure {
            Some(reason) => frontend::copy_fail(reason, out),
            None => {
                frontend::copy_done(out);
                Ok(())
            }
        })
    }

    fn send(&mut self, write: impl FnOnce(&mut BytesMut) -> io::Result<()>) -> Result<()> {
        let mut message = BytesMut::new();
        write(&mut message).map_err(|cause| Error::Usage(format!("cannot send it: {cause}")))?;
        Ok(self.socket.write(&message)?)
    }

    fn await_ready(&mut self) -> Result<()> {
        while self.is_busy {
            if let Some((backend::READY_FOR_QUERY_TAG, fields)) = self.try_receive(POLL)? {
                self.note_ready(&fields);
            }
        }
        Ok(())
    }

    fn note_ready(&mut self, status: &Fields) {
        (self.is_busy, self.is_in_transaction) = (false, status.rest() != b"I");
    }

    fn try_receive(&mut self, wait: Duration) -> Result<Option<(u8, Fields)>> {
        loop {
            let message = self.take_message()?;
            if message.is_some() || !self.socket.read(&mut self.received, wait)? {
                return Ok(message);
            }
        }
    }

    fn take_message(&mut self) -> Result<Option<(u8, Fields)>> {
        let Some(header) = Header::parse(&self.received).map_err(|_| malformed())? else {
            return Ok(None);
        };
        let length = header.len() as usize + 1;
        if length > self.message_limit {
            return Err(malformed());
        }
        let is_whole = length <= self.received.len();
        let body = is_whole.then(|| self.received.split_to(length).freeze().slice(5..));
        Ok(body.map(|body| (header.tag(), Fields::new(body))))
    }
}

/// A process that waits for a lock does not notice that its client has gone.
impl Drop for Client {
    fn drop(&mut self) {
        if let Some(canceler) = self.canceler.as_ref().filter(|_| self.is_busy) {
            _ = canceler.cancel();
        }
        let mut message = BytesMut::new();
        frontend::terminate(&mut message);
        self.socket.write_last(&message);
    }
}

impl Canceler {
    /// Asks, on a connection of its own. If that is in time, the query ends in the error 57014.
    pub fn cancel(&self) -> io::Result<()> {
        let mut message = BytesMut::new();
        frontend::cancel_request(self.process, self.secret, &mut message);
        TcpStream::connect_timeout(&self.server, CANCEL_TIMEOUT)?.write_all(&message)
    }
}
