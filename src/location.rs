//! Where a database is: a folder, `file://…`, `memory://` or `memory://name`, then `?` and options.

use std::path::{Path, PathBuf};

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
        let Some(text) = text.to_str() else { return Ok((Self::Folder(text.into()), options)) };
        let (place, query) = text.split_once('?').unwrap_or((text, ""));
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            options = options.set(name, value)?;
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
        Ok((location, options))
    }
}
