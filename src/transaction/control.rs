//! A transaction's modes and savepoints, by the API and by SQL.

use std::sync::atomic::Ordering;

use freshet_sql::{Control, Modes};
use freshet_storage::data::SqlType;
use freshet_storage::{Isolation, Result, bail, error, store};

use super::{State, Transaction};
use crate::work::new_draft;
use crate::{Outcome, Rows};

/// How a transaction is to run. An [`Isolation`] converts to one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct TransactionMode(pub(crate) Modes);

impl TransactionMode {
    /// At the database's default level, and free to write.
    pub fn new() -> Self {
        Self::default()
    }

    /// At this level.
    pub fn isolation(self, isolation: Isolation) -> Self {
        Self(Modes { isolation: Some(isolation), ..self.0 })
    }

    /// Refusing every write. Such a transaction never meets a conflict.
    pub fn read_only(self) -> Self {
        Self(Modes { read_only: Some(true), ..self.0 })
    }
}

impl From<Isolation> for TransactionMode {
    fn from(isolation: Isolation) -> Self {
        Self::new().isolation(isolation)
    }
}

pub(super) struct Savepoint {
    name: String,
    draft: store::Savepoint,
    read_only: bool,
}

impl Outcome {
    /// The answer to SHOW TRANSACTION ISOLATION LEVEL.
    pub(crate) fn of_isolation(isolation: Isolation) -> Result<Self> {
        let level = isolation.to_string().into();
        Rows::of_value("transaction_isolation", SqlType::Text, level).map(Self::Rows)
    }
}

impl Transaction {
    /// Marks a point to roll back to. It hides an earlier one of the same name until it is released.
    pub fn savepoint(&mut self, name: &str) -> Result<()> {
        self.control(&Control::Savepoint(name.into())).map(drop)
    }

    /// Undoes all that came after a savepoint, a failure too. The savepoint stays, and later ones go.
    pub fn rollback_to(&mut self, name: &str) -> Result<()> {
        self.control(&Control::RollbackTo(name.into())).map(drop)
    }

    /// Forgets a savepoint and all later ones, and keeps what was written after it.
    pub fn release(&mut self, name: &str) -> Result<()> {
        self.control(&Control::Release(name.into())).map(drop)
    }

    pub(crate) fn set(&mut self, modes: Modes) -> Result<()> {
        self.control(&Control::Set(modes)).map(drop)
    }

    pub(crate) fn mode(&self) -> TransactionMode {
        TransactionMode(Modes { isolation: Some(self.isolation), read_only: Some(self.read_only) })
    }

    pub(super) fn control(&mut self, control: &Control) -> Result<Outcome> {
        self.opening.core()?;
        self.obey(control).inspect_err(|cause| self.fail(cause))
    }

    fn obey(&mut self, control: &Control) -> Result<Outcome> {
        if !matches!(control, Control::RollbackTo(_)) {
            self.check_sound()?;
        }
        match control {
            Control::Begin(_) | Control::End { .. } => bail!(
                TransactionState,
                "BEGIN, COMMIT and ROLLBACK belong to a session. End a Transaction with commit or rollback"
            ),
            Control::ShowIsolation => return Outcome::of_isolation(self.isolation),
            Control::Set(modes) => self.change_modes(*modes)?,
            Control::Savepoint(name) => {
                let (name, draft) = (name.clone(), self.draft.savepoint());
                self.savepoints.push(Savepoint { name, draft, read_only: self.read_only });
            }
            Control::Release(name) => {
                let place = self.find(name)?;
                self.read_only = self.savepoints[place].read_only;
                self.savepoints.truncate(place);
            }
            Control::RollbackTo(name) => {
                let place = self.find(name)?;
                self.savepoints.truncate(place + 1);
                self.read_only = self.savepoints[place].read_only;
                // A draft that is half rolled back is of no use to any savepoint.
                let undone = self.draft.roll_back_to(&self.savepoints[place].draft);
                undone.inspect_err(|_| self.savepoints.clear())?;
                self.result_failed.store(false, Ordering::SeqCst);
                if self.state != State::New {
                    self.state = State::Active;
                }
            }
        }
        Ok(Outcome::Changed(0))
    }

    fn find(&self, name: &str) -> Result<usize> {
        let place = self.savepoints.iter().rposition(|savepoint| savepoint.name == name);
        place.ok_or_else(|| error!(UndefinedSavepoint, "there is no savepoint \"{name}\""))
    }

    fn change_modes(&mut self, Modes { isolation, read_only }: Modes) -> Result<()> {
        let new_level = isolation.filter(|&level| level != self.isolation);
        let is_too_late = self.state != State::New || !self.savepoints.is_empty();
        if is_too_late && (new_level.is_some() || self.read_only && read_only == Some(false)) {
            let mode = if new_level.is_some() { "the isolation level" } else { "READ WRITE" };
            bail!(
                ActiveTransaction,
                "{mode} must be set before a transaction's first statement or savepoint"
            );
        }
        if let Some(level) = new_level {
            (self.isolation, self.draft) = (level, new_draft(level));
        }
        self.read_only = read_only.unwrap_or(self.read_only);
        Ok(())
    }
}
