//! Holding a checkpoint's files still, for a backup to copy.

use freshet_storage::Result;
use freshet_storage::disk::{Folder, Manifest};
use kameo::actor::ActorRef;
use kameo::message::{Context, Message};

use super::Checkpointer;
use crate::Engine;
use crate::shared::Shared;
use crate::supervise::request;

/// A checkpoint none of whose files is removed until this is dropped.
pub struct Frozen {
    /// What it consists of.
    pub manifest: Manifest,
    /// Where its files are.
    pub folder: Folder,
    _freeze: flume::Sender<()>,
}

/// Counts the [`Frozen`] checkpoints, each of which has a sender. Nothing is ever sent.
pub(super) struct Freezes(flume::Sender<()>, flume::Receiver<()>);

struct Freeze(flume::Sender<Result<Frozen>>);

impl Default for Freezes {
    fn default() -> Self {
        let (sender, receiver) = flume::bounded(0);
        Self(sender, receiver)
    }
}

impl Freezes {
    pub fn any(&self) -> bool {
        self.1.sender_count() > 1
    }

    /// Waits until there is none.
    pub fn wait(self) {
        drop(self.0);
        _ = self.1.recv();
    }
}

/// Takes a checkpoint, also of a database in memory, and keeps its files.
pub(crate) async fn freeze(
    shared: &Shared,
    checkpointer: &ActorRef<Checkpointer>,
) -> Result<Frozen> {
    shared.check_running()?;
    request(shared, checkpointer, Freeze).await?
}

impl Engine {
    /// Takes a checkpoint, also of a database in memory, and keeps its files.
    pub async fn freeze(&self) -> Result<Frozen> {
        freeze(&self.shared, &self.checkpointer.actor).await
    }
}

impl Message<Freeze> for Checkpointer {
    type Reply = ();

    async fn handle(&mut self, Freeze(reply): Freeze, _: &mut Context<Self, ()>) {
        let outcome = match self.shared.settings.folder {
            Some(_) => self.flush().await,
            None => self.save().await,
        };
        let folder = self.shared.store.space.folder.clone();
        _ = reply.send(outcome.map(|_| Frozen {
            manifest: self.manifest.clone(),
            folder,
            _freeze: self.freezes.0.clone(),
        }));
    }
}
