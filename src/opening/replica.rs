//! Opening and promoting replicas.

use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use freshet_actors::{Access, Link, Origin};
use freshet_storage::disk::{Backup, EncryptionKey};
use freshet_storage::{Code, Result, bail};

use super::Opening;
use crate::location::Location;
use crate::{Database, Options};

const FEED: &str = "feed a replica";

/// A primary's end of one connection from a replica in another process. Drop it with the connection.
pub struct ReplicaFeed {
    feed: freshet_actors::ReplicaFeed,
    primary: Database,
}

impl ReplicaFeed {
    /// The answer to a request of [`Database::open_remote_replica`], which is also how the replica is told
    /// of an error. It blocks: briefly for news, or while it makes a copy for a new replica.
    pub fn answer(&mut self, request: &[u8]) -> Vec<u8> {
        self.feed.answer(request, self.primary.opening.admin(FEED).map(drop))
    }
}

impl fmt::Debug for ReplicaFeed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReplicaFeed").finish_non_exhaustive()
    }
}

impl Database {
    /// Opens a replica of `primary`: a read-only database that takes each of its durable commits,
    /// and keeps the same views. It follows until either is closed, and resumes when this is called
    /// again.
    ///
    /// A `location` that holds no database is first given a copy of the primary, whose key must then
    /// be in `options`. The replica is one of the primary's [`consumers`](Database::consumers), and
    /// must be made anew if it falls past that one's retention.
    ///
    /// [`Database::open`] opens a replica as it stands, without following.
    pub fn open_replica(
        location: impl AsRef<Path>,
        options: Options,
        primary: &Database,
    ) -> Result<Self> {
        let primary = &primary.opening.admin("open a replica")?.engine;
        let replica = Self::open_or_seed(location.as_ref(), options, |key| primary.seed(key))?;
        replica.opening.engine().replicate(|name, position| primary.serve(name, position))?;
        Ok(replica)
    }

    /// [`Database::open_replica`] for a primary in another process. `ask` carries a request to a
    /// [`ReplicaFeed`] there, and returns its answer.
    ///
    /// Once the replica is open, it outlasts errors of `ask`, which it calls again after a pause and
    /// which should then reconnect. An answer holds the primary's data unencrypted, so protect it on its way.
    pub fn open_remote_replica(
        location: impl AsRef<Path>,
        options: Options,
        ask: impl FnMut(&[u8]) -> io::Result<Vec<u8>> + Send + 'static,
    ) -> Result<Self> {
        let link = Link::new(ask);
        let replica = Self::open_or_seed(location.as_ref(), options, |key| link.seed(key))?;
        let engine = replica.opening.engine();
        engine.replicate(|name, position| link.follow(name, position, &engine.store().space))?;
        Ok(replica)
    }

    /// Begins to serve a replica in another process. Only an admin may.
    pub fn feed_replica(&self) -> Result<ReplicaFeed> {
        let engine = self.opening.admin(FEED)?.engine.clone();
        Ok(ReplicaFeed { feed: freshet_actors::ReplicaFeed::new(engine), primary: self.clone() })
    }

    fn open_or_seed(
        location: &Path,
        options: Options,
        seed: impl FnOnce(Option<&EncryptionKey>) -> Result<Backup>,
    ) -> Result<Self> {
        let (location, options) = Location::parse(location, options)?;
        let Access { key, origin } = options.access();
        let is_private = location == Location::Memory(String::new());
        let is_there =
            location.is_folder() || !is_private && super::seat(&location).lock().is_some();
        let existing = Access { key: key.clone(), origin: Origin::Existing };
        let found = is_there.then(|| Opening::at(location.clone(), &options, existing));
        let opening = match found {
            Some(Err(error))
                if error.code() != Code::UndefinedDatabase
                    && !location.is_half_restored(&options) =>
            {
                return Err(error);
            }
            Some(Ok(opening)) => opening,
            _ if matches!(origin, Origin::Existing) => {
                bail!(UndefinedDatabase, "there is no such replica")
            }
            _ => {
                let origin = Origin::Backup(seed(key.as_ref())?.into());
                Opening::at(location, &options, Access { key, origin })?
            }
        };
        Ok(Self { opening: Arc::new(opening) })
    }

    /// Whether it is a replica.
    pub fn is_replica(&self) -> bool {
        self.opening.engine().is_replica()
    }

    /// Makes a replica a database like any other, for good, with the commits that it has. To lose
    /// none, first set the primary read-only, and wait for [`Stage::Replicated`](crate::Stage).
    pub fn promote(&self) -> Result<()> {
        self.opening.admin("promote a replica")?.engine.promote()
    }
}
