//! A database's folder that seems to change and does not.
//!
//! Opening a database cuts its log, sweeps its files and may spill. A check must leave the folder
//! as it found it, so its writes go to a temporary folder and its removals are only remembered.

use std::any::Any;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::{Folder, Vfs, VfsFile};

const COPY_BYTES: u64 = 256 << 10;

/// The file system of one shadowed folder.
#[derive(Clone)]
struct Shadow {
    scratch: Folder,
    /// The files that are not the folder's own: whether each is in `scratch`, or is gone.
    changed: Arc<Mutex<HashMap<String, bool>>>,
}

/// One of the folder's own files, until the first write makes a copy.
struct Original {
    shadow: Shadow,
    path: PathBuf,
    file: Box<dyn VfsFile>,
    is_copied: bool,
}

impl Folder {
    /// The same folder, whose changes go to `scratch`, a temporary one. Its lock is the real one.
    pub fn shadowed(&self, scratch: Folder) -> Self {
        Self::at(Arc::new(Shadow { scratch, changed: Arc::default() }), self.path_of(""))
    }
}

fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into()
}

impl Shadow {
    fn real(&self) -> &dyn Vfs {
        &**self.scratch.vfs()
    }

    fn copy_of(&self, path: &Path) -> PathBuf {
        self.scratch.path_of(name_of(path))
    }

    fn note(&self, path: &Path, exists: bool) -> Option<bool> {
        self.changed.lock().insert(name_of(path), exists)
    }
}

impl Vfs for Shadow {
    fn create_folder(&self, _: &Path) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn create_private_folder(&self, path: &Path) -> io::Result<()> {
        self.create_folder(path)
    }

    fn remove_folder(&self, path: &Path) -> io::Result<()> {
        self.create_folder(path)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        let (mut names, changed) = (self.real().list(folder)?, self.changed.lock());
        names.retain(|name| !changed.contains_key(name));
        names.extend(changed.iter().filter(|(_, exists)| **exists).map(|(name, _)| name.clone()));
        Ok(names)
    }

    fn sync_folder(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn VfsFile>> {
        self.scratch.make_temporary()?;
        self.real().create(&self.copy_of(path)).inspect(|_| _ = self.note(path, true))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn VfsFile>> {
        if self.changed.lock().contains_key(&name_of(path)) {
            return self.real().open(&self.copy_of(path));
        }
        let file = self.real().open(path)?;
        Ok(Box::new(Original { shadow: self.clone(), path: path.into(), file, is_copied: false }))
    }

    /// A file is renamed only just after it was written, so it is in `scratch`.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.real().rename(&self.copy_of(from), &self.copy_of(to))?;
        self.note(from, false);
        self.note(to, true);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        match self.note(path, false) {
            Some(_) => self.real().remove(&self.copy_of(path)),
            None => Ok(()),
        }
    }

    fn try_lock(&self, path: &Path) -> io::Result<Option<Box<dyn Any + Send + Sync>>> {
        self.real().try_lock(path)
    }
}

impl Original {
    fn writable(&mut self) -> io::Result<&mut dyn VfsFile> {
        if !self.is_copied {
            let (mut copy, size) = (self.shadow.create(&self.path)?, self.file.size()?);
            let mut block = Vec::new();
            for offset in (0..size).step_by(COPY_BYTES as usize) {
                block.resize(COPY_BYTES.min(size - offset) as usize, 0);
                self.file.read_at(offset, &mut block)?;
                copy.write_at(offset, &block)?;
            }
            (self.file, self.is_copied) = (self.shadow.open(&self.path)?, true);
        }
        Ok(&mut *self.file)
    }
}

impl VfsFile for Original {
    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_at(offset, buffer)
    }

    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.writable()?.write_at(offset, bytes)
    }

    fn truncate(&mut self, size: u64) -> io::Result<()> {
        self.writable()?.truncate(size)
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }
}
