//! A file system in memory that fails when it is told to, fills up, and loses power.

use std::any::Any;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;
use freshet_storage::disk::{Vfs, VfsFile};

use super::media::{Contents, Entry, Names, Tally};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    Create,
    Open,
    Read,
    Write,
    Truncate,
    Sync,
    Rename,
    Remove,
    List,
    Lock,
    SyncFolder,
}

/// A failure to come.
#[derive(Clone, Copy, Debug)]
pub struct Fault {
    /// The calls that count. `None` is all.
    pub call: Option<Call>,
    /// They count only on files whose names hold this. A sync of a folder that follows a rename
    /// counts as a call on the renamed file.
    pub file: &'static str,
    /// So many of them succeed first.
    pub after: usize,
    pub effect: Effect,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Effect {
    Once,
    /// Every call that counts fails from then on.
    Lasting,
    /// Every call of any kind does, so the files stay as they were at that moment.
    Halt,
}

/// A sync that reports success and does nothing.
#[derive(Clone, Copy, Debug)]
pub enum Lie {
    /// That of the files whose names hold this.
    File(&'static str),
    Folder,
}

/// The bytes of each file.
pub type Image = BTreeMap<PathBuf, Vec<u8>>;

/// One process's way to the files. After a [`Disk::restart`], all its calls fail.
#[derive(Clone)]
pub struct Disk {
    machine: Arc<Mutex<Machine>>,
    process: usize,
}

#[derive(Default)]
pub struct Machine {
    pub fault: Option<Fault>,
    /// The most bytes that all files can have together.
    pub capacity: Option<usize>,
    pub lie: Option<Lie>,
    pub is_halted: bool,
    pub is_opening: bool,
    /// The calls that have failed for this process, with the names of their files.
    pub failures: Vec<(Call, String)>,
    pub tally: Tally,
    random: Rng,
    process: usize,
    names: Names,
    files: Vec<Contents>,
}

fn name_of(path: &Path) -> &str {
    path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
}

/// The kind of a file: its name, less any number.
pub fn kind_of(path: &Path) -> &str {
    name_of(path).trim_matches(|c: char| c.is_ascii_digit())
}

impl Disk {
    /// A disk that holds some files, durably. The seed decides what becomes of unsynced changes.
    pub fn new(seed: u64, image: &Image) -> Self {
        let mut machine = Machine { random: Rng::with_seed(seed), ..Machine::default() };
        for (path, bytes) in image {
            let file = machine.create(path);
            machine.files[file].write(0, bytes);
            machine.files[file].sync();
            machine.names.sync(path.parent().unwrap());
        }
        Self { machine: Arc::new(machine.into()), process: 0 }
    }

    pub fn machine(&self) -> MutexGuard<'_, Machine> {
        self.machine.lock().unwrap()
    }

    pub fn image(&self) -> Image {
        let machine = self.machine();
        let names = machine.names.seen.iter();
        names.map(|(path, &file)| (path.clone(), machine.files[file].seen().into())).collect()
    }

    /// Ends the process and begins another, with no fault. If the power stays on, the kernel still
    /// holds all that was written, and it is no more durable than before.
    pub fn restart(&mut self, loses_power: bool) {
        let machine = &mut *self.machine.lock().unwrap();
        let Machine { names, files, random, tally, .. } = machine;
        if loses_power {
            names.lose_power(random, tally);
            names.seen.values().for_each(|&file| files[file].lose_power(random, tally));
        }
        (machine.fault, machine.capacity, machine.is_halted, machine.failures) = Default::default();
        machine.process += 1;
        self.process = machine.process;
    }

    /// The machine, if this process still runs on it.
    fn running(&self) -> io::Result<MutexGuard<'_, Machine>> {
        let machine = self.machine();
        if machine.process != self.process {
            return Err(io::Error::other("the process has ended"));
        }
        Ok(machine)
    }

    /// The machine, unless a fault strikes this call.
    fn call(&self, call: Call, path: &Path) -> io::Result<MutexGuard<'_, Machine>> {
        let mut machine = self.running()?;
        machine.admit(call, path).map(|()| machine)
    }

    fn handle(&self, path: &Path, file: usize) -> Box<dyn VfsFile> {
        Box::new(Handle { disk: self.clone(), path: path.into(), file })
    }
}

impl Machine {
    /// The bytes that all files have together.
    pub fn used(&self) -> usize {
        self.names.seen.values().map(|&file| self.files[file].seen().len()).sum()
    }

    fn room(&self) -> usize {
        self.capacity.map_or(usize::MAX, |capacity| capacity.saturating_sub(self.used()))
    }

    fn admit(&mut self, call: Call, path: &Path) -> io::Result<()> {
        let counts = |fault: &&mut Fault| {
            fault.call.is_none_or(|kind| kind == call) && name_of(path).contains(fault.file)
        };
        match self.fault.as_mut().filter(counts) {
            _ if self.is_halted => {}
            None => return Ok(()),
            Some(Fault { after: after @ 1.., .. }) => {
                *after -= 1;
                return Ok(());
            }
            Some(&mut Fault { effect, .. }) => {
                self.is_halted = effect == Effect::Halt;
                self.fault.take_if(|_| effect == Effect::Once);
                self.tally.note(format!("a call failed: {call:?}"));
            }
        }
        Err(self.fail(call, path, io::Error::other("the disk has failed")))
    }

    fn fail(&mut self, call: Call, path: &Path, error: io::Error) -> io::Error {
        self.tally.note_if(error.kind() == ErrorKind::StorageFull, "the disk was full");
        self.failures.push((call, name_of(path).into()));
        error
    }

    fn find(&self, path: &Path) -> io::Result<usize> {
        self.names.seen.get(path).copied().ok_or(ErrorKind::NotFound.into())
    }

    fn create(&mut self, path: &Path) -> usize {
        if let Ok(file) = self.find(path) {
            self.files[file].resize(0);
            return file;
        }
        self.names.change(Entry::Create(path.into(), self.files.len()));
        self.files.push(Contents::default());
        self.files.len() - 1
    }
}

/// Folders are only the parents of paths, so each exists.
impl Vfs for Disk {
    fn create_folder(&self, path: &Path) -> io::Result<()> {
        self.call(Call::Create, path).map(drop)
    }

    fn create_private_folder(&self, path: &Path) -> io::Result<()> {
        self.create_folder(path)
    }

    fn remove_folder(&self, path: &Path) -> io::Result<()> {
        self.call(Call::Remove, path).map(drop)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        let machine = self.call(Call::List, Path::new(""))?;
        let paths = machine.names.seen.keys().filter(|path| path.parent() == Some(folder));
        Ok(paths.map(|path| name_of(path).into()).collect())
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        let renamed = self.machine().names.just_renamed().map(PathBuf::from);
        let mut machine = self.call(Call::SyncFolder, &renamed.unwrap_or_default())?;
        if !matches!(machine.lie, Some(Lie::Folder)) {
            machine.names.sync(folder);
        }
        Ok(())
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn VfsFile>> {
        let mut machine = self.call(Call::Create, path)?;
        if machine.room() == 0 {
            return Err(machine.fail(Call::Create, path, ErrorKind::StorageFull.into()));
        }
        machine.tally.note(format!("created: {}", kind_of(path)));
        // A commit runs on the Writer's thread, or on its caller's.
        let by_writer =
            match std::thread::current().name().and_then(|it| it.strip_prefix("freshet-")) {
                Some(actor) => actor == "Writer",
                None => !machine.is_opening,
            };
        machine.tally.note_if(by_writer && kind_of(path) == ".segment", "a commit sealed a tail");
        Ok(self.handle(path, machine.create(path)))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn VfsFile>> {
        Ok(self.handle(path, self.call(Call::Open, path)?.find(path)?))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut machine = self.call(Call::Rename, from)?;
        machine
            .find(from)
            .map(|file| machine.names.change(Entry::Rename(from.into(), to.into(), file)))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut machine = self.call(Call::Remove, path)?;
        machine.find(path).map(|_| machine.names.change(Entry::Remove(path.into())))
    }

    /// There is one process at a time.
    fn try_lock(&self, path: &Path) -> io::Result<Option<Box<dyn Any + Send + Sync>>> {
        self.call(Call::Lock, path).map(drop)?;
        Ok(Some(Box::new(())))
    }
}

struct Handle {
    disk: Disk,
    path: PathBuf,
    file: usize,
}

impl VfsFile for Handle {
    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.call(Call::Read, &self.path)?.files[self.file].seen().len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (machine, offset) = (self.disk.call(Call::Read, &self.path)?, offset as usize);
        let bytes = machine.files[self.file].seen().get(offset..offset + buffer.len());
        bytes.map(|bytes| buffer.copy_from_slice(bytes)).ok_or(ErrorKind::UnexpectedEof.into())
    }

    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (mut machine, offset) = (self.disk.running()?, offset as usize);
        let end = machine.files[self.file].seen().len().saturating_add(machine.room());
        let mut count =
            if machine.is_halted { 0 } else { end.saturating_sub(offset).min(bytes.len()) };
        let mut outcome = machine.admit(Call::Write, &self.path);
        if outcome.is_err() {
            count = machine.random.usize(..=count);
        } else if count < bytes.len() {
            outcome = Err(machine.fail(Call::Write, &self.path, ErrorKind::StorageFull.into()));
        }
        if count > 0 {
            machine.files[self.file].write(offset, &bytes[..count]);
            machine.tally.note_if(outcome.is_err(), "a failed write was partial");
        }
        outcome
    }

    fn truncate(&mut self, size: u64) -> io::Result<()> {
        self.disk.call(Call::Truncate, &self.path)?.files[self.file].resize(size as usize);
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        let mut machine = self.disk.running()?;
        let outcome = machine.admit(Call::Sync, &self.path);
        let lies =
            matches!(machine.lie, Some(Lie::File(name)) if name_of(&self.path).contains(name));
        if outcome.is_ok() && !lies {
            machine.files[self.file].sync();
        } else if outcome.is_err() && !machine.is_halted && machine.random.u8(..4) > 0 {
            machine.files[self.file].abandon_writes();
            machine.tally.note("a failed sync abandoned its writes");
        }
        outcome
    }
}
