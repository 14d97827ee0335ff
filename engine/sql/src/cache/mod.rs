//! The result cache. It answers a query that it has seen, and a narrower one from a wider one's rows.
//!
//! ```text
//! text and arguments --> found, and its tables unchanged? --> its rows, with no planning
//!          | no
//!          v
//!        plan --> a result holds every row that its scan would give? --> run on those rows
//!          | no
//!          v
//!        run on the tables
//! ```
//!
//! A write tells the cache nothing. Each reader checks an entry against its own snapshot, so there
//! is no moment between a commit and an invalidation, and a commit costs no more.

mod entry;
mod filter;
mod implication;

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast;
use freshet_storage::data::Value;
use freshet_storage::store::{Catalog, Snapshot, Workspace};
use freshet_storage::{RelationId, Result, Version};
use hashbrown::HashMap;
use parking_lot::Mutex;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};

use self::entry::{Entry, Question, tables_read};
use self::filter::{Extract, Filter};
use crate::plan::{Context, Planner};
use crate::{ResultSet, Statement, answer};

/// One result may take this part of the cache.
const ENTRIES_AT_LEAST: usize = 4;
const TYPICAL_ENTRY_BYTES: usize = 4 << 10;
/// A query looks for a wider filter among this many results of its table.
const EXTRACTS_PER_TABLE: usize = 32;

/// The results of recent queries.
pub struct ResultCache {
    entries: Cache<Arc<Question>, Arc<Entry>, Bytes>,
    /// Held while entries are added or cleared.
    shelves: Mutex<Shelves>,
    capacity: usize,
    enabled: AtomicBool,
    hits: AtomicU64,
    wider_hits: AtomicU64,
    misses: AtomicU64,
}

/// What the result cache holds, and what it has done since the database was opened.
///
/// A query that the cache cannot answer, such as a lookup by key or one that calls `now()`, is in
/// no count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheStats {
    /// Queries that were answered with the result of the same text and arguments.
    pub hits: u64,
    /// Queries that were answered from the result of a wider filter.
    pub wider_hits: u64,
    /// Queries that had to read their tables.
    pub misses: u64,
    /// How many results it holds.
    pub entries: usize,
    /// The memory that they take.
    pub bytes: usize,
    /// The most memory that they may take.
    pub capacity: usize,
}

#[derive(Default)]
struct Shelves {
    /// The catalog of every entry, and a version that has it.
    catalog: Weak<Catalog>,
    version: Version,
    /// The entries that are some rows and columns of one relation, the last used first.
    extracts: HashMap<RelationId, VecDeque<Weak<Entry>>>,
}

#[derive(Clone)]
struct Bytes;

impl Weighter<Arc<Question>, Arc<Entry>> for Bytes {
    fn weight(&self, _: &Arc<Question>, entry: &Arc<Entry>) -> u64 {
        entry.bytes as u64
    }
}

impl ResultCache {
    /// An empty cache with room for `capacity` bytes.
    pub fn new(capacity: usize, enabled: bool) -> Self {
        let options = OptionsBuilder::new()
            .shards(1)
            .estimated_items_capacity(capacity.div_ceil(TYPICAL_ENTRY_BYTES).max(1))
            .weight_capacity(capacity as u64)
            .build()
            .expect("the options are complete");
        let (hasher, lifecycle) = (DefaultHashBuilder::default(), DefaultLifecycle::default());
        let entries = Cache::with_options(options, Bytes, hasher, lifecycle);
        let (shelves, hits, wider_hits, misses) = Default::default();
        Self { entries, shelves, capacity, enabled: enabled.into(), hits, wider_hits, misses }
    }

    /// Whether it is switched on.
    pub fn is_enabled(&self) -> bool {
        self.enabled.load(Relaxed)
    }

    /// Switches it on, or switches it off and empties it.
    pub fn enable(&self, enabled: bool) {
        self.enabled.store(enabled, Relaxed);
        if !enabled {
            self.clear();
        }
    }

    /// Forgets every result.
    pub fn clear(&self) {
        let mut shelves = self.shelves.lock();
        shelves.extracts.clear();
        self.entries.clear();
    }

    /// Its statistics.
    pub fn stats(&self) -> CacheStats {
        CacheStats {
            hits: self.hits.load(Relaxed),
            wider_hits: self.wider_hits.load(Relaxed),
            misses: self.misses.load(Relaxed),
            entries: self.entries.len(),
            bytes: self.entries.weight() as usize,
            capacity: self.capacity,
        }
    }

    /// The result that the same statement gave before, if it would give the same now.
    pub(crate) fn recall(
        &self,
        statement: &Statement<'_>,
        arguments: &[Value],
        workspace: &Workspace<'_>,
    ) -> Option<ResultSet> {
        let entry = self.entries.get(&self.question(statement, arguments, workspace)?)?;
        if entry.holds_at(workspace.snapshot()) {
            self.hits.fetch_add(1, Relaxed);
            return Some(entry.result());
        } else if entry.version < workspace.snapshot().version() {
            self.entries.remove_if(&entry.question, |held| Arc::ptr_eq(held, &entry));
        }
        None
    }

    /// The result of `statement`, whose tree is `tree`, when [`ResultCache::recall`] has none.
    pub(crate) async fn answer(
        &self,
        statement: &Statement<'_>,
        tree: ast::Query,
        workspace: &Workspace<'_>,
        context: Context<'_>,
    ) -> Result<ResultSet> {
        let (snapshot, additions) = (workspace.snapshot(), workspace.catalog().added().changes());
        let (plan, cacheable) = {
            let planner = Planner::for_statement(workspace, context);
            let plan = planner.plan(tree)?;
            let question = self.question(statement, context.arguments, workspace);
            let cacheable = question.filter(|_| !planner.varies()).and_then(|question| {
                Some((question, tables_read(statement, &planner.into_sources(), snapshot)?))
            });
            (plan, cacheable)
        };
        let Some((question, tables)) = cacheable else {
            return answer::stream(&plan, workspace).await;
        };
        let filter = Filter::of(&plan);
        let narrowed = filter.as_ref().and_then(|filter| self.narrow(filter, &plan, snapshot));
        let narrowed = narrowed.transpose()?;
        if narrowed.is_some() { &self.wider_hits } else { &self.misses }.fetch_add(1, Relaxed);
        let result = answer::stream(narrowed.as_ref().unwrap_or(&plan), workspace).await?;
        // What came from a wider result could answer nothing that the wider one cannot.
        let extract = filter.filter(|_| narrowed.is_none()).and_then(|it| Extract::of(&plan, it));
        let room = self.capacity / ENTRIES_AT_LEAST;
        if let Some(entry) =
            Entry::new(question, snapshot, additions, tables, &result, extract, room)
        {
            self.keep(Arc::new(entry), snapshot);
        }
        Ok(result)
    }

    /// What to look for, if the statement reads its snapshot and nothing else.
    fn question(
        &self,
        statement: &Statement<'_>,
        arguments: &[Value],
        workspace: &Workspace<'_>,
    ) -> Option<Question> {
        let is_plain = self.is_enabled()
            && statement.is_query()
            && workspace.reads_only_committed()
            && !statement.reads_past()
            && !workspace.snapshot().is_past();
        is_plain.then(|| Question::new(statement.sql(), arguments))?
    }

    /// `plan` on the rows of the smallest result that has all that its scan would give.
    fn narrow(
        &self,
        filter: &Filter,
        plan: &LogicalPlan,
        snapshot: &Snapshot,
    ) -> Option<Result<LogicalPlan>> {
        let shelf = self.shelves.lock().extracts.get(&filter.relation.id)?.clone();
        let wider = shelf.iter().filter_map(Weak::upgrade).filter(|entry| {
            entry.extract.as_ref().is_some_and(|extract| extract.serves(filter, entry.rows))
                && entry.holds_at(snapshot)
        });
        let wider = wider.min_by_key(|entry| entry.rows)?;
        // Reading it counts as a use, which keeps it from being evicted.
        self.entries.get(&wider.question);
        self.shelves.lock().put_first(&wider);
        Some(wider.extract.as_ref()?.narrow(&wider.batches, filter, plan))
    }

    fn keep(&self, entry: Arc<Entry>, snapshot: &Snapshot) {
        let mut shelves = self.shelves.lock();
        if shelves.catalog.as_ptr() != Arc::as_ptr(snapshot.catalog()) {
            if snapshot.version() < shelves.version {
                return;
            }
            // No new reader can use what was computed before the DDL.
            self.entries.clear();
            let catalog = Arc::downgrade(snapshot.catalog());
            *shelves = Shelves { catalog, version: snapshot.version(), extracts: HashMap::new() };
        }
        let is_outdated = |held: Arc<Entry>| held.version < entry.version;
        if self.is_enabled() && self.entries.peek(&entry.question).is_none_or(is_outdated) {
            self.entries.insert(entry.question.clone(), entry.clone());
            shelves.put_first(&entry);
        }
    }
}

impl Shelves {
    fn put_first(&mut self, entry: &Arc<Entry>) {
        let Some(extract) = &entry.extract else { return };
        let shelf = self.extracts.entry(extract.filter.relation.id).or_default();
        shelf.retain(|other| other.strong_count() > 0 && other.as_ptr() != Arc::as_ptr(entry));
        shelf.push_front(Arc::downgrade(entry));
        shelf.truncate(EXTRACTS_PER_TABLE);
    }
}
