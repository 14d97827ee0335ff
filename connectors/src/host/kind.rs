//! What a kind of source or sink gives the host.

use std::fmt;

use freshetdb::{Connector, ConnectorRole, ErrorKind};

use super::Task;

/// A kind of source or of sink. One that is both has an implementation for each role.
pub(crate) trait Kind: Send + Sync {
    /// The word after FROM or INTO, in lower case.
    fn name(&self) -> &'static str;

    fn role(&self) -> ConnectorRole;

    /// Refuses a definition, without touching the network. One that was made while no host ran has
    /// not been through this, so it is asked again before each run.
    fn check(&self, connector: &Connector) -> Result<(), String>;

    /// Moves data until the task is stopped, which it must notice within a moment wherever it
    /// waits. It may be killed anywhere, so it starts from the task's stored positions.
    fn run(&self, task: &Task) -> Result<(), Failure>;

    /// Removes what a dropped connector made elsewhere. It may be called again after it has
    /// succeeded. The host then deletes the positions.
    ///
    /// A source of a database in memory also gets it when its host closes, and may be run after that.
    fn clean_up(&self, task: &Task) -> Result<(), Failure>;
}

/// Why a run ended. The text is logged and shown to the user, so it must hold no secret.
#[derive(Debug)]
pub(crate) enum Failure {
    /// The task was told to stop.
    Stopped,
    /// It may go away by itself, so the host tries again.
    Passing(String),
    /// Once may be chance, so the host tries again. If it soon comes again, it is lasting.
    Suspect(String),
    /// The user must act. The host tries again after the next statement on a connector.
    Lasting(String),
}

impl Failure {
    /// Puts the place where it happened before its text.
    pub fn within(self, place: impl fmt::Display) -> Self {
        match self {
            Self::Stopped => Self::Stopped,
            Self::Passing(cause) => Self::Passing(format!("{place}: {cause}")),
            Self::Suspect(cause) => Self::Suspect(format!("{place}: {cause}")),
            Self::Lasting(cause) => Self::Lasting(format!("{place}: {cause}")),
        }
    }
}

impl From<freshetdb::Error> for Failure {
    fn from(error: freshetdb::Error) -> Self {
        // A database may be made writable again, and other queries may have had the memory.
        let may_pass = ["25006", "53200"].contains(&error.sqlstate());
        match error.kind() {
            ErrorKind::Conflict | ErrorKind::Canceled | ErrorKind::Locked | ErrorKind::Io => {
                Self::Passing(error.to_string())
            }
            _ if may_pass => Self::Passing(error.to_string()),
            _ => Self::Lasting(error.to_string()),
        }
    }
}
