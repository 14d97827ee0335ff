//! Code that sees each commit before the Writer does, and may refuse it.

use std::fmt;
use std::sync::Arc;

use freshet_sql::extend::Named;
use freshet_storage::store::{Catalog, Draft, Snapshot, Workspace, WriteSet};
use freshet_storage::{Change, Changes, Operation, Piece, Result, TableSchema};

use crate::Database;
use crate::opening::Core;

pub(crate) type Interceptors = Named<Interceptor>;

pub(crate) struct Interceptor {
    name: String,
    body: Box<Body>,
}

type Body = dyn Fn(&PendingCommit<'_>) -> Result<()> + Send + Sync;

/// The net changes of a transaction that is about to commit, after its cascades and triggers.
pub struct PendingCommit<'a> {
    writes: &'a WriteSet,
    former: &'a Catalog,
    catalog: &'a Catalog,
    user: Option<&'a str>,
}

impl PendingCommit<'_> {
    /// The [user](Database::user) who commits.
    pub fn user(&self) -> Option<&str> {
        self.user
    }

    /// Its changes by the batch: first what it creates, alters, drops and truncates, and then its
    /// rows. Those of a large commit are read from a file, which may fail.
    ///
    /// A truncated table's rows follow as deletes. A stream may yet leave out late rows and duplicates.
    pub fn batches(&self) -> impl Iterator<Item = Result<Changes>> {
        let Self { writes, former, catalog, .. } = *self;
        let defined = TableSchema::changed(&writes.pieces, former, catalog).into_iter();
        let defined = defined.filter_map(|change| match change {
            (Some(before), Some(after)) => Some(Changes::alteration(before, after)),
            (Some(before), None) => Some(Changes::event(before, Operation::Drop)),
            (None, after) => Some(Changes::event(after?, Operation::Create)),
        });
        let truncated = writes.pieces.others().filter_map(move |piece| {
            let Piece::Truncate(id) = piece else { return None };
            let table = TableSchema::new(catalog.get(*id)?.definition.clone());
            Some(Changes::event(table, Operation::Truncate))
        });
        let rows = writes.batches().map(move |batch| {
            let batch = batch?;
            let table =
                if batch.is_removal() { former } else { catalog }.require(batch.relation)?;
            Ok(Changes::of(TableSchema::new(table.definition.clone()), &batch))
        });
        defined.chain(truncated).map(Ok).chain(rows)
    }

    /// The same, a row or an event at a time.
    pub fn changes(&self) -> impl Iterator<Item = Result<Change>> {
        self.batches().flat_map(|batch| match batch {
            Ok(batch) => batch.iter().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        })
    }
}

impl fmt::Debug for PendingCommit<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PendingCommit").field("user", &self.user).finish_non_exhaustive()
    }
}

impl Database {
    /// Adds an interceptor, which is called before each commit that changes rows or definitions. An
    /// error from it, or a panic, refuses the commit.
    ///
    /// It runs on the committer's thread. It may read the database as that is
    /// without the commit, and may not write to it. A commit that it has passed can still fail.
    pub fn add_interceptor(
        &self,
        name: &str,
        body: impl Fn(&PendingCommit<'_>) -> Result<()> + Send + Sync + 'static,
    ) -> Result<()> {
        let interceptor = Arc::new(Interceptor { name: name.into(), body: Box::new(body) });
        self.opening.admin("add an interceptor")?.interceptors.add(
            "an interceptor",
            name,
            interceptor,
        )
    }

    /// Removes an interceptor, and says whether it was there.
    pub fn remove_interceptor(&self, name: &str) -> Result<bool> {
        Ok(self
            .opening
            .admin("remove an interceptor")?
            .interceptors
            .remove(|found, _| found == name))
    }

    /// The names of the interceptors, in the order in which they are called, which is that of name.
    pub fn interceptors(&self) -> Result<Vec<String>> {
        let all = self.opening.admin("list interceptors")?.interceptors.select(|_| true);
        Ok(all.iter().map(|interceptor| interceptor.name.clone()).collect())
    }
}

impl Core {
    /// The net writes of a draft at `snapshot`, if every interceptor passes them.
    pub fn finish_intercepted(&self, mut draft: Draft, snapshot: Snapshot) -> Result<WriteSet> {
        let (former, author) = (snapshot.catalog().clone(), draft.author.clone());
        let catalog = Workspace::new(snapshot.clone(), &mut draft)?.catalog().clone();
        let (writes, user) = (draft.finish(|| snapshot)?, author.as_deref());
        if !writes.changes_data() {
            return Ok(writes);
        }
        self.check_outside_hook()?;
        let pending = PendingCommit { writes: &writes, former: &former, catalog: &catalog, user };
        self.interceptors.select(|_| true).iter().try_for_each(|it| {
            let verdict = self.call_hook(|| (it.body)(&pending));
            verdict
                .map_err(|error| error.within(format_args!("interceptor \"{}\"", it.name)).at(None))
        })?;
        Ok(writes)
    }
}
