//! Where an option has an effect. Anywhere else it is refused.

use freshet_actors::{Settings, SyncMode};
use freshet_storage::{Result, bail};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scope {
    Any,
    Folder,
    /// The taking of a folder's lock. Opens that share an engine need not agree on it.
    Lock,
    NormalSync,
    Memory,
    Schedule,
    Embed,
}

impl Scope {
    pub fn check(self, option: &str, settings: &Settings) -> Result<()> {
        let in_memory = settings.folder.is_none();
        let place = match self {
            Self::Folder | Self::Lock | Self::NormalSync if in_memory => "on a database in memory",
            Self::NormalSync if settings.sync != SyncMode::Normal => "without sync=normal",
            Self::Memory if !in_memory => "on a database in a folder, which spills there",
            Self::Schedule if settings.snapshot_interval.is_none() => "without snapshot_interval",
            Self::Embed if !cfg!(feature = "embed") => "without the feature \"embed\"",
            _ => return Ok(()),
        };
        bail!(InvalidArgument, "the option {option} has no effect {place}. Leave it out")
    }
}

/// Refuses scheduled snapshots that have nowhere to go.
pub(super) fn check_schedule(settings: &Settings) -> Result<()> {
    if settings.snapshot_interval.is_some() && settings.snapshot_folder.is_none() {
        bail!(
            InvalidArgument,
            "a database in memory needs a snapshot_folder for its snapshots. Open it with that option"
        );
    }
    Ok(())
}
