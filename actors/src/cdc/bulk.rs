//! What a subscriber gets from the store in place of the logs: a snapshot, or a compacted range.

use std::collections::VecDeque;
use std::iter::{Peekable, once};
use std::sync::Arc;

use freshet_storage::data::Batch;
use freshet_storage::store::{Relation, Scan, Snapshot};
use freshet_storage::{
    ChangeBatch, Changes, Moment, Operation, Piece, PieceCursor, Result, Scope, TableSchema,
    Version,
};

use super::compaction::{Compacted, Net};
use super::merge::{Part, Turn, is_full, sort_ddl};
use super::roster::Subject;

type Run = Box<dyn Iterator<Item = Result<Changes>> + Send + Sync>;

/// How a copy comes up to a version.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Leap {
    /// By all the rows that exist there.
    Snapshot,
    /// By each key's net change.
    Compacted {
        /// The version that the copy had.
        after: Version,
        /// Whether the copy may hold any state of the keys that are deleted.
        is_loose: bool,
    },
}

/// Changes that all belong to one pinned version.
pub(super) struct Bulk {
    pub leap: Leap,
    snapshot: Snapshot,
    /// The relations that must reach that version before they are read.
    awaited: Vec<Arc<Relation>>,
    runs: VecDeque<Peekable<Run>>,
}

fn schema(relation: &Relation) -> TableSchema {
    TableSchema::new(relation.definition.clone())
}

fn scan(
    snapshot: &Snapshot,
    relation: &Arc<Relation>,
) -> impl Iterator<Item = Result<Batch>> + use<> {
    let columns = (0..relation.definition.columns.len()).collect();
    let scan = Scan::new(snapshot.clone(), relation.clone());
    // It begins when it is first asked, by which time a view has its rows.
    let batches = once((scan, columns)).flat_map(|(scan, columns)| scan.read(columns, false));
    batches.map(|scanned| scanned.map(|scanned| scanned.columns.into_iter().collect()))
}

fn truncate(relation: &Relation) -> Run {
    Box::new(once(Ok(Changes::event(schema(relation), Operation::Truncate))))
}

impl Bulk {
    /// The rows of some relations. One that `repeats` a snapshot which may have been applied
    /// empties each relation first.
    pub fn snapshot(snapshot: Snapshot, relations: Vec<Arc<Relation>>, repeats: bool) -> Self {
        let (version, mut runs) = (snapshot.version(), Vec::<Run>::new());
        for relation in &relations {
            runs.extend(repeats.then(|| truncate(relation)));
            let of = schema(relation);
            let rows =
                scan(&snapshot, relation).map(move |rows| Ok(Changes::snapshot(of.clone(), rows?)));
            let failure = once(relation.clone()).filter_map(move |view| {
                Some(Ok(Changes::health(schema(&view), Some(view.progress.failure(version)?))))
            });
            runs.push(Box::new(rows.chain(failure)));
        }
        let runs = runs.into_iter().map(Iterator::peekable).collect();
        Self { leap: Leap::Snapshot, snapshot, awaited: relations, runs }
    }

    /// What takes a copy at `after` to `snapshot`, which views and `compacted` must have reached.
    /// The copy `may_be_ahead` if it can have some of what follows.
    pub fn compacted(
        snapshot: Snapshot,
        (scope, subjects): (&Scope, &[Subject]),
        compacted: Option<&Compacted>,
        (after, may_be_ahead): (Version, bool),
    ) -> Result<Self> {
        let is_loose =
            may_be_ahead || compacted.is_none_or(|compacted| !compacted.starts_at(after));
        let (version, mut ddl, mut runs) = (snapshot.version(), Vec::new(), Vec::<Run>::new());
        for subject in subjects {
            let turn = Turn::of(subject, scope, after, version)?;
            ddl.extend(turn.event());
            let Some(relation) = turn.now.and_then(|now| snapshot.catalog().get(now.id)) else {
                continue;
            };
            // One that has moved into the schema has rows from before the range.
            let has_moved = turn.was.is_none() && subject.life.created() <= Some(after);
            let Net { rows, tells_health } = match compacted.filter(|_| !has_moved) {
                Some(compacted) => compacted.net(relation, after, version, is_loose)?,
                None => Net::WHOLE,
            };
            let (of, id) = (schema(relation), subject.id);
            if let Some(pieces) = rows {
                let mut cursor = PieceCursor::default();
                let next = move || match cursor
                    .next(&pieces, |_| true)
                    .map(|it| it.map(|it| it.into_owned()))
                {
                    Ok(Some(Piece::Rows(batch))) => Some(Ok(Changes::of(of.clone(), &batch))),
                    other => other.err().map(Err),
                };
                runs.push(Box::new(std::iter::from_fn(next)));
            } else {
                let insert =
                    move |rows| Changes::of(of.clone(), &ChangeBatch::new(id, None, Some(rows)));
                let rows = scan(&snapshot, relation).map(move |rows| rows.map(&insert));
                runs.extend([truncate(relation), Box::new(rows)]);
            }
            if tells_health && subject.view.is_some() {
                let health = Changes::health(schema(relation), relation.progress.failure(version));
                runs.push(Box::new(once(Ok(health))));
            }
        }
        sort_ddl(&mut ddl);
        runs.insert(0, Box::new(ddl.into_iter().map(Ok)));
        let runs = runs.into_iter().map(Iterator::peekable).collect();
        Ok(Self { leap: Leap::Compacted { after, is_loose }, snapshot, awaited: Vec::new(), runs })
    }

    /// The next part.
    pub async fn read(&mut self) -> Result<Part> {
        let moment =
            Moment { version: self.snapshot.version(), timestamp: self.snapshot.timestamp() };
        for relation in &self.awaited {
            relation.reach(moment.version).await?;
        }
        let mut changes = Vec::new();
        while let Some(run) = self.runs.front_mut() {
            if run.peek().is_none() {
                self.runs.pop_front();
            } else if is_full(&changes) {
                break;
            } else {
                changes.extend(run.next().transpose()?);
            }
        }
        Ok(Part { moment, changes, is_last: self.runs.is_empty() })
    }
}
