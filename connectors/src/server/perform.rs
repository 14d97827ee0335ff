//! Runs a client's commands, and begins and commits the transaction of a batch.

use freshetdb::{
    Outcome, Receipt, Statement, Value, quote_identifier as identifier, quote_literal as literal,
};

use super::command::{Command, Sql};
use super::connection::Connection;
use super::fault::{Result, refuse};
use super::results::Cursor;
use super::tag::{Tag, first_words};

/// What a command came to.
pub(super) enum Answer {
    Rows(Cursor),
    /// Its tag.
    Done(String),
}

impl Connection<'_> {
    /// Begins the batch's transaction unless one is open, and says whether it did.
    pub fn begin_implicit(&mut self) -> Result<bool> {
        if self.session.in_transaction() {
            return Ok(false);
        }
        self.session.execute("BEGIN", ())?;
        self.is_implicit = true;
        Ok(true)
    }

    pub fn commit_implicit(&mut self) -> Result<()> {
        if self.is_implicit { self.commit() } else { Ok(()) }
    }

    /// Commits as the session would, and tells the client of rows that a stream did not take.
    fn commit(&mut self) -> Result<()> {
        let Some(open) = self.session.take_transaction() else { return Ok(()) };
        self.is_implicit = false;
        match open.commit_with_receipt()? {
            Receipt { late_rows: 0, duplicates: 0, .. } => Ok(()),
            Receipt { late_rows, duplicates, .. } => {
                self.wire.notify_diverted(late_rows, duplicates)
            }
        }
    }

    pub fn check_sound(&self) -> Result<()> {
        if self.session.has_failed() {
            refuse!("25P02", "the transaction has failed, and takes nothing but ROLLBACK");
        }
        Ok(())
    }

    pub fn perform(&mut self, command: &Command, arguments: Vec<Value>) -> Result<Answer> {
        let alone = |what: &str| match self.session.in_transaction() {
            true => refuse!("25001", "{what} cannot run inside a transaction"),
            false => Ok(()),
        };
        if !matches!(command, Command::Sql(_)) {
            self.check_sound()?;
        }
        Ok(Answer::Done(match command {
            Command::Sql(sql) => return self.run_sql(sql, arguments),
            Command::Show(name) => return self.run_sql(&self.showing(name)?, arguments),
            Command::Copy(copy) => format!("COPY {}", self.copy(copy)?),
            Command::Subscribe(subscribe) => {
                alone("SUBSCRIBE")?;
                format!("COPY {}", self.subscribe(subscribe)?)
            }
            Command::Backup => {
                alone("BACKUP")?;
                format!("BACKUP {}", self.send_backup()?)
            }
            Command::Replicate(request) => {
                alone("REPLICATE")?;
                self.answer_replica(request)?;
                "REPLICATE".into()
            }
            Command::Acknowledge { consumer, position } => {
                alone("ACKNOWLEDGE")?;
                self.database.acknowledge(consumer, *position)?;
                "ACKNOWLEDGE".into()
            }
            Command::Set { name, value, tag } => {
                self.settings.set(name, value.as_deref())?;
                (*tag).into()
            }
            Command::ResetAll => {
                self.settings.reset();
                "RESET".into()
            }
            Command::Deallocate(Some(name)) => {
                self.prepared_named(name)?;
                self.prepared.remove(name);
                "DEALLOCATE".into()
            }
            Command::Deallocate(None) => {
                self.prepared.clear();
                "DEALLOCATE ALL".into()
            }
            Command::DiscardAll => {
                alone("DISCARD ALL")?;
                self.prepared.clear();
                self.settings.reset();
                "DISCARD ALL".into()
            }
        }))
    }

    /// The statement that shows a setting.
    pub fn showing(&self, name: &str) -> Result<Sql> {
        let sql = match self.settings.get(name) {
            Some((name, value)) => {
                format!("SELECT {} AS {}", literal(value), identifier(name))
            }
            None => format!("SHOW {name}"),
        };
        let mut sql = Sql::derived(sql, &self.user)?;
        sql.tag = Tag::of("SHOW");
        Ok(sql)
    }

    pub fn run_sql(&mut self, sql: &Sql, arguments: Vec<Value>) -> Result<Answer> {
        if sql.tag.name() == "COMMIT" && self.session.has_failed() {
            // Clients expect the tag to say so, where the engine gives an error.
            let rest =
                String::from_iter(first_words(sql.statement.sql()).skip(1).map(|it| it + " "));
            self.session.execute(&format!("ROLLBACK {rest}"), ())?;
            return Ok(Answer::Done("ROLLBACK".into()));
        } else if sql.is_plain_commit() {
            return self.commit().map(|()| Answer::Done("COMMIT".into()));
        }
        let statement = self.bounded(sql.statement.clone());
        let outcome = self.session.run(&statement, arguments).map_err(|error| sql.blame(error))?;
        self.is_implicit &= self.session.in_transaction() && !sql.tag.begins_transaction();
        Ok(match outcome {
            Outcome::Rows(rows) if sql.shows_rows() => {
                Answer::Rows(Cursor::new(rows, sql.tag.clone()))
            }
            Outcome::Changed(count) => Answer::Done(sql.tag.with_count(count)),
            _ => Answer::Done(sql.tag.with_count(0)),
        })
    }

    fn bounded(&self, statement: Statement) -> Statement {
        let timeout = self.settings.statement_timeout();
        timeout.into_iter().fold(statement.cancel_on(&self.token), Statement::timeout)
    }
}
