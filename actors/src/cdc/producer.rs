//! The CDC producer logs the changes of the views that have consumers.
//!
//! A view's log is synced only at a checkpoint. After a crash, replaying the WAL through the flow
//! gives the later changes again, under the same versions.

use std::sync::Arc;

use freshet_storage::disk::{LogId, LogWriter};
use freshet_storage::{Commit, RelationId, Result, Version};
use hashbrown::HashMap;
use kameo::Actor;
use kameo::actor::ActorRef;
use kameo::message::{Context, Message};

use super::feed::Feed;
use crate::checkpoint::{Checkpointer, hint_if_due};
use crate::shared::Shared;
use crate::supervise::starts_as_given;

pub(crate) struct Producer {
    shared: Arc<Shared>,
    checkpointer: ActorRef<Checkpointer>,
    /// The views' logs that have an open file.
    logs: HashMap<LogId, LogWriter>,
    bytes_since_checkpoint: u64,
}

/// A view's changes in the commits up to `through`.
pub(crate) struct Emitted {
    pub feed: Arc<Feed>,
    pub commits: Vec<Arc<Commit>>,
    pub through: Version,
}

/// A view has emitted all its changes up to a checkpoint. Its log is synced and cut there.
pub(crate) struct Seal(pub RelationId);

/// Is answered once all earlier messages have been handled.
pub(crate) struct Drain(pub flume::Sender<()>);

impl Producer {
    pub fn new(shared: Arc<Shared>, checkpointer: ActorRef<Checkpointer>) -> Self {
        Self { shared, checkpointer, logs: HashMap::new(), bytes_since_checkpoint: 0 }
    }
}

impl Actor for Producer {
    starts_as_given!();
}

impl Message<Emitted> for Producer {
    type Reply = Result<()>;

    async fn handle(
        &mut self,
        Emitted { feed, commits, through }: Emitted,
        _: &mut Context<Self, Result<()>>,
    ) -> Result<()> {
        let mut files = Vec::new();
        if let Some(folder) = &feed.folder {
            let new =
                || LogWriter::new(folder.clone(), feed.id, self.shared.settings.log_cut_bytes());
            let log = self.logs.entry(feed.id).or_insert_with(new);
            let before = log.appended();
            files = commits.iter().map(|commit| log.append(commit)).collect::<Result<_>>()?;
            log.flush()?;
            self.bytes_since_checkpoint += log.appended() - before;
            hint_if_due(
                &self.checkpointer,
                &self.shared.settings,
                &mut self.bytes_since_checkpoint,
            );
        }
        feed.push(commits.iter(), files.into_iter(), through);
        Ok(())
    }
}

impl Message<Seal> for Producer {
    type Reply = Result<()>;

    async fn handle(&mut self, Seal(view): Seal, _: &mut Context<Self, Result<()>>) -> Result<()> {
        self.bytes_since_checkpoint = 0;
        self.logs.remove(&LogId::View(view)).map_or(Ok(()), |mut log| log.end_file())
    }
}

impl Message<Drain> for Producer {
    type Reply = ();

    async fn handle(&mut self, Drain(reply): Drain, _: &mut Context<Self, ()>) {
        _ = reply.send(());
    }
}
