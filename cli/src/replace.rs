//! Writing a file so that, whatever happens, it has either what it had or all that is new.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use crate::Result;

pub fn unwritable(path: &Path, cause: io::Error) -> String {
    format!("cannot write {}: {cause}", path.display())
}

/// Has `write` fill a file under another name, and then gives that the place and the permissions of
/// `path`. If there was none, it has this Unix `mode`, less the umask.
pub fn replace<T>(path: &Path, mode: u32, write: impl FnOnce(File) -> Result<T>) -> Result<T> {
    let (old, unwritable) = (fs::metadata(path).ok(), |cause| unwritable(path, cause));
    let folder = path.parent().filter(|parent| *parent != "").unwrap_or(".".as_ref());
    let mut partial = tempfile::Builder::new();
    #[cfg(unix)]
    partial.permissions(std::os::unix::fs::PermissionsExt::from_mode(mode));
    #[cfg(not(unix))]
    let _ = mode;
    let partial = partial.suffix(".partial").tempfile_in(folder);
    let (file, partial) = partial.map_err(unwritable)?.into_parts();
    old.map_or(Ok(()), |old| file.set_permissions(old.permissions())).map_err(unwritable)?;
    let value = write(file.try_clone()?)?;
    file.sync_all().map_err(unwritable)?;
    partial.persist(path).map_err(|it| unwritable(it.error))?;
    // Only Unix can open a folder to sync it, and only one that this user may list.
    if cfg!(unix)
        && let Ok(folder) = File::open(folder)
    {
        folder.sync_all().map_err(unwritable)?;
    }
    Ok(value)
}
