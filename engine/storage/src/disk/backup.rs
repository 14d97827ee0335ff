//! A checkpoint in one file, and the way back from there to a folder.
//!
//! ```text
//! head: id, keyring | manifest | file: size, name | bytes | bytes | file | bytes | … | end
//! ```
//!
//! The head is plain. The frames after it are bound to its random id, and encrypted under its
//! keyring if it has one. The files go in as they are.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::frame::{FrameReader, FrameWriter, Header};
use super::framing::{Framing, Medium, failed};
use super::keyring::{Keyring, not_encrypted};
use super::log::{pack, unpack};
use super::{
    EncryptionKey, FileClaim, FileName, Folder, LogEntry, Manifest, Vfs, VfsFile, random_id,
};
use crate::{Epoch, Position, Result, Scope, Version, bail};

/// The kinds of frame.
const HEAD: u8 = 1;
const MANIFEST: u8 = 2;
const FILE: u8 = 3;
const BYTES: u8 = 4;
const END: u8 = 5;

const BLOCK_BYTES: u64 = 256 << 10;
/// Ends the name of a backup that is being written.
pub(super) const PARTIAL: &str = ".partial";

/// A backup that has been unlocked, and whose files are yet to be read.
pub struct Backup {
    file: FrameReader,
    manifest: Manifest,
    last_step: Option<LastStep>,
}

/// A backup in a spill file, which goes when this is dropped.
pub struct StagedBackup(FileClaim);

type LastStep = Box<dyn FnOnce(Epoch) -> Result<()> + Send + Sync>;

fn head_framing(path: &Path) -> Framing {
    let (medium, label) = (Medium::Backup, "backup".into());
    Framing { medium, path: path.into(), label, keyring: None, compresses: false }
}

fn body_framing(path: &Path, id: u64, keyring: Option<Keyring>) -> Framing {
    let (label, compresses) = (format!("{id:016x}/backup"), keyring.is_none());
    Framing { label, compresses, keyring: keyring.map(Arc::new), ..head_framing(path) }
}

impl Manifest {
    /// The same tables and views with no log before or after them. A named consumer is left with a
    /// position that is lost, since what it has seen need not be part of what follows from here.
    pub fn without_logs(&self) -> Self {
        let (mut alone, version) = (self.clone(), self.version);
        let dropped = alone.history.iter_mut().flat_map(|history| &mut history.dropped);
        let entries = alone.relations.iter_mut().chain(dropped.map(|(_, entry)| entry));
        for log in entries.map(|entry| &mut entry.log).chain([&mut alone.wal]) {
            *log = LogEntry::after(version);
        }
        let exists = |id| self.relations.iter().any(|entry| entry.definition.id == id);
        alone.consumers.retain(|_, cursor| {
            (cursor.version, cursor.compacts) = (Version(0), false);
            match &mut cursor.scope {
                Scope::Relations(ids) => {
                    ids.retain(|&id| exists(id));
                    !ids.is_empty()
                }
                Scope::Schema(_) => true,
                Scope::Log => false,
            }
        });
        let (reopened, dropped, compacted, upstream) = Default::default();
        Self { durable: version, reopened, dropped, compacted, upstream, ..alone }
    }
}

impl Backup {
    /// Refuses a path where a backup would take the place of anything but another backup.
    pub fn check_place(vfs: &dyn Vfs, path: &Path) -> Result<()> {
        let name = path.file_name().map(|name| name.to_string_lossy());
        let is_free = name.is_some_and(|name| FileName::parse(&name).is_none())
            && match vfs.open(path) {
                Ok(file) => is_backup_or_empty(&*file).map_err(failed("read", path))?,
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => true,
                Err(cause) => return Err(failed("replace", path)(cause)),
            };
        if !is_free {
            bail!(
                InvalidArgument,
                "{} is in use for something other than a backup. Choose another name",
                path.display()
            );
        }
        Ok(())
    }

    /// Writes a manifest that is [`without_logs`](Manifest::without_logs), and its files in
    /// `folder`. Whatever happens, `path` has either what it had or the whole backup.
    pub fn write(folder: &Folder, manifest: &Manifest, path: &Path) -> Result<()> {
        let (vfs, id) = (folder.vfs(), random_id()?);
        let parent = path.parent().filter(|parent| *parent != "").unwrap_or(".".as_ref());
        let partial = path.with_added_extension(format!("{id:016x}{PARTIAL}"));
        let file = vfs.create(&partial).map_err(failed("create", path))?;
        write_frames(folder, manifest, file, path, id)
            .and_then(|()| vfs.rename(&partial, path).map_err(failed("replace", path)))
            .inspect_err(|_| _ = vfs.remove(&partial))?;
        vfs.sync_folder(parent).map_err(failed("sync", parent))
    }

    /// Reads a backup as far as its manifest.
    pub fn open(vfs: &dyn Vfs, path: &Path, key: Option<&EncryptionKey>) -> Result<Self> {
        Self::read(vfs.open(path).map_err(failed("open the backup", path))?, path, key)
    }

    /// The same for a file that is open. Errors call it `path`.
    pub fn read(file: Box<dyn VfsFile>, path: &Path, key: Option<&EncryptionKey>) -> Result<Self> {
        let mut file = FrameReader::new(file, head_framing(path)).checked()?;
        let head = expect(&mut file, HEAD)?;
        let (id, wrapped) = head.split_first_chunk().ok_or_else(|| file.damaged_at(0))?;
        let keyring = match (wrapped, key) {
            ([], None) => None,
            ([], Some(_)) => return Err(not_encrypted(path.display())),
            _ => Some(Keyring::unlock(wrapped, key, path.display())?),
        };
        file.reframe(body_framing(path, u64::from_le_bytes(*id), keyring));
        let manifest = unpack(&expect(&mut file, MANIFEST)?);
        let manifest = manifest.map_err(|cause| file.framing.damaged(cause))?;
        Ok(Self { manifest, file, last_step: None })
    }

    /// The position that it was taken at.
    pub fn position(&self) -> Position {
        Position::new(self.manifest.epoch, self.manifest.version)
    }

    /// Has a restore end with `step`, which is given the new epoch. There is no database unless it succeeds.
    pub fn ending_with(
        self,
        step: impl FnOnce(Epoch) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self { last_step: Some(Box::new(step)), ..self }
    }

    /// Refuses a folder that holds anything but the remains of a restore.
    pub fn check_room(folder: &Folder) -> Result<()> {
        let names = folder.entries()?;
        let is_nothing =
            |name: &String| *name == FileName::Lock.to_string() || name == "lost+found";
        if !names.iter().all(is_nothing) && !folder.has(FileName::Restoring)? {
            let path = folder.display();
            bail!(DuplicateDatabase, "{path} is not empty. Restore into a new folder");
        }
        Ok(())
    }

    /// Makes a database with a new epoch in a folder that the caller has locked, and returns the
    /// folder under the backup's keyring. Until that is whole, a mark keeps it from being opened.
    pub fn restore(self, folder: Folder) -> Result<Folder> {
        Self::check_room(&folder)?;
        let folder = folder.with_keyring(self.file.framing.keyring.clone());
        let mark = folder.create(FileName::Restoring)?.sync();
        mark.map_err(folder.failed("sync", FileName::Restoring))?;
        folder.sync()?;
        let unmark = |()| {
            folder.sync()?;
            folder.remove(FileName::Restoring).and_then(|()| folder.sync())
        };
        match clear(&folder).and_then(|()| self.unpack(&folder)) {
            Ok(()) => unmark(()).map(|()| folder.clone()),
            Err(cause) => {
                _ = clear(&folder).and_then(unmark);
                Err(cause)
            }
        }
    }

    fn unpack(mut self, folder: &Folder) -> Result<()> {
        if let Some(keyring) = folder.keyring() {
            folder.store_keyring(&keyring.wrapped())?;
        }
        for name in self.manifest.files() {
            let label = expect(&mut self.file, FILE)?;
            let size =
                label.split_first_chunk().filter(|(_, it)| *it == name.to_string().as_bytes());
            let size = size.ok_or_else(|| self.file.framing.damaged(format!("it lacks {name}")))?.0;
            let (mut file, mut offset) = (folder.create(name)?, 0);
            while offset < u64::from_le_bytes(*size) {
                let block = expect(&mut self.file, BYTES)?;
                file.write_at(offset, &block).map_err(folder.failed("write", name))?;
                offset += block.len() as u64;
            }
            if !folder.is_temporary() {
                file.sync().map_err(folder.failed("sync", name))?;
            }
        }
        expect(&mut self.file, END)?;
        let epoch = Epoch(random_id()?);
        self.manifest.globals.inherit_connectors();
        Manifest { epoch, ..self.manifest }.install(folder)?;
        self.last_step.map_or(Ok(()), |step| step(epoch))
    }
}

impl StagedBackup {
    /// See [`Backup::write`].
    pub fn write(folder: &Folder, manifest: &Manifest) -> Result<Self> {
        let claim = folder.new_file(FileName::Spill);
        let (file, path) = (folder.create(claim.name())?, folder.path_of(claim.name()));
        write_frames(folder, manifest, file, &path, random_id()?).map(|()| Self(claim))
    }

    /// See [`Backup::open`].
    pub fn open(&self, key: Option<&EncryptionKey>) -> Result<Backup> {
        let (folder, name) = (self.0.folder(), self.0.name());
        Backup::read(folder.open(name)?, &folder.path_of(name), key)
    }

    /// The length of its file.
    pub fn size(&self) -> Result<u64> {
        let (folder, name) = (self.0.folder(), self.0.name());
        folder.open(name)?.size().map_err(folder.failed("read", name))
    }

    /// Up to `most` bytes of that.
    pub fn read(&self, offset: u64, most: usize) -> Result<Vec<u8>> {
        let (folder, name) = (self.0.folder(), self.0.name());
        let mut bytes = vec![0; self.size()?.saturating_sub(offset).min(most as u64) as usize];
        folder.open(name)?.read_at(offset, &mut bytes).map_err(folder.failed("read", name))?;
        Ok(bytes)
    }
}

fn is_backup_or_empty(file: &dyn VfsFile) -> io::Result<bool> {
    let mut magic = [0; 8];
    match file.size()? {
        size @ ..8 => Ok(size == 0),
        _ => file.read_at(0, &mut magic).map(|()| magic == *Medium::Backup.magic()),
    }
}

fn write_frames(
    folder: &Folder,
    manifest: &Manifest,
    file: Box<dyn VfsFile>,
    path: &Path,
    id: u64,
) -> Result<()> {
    let header = |kind| Header { kind, last: kind == END, ..Header::default() };
    let keyring = folder.keyring().map(|keyring| keyring.copy());
    let wrapped = keyring.as_ref().map(Keyring::wrapped).unwrap_or_default();
    let mut out = FrameWriter::new(file, head_framing(path));
    out.append(header(HEAD), &[&id.to_le_bytes()[..], &wrapped].concat())?;
    out.reframe(body_framing(path, id, keyring));
    out.append(header(MANIFEST), &pack(manifest)?)?;

    let mut block = Vec::new();
    for name in manifest.files() {
        let file = folder.open(name)?;
        let size = file.size().map_err(folder.failed("read", name))?;
        out.append(header(FILE), &[&size.to_le_bytes(), name.to_string().as_bytes()].concat())?;
        for offset in (0..size).step_by(BLOCK_BYTES as usize) {
            block.resize(BLOCK_BYTES.min(size - offset) as usize, 0);
            file.read_at(offset, &mut block).map_err(folder.failed("read", name))?;
            out.append(header(BYTES), &block)?;
        }
    }
    out.append(header(END), &[])?;
    out.sync()
}

/// The payload of the next frame, which must be of this kind.
fn expect(file: &mut FrameReader, kind: u8) -> Result<rkyv::util::AlignedVec> {
    let (offset, frame) = (file.offset, file.expect_frame()?);
    if frame.header.kind == kind { file.payload(&frame) } else { Err(file.damaged_at(offset)) }
}

/// Removes what a restore has made, but for its mark.
fn clear(folder: &Folder) -> Result<()> {
    let mut names = folder.names()?;
    names.retain(|name| !matches!(name, FileName::Restoring | FileName::Lock));
    names.into_iter().try_for_each(|name| folder.remove(name))
}
