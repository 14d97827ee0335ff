//! A database's folder, and the names of the files in it.

use std::any::Any;
use std::fmt;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::claim::Claims;
use super::frame::{FrameReader, FrameWriter, Header};
use super::framing::{Framing, Medium, failed};
use super::keyring::Keyring;
use super::{Vfs, VfsFile};
use crate::{Error, RelationId, Result, Version, error};

/// One of a database's logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum LogId {
    /// The write-ahead log, which is also the change log of every table.
    Wal,
    /// The changes of one view.
    View(RelationId),
}

/// A file that belongs to a database. Other files in its folder are left alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FileName {
    /// Says which files make up the last checkpoint.
    Manifest,
    /// The next manifest, until it is renamed.
    NewManifest,
    /// The data keys of an encrypted database, wrapped under its user's key.
    Keyring,
    /// The next keyring, until it is renamed.
    NewKeyring,
    /// Marks a folder that a restore has begun to fill, and has not finished.
    Restoring,
    /// What the process that has the database open locks.
    Lock,
    /// Part of a log, named for its first version.
    Log(LogId, Version),
    /// Rows of a table or a view.
    Segment(u64),
    /// Which rows of a segment have been deleted.
    Deletes(u64),
    /// The entries of a segment's rows in an index.
    Run(u64),
    /// The timestamps of a run of versions.
    Timeline(u64),
    /// What did not fit in memory. It does not outlive the process.
    Spill(u64),
    /// A flow's state, or changes to it.
    State(u64),
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Manifest => write!(f, "manifest"),
            Self::NewManifest => write!(f, "manifest.new"),
            Self::Keyring => write!(f, "keyring"),
            Self::NewKeyring => write!(f, "keyring.new"),
            Self::Restoring => write!(f, "restoring"),
            Self::Lock => write!(f, "lock"),
            Self::Log(LogId::Wal, first) => write!(f, "{first:012}.wal"),
            Self::Log(LogId::View(id), first) => write!(f, "{first:012}.view{id}"),
            Self::Segment(number) => write!(f, "{number:012}.segment"),
            Self::Deletes(number) => write!(f, "{number:012}.deletes"),
            Self::Run(number) => write!(f, "{number:012}.index"),
            Self::Timeline(number) => write!(f, "{number:012}.timeline"),
            Self::Spill(number) => write!(f, "{number:012}.spill"),
            Self::State(number) => write!(f, "{number:012}.state"),
        }
    }
}

impl FileName {
    /// The files that guard a database's folder. No manifest refers to them, and no sweep sees them.
    const GUARDS: [Self; 4] = [Self::Keyring, Self::NewKeyring, Self::Restoring, Self::Lock];

    pub(super) fn parse(name: &str) -> Option<Self> {
        let Some((stem, ending)) = name.split_once('.').filter(|(stem, _)| stem.len() >= 12) else {
            let mut fixed = [Self::Manifest, Self::NewManifest].into_iter().chain(Self::GUARDS);
            return fixed.find(|fixed| fixed.to_string() == name);
        };
        let parsed = match (stem.parse(), ending) {
            (Err(_), _) => return None,
            (Ok(first), "wal") => Self::Log(LogId::Wal, Version(first)),
            (Ok(number), "segment") => Self::Segment(number),
            (Ok(number), "deletes") => Self::Deletes(number),
            (Ok(number), "index") => Self::Run(number),
            (Ok(number), "timeline") => Self::Timeline(number),
            (Ok(number), "spill") => Self::Spill(number),
            (Ok(number), "state") => Self::State(number),
            (Ok(first), _) => {
                let view = RelationId(ending.strip_prefix("view")?.parse().ok()?);
                Self::Log(LogId::View(view), Version(first))
            }
        };
        (parsed.to_string() == name).then_some(parsed)
    }
}

/// File operations within one database, whose errors name the file.
#[derive(Clone)]
pub struct Folder {
    vfs: Arc<dyn Vfs>,
    path: Arc<PathBuf>,
    database: u64,
    keyring: Option<Arc<Keyring>>,
    compresses: bool,
    claims: Arc<Claims>,
    temporary: Option<Arc<Temporary>>,
}

/// Removes a temporary folder, if it was ever created, once nothing can reach it.
struct Temporary {
    folder: Folder,
    /// Until then, a database in memory makes no call on the file system.
    is_created: AtomicBool,
}

impl Drop for Temporary {
    fn drop(&mut self) {
        if let Self { folder, is_created } = self
            && *is_created.get_mut()
        {
            folder.names().into_iter().flatten().for_each(|name| _ = folder.remove(name));
            _ = folder.vfs.remove_folder(&folder.path);
        }
    }
}

impl Folder {
    /// Creates the folder if it is missing.
    pub fn new(vfs: Arc<dyn Vfs>, path: PathBuf) -> Result<Self> {
        let created = vfs.create_folder(&path);
        created
            .map_err(|e| error!(Io, "cannot use {} as a database's folder: {e}", path.display()))?;
        Ok(Self::at(vfs, path))
    }

    /// A folder that may not exist.
    pub fn at(vfs: Arc<dyn Vfs>, path: PathBuf) -> Self {
        let (database, keyring, claims, temporary) = Default::default();
        Self { vfs, path: Arc::new(path), database, keyring, compresses: true, claims, temporary }
    }

    /// A folder for what a database in memory spills, named for a random number. It is created
    /// with its first file, for this user alone, and goes with its last clone.
    pub fn temporary(vfs: Arc<dyn Vfs>, parent: &Path, number: u64) -> Self {
        let folder = Self::at(vfs, parent.join(format!("freshet-{number:016x}")));
        let temporary = Temporary { folder: folder.clone(), is_created: false.into() };
        Self { temporary: Some(temporary.into()), ..folder }
    }

    /// Readies a temporary folder for a new file. It may have been cleaned away since the last.
    pub(super) fn make_temporary(&self) -> io::Result<()> {
        let Some(temporary) = &self.temporary else { return Ok(()) };
        self.vfs.create_private_folder(&self.path)?;
        temporary.is_created.store(true, Ordering::SeqCst);
        Ok(())
    }

    pub(super) fn is_temporary(&self) -> bool {
        self.temporary.is_some()
    }

    pub(super) fn claims(&self) -> &Claims {
        &self.claims
    }

    /// The same folder for another reader of its files, whose claims are its own.
    pub fn unclaimed(&self) -> Self {
        Self { claims: Arc::default(), ..self.clone() }
    }

    pub(super) fn vfs(&self) -> &Arc<dyn Vfs> {
        &self.vfs
    }

    pub(super) fn keyring(&self) -> Option<&Arc<Keyring>> {
        self.keyring.as_ref()
    }

    pub(super) fn with_keyring(self, keyring: Option<Arc<Keyring>>) -> Self {
        Self { keyring, ..self }
    }

    /// The same folder, which compresses the frames that it writes or does not.
    pub fn compressing(self, compresses: bool) -> Self {
        Self { compresses, ..self }
    }

    /// The folder of the database whose manifest has this id, which seeds the checksums of its files.
    pub fn of_database(self, database: u64) -> Self {
        Self { database, ..self }
    }

    /// Its path, for messages.
    pub fn display(&self) -> impl fmt::Display {
        self.path.display()
    }

    /// Takes the database's lock, unless another process holds it.
    pub fn try_lock(&self) -> Result<Option<Box<dyn Any + Send + Sync>>> {
        let name = FileName::Lock;
        self.vfs.try_lock(&self.path_of(name)).map_err(self.failed("lock", name))
    }

    /// The files that hold the database's contents.
    pub fn list(&self) -> Result<Vec<FileName>> {
        Ok(self.names()?.into_iter().filter(|name| !FileName::GUARDS.contains(name)).collect())
    }

    /// Whether it holds a database, or what is left of one.
    pub fn holds_database(&self) -> Result<bool> {
        Ok(self.list()?.iter().any(|&name| name != FileName::NewManifest))
    }

    /// Whether it has this file.
    pub fn has(&self, name: FileName) -> Result<bool> {
        Ok(self.names()?.contains(&name))
    }

    /// All the files that are ours.
    pub(super) fn names(&self) -> Result<Vec<FileName>> {
        Ok(self.entries()?.iter().filter_map(|name| FileName::parse(name)).collect())
    }

    /// All that it holds, which is nothing if it is missing.
    pub(super) fn entries(&self) -> Result<Vec<String>> {
        if self.temporary.as_ref().is_some_and(|it| !it.is_created.load(Ordering::SeqCst)) {
            return Ok(Vec::new());
        }
        match self.vfs.list(&self.path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            listed => listed.map_err(self.failed("list", "")),
        }
    }

    /// Makes new files and names durable.
    pub fn sync(&self) -> Result<()> {
        self.vfs.sync_folder(&self.path).map_err(self.failed("sync", ""))
    }

    /// Removes a file, unless it has gone: a sweep may race with the end of a claim.
    pub fn remove(&self, name: FileName) -> Result<()> {
        match self.vfs.remove(&self.path_of(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.map_err(self.failed("remove", name)),
        }
    }

    /// Writes and syncs a file of blocks that will never change. Its name is not yet durable.
    pub fn write<B: AsRef<[u8]>>(
        &self,
        name: FileName,
        blocks: impl IntoIterator<Item = Result<B>>,
    ) -> Result<()> {
        let mut file = FrameWriter::create(self, name)?;
        let written = blocks
            .into_iter()
            .try_for_each(|block| file.append(Header::default(), block?.as_ref()))
            .and_then(|()| file.append(Header { last: true, ..Header::default() }, &[]))
            .and_then(|()| file.sync());
        drop(file);
        // On a full disk, half a file would hold the room that the log needs.
        written.inspect_err(|_| _ = self.remove(name))
    }

    /// Reads the blocks of a file made by [`Folder::write`].
    pub fn read(&self, name: FileName, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut file = FrameReader::open(self, name)?;
        loop {
            let frame = file.expect_frame()?;
            let payload = file.payload(&frame)?;
            if frame.header.last {
                return Ok(());
            }
            take(&payload).map_err(|cause| self.damaged(name, cause))?;
        }
    }

    /// Checks every byte of a file made by [`Folder::write`].
    pub fn verify(&self, name: FileName) -> Result<()> {
        self.read(name, |_| Ok(()))
    }

    pub(super) fn create(&self, name: FileName) -> Result<Box<dyn VfsFile>> {
        self.make_temporary().map_err(self.failed("create", ""))?;
        self.vfs.create(&self.path_of(name)).map_err(self.failed("create", name))
    }

    pub(super) fn open(&self, name: FileName) -> Result<Box<dyn VfsFile>> {
        self.vfs.open(&self.path_of(name)).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => self.damaged(name, "it is missing"),
            _ => self.failed("open", name)(error),
        })
    }

    pub(super) fn rename(&self, from: FileName, to: FileName) -> Result<()> {
        self.vfs.rename(&self.path_of(from), &self.path_of(to)).map_err(self.failed("rename", from))
    }

    pub(super) fn framing(&self, name: FileName) -> Framing {
        let (label, keyring) = match name {
            FileName::Keyring | FileName::NewKeyring => (FileName::Keyring.to_string(), None),
            FileName::Manifest | FileName::NewManifest => (String::new(), self.keyring.clone()),
            _ => (format!("{:016x}/{name}", self.database), self.keyring.clone()),
        };
        let (path, compresses) = (self.path_of(name), self.compresses);
        Framing { medium: Medium::Database, path, label, keyring, compresses }
    }

    /// The error for a file whose contents are wrong.
    pub fn damaged(&self, name: FileName, how: impl fmt::Display) -> Error {
        self.framing(name).damaged(how)
    }

    pub(super) fn failed(
        &self,
        verb: &str,
        name: impl fmt::Display,
    ) -> impl FnOnce(io::Error) -> Error {
        move |cause| failed(verb, &self.path_of(name))(cause)
    }

    /// The path of something in it.
    pub fn path_of(&self, name: impl fmt::Display) -> PathBuf {
        self.path.join(name.to_string())
    }
}
