//! A place in one feed: a subscriber's, or that of a flow which restarts from the logs.

use std::sync::Arc;

use freshet_storage::disk::LogReader;
use freshet_storage::{Commit, Piece, PieceCursor, RelationId, Result, Space, Version};

use super::feed::{Feed, Hold, Next};

/// A piece with the version and timestamp of its commit.
pub(super) struct Entry {
    pub version: Version,
    pub timestamp: i64,
    pub piece: Piece,
}

/// Reads the pieces of some relations, from memory where it can and from files where it must.
pub(super) struct FeedReader {
    hold: Hold,
    relations: Vec<RelationId>,
    /// Every commit up to here has been read, at least into `ahead`.
    passed: Version,
    ahead: Option<Entry>,
    /// The commit that it is reading from memory.
    recent: Option<(Arc<Commit>, PieceCursor)>,
    /// The open file and its first version.
    file: Option<(LogReader, Version)>,
    /// Whether the file has been read into the middle of a commit.
    within_commit: bool,
}

impl FeedReader {
    /// Reads the changes after `version`, if the feed has them.
    pub fn new(hold: Hold, relations: Vec<RelationId>, version: Version) -> Result<Self> {
        hold.set(version);
        hold.feed.check(version)?;
        Ok(Self {
            hold,
            relations,
            passed: version,
            ahead: None,
            recent: None,
            file: None,
            within_commit: false,
        })
    }

    pub fn feed(&self) -> &Feed {
        &self.hold.feed
    }

    /// The version of the next piece, if that is no later than `through`. The feed must have been
    /// given every commit up to there.
    pub fn peek(&mut self, through: Version) -> Result<Option<Version>> {
        while self.ahead.is_none() && self.passed < through {
            self.read(through)?;
            self.hold.set(self.passed);
        }
        Ok(self.ahead.as_ref().map(|entry| entry.version).filter(|&version| version <= through))
    }

    /// The piece that [`FeedReader::peek`] has found.
    pub fn pop(&mut self) -> Option<Entry> {
        self.ahead.take()
    }

    fn read(&mut self, through: Version) -> Result<()> {
        if let Some((commit, cursor)) = &mut self.recent {
            let Commit { version, timestamp, ref pieces } = **commit;
            match cursor.next(pieces, |relation| self.relations.contains(&relation))? {
                Some(piece) if piece.relation().is_none() => {}
                Some(piece) => {
                    self.ahead = Some(Entry { version, timestamp, piece: piece.into_owned() })
                }
                None => (self.passed, self.recent) = (version, None),
            }
            return Ok(());
        }
        let feed = &self.hold.feed;
        let next = if self.within_commit { None } else { Some(feed.next(self.passed)?) };
        match next {
            Some(Next::Recent(commit)) => {
                self.recent = Some((commit, PieceCursor::default()));
                return Ok(());
            }
            Some(Next::NotYet) => {
                self.passed = through;
                return Ok(());
            }
            Some(Next::File(file))
                if self.file.as_ref().is_none_or(|open| open.1 != file.first) =>
            {
                self.file = Some((feed.open(file, self.passed)?, file.first));
            }
            _ => {}
        }
        let (file, _) = self.file.as_mut().expect("the file was opened");
        let logged = file.next(|version, relation| {
            version > self.passed && self.relations.contains(&relation)
        })?;
        let (version, timestamp) = (logged.version, logged.timestamp);
        self.ahead = logged.piece.map(|piece| Entry { version, timestamp, piece });
        self.within_commit = !logged.last;
        if logged.last {
            self.passed = self.passed.max(version);
        }
        Ok(())
    }
}

/// Reads whole commits.
pub(crate) struct CommitReader {
    /// It stays where the reader began, since a commit may leave its rows in the file.
    hold: Hold,
    passed: Version,
    ahead: Option<Arc<Commit>>,
    file: Option<(LogReader, Version)>,
}

impl CommitReader {
    /// Reads the commits after `version`, if the feed has them.
    pub fn new(feed: &Arc<Feed>, version: Version) -> Result<Self> {
        let hold = feed.hold();
        hold.set(version);
        feed.check(version).map(|()| Self { hold, passed: version, ahead: None, file: None })
    }

    /// The next commit, if that is no later than `through`. The feed must have all up to there.
    pub fn next(&mut self, through: Version, space: &Arc<Space>) -> Result<Option<Arc<Commit>>> {
        while self.ahead.is_none() && self.passed < through {
            let commit = match self.hold.feed.next(self.passed)? {
                Next::NotYet => break,
                Next::Recent(commit) => commit,
                Next::File(file) => {
                    let open = self.file.take().filter(|(_, first)| *first == file.first);
                    let open = open.map(|(log, _)| Ok(log));
                    let log = open.unwrap_or_else(|| self.hold.feed.open(file, self.passed))?;
                    Arc::new(self.file.insert((log, file.first)).0.next_commit(space)?)
                }
            };
            if commit.version > self.passed {
                (self.passed, self.ahead) = (commit.version, Some(commit));
            }
        }
        Ok(self.ahead.take_if(|commit| commit.version <= through))
    }
}
