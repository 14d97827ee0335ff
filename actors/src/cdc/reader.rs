//! A place in one feed: a subscriber's, or that of a flow or a replica, which takes whole commits.

use std::collections::VecDeque;
use std::sync::Arc;

use freshet_storage::disk::LogReader;
use freshet_storage::{Commit, Moment, Piece, PieceCursor, RelationId, Result, Space, Version};

use super::feed::{Feed, Hold, Next};
use super::retention::touches;

/// Finds a feed's commits, in memory where it can and in files where it must.
struct Place {
    feed: Arc<Feed>,
    /// Every commit up to here has been read.
    passed: Version,
    recent: VecDeque<Arc<Commit>>,
    /// The open file and its first version.
    file: Option<(LogReader, Version)>,
}

enum Found {
    Recent(Arc<Commit>),
    /// In the open file, perhaps after commits that have been read.
    InFile,
    Nothing,
}

impl Place {
    fn new(feed: &Arc<Feed>, passed: Version) -> Self {
        Self { feed: feed.clone(), passed, recent: VecDeque::new(), file: None }
    }

    /// Looks for the next commit up to `through` that may change one of `relations`. The feed must
    /// have been given every commit up to there.
    fn find(&mut self, relations: &[RelationId], through: Version) -> Result<Found> {
        while self.passed < through {
            if self.recent.is_empty() {
                match self.feed.next(self.passed, relations)? {
                    Next::Recent(commits) => self.recent = commits,
                    Next::File(file) if file.first > through => {}
                    Next::File(file) => {
                        if self.file.as_ref().is_none_or(|(_, first)| *first != file.first) {
                            let log = self.feed.open(file, self.passed, relations)?;
                            self.file = Some((log, file.first));
                        }
                        return Ok(Found::InFile);
                    }
                }
            }
            match self.recent.pop_front_if(|commit| commit.version <= through) {
                Some(commit) if touches(&commit, relations) => return Ok(Found::Recent(commit)),
                Some(commit) => self.passed = commit.version,
                None => self.passed = through,
            }
        }
        Ok(Found::Nothing)
    }

    fn file(&mut self) -> &mut LogReader {
        &mut self.file.as_mut().expect("the file was opened").0
    }
}

/// Reads the pieces of some relations. Its owner holds the feed.
pub(super) struct FeedReader {
    place: Place,
    pub relations: Vec<RelationId>,
    ahead: Option<(Moment, Piece)>,
    /// In place of that, a plain commit in memory, which can be taken whole.
    whole: Option<Arc<Commit>>,
    /// The commit that it is reading from memory.
    recent: Option<(Arc<Commit>, PieceCursor)>,
    /// Whether the file has been read into the middle of a commit.
    within_commit: bool,
}

impl FeedReader {
    /// Reads the changes after `version`.
    pub fn new(feed: &Arc<Feed>, relations: Vec<RelationId>, version: Version) -> Self {
        let place = Place::new(feed, version);
        Self { place, relations, ahead: None, whole: None, recent: None, within_commit: false }
    }

    /// The commit of the next piece, if that is no later than `through`. The feed must have been
    /// given every commit up to there.
    pub fn peek(&mut self, through: Version) -> Result<Option<Moment>> {
        while self.ahead.is_none() && self.whole.is_none() && self.place.passed < through {
            self.read(through)?;
        }
        let whole = self.whole.as_ref().map(|commit| commit.moment());
        let next = whole.or(self.ahead.as_ref().map(|(moment, _)| *moment));
        Ok(next.filter(|it| it.version <= through))
    }

    /// The next piece, if it is no later than `through`.
    pub fn next(&mut self, through: Version) -> Result<Option<(Moment, Piece)>> {
        while self.peek(through)?.is_some()
            && let Some(commit) = self.whole.take()
        {
            self.recent = Some((commit, PieceCursor::default()));
        }
        Ok(self.ahead.take_if(|(moment, _)| moment.version <= through))
    }

    /// The commit that has been peeked, if it is plain, in memory, and not yet begun.
    pub fn take_whole(&mut self) -> Option<Arc<Commit>> {
        self.whole.take().inspect(|commit| self.place.passed = commit.version)
    }

    fn read(&mut self, through: Version) -> Result<()> {
        let Self { place, relations, ahead, whole, recent, within_commit } = self;
        if let Some((commit, cursor)) = recent {
            match cursor.next(&commit.pieces, |relation| relations.contains(&relation))? {
                Some(piece) if piece.relation().is_none() => {}
                Some(piece) => *ahead = Some((commit.moment(), piece.into_owned())),
                None => (place.passed, *recent) = (commit.version, None),
            }
            return Ok(());
        }
        match if *within_commit { Found::InFile } else { place.find(relations, through)? } {
            Found::Nothing => {}
            Found::Recent(commit) if commit.pieces.are_plain() => *whole = Some(commit),
            Found::Recent(commit) => *recent = Some((commit, PieceCursor::default())),
            Found::InFile => {
                let passed = place.passed;
                let logged = place.file().next(|at, of| at > passed && relations.contains(&of))?;
                let moment = Moment { version: logged.version, timestamp: logged.timestamp };
                (*ahead, *within_commit) = (logged.piece.map(|it| (moment, it)), !logged.last);
                if logged.last {
                    place.passed = passed.max(logged.version);
                }
            }
        }
        Ok(())
    }
}

/// Reads whole commits.
pub(crate) struct CommitReader {
    /// It stays behind, since a commit may leave its rows in the file.
    hold: Hold,
    place: Place,
    ahead: Option<Arc<Commit>>,
}

impl CommitReader {
    /// Reads the commits after `version`, if the feed has them.
    pub fn new(feed: &Arc<Feed>, version: Version) -> Result<Self> {
        let hold = feed.hold();
        hold.set(version);
        feed.check(version, &[RelationId::ANY])?;
        Ok(Self { hold, place: Place::new(feed, version), ahead: None })
    }

    /// The next commit, if that is no later than `through`. The feed must have all up to there.
    pub fn next(&mut self, through: Version, space: &Arc<Space>) -> Result<Option<Arc<Commit>>> {
        while self.ahead.is_none() {
            let commit = match self.place.find(&[RelationId::ANY], through)? {
                Found::Nothing => break,
                Found::Recent(commit) => commit,
                Found::InFile => Arc::new(self.place.file().next_commit(space)?),
            };
            if commit.version > self.place.passed {
                (self.place.passed, self.ahead) = (commit.version, Some(commit));
            }
        }
        Ok(self.ahead.take_if(|commit| commit.version <= through))
    }

    /// Lets go of the commits up to `version`, which it has given and nobody will read again.
    pub fn release(&self, version: Version) {
        self.hold.set(version);
    }
}
