//! The WAL's steps: making a group of commits durable, and showing it to readers and flows.

use std::sync::Arc;
use std::time::Instant;

use freshet_storage::disk::{LogFile, LogId, LogWriter};
use freshet_storage::store::Snapshot;
use freshet_storage::{Piece, RelationId, Result, Upstream};
use hashbrown::HashSet;
use kameo::actor::ActorRef;

use super::Append;
use crate::SyncMode;
use crate::checkpoint::{Checkpointer, hint_if_crowded, hint_if_due};
use crate::router::{Captures, Router};
use crate::settings::Tuning;
use crate::shared::Shared;

pub(crate) struct Log {
    shared: Arc<Shared>,
    /// A database in memory has none.
    writer: Option<LogWriter>,
    router: Router,
    checkpointer: ActorRef<Checkpointer>,
    /// The file of each commit of a group.
    files: Vec<LogFile>,
    bytes_since_checkpoint: u64,
    sync_due: Option<Instant>,
}

impl Log {
    pub fn new(
        shared: Arc<Shared>,
        router: Router,
        checkpointer: ActorRef<Checkpointer>,
        bytes_since_checkpoint: u64,
    ) -> Self {
        let settings = &shared.settings;
        let writer = settings
            .folder
            .clone()
            .map(|folder| LogWriter::new(folder, LogId::Wal, settings.log_cut_bytes()));
        let (files, sync_due) = Default::default();
        Self { shared, writer, router, checkpointer, files, bytes_since_checkpoint, sync_due }
    }

    /// When what has been published must be synced, under `sync=normal`.
    pub fn sync_due(&self) -> Option<Instant> {
        self.sync_due
    }

    /// Makes a group as durable as the settings ask, then tells readers and flows.
    pub fn complete(&mut self, group: &[Append]) -> Result<()> {
        let Some(last) = group.last().map(|append| append.applied.edition()) else { return Ok(()) };
        let (version, commits) = (last.version, || group.iter().map(|it| &it.applied.commit));
        let (mut is_durable, mut unsynced) = (true, None);
        if let Some(writer) = &mut self.writer {
            let before = writer.appended();
            commits().try_for_each(|it| writer.append(it).map(|file| self.files.push(file)))?;
            let bytes = writer.appended() - before;
            self.shared.figures.wal_bytes.increment(bytes);
            self.bytes_since_checkpoint += bytes;

            let Tuning { sync: mode, sync_interval, .. } = *self.shared.tuning.borrow();
            is_durable =
                mode == SyncMode::Full || self.sync_due.is_some_and(|due| due <= Instant::now());
            if is_durable {
                self.sync_file()?;
            } else {
                unsynced = writer.flush_for_sync()?;
                let due = || (mode == SyncMode::Normal).then(|| Instant::now() + sync_interval);
                self.sync_due = self.sync_due.or_else(due);
            }
        }

        let Self { shared, router, files, .. } = self;
        group.iter().for_each(|append| router.route(&append.applied, None));
        shared.store.publish(last);
        if is_durable {
            shared.store.durable.advance(version);
        } else {
            *shared.release.unsynced.lock() = unsynced.map(|file| (file, version));
        }
        commits().for_each(|commit| shared.note_published(commit));
        shared.feeds.wal.push(commits(), files.drain(..), version);

        shared.figures.wal_group_commits.record(group.len() as f64);
        shared.figures.commits.increment(group.len() as u64);
        for commit in commits() {
            shared.figures.changed_rows.increment(commit.pieces.rows());
            for piece in commit.pieces.others() {
                if let Piece::Consumer(change) = piece {
                    shared.consumers.apply(shared, change);
                }
            }
        }
        router.wake().for_each(drop);
        hint_if_crowded(&self.checkpointer, &self.shared);
        hint_if_due(&self.checkpointer, &self.shared.settings, &mut self.bytes_since_checkpoint);
        Ok(())
    }

    fn sync_file(&mut self) -> Result<()> {
        self.sync_due = None;
        let Some(writer) = &mut self.writer else { return Ok(()) };
        let start = Instant::now();
        writer.sync()?;
        self.shared.figures.wal_sync_seconds.record(start.elapsed());
        Ok(())
    }

    /// Makes everything published durable.
    pub fn sync(&mut self) -> Result<()> {
        let published = self.shared.store.published.get();
        if self.shared.store.durable.get() < published {
            self.sync_file()?;
            self.shared.store.durable.advance(published);
        }
        self.sync_due = None;
        Ok(())
    }

    /// Ends the log's file at the latest version, and asks each flow for its state there.
    pub fn cut(
        &mut self,
        extendable: &HashSet<RelationId>,
    ) -> Result<(Snapshot, Captures, Option<Upstream>)> {
        self.sync()?;
        self.writer.as_mut().map_or(Ok(()), LogWriter::end_file)?;
        self.bytes_since_checkpoint = 0;
        let snapshot = self.shared.store.snapshot();
        let captures = self.router.capture(snapshot.version(), extendable);
        Ok((snapshot, captures, self.shared.upstream.get()))
    }
}
