//! A live query: a view that is in no catalog, and whose flow its subscriber steps.
//!
//! It reads the feeds as any subscriber does. So it takes no commit to start or to end, runs on a
//! replica, and slows no writer however far behind it is.

use std::sync::Arc;

use freshet_flows::Flow;
use freshet_storage::store::{Relation, RowsEntry, Snapshot, Store};
use freshet_storage::{
    CatalogChange, Changes, Commit, Definition, Moment, Piece, PieceCursor, Pieces, RelationId,
    Result, Source, TableSchema, Version, bail, guarded,
};

use super::merge::{Part, is_full};
use super::reader::CommitReader;
use super::roster::Subject;
use crate::shared::Shared;

/// Its rows move to files when they take this part of a buffer's share.
const PARTS_IN_SHARE: usize = 2;

pub(super) struct Live {
    pub view: Arc<Relation>,
    /// The tables and materialized views that it reads.
    pub subjects: Vec<Subject>,
    /// Those and the plain views that it reads, as its plan knows them.
    inputs: Vec<Arc<Definition>>,
    store: Arc<Store>,
    /// Only its subscriber uses it. The lock lets a subscription be shared all the same.
    flow: parking_lot::Mutex<Flow>,
    wal: CommitReader,
    views: Vec<CommitReader>,
    /// The change of the last step, until it has all been read.
    output: Option<(Moment, Pieces, PieceCursor)>,
}

impl Live {
    /// Runs a query at `snapshot`. The feeds of its inputs must be held there, and its views have
    /// reached it.
    pub fn fill(shared: &Shared, query: Arc<Definition>, snapshot: &Snapshot) -> Result<Self> {
        let (store, version) = (shared.store.clone(), snapshot.version());
        let inputs = snapshot.catalog().direct_inputs(&query).map(|it| it.definition.clone());
        let inputs = Vec::from_iter(inputs);
        let subjects = Vec::from_iter(inputs.iter().filter_map(|it| shared.feeds.subject(it.id)));
        let feeds = subjects.iter().filter_map(|subject| subject.view.as_ref());
        let views =
            feeds.map(|(_, feed)| CommitReader::new(feed, version)).collect::<Result<_>>()?;
        let wal = CommitReader::new(&shared.feeds.wal, version)?;
        let view = Arc::new(Relation::new(&store.space, query, &RowsEntry::default()));
        let flow = guarded(|| {
            let mut flow = Flow::new(view.clone(), snapshot, Arc::new(|| Ok(())))?.apart(version);
            flow.fill(snapshot, None).map(|_| flow.into())
        })?;
        Ok(Self { view, subjects, inputs, store, flow, wal, views, output: None })
    }

    /// The next part of the first change up to `through`.
    pub fn read(&mut self, through: Version) -> Result<Option<Part>> {
        while self.output.is_none() {
            let Some(commit) = self.wal.next(through, &self.store.space)? else { return Ok(None) };
            self.check(&commit)?;
            let pieces = guarded(|| self.step(&commit))?;
            self.views.iter().chain([&self.wal]).for_each(|log| log.release(commit.version));
            self.output =
                (!pieces.is_empty()).then(|| (commit.moment(), pieces, PieceCursor::default()));
        }
        let (moment, pieces, cursor) = self.output.as_mut().expect("a step has had a change");
        let (moment, schema, mut changes) =
            (*moment, TableSchema::new(self.view.definition.clone()), Vec::new());
        while !is_full(&changes) {
            match cursor.next(pieces, |_| true)?.map(|piece| piece.into_owned()) {
                Some(Piece::Rows(batch)) => changes.push(Changes::of(schema.clone(), &batch)),
                Some(Piece::Health(_, failure)) => {
                    changes.push(Changes::health(schema.clone(), failure))
                }
                _ => {
                    self.output = None;
                    break;
                }
            }
        }
        Ok(Some(Part { moment, changes, is_last: self.output.is_none() }))
    }

    fn step(&mut self, commit: &Commit) -> Result<Pieces> {
        let (flow, version) = (self.flow.get_mut(), commit.version);
        let is_input = |id: RelationId| self.inputs.iter().any(|input| input.id == id);
        let mut is_touched = commit.relations().any(is_input)
            || commit
                .pieces
                .others()
                .any(|piece| matches!(piece, Piece::Watermark(..) | Piece::Expiry(..)))
            || self.view.progress.due().is_some_and(|due| due <= commit.timestamp);
        flow.take(commit)?;
        for view in &mut self.views {
            while let Some(changes) = view.next(version, &self.store.space)? {
                flow.take_changes(&changes)?;
                is_touched = true;
            }
        }
        let mut views = self.subjects.iter().filter_map(|subject| subject.view.as_ref());
        if views.any(|(view, _)| view.flow.outage(version).is_some()) {
            bail!(
                Stopped,
                "a view that the query reads had stopped at version {version}. Subscribe again"
            );
        } else if !is_touched {
            return Ok(Pieces::default());
        }
        let pieces = flow.end_step(version, true)?;
        // No checkpoint knows of its rows.
        let rows = self.view.rows();
        if rows.unsaved_bytes() > self.store.space.memory.buffer_share() / PARTS_IN_SHARE {
            rows.save(version, version)?;
            while rows.compact(version)? {}
        }
        Ok(pieces)
    }

    /// No DDL is refused for its sake. What would be for a view's ends it.
    fn check(&self, commit: &Commit) -> Result<()> {
        let sources = self.view.definition.view.iter().flat_map(|view| &view.sources);
        let keeps_columns = |now: &Definition| {
            let used = |source: &Source| {
                source.id != now.id || source.used.iter().all(|&id| now.place_of(id).is_some())
            };
            sources.clone().all(used)
        };
        let query = |it: &Definition| it.view.as_ref().map(|view| view.sql.clone());
        for change in commit.ddl() {
            let broken = self.inputs.iter().find(|was| match change {
                CatalogChange::Drop(id) => was.id == *id,
                CatalogChange::Alter(now) if was.id == now.id => {
                    !keeps_columns(now)
                        || (query(was), was.key_ids()) != (query(now), now.key_ids())
                }
                _ => false,
            });
            if let Some(input) = broken {
                bail!(
                    UndefinedTable,
                    "version {} dropped \"{}\", or changed what the query uses of it. Subscribe again",
                    commit.version,
                    input.name
                );
            }
        }
        Ok(())
    }
}
