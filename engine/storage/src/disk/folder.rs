//! A database's folder, and the names of the files in it.

use std::any::Any;
use std::fmt;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::claim::Claims;
use super::frame::{FrameReader, FrameWriter, Header};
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
    /// Part of a log, named for its first version.
    Log(LogId, Version),
    /// Rows of a table or a view.
    Segment(u64),
    /// Which rows of a segment are still live.
    Live(u64),
    /// Which rows of a segment have been deleted.
    Deletes(u64),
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
            Self::Log(LogId::Wal, first) => write!(f, "{first:012}.wal"),
            Self::Log(LogId::View(id), first) => write!(f, "{first:012}.view{id}"),
            Self::Segment(number) => write!(f, "{number:012}.segment"),
            Self::Live(number) => write!(f, "{number:012}.live"),
            Self::Deletes(number) => write!(f, "{number:012}.deletes"),
            Self::Timeline(number) => write!(f, "{number:012}.timeline"),
            Self::Spill(number) => write!(f, "{number:012}.spill"),
            Self::State(number) => write!(f, "{number:012}.state"),
        }
    }
}

impl FileName {
    fn parse(name: &str) -> Option<Self> {
        let (stem, ending) = name.split_once('.').unwrap_or((name, ""));
        let parsed = match (stem.parse(), ending) {
            (Err(_), "") => Self::Manifest,
            (Err(_), _) => Self::NewManifest,
            (Ok(first), "wal") => Self::Log(LogId::Wal, Version(first)),
            (Ok(number), "segment") => Self::Segment(number),
            (Ok(number), "live") => Self::Live(number),
            (Ok(number), "deletes") => Self::Deletes(number),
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
    claims: Arc<Claims>,
    temporary: Option<Arc<Temporary>>,
}

/// Removes a temporary folder, if it was ever created, when its last file has gone.
struct Temporary(Arc<PathBuf>);

impl Drop for Temporary {
    fn drop(&mut self) {
        _ = std::fs::remove_dir(&*self.0);
    }
}

impl Folder {
    /// Creates the folder if it is missing.
    pub fn new(vfs: Arc<dyn Vfs>, path: PathBuf) -> Result<Self> {
        let created = vfs.create_folder(&path);
        created
            .map_err(|e| error!(Io, "cannot use {} as a database's folder: {e}", path.display()))?;
        Ok(Self { vfs, path: Arc::new(path), database: 0, claims: Arc::default(), temporary: None })
    }

    /// A folder for what a database in memory spills. It is created with its first file.
    pub fn temporary(vfs: Arc<dyn Vfs>, database: u64) -> Self {
        let path = Arc::new(std::env::temp_dir().join(format!("freshet-{database:016x}")));
        let temporary = Some(Arc::new(Temporary(path.clone())));
        Self { vfs, path, database, claims: Arc::default(), temporary }
    }

    pub(super) fn is_temporary(&self) -> bool {
        self.temporary.is_some()
    }

    pub(super) fn claims(&self) -> &Claims {
        &self.claims
    }

    /// Encrypts bytes that are to lie at `offset` of a file, if the database has a key.
    pub(crate) fn encrypt(&self, _name: FileName, _offset: u64, bytes: Vec<u8>) -> Result<Vec<u8>> {
        Ok(bytes)
    }

    /// Undoes [`Folder::encrypt`].
    pub(crate) fn decrypt(&self, _name: FileName, _offset: u64, bytes: Vec<u8>) -> Result<Vec<u8>> {
        Ok(bytes)
    }

    /// Whether the database has a key.
    pub fn is_encrypted(&self) -> bool {
        false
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
        self.vfs.try_lock(&self.path.join("lock")).map_err(self.failed("lock", "lock"))
    }

    /// The database's files.
    pub fn list(&self) -> Result<Vec<FileName>> {
        let names = self.vfs.list(&self.path).map_err(self.failed("list", ""))?;
        Ok(names.iter().filter_map(|name| FileName::parse(name)).collect())
    }

    /// Makes new files and names durable.
    pub fn sync(&self) -> Result<()> {
        self.vfs.sync_folder(&self.path).map_err(self.failed("sync", ""))
    }

    /// Removes a file.
    pub fn remove(&self, name: FileName) -> Result<()> {
        self.vfs.remove(&self.path_of(name)).map_err(self.failed("remove", name))
    }

    /// Writes and syncs a file of blocks that will never change. Its name is not yet durable.
    pub fn write<B: AsRef<[u8]>>(
        &self,
        name: FileName,
        blocks: impl IntoIterator<Item = Result<B>>,
    ) -> Result<()> {
        let mut file = FrameWriter::create(self, name)?;
        for block in blocks {
            file.append(Header::default(), block?.as_ref())?;
        }
        file.append(Header { last: true, ..Header::default() }, &[])?;
        file.sync()
    }

    /// Reads the blocks of a file made by [`Folder::write`].
    pub fn read(&self, name: FileName, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut file = FrameReader::open(self, name)?;
        loop {
            let frame = file.expect_frame()?;
            if frame.header.last {
                return Ok(());
            }
            take(&file.payload(&frame)?).map_err(|cause| self.damaged(name, cause))?;
        }
    }

    pub(super) fn create(&self, name: FileName) -> Result<Box<dyn VfsFile>> {
        if self.is_temporary() {
            self.vfs.create_folder(&self.path).map_err(self.failed("create", ""))?;
        }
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

    /// Ties a file's checksums to its name and its database, so that bytes from anywhere else,
    /// a user's text among them, cannot pass for a frame.
    pub(super) fn seed(&self, name: FileName) -> u32 {
        match name {
            FileName::Manifest | FileName::NewManifest => 0,
            _ => crc32c::crc32c(format!("{:016x}/{name}", self.database).as_bytes()),
        }
    }

    /// The error for a file whose contents are wrong.
    pub fn damaged(&self, name: FileName, how: impl fmt::Display) -> Error {
        let path = self.path_of(name);
        error!(Corrupt, "{} is damaged: {how}. Restore the database from a copy", path.display())
    }

    pub(super) fn failed(
        &self,
        verb: &str,
        name: impl fmt::Display,
    ) -> impl FnOnce(io::Error) -> Error {
        move |cause| error!(Io, "cannot {verb} {}: {cause}", self.path_of(name).display())
    }

    pub(super) fn path_of(&self, name: impl fmt::Display) -> PathBuf {
        self.path.join(name.to_string())
    }
}
