//! One cached result, and the versions at which it is right.
//!
//! A result follows from its text, its arguments, the catalog and the rows of its tables. So it
//! holds for a reader, older or newer, who has the same catalog, if no commit between the two
//! versions changed one of the tables. An entry names those and pins none of them.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};

use arrow::array::{Array, ArrayRef, make_array};
use datafusion::common::scalar::copy_array_data;
use freshet_storage::data::{Batch, Key, SqlType, Value, Zeros};
use freshet_storage::store::{Catalog, Snapshot};
use freshet_storage::{Column, RelationId, Source, Version};

use super::filter::Extract;
use crate::{ResultSet, Statement};

/// A longer statement is not cached, and neither is one whose arguments are longer.
const MAX_QUESTION_BYTES: usize = 64 << 10;
/// What an entry costs besides its question and its rows.
const ENTRY_BYTES: usize = 512;
/// An array is copied if its buffers are this much more than twice its values.
const SLACK_BYTES: usize = 256;

/// A statement's text and arguments.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Question {
    sql: Box<str>,
    /// 1, 1.0 and 1.00 are equal, and give different results.
    types: Vec<Option<SqlType>>,
    values: Key,
}

impl Question {
    pub fn new(sql: &str, arguments: &[Value]) -> Option<Self> {
        (sql.len() <= MAX_QUESTION_BYTES).then_some(())?;
        let values = Key::of(arguments, Zeros::Distinct);
        let types = arguments.iter().map(Value::sql_type).collect();
        (values.heap_bytes() <= MAX_QUESTION_BYTES).then(|| Self { sql: sql.into(), types, values })
    }

    fn bytes(&self) -> usize {
        self.sql.len() + size_of_val(&*self.types) + self.values.heap_bytes()
    }
}

/// The tables whose rows decide a statement's result, unless it reads the version or the clock.
///
/// A view stands for its tables: a plain one has no rows, and those of a materialized one lag.
pub(super) fn tables_read(
    statement: &Statement<'_>,
    sources: &[Source],
    snapshot: &Snapshot,
) -> Option<Vec<RelationId>> {
    (!may_read_version(statement.sql())).then_some(())?;
    let (catalog, mut read) = (snapshot.catalog(), BTreeSet::new());
    for source in sources {
        read.insert(source.id);
        read.extend(catalog.inputs(&catalog.get(source.id)?.definition));
    }
    let mut tables = Vec::new();
    for id in read {
        match &catalog.get(id)?.definition.view {
            Some(view) if view.follows_clock || may_read_version(&view.sql) => return None,
            Some(_) => {}
            None => tables.push(id),
        }
    }
    Some(tables)
}

/// `current_version()` is a number by the time there is a plan, so it is looked for in the text.
fn may_read_version(sql: &str) -> bool {
    const NAME: &[u8] = b"current_version";
    sql.as_bytes().windows(NAME.len()).any(|window| window.eq_ignore_ascii_case(NAME))
}

pub(super) struct Entry {
    pub question: Arc<Question>,
    /// The version that it was computed at.
    pub version: Version,
    /// Only its address is used, which no other catalog can have while this refers to it.
    catalog: Weak<Catalog>,
    /// How often functions and virtual tables had been added or removed before it was planned.
    additions: u64,
    tables: Vec<RelationId>,
    columns: Arc<[Column]>,
    pub batches: Vec<Batch>,
    pub rows: usize,
    pub bytes: usize,
    pub extract: Option<Extract>,
}

impl Entry {
    /// The entry for a result, if that is whole and takes no more than `room` bytes.
    pub fn new(
        question: Question,
        snapshot: &Snapshot,
        additions: u64,
        tables: Vec<RelationId>,
        result: &ResultSet,
        extract: Option<Extract>,
        room: usize,
    ) -> Option<Self> {
        (result.whole()?.map(Batch::bytes).sum::<usize>() <= room).then_some(())?;
        let batches: Vec<Batch> =
            result.whole()?.map(|batch| batch.columns().map(tight).collect()).collect();
        let arrays = batches.iter().flat_map(Batch::columns);
        let columns = result.columns().clone();
        let bytes = ENTRY_BYTES
            + question.bytes()
            + columns.iter().map(|column| size_of::<Column>() + column.name().len()).sum::<usize>()
            + arrays.map(|array| array.get_array_memory_size()).sum::<usize>()
            + extract.as_ref().map_or(0, Extract::bytes);
        (bytes <= room).then(|| Self {
            question: Arc::new(question),
            version: snapshot.version(),
            catalog: Arc::downgrade(snapshot.catalog()),
            additions,
            tables,
            columns,
            rows: batches.iter().map(Batch::len).sum(),
            batches,
            bytes,
            extract,
        })
    }

    /// Whether its query would give the same result at `snapshot`.
    pub fn holds_at(&self, snapshot: &Snapshot) -> bool {
        let (catalog, version) = (snapshot.catalog(), snapshot.version());
        let (earlier, later) = (self.version.min(version), self.version.max(version));
        let is_unchanged = |&id: &RelationId| {
            catalog.get(id).is_some_and(|table| table.rows().unchanged_since(later) <= earlier)
        };
        self.catalog.as_ptr() == Arc::as_ptr(catalog)
            && self.additions == catalog.added().changes()
            && self.tables.iter().all(is_unchanged)
    }

    pub fn result(&self) -> ResultSet {
        ResultSet::of_batches(self.columns.clone(), self.batches.iter().cloned())
    }
}

/// The array, or a copy if it is a slice that would keep much more of a table in memory.
fn tight(array: &ArrayRef) -> ArrayRef {
    let values = Batch::from_iter([array.clone()]).bytes();
    if array.get_buffer_memory_size() <= 2 * values + SLACK_BYTES {
        return array.clone();
    }
    let mut copy = make_array(copy_array_data(&array.to_data()));
    copy.shrink_to_fit();
    copy
}
