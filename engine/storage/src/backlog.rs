//! The commits that wait for a flow: a queue whose older part may lie in spill files.
//!
//! ```text
//! pop <--  loaded    file    file    held  <-- push
//! ```
//!
//! One thread pushes, one spills and one pops, and none waits for another's file. A file keeps only
//! what the flow reads of a commit, which is some of its rows, and its watermarks.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::disk::{Spill, SpillWriter, pack, record, unpack};
use crate::{Commit, Error, Piece, PieceWriter, RelationId, Result, Space, Version};

/// A queue of commits, in the order of their versions.
pub struct Backlog {
    space: Arc<Space>,
    queue: Mutex<Queue>,
}

/// How much a [`Backlog`] has.
#[derive(Clone, Copy, Default)]
pub struct BacklogSize {
    /// All its commits.
    pub commits: usize,
    /// Those that have not been spilled.
    pub held_commits: usize,
    /// The memory that those take.
    pub held_bytes: usize,
    /// Their size, with the rows that they have staged.
    pub bytes: usize,
    /// The size of its files.
    pub file_bytes: u64,
}

#[derive(Default)]
struct Queue {
    /// What is left of the file that was read last.
    loaded: VecDeque<Arc<Commit>>,
    files: VecDeque<File>,
    held: VecDeque<Arc<Commit>>,
    /// The first file may have commits up to here, which have been discarded.
    discarded: Version,
    size: BacklogSize,
}

#[derive(Clone)]
struct File {
    versions: RangeInclusive<Version>,
    commits: usize,
    /// Or why the commits were given up.
    blocks: Result<Spill>,
}

/// A commit's version, timestamp and watermarks.
type Head = (Version, i64, Vec<(RelationId, i64)>);

impl Queue {
    fn pop_held(&mut self, through: Version) -> Option<Arc<Commit>> {
        let commit = self.held.pop_front_if(|commit| commit.version <= through)?;
        self.size.held_bytes -= commit.pieces.held_bytes();
        self.size.bytes -= commit.pieces.bytes();
        Some(commit)
    }

    fn pop_file(&mut self, wanted: impl Fn(&File) -> bool) -> Option<()> {
        let file = self.files.pop_front_if(|file| wanted(file))?;
        self.size.file_bytes -= file.blocks.map_or(0, |blocks| blocks.bytes());
        self.size.commits -= file.commits;
        Some(())
    }

    fn push_file(&mut self, file: File) {
        self.size.file_bytes += file.blocks.as_ref().map_or(0, Spill::bytes);
        self.size.commits += file.commits;
        self.files.push_back(file);
    }

    fn commits(&self) -> usize {
        self.loaded.len() + self.size.commits + self.held.len()
    }

    fn first(&self) -> Option<Version> {
        let Self { loaded, files, held, discarded, .. } = self;
        let version = |commit: &Arc<Commit>| commit.version;
        let filed = || Some(discarded.next().max(*files.front()?.versions.start()));
        loaded.front().map(version).or_else(filed).or_else(|| held.front().map(version))
    }
}

impl Backlog {
    /// An empty one.
    pub fn new(space: &Arc<Space>) -> Self {
        Self { space: space.clone(), queue: Mutex::default() }
    }

    /// How much it has.
    pub fn size(&self) -> BacklogSize {
        let queue = self.queue.lock();
        BacklogSize { commits: queue.commits(), held_commits: queue.held.len(), ..queue.size }
    }

    /// Adds a commit, and holds it in memory.
    pub fn push(&self, commit: Arc<Commit>) {
        let Queue { held, size, .. } = &mut *self.queue.lock();
        size.held_bytes += commit.pieces.held_bytes();
        size.bytes += commit.pieces.bytes();
        held.push_back(commit);
    }

    /// A version that no commit in it precedes, unless it is empty.
    pub fn first(&self) -> Option<Version> {
        self.queue.lock().first()
    }

    /// Takes the first commit, if that is no later than `through`. An error loses nothing.
    pub fn pop(&self, through: Version) -> Result<Option<Arc<Commit>>> {
        let mut queue = self.queue.lock();
        while queue.loaded.is_empty() && queue.first().is_some_and(|first| first <= through) {
            let Some(File { versions, blocks, .. }) = queue.files.front().cloned() else {
                return Ok(queue.pop_held(through));
            };
            drop(queue);
            let mut commits = self.read(&blocks?)?;
            queue = self.queue.lock();
            if queue.pop_file(|file| file.versions == versions && file.blocks.is_ok()).is_some() {
                commits.retain(|it| it.version > queue.discarded && versions.contains(&it.version));
                queue.loaded = commits;
            }
        }
        Ok(queue.loaded.pop_front_if(|commit| commit.version <= through))
    }

    /// Drops the commits up to `through`, and reads no file.
    pub fn discard(&self, through: Version) {
        let mut queue = self.queue.lock();
        queue.discarded = queue.discarded.max(through);
        queue.loaded.retain(|commit| commit.version > through);
        while queue.pop_file(|file| *file.versions.end() <= through).is_some() {}
        while queue.pop_held(through).is_some() {}
    }

    /// Gives up all its commits, and returns the last version. From now on, taking one fails with `why`.
    pub fn abandon(&self, why: Error) -> Option<Version> {
        let mut queue = self.queue.lock();
        let filed = queue.files.back().map(|file| *file.versions.end());
        let ends = [&queue.loaded, &queue.held].map(|commits| commits.back().map(|it| it.version));
        let (first, last) = (queue.first()?, ends.into_iter().chain([filed]).max()??);
        let lost = File { versions: first..=last, commits: queue.commits(), blocks: Err(why) };
        let emptied = Queue { discarded: queue.discarded, ..Queue::default() };
        let freed = std::mem::replace(&mut *queue, emptied);
        queue.push_file(lost);
        drop(queue);
        drop(freed);
        Some(last)
    }

    /// Moves the commits that it holds to a file, with the rows of the relations that are `wanted`.
    /// After an error it still holds them.
    pub fn spill(&self, wanted: impl Fn(RelationId) -> bool) -> Result<()> {
        let held = self.queue.lock().held.clone();
        let Some(last) = held.back().map(|commit| commit.version) else { return Ok(()) };
        let mut file = SpillWriter::create(&self.space.folder)?;
        // A commit is its head, a relation and its rows for each batch, and no relation.
        for commit in &held {
            let head: Head = (commit.version, commit.timestamp, commit.watermarks().collect());
            file.append(&pack(&head)?)?;
            for batch in commit.pieces.batches(&wanted) {
                let batch = batch?;
                file.append(&pack(&Some(batch.relation))?)?;
                file.append(&record::encode(&batch)?)?;
            }
            file.append(&pack(&None::<RelationId>)?)?;
        }
        let (blocks, mut queue) = (Ok(file.finish()?), self.queue.lock());
        // The first of them may have been taken meanwhile.
        if let Some(first) = queue.pop_held(last) {
            let commits = 1 + std::iter::from_fn(|| queue.pop_held(last)).count();
            queue.push_file(File { versions: first.version..=last, commits, blocks });
        }
        Ok(())
    }

    fn read(&self, file: &Spill) -> Result<VecDeque<Arc<Commit>>> {
        let (mut blocks, mut commits) = (file.read()?, VecDeque::new());
        while let Some(head) = blocks.next() {
            let (version, timestamp, watermarks): Head = unpack(&head?)?;
            let mut next = || blocks.next().expect("a file has whole commits");
            let mut rows = PieceWriter::new(&self.space);
            while let Some(relation) = unpack(&next()?)? {
                rows.push(record::decode(relation, &next()?)?)?;
            }
            let mut pieces = rows.finish()?;
            watermarks.into_iter().for_each(|(id, time)| pieces.push(Piece::Watermark(id, time)));
            commits.push_back(Arc::new(Commit { version, timestamp, pieces }));
        }
        Ok(commits)
    }
}
