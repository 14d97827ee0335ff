//! Syncing a log's open file, from its writer's thread or from another while the writer goes on.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::frame::FrameWriter;
use super::{FileName, Folder, VfsFile};
use crate::{Error, Result};

/// How much of a file is durable.
pub(super) struct Durability {
    folder: Folder,
    name: FileName,
    synced: AtomicU64,
    turn: Mutex<Turn>,
}

#[derive(Default)]
struct Turn {
    /// Whether the file's name is durable.
    is_named: bool,
    /// After a failed sync, the next may succeed though pages are lost. So none is tried.
    failure: Option<Error>,
    /// For threads other than the writer's.
    handle: Option<Box<dyn VfsFile>>,
}

/// The start of a log's file, which has been written and may not be durable.
pub struct Unsynced(Arc<Durability>, u64);

impl Durability {
    pub fn new(folder: &Folder, name: FileName) -> Arc<Self> {
        let (synced, turn) = Default::default();
        Arc::new(Self { folder: folder.clone(), name, synced, turn })
    }

    pub fn synced(&self) -> u64 {
        self.synced.load(Ordering::SeqCst)
    }

    pub fn up_to(self: &Arc<Self>, bytes: u64) -> Unsynced {
        Unsynced(self.clone(), bytes)
    }

    pub fn sync(&self, file: &mut FrameWriter) -> Result<()> {
        self.reach(file.size(), |_| file.sync())
    }

    fn reach(
        &self,
        bytes: u64,
        sync: impl FnOnce(&mut Option<Box<dyn VfsFile>>) -> Result<()>,
    ) -> Result<()> {
        let Turn { is_named, failure, handle } = &mut *self.turn.lock();
        if failure.is_none() && self.synced() < bytes {
            let name = |()| if *is_named { Ok(()) } else { self.folder.sync() };
            *failure = sync(handle).and_then(name).err();
            if failure.is_none() {
                *is_named = true;
                self.synced.store(bytes, Ordering::SeqCst);
            }
        }
        failure.clone().map_or(Ok(()), Err)
    }
}

impl Unsynced {
    /// Makes it durable.
    pub fn sync(self) -> Result<()> {
        let Durability { folder, name, .. } = &*self.0;
        self.0.reach(self.1, |handle| {
            let file = handle.take().map_or_else(|| folder.open(*name), Ok)?;
            handle.insert(file).sync().map_err(folder.failed("sync", *name))
        })
    }
}
