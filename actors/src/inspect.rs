//! The first half of a check: every file is verified, and then the database is opened in a shadow
//! of its folder, so that its views can be compared with their queries.

use std::time::Duration;

use freshet_storage::disk::{CutTail, Damage, Folder, Manifest};
use freshet_storage::{Error, ErrorKind, Result};

use crate::access::Lock;
use crate::{Access, Engine, Settings};

/// What is known of a database once its files have been read.
#[derive(Default)]
pub struct Inspection {
    /// The damage in them.
    pub damage: Vec<Damage>,
    /// The tail that an open would cut.
    pub tail: Option<CutTail>,
    /// The database, as far as it can be brought back. Close it before this is dropped.
    pub engine: Option<Engine>,
    _lock: Option<Lock>,
}

impl Inspection {
    /// Inspects the database in `folder`, and changes nothing there.
    pub fn new(folder: &Folder, settings: Settings, access: Access) -> Result<Self> {
        let settings = Settings {
            folder: Some(folder.shadowed(settings.temporary_folder()?)),
            checkpoint_interval: Duration::ZERO,
            checkpoint_on_close: false,
            snapshot_interval: None,
            ..settings
        };
        let mut inspection = Self::default();
        inspection.read(settings, access).or_else(|error| inspection.note(error))?;
        Ok(inspection)
    }

    fn read(&mut self, settings: Settings, access: Access) -> Result<()> {
        let folder;
        (folder, self._lock) = access.enter(&settings)?;
        let Some(manifest) = Manifest::load(&folder)? else { return Ok(()) };
        let folder = folder.of_database(manifest.id);
        self.damage = manifest.verify(&folder, settings.memory_limit);
        if let Some(place) = self.damage.iter().position(|found| is_newer_format(&found.error)) {
            return Err(self.damage.swap_remove(place).error);
        }

        let engine =
            Engine::start(settings.clone(), folder.unclaimed(), None).or_else(|error| {
                // What the log adds is lost to the check, which goes on with the checkpoint alone.
                self.note(error)?;
                let alone = manifest.without_logs();
                alone.install(&folder).and_then(|()| alone.sweep(&folder, |_, _| false))?;
                Engine::start(settings, folder.unclaimed(), None)
            })?;
        self.tail = engine.recovery().cut.clone();
        self.engine = Some(engine);
        Ok(())
    }

    /// Adds damage that is not known yet. Any other error is the check's own.
    fn note(&mut self, error: Error) -> Result<()> {
        if error.kind() != ErrorKind::Corrupt {
            return Err(error);
        }
        let message = error.to_string();
        if !self.damage.iter().any(|known| known.error.to_string().ends_with(&message)) {
            self.damage.push(Damage { relation: None, error });
        }
        Ok(())
    }
}

fn is_newer_format(error: &Error) -> bool {
    error.kind() == ErrorKind::Unsupported
}
