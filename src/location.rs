//! Where a database is: a folder, `file://…`, `memory://` or `memory://name`, then `?` and options.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use freshet_actors::{Origin, Settings};
use freshet_storage::disk::{FileName, Folder};
use freshet_storage::{Result, bail, error};
use percent_encoding::percent_decode_str;

use crate::Options;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Location {
    Folder(PathBuf),
    /// The name is empty for a database that belongs to one open alone.
    Memory(String),
}

impl Location {
    /// Reads a location, and sets the options that follow it.
    pub fn parse(text: &Path, mut options: Options) -> Result<(Self, Options)> {
        let Some(text) = text.to_str() else {
            return Ok((Self::Folder(text.into()), options.anchored()));
        };
        let (place, query) = text.split_once('?').unwrap_or((text, ""));
        let mut names = HashSet::new();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let value = percent_decode_str(value).decode_utf8();
            let value =
                value.map_err(|_| error!(InvalidArgument, "the option {name} is not UTF-8"));
            options.set(name, &value?)?;
            if !names.insert(name) {
                bail!(InvalidArgument, "the option {name} is given twice");
            }
        }
        let location = match place.split_once("://") {
            Some(("memory", name)) => Self::Memory(name.into()),
            Some(("file", path)) => {
                let path = path
                    .strip_prefix("localhost")
                    .filter(|rest| rest.starts_with('/'))
                    .unwrap_or(path);
                let path = percent_decode_str(path).decode_utf8();
                Self::Folder(
                    (*path.map_err(|_| error!(InvalidArgument, "{place} is not UTF-8"))?).into(),
                )
            }
            Some((scheme, _)) => bail!(
                InvalidArgument,
                "{scheme}:// is no kind of database. Give a folder, file:// or memory://"
            ),
            None if matches!(place, ":memory:" | "memory:") => {
                bail!(InvalidArgument, "a database in memory is written memory://")
            }
            None => Self::Folder(place.into()),
        };
        if location == Self::Folder(PathBuf::new()) {
            bail!(InvalidArgument, "the database's location is empty. Give a folder, or memory://");
        }
        Ok((location, options.anchored()))
    }

    /// The one spelling of this location. A folder that may be new is created.
    pub fn resolve(self, options: &Options, origin: &Origin) -> Result<Self> {
        let Self::Folder(path) = &self else { return Ok(self) };
        if !matches!(origin, Origin::Existing) {
            // An open that is to be refused for its options leaves no folder behind.
            if !path.is_dir() {
                self.settings(options)?;
            }
            Folder::new(options.file_system(), path.clone())?;
        }
        path.canonicalize().map(Self::Folder).map_err(|cause| match cause.kind() {
            ErrorKind::NotFound => {
                error!(UndefinedDatabase, "there is no database at {}", path.display())
            }
            _ => error!(Io, "cannot find {}: {cause}", path.display()),
        })
    }

    /// Whether a restore into it was cut short.
    pub fn is_half_restored(&self, options: &Options) -> bool {
        let Self::Folder(path) = self else { return false };
        Folder::at(options.file_system(), path.clone()).has(FileName::Restoring) == Ok(true)
    }

    pub fn is_folder(&self) -> bool {
        matches!(self, Self::Folder(_))
    }

    /// The settings of a new engine here.
    pub fn settings(&self, options: &Options) -> Result<Settings> {
        match self {
            Self::Memory(name) => options.settings(format!("memory://{name}"), None),
            Self::Folder(path) => {
                let folder = Folder::at(options.file_system(), path.clone());
                options.settings(path.display().to_string(), Some(folder))
            }
        }
    }
}
