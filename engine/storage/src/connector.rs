//! Sources and sinks. The catalog stores them, and a host outside the engine runs them.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::RelationId;

/// An option is not shown if its name or its value holds one of these. An `@` may end a URL's password.
const SECRET_WORDS: [&str; 9] =
    ["password", "secret", "token", "credential", "private", "api_key", "apikey", "jaas", "@"];

/// A source or a sink, as `CREATE SOURCE` or `CREATE SINK` describes it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Connector {
    /// No other in this database has had it, or will.
    pub id: u64,
    /// Its name. No two that have not been dropped share one.
    pub name: String,
    /// Whether rows come in by it, or go out.
    pub role: ConnectorRole,
    /// What it connects to, in lower case, such as `postgres`.
    pub kind: String,
    /// The names of the tables and views that a sink reads, as they are now.
    #[serde(skip)]
    pub relations: Vec<String>,
    /// Its options, with the secret ones, which `Debug` leaves out.
    pub options: BTreeMap<String, String>,
    /// Whether it is to rest.
    pub is_paused: bool,
    /// Whether it has been dropped. It stays until its host has cleaned up, and has it forgotten.
    pub is_dropped: bool,
    /// Whether it came with a backup or a replica, and has not been resumed since. What it has made
    /// on another system is then the original's.
    pub is_inherited: bool,
}

/// Which way a [`Connector`] moves rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ConnectorRole {
    /// Into the database.
    Source,
    /// Out of it.
    Sink,
}

/// A [`Connector`] in the catalog.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredConnector {
    /// It, without the names of its relations.
    pub connector: Connector,
    /// How often it has been altered.
    pub revision: u32,
    /// The relations that it reads, which cannot be dropped before it is.
    pub reads: Vec<RelationId>,
}

/// How a [`Connector`] fares, as `information_schema.connectors` shows it. It must hold no secret.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ConnectorStatus {
    /// A word, such as `running`.
    pub state: String,
    /// More on that, such as how far it has got.
    pub detail: Option<String>,
    /// What last went wrong.
    pub last_error: Option<String>,
}

/// What runs a database's sources and sinks.
pub trait ConnectorHost: Send + Sync + 'static {
    /// Says what is wrong with a connector that is being created or altered. It is called on the
    /// statement's thread, and should not wait for the network.
    fn check(&self, connector: &Connector) -> Result<(), String>;

    /// Hears that a commit has changed a connector. Other commits wait, so it must only wake a thread.
    fn changed(&self);

    /// How a connector fares, if it knows of it.
    fn status(&self, id: u64) -> Option<ConnectorStatus>;
}

impl Connector {
    /// One with no option, that is to run.
    #[doc(hidden)]
    pub fn new(id: u64, name: String, role: ConnectorRole, kind: String) -> Self {
        let (relations, options, is_paused, is_dropped, is_inherited) = Default::default();
        Self { id, name, role, kind, relations, options, is_paused, is_dropped, is_inherited }
    }

    /// Readies it for a copy of its database, where it would take the original's changes from that.
    pub(crate) fn inherit(&mut self) {
        (self.is_paused, self.is_inherited) = (true, true);
    }

    /// Its options that are no secrets.
    #[doc(hidden)]
    pub fn shown_options(&self) -> BTreeMap<&str, &str> {
        let is_secret = |text: &str| SECRET_WORDS.iter().any(|it| text.to_lowercase().contains(it));
        let shown =
            self.options.iter().filter(|(name, value)| !is_secret(name) && !is_secret(value));
        shown.map(|(name, value)| (&**name, &**value)).collect()
    }
}

impl fmt::Debug for Connector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { id, name, role, kind, relations, is_paused, is_dropped, .. } = self;
        let mut fields = f.debug_struct("Connector");
        fields.field("id", id).field("name", name).field("role", role).field("kind", kind);
        fields.field("relations", relations).field("options", &self.shown_options());
        fields.field("is_paused", is_paused).field("is_dropped", is_dropped).finish_non_exhaustive()
    }
}

impl fmt::Display for ConnectorRole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Source { "source" } else { "sink" })
    }
}
