//! Sources and sinks. The catalog stores them, and a host outside the engine runs them.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::RelationId;
use crate::stored::stored_as;

/// The options that may be shown. Any other may be a secret, or the misspelled name of one.
const SHOWN: &str = "brokers clamp_infinity database envelope epoch format generation host insert_only \
    on_error on_truncate port publication sasl schema sslmode sslrootcert start table tables \
    text_columns timeout tls topic transaction_timeout transactions user";
/// A value with one of these may be a URL or a connection string, with a password in it.
const SUSPECT: [char; 2] = ['@', '='];

/// A source or a sink, as `CREATE SOURCE` or `CREATE SINK` describes it.
#[derive(Clone, PartialEq)]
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
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConnectorRole {
    /// Into the database.
    Source,
    /// Out of it.
    Sink,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Connector")]
struct OnDisk {
    id: u64,
    name: String,
    #[serde(with = "RoleOnDisk")]
    role: ConnectorRole,
    kind: String,
    #[serde(skip)]
    relations: Vec<String>,
    options: BTreeMap<String, String>,
    is_paused: bool,
    is_dropped: bool,
    is_inherited: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "ConnectorRole")]
enum RoleOnDisk {
    Source,
    Sink,
}

stored_as!(Connector, OnDisk);

/// A [`Connector`] in the catalog.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredConnector {
    /// It, without the names of its relations.
    #[serde(with = "crate::stored")]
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
        let shown = self.options.iter().filter(|(name, value)| {
            SHOWN.split(' ').any(|shown| shown == *name) && !value.contains(SUSPECT)
        });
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
