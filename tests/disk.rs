//! Real files, with a hook before each write and sync that can fail it, hold it up or panic.

use std::any::Any;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use freshet_storage::disk::{OsVfs, Vfs, VfsFile};
use freshetdb::{Database, Options};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    Write,
    Sync,
}

type Hook = Arc<dyn Fn(Call, &str) -> io::Result<()> + Send + Sync>;

#[derive(Clone, Default)]
pub struct Disk(Arc<Mutex<Option<Hook>>>);

impl Disk {
    pub fn open(&self, folder: &Path, options: &str) -> Database {
        let location = format!("{}?{options}", folder.display());
        Database::open_with(location, Options::new().vfs(Arc::new(self.clone()))).unwrap()
    }

    /// Calls `hook` before each such call on a file whose name holds `name`.
    pub fn on(
        &self,
        call: Call,
        name: &'static str,
        hook: impl Fn() -> io::Result<()> + Send + Sync + 'static,
    ) {
        let hook = move |made, file: &str| {
            if made == call && file.contains(name) { hook() } else { Ok(()) }
        };
        *self.0.lock().unwrap() = Some(Arc::new(hook));
    }

    pub fn mend(&self) {
        *self.0.lock().unwrap() = None;
    }

    fn wrap(&self, path: &Path, file: Box<dyn VfsFile>) -> Box<dyn VfsFile> {
        Box::new(File {
            disk: self.clone(),
            name: path.file_name().unwrap().to_str().unwrap().into(),
            file,
        })
    }
}

pub fn full() -> io::Result<()> {
    Err(io::ErrorKind::StorageFull.into())
}

/// The files in a folder whose names hold `name`, sorted.
pub fn files(folder: &Path, name: &str) -> Vec<PathBuf> {
    let names = OsVfs.list(folder).unwrap().into_iter().filter(|file| file.contains(name));
    let mut paths: Vec<_> = names.map(|file| folder.join(file)).collect();
    paths.sort();
    paths
}

impl Vfs for Disk {
    fn create_folder(&self, path: &Path) -> io::Result<()> {
        OsVfs.create_folder(path)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        OsVfs.list(folder)
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        OsVfs.sync_folder(folder)
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn VfsFile>> {
        Ok(self.wrap(path, OsVfs.create(path)?))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn VfsFile>> {
        Ok(self.wrap(path, OsVfs.open(path)?))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        OsVfs.rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        OsVfs.remove(path)
    }

    fn try_lock(&self, path: &Path) -> io::Result<Option<Box<dyn Any + Send + Sync>>> {
        OsVfs.try_lock(path)
    }
}

struct File {
    disk: Disk,
    name: String,
    file: Box<dyn VfsFile>,
}

impl File {
    fn before(&self, call: Call) -> io::Result<()> {
        let hook = self.disk.0.lock().unwrap().clone();
        hook.map_or(Ok(()), |hook| hook(call, &self.name))
    }
}

impl VfsFile for File {
    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_at(offset, buffer)
    }

    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.before(Call::Write).and_then(|()| self.file.write_at(offset, bytes))
    }

    fn truncate(&mut self, size: u64) -> io::Result<()> {
        self.file.truncate(size)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.before(Call::Sync).and_then(|()| self.file.sync())
    }
}
