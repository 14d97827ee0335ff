//! Real files, with a hook before each call that changes them, which can fail it, hold it up or panic.

use std::any::Any;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use freshet_storage::disk::{OsVfs, Vfs, VfsFile};
use freshetdb::{Database, Options};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    Create,
    Write,
    Sync,
    Rename,
    Remove,
    SyncFolder,
}

type Hook = Arc<dyn Fn(Call, &str) -> io::Result<()> + Send + Sync>;
type ReadHook = Arc<dyn Fn(&str) -> io::Result<()> + Send + Sync>;
/// The name of a file, and what one call wrote to it.
type Written = (String, Vec<u8>);

#[derive(Clone, Default)]
pub struct Disk {
    hook: Arc<Mutex<Option<Hook>>>,
    on_flow_read: Arc<Mutex<Option<ReadHook>>>,
    written: Option<Arc<Mutex<Vec<Written>>>>,
}

impl Disk {
    /// A disk that remembers all that is written, also to files that are then removed.
    pub fn recording() -> Self {
        Self { written: Some(Arc::default()), ..Self::default() }
    }

    pub fn written(&self) -> Vec<Written> {
        self.written.as_ref().unwrap().lock().unwrap().clone()
    }

    pub fn under(&self, options: Options) -> Options {
        options.vfs(Arc::new(self.clone()))
    }

    pub fn open(&self, folder: &Path, options: &str) -> Database {
        let location = format!("{}?{options}", folder.display());
        Database::open_with(location, self.under(Options::new())).unwrap()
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
        *self.hook.lock().unwrap() = Some(Arc::new(hook));
    }

    /// Calls `hook` with the file's name before each read on a thread of the flows.
    pub fn on_flow_read(&self, hook: impl Fn(&str) -> io::Result<()> + Send + Sync + 'static) {
        *self.on_flow_read.lock().unwrap() = Some(Arc::new(hook));
    }

    /// Lets some calls through and fails all the rest, so the files stay as a killed process would
    /// leave them.
    pub fn fail_after(&self, calls: usize) {
        let made = AtomicUsize::new(0);
        let hook = move |_, _: &str| {
            if made.fetch_add(1, Ordering::SeqCst) < calls { Ok(()) } else { full() }
        };
        *self.hook.lock().unwrap() = Some(Arc::new(hook));
    }

    pub fn mend(&self) {
        *self.hook.lock().unwrap() = None;
        *self.on_flow_read.lock().unwrap() = None;
    }

    fn before(&self, call: Call, path: &Path) -> io::Result<()> {
        let hook = self.hook.lock().unwrap().clone();
        hook.map_or(Ok(()), |hook| hook(call, name_of(path)))
    }

    fn wrap(&self, path: &Path, file: Box<dyn VfsFile>) -> Box<dyn VfsFile> {
        Box::new(File { disk: self.clone(), path: path.into(), file })
    }
}

fn name_of(path: &Path) -> &str {
    path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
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

    fn create_private_folder(&self, path: &Path) -> io::Result<()> {
        OsVfs.create_private_folder(path)
    }

    fn remove_folder(&self, path: &Path) -> io::Result<()> {
        OsVfs.remove_folder(path)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        OsVfs.list(folder)
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        self.before(Call::SyncFolder, folder).and_then(|()| OsVfs.sync_folder(folder))
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn VfsFile>> {
        self.before(Call::Create, path)?;
        Ok(self.wrap(path, OsVfs.create(path)?))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn VfsFile>> {
        Ok(self.wrap(path, OsVfs.open(path)?))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.before(Call::Rename, from).and_then(|()| OsVfs.rename(from, to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.before(Call::Remove, path).and_then(|()| OsVfs.remove(path))
    }

    fn try_lock(&self, path: &Path) -> io::Result<Option<Box<dyn Any + Send + Sync>>> {
        OsVfs.try_lock(path)
    }
}

struct File {
    disk: Disk,
    path: PathBuf,
    file: Box<dyn VfsFile>,
}

impl VfsFile for File {
    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if std::thread::current().name() == Some("freshet-flow") {
            let hook = self.disk.on_flow_read.lock().unwrap().clone();
            hook.map_or(Ok(()), |hook| hook(name_of(&self.path)))?;
        }
        self.file.read_at(offset, buffer)
    }

    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.disk.before(Call::Write, &self.path)?;
        if let Some(written) = &self.disk.written {
            written.lock().unwrap().push((name_of(&self.path).into(), bytes.into()));
        }
        self.file.write_at(offset, bytes)
    }

    fn truncate(&mut self, size: u64) -> io::Result<()> {
        self.file.truncate(size)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.disk.before(Call::Sync, &self.path).and_then(|()| self.file.sync())
    }
}
