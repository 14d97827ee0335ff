//! Reading the slot, and telling it what it may forget.

use std::time::{Duration, Instant};

use super::lsn::Lsn;
use super::names::quote;
use super::pgoutput::Message;
use super::session::{Mode, malformed};
use super::{Result, Source};
use crate::client::{Client, Fields, Reply};
use crate::host::{Failure, Task};

const REPORT_EVERY: Duration = Duration::from_millis(500);
/// From 1970 to 2000, where PostgreSQL's clock starts.
const EPOCH: Duration = Duration::from_secs(946_684_800);

pub struct Stream<'a> {
    task: &'a Task,
    client: Client,
    /// Every transaction that committed before this has been handed over, and no later one has.
    reached: Lsn,
    is_in_transaction: bool,
    confirmed: Option<Lsn>,
    reported: Instant,
    is_asked: bool,
}

impl<'a> Stream<'a> {
    pub fn start(source: &Source<'a>, from: Lsn) -> Result<Self> {
        let mut client = source.connect(Mode::Replication)?;
        source.check_slot(&mut client, from)?;
        let names: Vec<_> = source.origin.publications().iter().map(|name| quote(name)).collect();
        // This command's literals know no backslash, so PostgreSQL's own quoting is wrong here.
        client.start(&format!(
            "START_REPLICATION SLOT {} LOGICAL {from} (proto_version '1', publication_names {})",
            quote(&source.origin.slot),
            freshetdb::quote_literal(&names.join(",")),
        ))?;
        while !matches!(client.next()?, Reply::CopyBoth) {}
        Ok(Self {
            task: source.task,
            client,
            reached: from,
            is_in_transaction: false,
            confirmed: None,
            reported: Instant::now(),
            is_asked: false,
        })
    }

    /// The place to resume from, unless it is inside a transaction.
    pub fn boundary(&self) -> Option<Lsn> {
        (!self.is_in_transaction).then_some(self.reached)
    }

    /// Whether the server waits for a report, as it does before it shuts down.
    pub fn is_asked(&self) -> bool {
        self.is_asked
    }

    /// The next message, unless the server is silent for `wait`.
    pub fn next(&mut self, wait: Duration) -> Result<Option<Message>> {
        let mut fields = match self.client.next_within(wait)? {
            Some(Reply::CopyData(data)) => Fields::new(data),
            Some(Reply::Notice(_)) | None => return Ok(None),
            Some(_) => return Err(Failure::Passing("PostgreSQL ended the replication".into())),
        };
        let message = match fields.u8()? {
            b'w' => {
                let _places_and_time = fields.bytes(24)?;
                Message::read(fields)?
            }
            // A keepalive says how far the server has read, through the changes of other tables.
            b'k' => {
                let (read, _time) = (Lsn(fields.u64()?), fields.u64()?);
                self.is_asked |= fields.u8()? == 1;
                if !self.is_in_transaction {
                    self.reached = self.reached.max(read);
                }
                Message::Other
            }
            _ => return Err(malformed()),
        };
        match message {
            Message::Begin(_) => self.is_in_transaction = true,
            Message::Commit(end) => (self.reached, self.is_in_transaction) = (end, false),
            _ => {}
        }
        Ok(Some(message))
    }

    /// If it is time to, confirms a place that has been committed, and asks for a keepalive.
    pub fn report(&mut self, stored: Lsn) -> Result<()> {
        if !self.is_asked && self.reported.elapsed() < REPORT_EVERY {
            return Ok(());
        }
        if self.confirmed != Some(stored) {
            self.task.make_durable()?;
            self.confirmed = Some(stored);
        }
        let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(EPOCH);
        // What has been received, flushed and applied.
        let numbers = [self.reached.0, stored.0, stored.0, now.as_micros() as u64];
        let mut report = vec![b'r'];
        report.extend(numbers.into_iter().flat_map(u64::to_be_bytes));
        report.push(1);
        (self.reported, self.is_asked) = (Instant::now(), false);
        Ok(self.client.write_copy(&report)?)
    }
}
