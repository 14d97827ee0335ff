//! One subscriber's place in one feed.

use std::sync::Arc;

use freshet_storage::disk::LogReader;
use freshet_storage::{Commit, Piece, PieceCursor, RelationId, Result, Version};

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
