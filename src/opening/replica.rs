//! Opening and promoting replicas.

use std::path::Path;
use std::sync::Arc;

use freshet_actors::{Access, Origin};
use freshet_storage::{Code, Result, bail};

use super::Opening;
use crate::location::Location;
use crate::{Database, Options};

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
        let primary = &primary.opening.core()?.engine;
        let (location, options) = Location::parse(location.as_ref(), options)?;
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
                let origin = Origin::Backup(primary.seed(key.as_ref())?.into());
                Opening::at(location, &options, Access { key, origin })?
            }
        };
        opening.engine().replicate(|name, position| primary.serve(name, position))?;
        Ok(Self { opening: Arc::new(opening) })
    }

    /// Whether it is a replica.
    pub fn is_replica(&self) -> bool {
        self.opening.engine().is_replica()
    }

    /// Makes a replica a database like any other, for good, with the commits that it has. To lose
    /// none, first set the primary read-only, and wait for [`Stage::Replicated`](crate::Stage).
    pub fn promote(&self) -> Result<()> {
        self.opening.core()?.engine.promote()
    }
}
