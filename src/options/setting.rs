//! The options as PRAGMA reads and changes them, under our names and those of other databases.

use freshet_actors::Settings;
use freshet_storage::data::Value;
use freshet_storage::{Result, bail};

use super::{Chosen, ENTRIES, Entry, When, foreign, form, scope};

/// The name of an option elsewhere, ours for it, and how its value differs there.
const SPELLINGS: [(&str, &str, Notation); 8] = [
    ("sync_mode", "sync", Notation::SyncNumber),
    ("synchronous", "sync", Notation::SyncNumber),
    ("sync_interval_ms", "sync_interval", Notation::SyncMilliseconds),
    ("wal_max_size", "wal_file_size", Notation::Ours),
    ("wal_compression", "compression", Notation::Ours),
    ("volume_compression", "compression", Notation::Ours),
    ("target_volume_rows", "segment_rows", Notation::Ours),
    ("default_transaction_isolation", "isolation", Notation::Ours),
];

#[derive(Clone, Copy, PartialEq)]
enum Notation {
    Ours,
    SyncNumber,
    SyncMilliseconds,
}

/// An option, under one of its spellings.
#[derive(Clone, Copy)]
pub(crate) struct Setting {
    entry: &'static Entry,
    notation: Notation,
}

impl Setting {
    pub fn all() -> impl Iterator<Item = Self> {
        ENTRIES.iter().map(|entry| Self { entry, notation: Notation::Ours })
    }

    /// Every name that [`Setting::named`] knows.
    pub fn spellings() -> impl Iterator<Item = &'static str> {
        Self::all().map(Self::name).chain(SPELLINGS.map(|(theirs, ..)| theirs))
    }

    /// It is an error if only another database has the setting, and there is advice to give.
    pub fn named(name: &str) -> Result<Option<Self>> {
        let spelling = SPELLINGS.into_iter().find(|(theirs, ..)| *theirs == name);
        let (_, ours, notation) = spelling.unwrap_or((name, name, Notation::Ours));
        match (ENTRIES.iter().find(|entry| entry.name == ours), foreign::advice(name)) {
            (None, Some(advice)) => {
                bail!(UndefinedObject, "there is no setting {name:?}. {advice}")
            }
            (entry, _) => Ok(entry.map(|entry| Self { entry, notation })),
        }
    }

    /// Our name for it.
    pub fn name(self) -> &'static str {
        self.entry.name
    }

    pub fn can_change(self) -> bool {
        self.entry.when == When::Always
    }

    pub fn read(self, settings: &Settings) -> Value {
        match self.notation {
            Notation::Ours => (self.entry.read)(settings),
            Notation::SyncNumber => {
                let number = form::SYNC_MODES.iter().position(|(_, mode)| *mode == settings.sync);
                number.map(|number| number as i64).into()
            }
            Notation::SyncMilliseconds => form::in_units(settings.sync_interval, form::MILLISECOND),
        }
    }

    /// Gives it the value that is written as `text`.
    ///
    /// An open refuses an option that has no effect. This cannot, since PRAGMAs come one at a time,
    /// and the next may give it one.
    pub fn write(self, text: &str, settings: &mut Settings) -> Result<()> {
        let (name, mut chosen) = (self.name(), Chosen::default());
        match self.notation {
            Notation::SyncMilliseconds => chosen.set(name, &format!("{text}ms"))?,
            _ => chosen.set(name, text)?,
        }
        let differs = chosen.apply(settings)?.iter().any(|applied| applied.differs);
        if differs && !self.can_change() {
            bail!(
                Unsupported,
                "{name} cannot change while the database is open. Open it with ?{name}={text} after its location, or with Options::{name}"
            );
        }
        if name == "snapshot_interval"
            && let Err(cause) = scope::check_schedule(settings)
        {
            tracing::warn!(database = settings.name, %cause, "no snapshot will be taken");
        }
        Ok(())
    }
}
