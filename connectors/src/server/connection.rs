//! A client that has logged in: its messages, batch by batch.
//!
//! As in PostgreSQL, a batch is one transaction unless it has BEGIN or COMMIT. A batch is a Query
//! message, or all the messages up to a Sync. A statement that is alone in its batch runs outside any
//! transaction, where the engine tries it again after a conflict.

use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use freshetdb::{CancelToken, Database, ReplicaFeed, Session};
use pgwire::messages::PgWireFrontendMessage as Received;
use pgwire::messages::response::{
    CommandComplete, EmptyQueryResponse, ReadyForQuery, TransactionStatus,
};

use super::ServerOptions;
use super::clients::Seat;
use super::command::{Command, split};
use super::extended::{Portal, Prepared};
use super::fault::{Fault, Result};
use super::login::Login;
use super::perform::Answer;
use super::results::Layout;
use super::settings::Settings;
use super::wire::Wire;

pub(super) struct Connection<'a> {
    pub wire: &'a mut Wire,
    seat: &'a Seat,
    pub database: Database,
    pub session: Session,
    pub user: String,
    pub settings: Settings,
    pub token: CancelToken,
    /// How long a transaction may wait for the client.
    pub patience: Option<Duration>,
    /// Whether the open transaction is that of a batch, and not one that the client began.
    pub is_implicit: bool,
    pub prepared: HashMap<String, Rc<Prepared>>,
    pub portals: HashMap<String, Portal>,
    /// It has one once the client has shown itself to be a replica.
    pub feed: Option<ReplicaFeed>,
}

impl<'a> Connection<'a> {
    pub fn new(wire: &'a mut Wire, seat: &'a Seat, login: Login, options: &ServerOptions) -> Self {
        let Login { database, user, settings } = login;
        Self {
            wire,
            seat,
            session: database.session(),
            database,
            user,
            settings,
            token: CancelToken::new(),
            patience: options.idle_transaction_timeout,
            is_implicit: false,
            prepared: HashMap::new(),
            portals: HashMap::new(),
            feed: None,
        }
    }

    pub fn run(mut self) -> Result<()> {
        self.token = self.seat.renew_token()?;
        self.wire.limit_stall(self.patience)?;
        loop {
            self.say_ready()?;
            // What is left of a COPY that has failed belongs to no batch.
            while matches!(self.wire.peek()?, b'd' | b'c' | b'f') {
                self.wire.discard()?;
            }
            // A request to cancel that came between batches was too late, and is forgotten.
            if self.token.is_canceled() {
                self.token = self.seat.renew_token()?;
            }
            if !self.answer_batch()? {
                return Ok(());
            }
        }
    }

    fn say_ready(&mut self) -> Result<()> {
        let status = match self.session.in_transaction() {
            true if self.session.has_failed() => TransactionStatus::Error,
            true => TransactionStatus::Transaction,
            false => {
                self.portals.clear();
                TransactionStatus::Idle
            }
        };
        self.limit_silence()?;
        self.wire.send(ReadyForQuery::new(status))?;
        self.wire.flush()
    }

    /// A portal keeps a version, as a transaction does.
    pub fn limit_silence(&mut self) -> Result<()> {
        let is_holding = self.session.in_transaction() || !self.portals.is_empty();
        Ok(self.wire.limit_silence(self.patience.filter(|_| is_holding))?)
    }

    /// Says whether the client stays.
    fn answer_batch(&mut self) -> Result<bool> {
        let mut has_failed = false;
        loop {
            let kind = self.wire.peek()?;
            if kind == b'X' {
                return Ok(false);
            } else if has_failed && kind != b'S' {
                self.wire.discard()?;
                continue;
            }
            if let Err(fault) = self.wire.receive().and_then(|message| self.answer(message)) {
                self.report(fault)?;
                has_failed = true;
            }
            if matches!(kind, b'Q' | b'S') {
                return Ok(true);
            }
            self.limit_silence()?;
        }
    }

    fn answer(&mut self, message: Received) -> Result<()> {
        match message {
            Received::Query(query) => {
                self.query(&query.query).map_err(|it| it.placed(&query.query))
            }
            Received::Parse(parse) => self.parse(parse),
            Received::Bind(bind) => self.bind(bind),
            Received::Describe(describe) => self.describe(describe),
            Received::Execute(execute) => self.execute(execute),
            Received::Close(close) => self.close(close),
            Received::Flush(_) => self.wire.flush(),
            Received::Sync(_) => self.commit_implicit(),
            Received::CopyData(_) | Received::CopyDone(_) | Received::CopyFail(_) => Ok(()),
            _ => Err(Fault::breach("the message is out of place")),
        }
    }

    fn report(&mut self, fault: Fault) -> Result<()> {
        if fault.is_fatal {
            return Err(fault);
        }
        self.seat.check_serving()?;
        if std::mem::take(&mut self.is_implicit) {
            self.session = self.database.session();
        }
        self.session.fail();
        self.wire.send(fault.into_response())
    }

    fn query(&mut self, script: &str) -> Result<()> {
        let statements = split(script);
        let Some(last) = statements.len().checked_sub(1) else {
            self.commit_implicit()?;
            return self.wire.send(EmptyQueryResponse::new());
        };
        for (place, statement) in statements.into_iter().enumerate() {
            let command = Command::parse(statement, &self.user)?;
            if place < last && command.needs_transaction() {
                self.begin_implicit()?;
            }
            let tag = match self.perform(&command, Vec::new())? {
                Answer::Done(tag) => tag,
                Answer::Rows(mut cursor) => {
                    let layout = Layout::text(cursor.columns());
                    layout.describe(self.wire)?;
                    cursor.send(self.wire, &layout, u64::MAX)?.unwrap_or_default()
                }
            };
            if place == last {
                self.commit_implicit()?;
            }
            self.wire.send(CommandComplete::new(tag))?;
        }
        Ok(())
    }
}
