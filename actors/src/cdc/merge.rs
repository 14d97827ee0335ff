//! A subscription's feeds, merged by version, with the DDL of its relations in between.
//!
//! Each commit gives its DDL first, and every row after that has the schema of that commit:
//!
//! ```text
//! drops, alters, creates | for each relation: a truncate or deletes, updates, inserts
//! ```
//!
//! A view that gets another key gives only the rows that differ. The old rows need not be unique under
//! the new key, so it takes that key in an alter of its own, after its deletes.

use std::sync::Arc;

use freshet_storage::data::{MAX_BATCH_BYTES, MAX_BATCH_ROWS};
use freshet_storage::store::Progress;
use freshet_storage::{
    Changes, Column, ColumnDefault, Commit, Definition, Error, Moment, Operation, Piece,
    RelationId, Result, Scope, TableSchema, Version, bail,
};

use super::coverage::Coverage;
use super::feed::Feed;
use super::reader::FeedReader;
use super::retention::lost;
use super::roster::Subject;

/// Some of a commit's changes, or of a snapshot's.
pub(super) struct Part {
    pub moment: Moment,
    pub changes: Vec<Changes>,
    pub is_last: bool,
}

pub(super) struct Merge {
    pub coverage: Arc<Coverage>,
    wal: Arc<Feed>,
    /// The coverage's, as of this edition of it.
    pub subjects: Vec<Subject>,
    edition: u64,
    readers: Vec<FeedReader>,
    /// The next commit with DDL for one of the subjects.
    next_ddl: Option<Moment>,
    /// The relations that the commit under way has emptied.
    emptied: Vec<RelationId>,
    /// The views that it has yet to give another key, each under its old one.
    rekeyed: Vec<Arc<Definition>>,
}

/// A reader of the WAL for the tables among some subjects, and one for each view.
pub(super) fn readers(wal: &Arc<Feed>, subjects: &[Subject], after: Version) -> Vec<FeedReader> {
    let tables = Vec::from_iter(subjects.iter().filter(|it| it.view.is_none()).map(|it| it.id));
    let tables = (!tables.is_empty()).then(|| FeedReader::new(wal, tables, after));
    let view = |it: &Subject| Some(FeedReader::new(&it.view.as_ref()?.1, vec![it.id], after));
    tables.into_iter().chain(subjects.iter().filter_map(view)).collect()
}

/// Waits until the feed of each view has the version `next`, and returns the last version up to
/// `through` that they all have. The WAL must have been published up to there.
pub(super) async fn logged(
    subjects: &[Subject],
    next: Version,
    through: Version,
) -> Result<Version> {
    let mut last = through;
    for subject in subjects {
        let Some((progress, feed)) = &subject.view else { continue };
        let reached = logged_by(progress, feed, subject.life.dropped().is_some(), next).await;
        let name = |error: Error| error.within(format_args!("view \"{}\"", subject.latest().name));
        last = last.min(reached.map_err(name)?);
    }
    Ok(last)
}

async fn logged_by(
    view: &Progress,
    feed: &Feed,
    is_dropped: bool,
    next: Version,
) -> Result<Version> {
    // A view's feed is complete once it has all that the flow was sent.
    let sent = view.sent();
    feed.logged.reach(next.min(sent)).await?;
    let logged = Some(feed.logged.get()).filter(|&logged| logged < sent).unwrap_or(Version::MAX);
    // No consumer passes the place where a view has stopped, until it runs again or is dropped.
    match view.flow.stopped().filter(|_| !is_dropped) {
        Some((since, _)) if since <= next => view.reach(sent.max(next)).await.map(|()| logged),
        Some((since, _)) => Ok(logged.min(since.previous())),
        None => Ok(logged),
    }
}

fn subject(subjects: &[Subject], id: Option<RelationId>) -> &Subject {
    let place = subjects.binary_search_by_key(&id, |it| Some(it.id));
    &subjects[place.expect("a reader gives what is followed")]
}

pub(super) fn is_full(changes: &[Changes]) -> bool {
    changes.iter().map(Changes::rows).sum::<usize>() >= MAX_BATCH_ROWS
        || changes.iter().map(Changes::bytes).sum::<usize>() >= MAX_BATCH_BYTES
}

/// What a subscription knew a relation as at one version, and knows it as at a later one.
pub(super) struct Turn {
    pub was: Option<Arc<Definition>>,
    pub now: Option<Arc<Definition>>,
}

impl Turn {
    pub fn of(subject: &Subject, scope: &Scope, before: Version, after: Version) -> Result<Self> {
        let at =
            |version| subject.life.existing_at(version).map(|it| it.filter(|it| scope.covers(it)));
        Ok(Self { was: at(before)?, now: at(after)? })
    }

    /// Its event, unless nothing that a consumer could tell has changed.
    pub fn event(&self) -> Option<Changes> {
        let [was, now] = [&self.was, &self.now].map(|it| it.clone().map(TableSchema::new));
        match (was, now) {
            (Some(was), None) => Some(Changes::event(was, Operation::Drop)),
            (None, Some(now)) => Some(Changes::event(now, Operation::Create)),
            (was, now) => {
                let (was, now) = was.zip(now)?;
                let differs = declared(was.definition()) != declared(now.definition());
                differs.then(|| Changes::alteration(was, now))
            }
        }
    }
}

/// Puts drops first and creations last, so a name is free before it is taken again.
pub(super) fn sort_ddl(events: &mut [Changes]) {
    events
        .sort_by_key(|it| (it.operation() != Operation::Drop, it.operation() == Operation::Create));
}

/// A definition less what only a refresh or a restarted counter changes.
fn declared(definition: &Definition) -> Definition {
    let mut plain = Definition { revision: 0, ..definition.clone() };
    let unnumbered = |column: &Column| {
        let mut column = column.clone();
        if let Some(&ColumnDefault::Counter(mut counter)) = column.default() {
            counter.restarts = 0;
            column.set_default(Some(ColumnDefault::Counter(counter)));
        }
        column
    };
    plain.columns = definition.columns.iter().map(unnumbered).collect();
    plain.view.iter_mut().for_each(|view| view.generation = 0);
    plain
}

impl Merge {
    /// Reads what comes after a version, which `coverage` holds.
    pub fn new(coverage: Arc<Coverage>, wal: &Arc<Feed>, after: Version) -> Self {
        let (edition, subjects) = (coverage.edition(), coverage.subjects());
        let (wal, readers) = (wal.clone(), readers(wal, &subjects, after));
        let (next_ddl, emptied, rekeyed) = Default::default();
        Self { coverage, wal, subjects, edition, readers, next_ddl, emptied, rekeyed }
    }

    /// Learns of the DDL in all that is published. Call it between commits, before reading on.
    pub fn look_ahead(&mut self, after: Version) -> Result<()> {
        if self.edition != self.coverage.edition() {
            *self = Self::new(self.coverage.clone(), &self.wal, after);
            if self.coverage.is_lost() {
                return Err(lost(after));
            }
        }
        self.find_ddl(after);
        Ok(())
    }

    fn find_ddl(&mut self, after: Version) {
        let events = self.subjects.iter().filter_map(|subject| subject.life.next_event(after));
        self.next_ddl = events.min_by_key(|moment| moment.version);
    }

    /// Refuses to wait for more once every relation that was named has been dropped.
    pub fn check_alive(&self, version: Version) -> Result<()> {
        let is_gone = |it: &Subject| it.life.dropped().is_some_and(|at| at <= version);
        match (&self.coverage.scope, self.subjects.last()) {
            (Scope::Relations(_), Some(last)) if self.subjects.iter().all(is_gone) => {
                bail!(UndefinedTable, "\"{}\" was dropped", last.latest().name)
            }
            _ => Ok(()),
        }
    }

    /// The next part of the first commit up to `through` that has something for it.
    pub fn read(&mut self, through: Version) -> Result<Option<Part>> {
        let mut next = self.next_ddl.filter(|moment| moment.version <= through);
        for reader in &mut self.readers {
            next = reader.peek(next.map_or(through, |it| it.version))?.or(next);
        }
        let Some(moment) = next else { return Ok(None) };
        let (version, mut changes) = (moment.version, Vec::new());
        if self.next_ddl == Some(moment) {
            changes = self.ddl(version)?;
            self.find_ddl(version);
        }
        for place in 0..self.readers.len() {
            while self.readers[place].peek(version)?.is_some() {
                if is_full(&changes) {
                    return Ok(Some(Part { moment, changes, is_last: false }));
                }
                if self.emptied.is_empty()
                    && self.rekeyed.is_empty()
                    && let Some(commit) = self.readers[place].take_whole()
                {
                    self.share(&commit, &self.readers[place].relations, &mut changes)?;
                    break;
                }
                let (_, piece) = self.readers[place].next(version)?.expect("it was peeked");
                if !matches!(&piece, Piece::Rows(batch) if batch.is_removal()) {
                    self.rekey(piece.relation(), version, &mut changes)?;
                }
                changes.extend(self.define(piece, version)?);
            }
        }
        self.rekey(None, version, &mut changes)?;
        self.emptied.clear();
        Ok(Some(Part { moment, changes, is_last: true }))
    }

    fn ddl(&mut self, version: Version) -> Result<Vec<Changes>> {
        let (mut events, mut truncates) = (Vec::new(), Vec::new());
        for subject in &self.subjects {
            if subject.life.next_event(version.previous()).is_none_or(|it| it.version > version) {
                continue;
            }
            let mut turn = Turn::of(subject, &self.coverage.scope, version.previous(), version)?;
            match (&turn.was, &turn.now) {
                (None, Some(now)) if subject.life.created() != Some(version) => bail!(
                    PositionLost,
                    "\"{}\" came into the schema at version {version}, with rows that are in no log",
                    now.name
                ),
                // Under other columns, no row of a view is the same.
                (Some(was), Some(now)) if now.view.is_some() && !now.has_columns_of(was) => {
                    self.emptied.push(subject.id);
                    truncates
                        .push(Changes::event(TableSchema::new(now.clone()), Operation::Truncate));
                }
                (Some(was), Some(now)) if now.view.is_some() && now.key != was.key => {
                    let interim = Arc::new(Definition { key: was.key.clone(), ..(**now).clone() });
                    self.rekeyed.push(interim.clone());
                    turn.now = Some(interim);
                }
                _ => {}
            }
            events.extend(turn.event());
        }
        sort_ddl(&mut events);
        Ok([events, truncates].concat())
    }

    /// Adds the rows of a plain commit. The first subscriber to come makes them for all.
    fn share(
        &self,
        commit: &Commit,
        relations: &[RelationId],
        changes: &mut Vec<Changes>,
    ) -> Result<()> {
        for (batch, shown) in
            commit.pieces.shown().filter(|(it, _)| relations.contains(&it.relation))
        {
            let shared = match shown.get() {
                Some(shared) => shared,
                None => {
                    let life = &subject(&self.subjects, Some(batch.relation)).life;
                    let schema = TableSchema::new(life.definition_at(commit.version)?);
                    shown.get_or_init(|| Changes::of(schema, batch))
                }
            };
            if self.coverage.scope.covers(shared.schema().definition()) {
                changes.push(shared.clone());
            }
        }
        Ok(())
    }

    /// Gives a view its new key, if that is owed. With no view, it gives all.
    fn rekey(
        &mut self,
        view: Option<RelationId>,
        version: Version,
        changes: &mut Vec<Changes>,
    ) -> Result<()> {
        for interim in self.rekeyed.extract_if(.., |it| view.is_none_or(|view| view == it.id)) {
            let now = subject(&self.subjects, Some(interim.id)).life.definition_at(version)?;
            changes.push(Changes::alteration(TableSchema::new(interim), TableSchema::new(now)));
        }
        Ok(())
    }

    fn define(&mut self, piece: Piece, version: Version) -> Result<Option<Changes>> {
        let Subject { id, life, .. } = subject(&self.subjects, piece.relation());
        let interim = self.rekeyed.iter().find(|it| it.id == *id).cloned();
        let definition = interim.map_or_else(|| life.definition_at(version), Ok)?;
        if !self.coverage.scope.covers(&definition) {
            return Ok(None);
        }
        let schema = TableSchema::new(definition);
        Ok(Some(match piece {
            Piece::Rows(batch) if batch.is_removal() && self.emptied.contains(id) => {
                return Ok(None);
            }
            Piece::Rows(mut batch) => {
                let (written, now) = (life.definition_of(&batch, version)?, schema.definition());
                if !Arc::ptr_eq(&written, now) && !now.has_columns_of(&written) {
                    batch.before = batch.before.map(|rows| now.conform(&rows, &written));
                }
                Changes::of(schema, &batch)
            }
            Piece::Health(_, failure) => Changes::health(schema, failure),
            _ => {
                self.emptied.push(*id);
                Changes::event(schema, Operation::Truncate)
            }
        }))
    }
}
