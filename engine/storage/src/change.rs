//! Changes, as recorders and consumers see them: by the batch, or a row at a time.

use std::fmt;
use std::sync::{Arc, OnceLock};

use arrow::array::{Array, Int64Array, RecordBatch, RecordBatchOptions};
use arrow::datatypes::Field;

use crate::data::Batch;
use crate::{ChangeBatch, Column, Error, Row, TableSchema};

/// What happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Operation {
    /// A row was added. It has an after image.
    Insert,
    /// A row changed and kept its key. It has both images.
    Update,
    /// A row was removed. It has a before image.
    Delete,
    /// A row existed when the subscription took its snapshot. It has an after image.
    Snapshot,
    /// Every row was removed.
    Truncate,
    /// A table or a view was created in the schema that is followed.
    Create,
    /// Its definition changed: see [`Change::former_schema`].
    Alter,
    /// It was dropped, or has left the schema that is followed.
    Drop,
    /// A view's query fails on some row: see [`Change::error`]. Its other rows keep changing.
    Failed,
    /// A view's query works again.
    Recovered,
}

/// What an event has besides its rows.
#[derive(Clone)]
enum Detail {
    None,
    Former(TableSchema),
    Failure(Error),
}

/// Changes of one kind to one table or view: some rows, or one event that has none.
///
/// The rows of an update's two images pair up by place. It is cheap to clone.
#[derive(Clone)]
pub struct Changes(Arc<Contents>);

/// All the subscribers that keep up share one, and so share the making of its record batches.
struct Contents {
    schema: TableSchema,
    operation: Operation,
    images: [Option<Batch>; 2],
    records: [OnceLock<RecordBatch>; 2],
    detail: Detail,
    rows: usize,
    bytes: usize,
}

/// A change to one row of a table or a view, or an event that concerns them all.
///
/// An update that changes the primary key arrives as a delete and an insert, and within a commit
/// a relation's deletes come first. So a copy that applies changes by key is always right.
#[derive(Clone)]
pub struct Change {
    schema: TableSchema,
    operation: Operation,
    before: Option<Row>,
    after: Option<Row>,
    detail: Detail,
}

#[doc(hidden)]
impl Changes {
    fn new(
        schema: TableSchema,
        operation: Operation,
        images: [Option<Batch>; 2],
        detail: Detail,
    ) -> Self {
        let rows = images.iter().flatten().next().map_or(0, Batch::len);
        let (bytes, records) =
            (images.iter().flatten().map(Batch::bytes).sum(), Default::default());
        Self(Arc::new(Contents { schema, operation, images, records, detail, rows, bytes }))
    }

    /// The deletes, updates or inserts of a batch.
    pub fn of(schema: TableSchema, ChangeBatch { before, after, .. }: &ChangeBatch) -> Self {
        let operation = match (before, after) {
            (Some(_), Some(_)) => Operation::Update,
            (Some(_), None) => Operation::Delete,
            (None, _) => Operation::Insert,
        };
        Self::new(schema, operation, [before.clone(), after.clone()], Detail::None)
    }

    /// Roughly what those of a batch take besides its values, once they have made their record batches.
    pub(crate) fn overhead(ChangeBatch { before, after, .. }: &ChangeBatch) -> usize {
        let columns: usize = before.iter().chain(after).map(Batch::width).sum();
        size_of::<Contents>() + columns * (size_of::<Field>() + size_of::<Int64Array>())
    }

    pub fn snapshot(schema: TableSchema, rows: Batch) -> Self {
        Self::new(schema, Operation::Snapshot, [None, Some(rows)], Detail::None)
    }

    pub fn event(schema: TableSchema, operation: Operation) -> Self {
        Self::new(schema, operation, [None, None], Detail::None)
    }

    pub fn alteration(former: TableSchema, schema: TableSchema) -> Self {
        Self::new(schema, Operation::Alter, [None, None], Detail::Former(former))
    }

    /// A view's failure or recovery.
    pub fn health(view: TableSchema, failure: Option<Error>) -> Self {
        match failure {
            Some(error) => Self::new(view, Operation::Failed, [None, None], Detail::Failure(error)),
            None => Self::event(view, Operation::Recovered),
        }
    }

    pub fn images(&self) -> [Option<&Batch>; 2] {
        self.0.images.each_ref().map(Option::as_ref)
    }

    /// Roughly the bytes of its values.
    pub fn bytes(&self) -> usize {
        self.0.bytes
    }

    /// The same operation with another schema and other rows.
    pub fn with(&self, schema: TableSchema, images: [Option<Batch>; 2]) -> Self {
        Self::new(schema, self.operation(), images, self.0.detail.clone())
    }
}

impl Changes {
    /// The name of the table or view, as it was at the time.
    pub fn relation(&self) -> &str {
        self.0.schema.name()
    }

    /// Its columns and key, as they were at the time.
    pub fn schema(&self) -> &TableSchema {
        &self.0.schema
    }

    /// What happened.
    pub fn operation(&self) -> Operation {
        self.0.operation
    }

    /// How many rows it has. An event has none.
    pub fn rows(&self) -> usize {
        self.0.rows
    }

    /// The rows as they were, for updates and deletes.
    pub fn before(&self) -> Option<&RecordBatch> {
        self.records(0)
    }

    /// The rows as they are now, for inserts, updates and a snapshot.
    pub fn after(&self) -> Option<&RecordBatch> {
        self.records(1)
    }

    /// What the relation was before, for [`Operation::Alter`].
    pub fn former_schema(&self) -> Option<&TableSchema> {
        self.0.detail.former()
    }

    /// Why the view fails, for [`Operation::Failed`].
    pub fn error(&self) -> Option<&Error> {
        self.0.detail.failure()
    }

    /// The change of each row, or the event.
    pub fn iter(&self) -> impl Iterator<Item = Change> {
        let Contents { schema, operation, images: [before, after], detail, .. } = &*self.0;
        let count = if before.is_none() && after.is_none() { 1 } else { self.rows() };
        (0..count).map(move |place| {
            let columns = &schema.definition().columns;
            let row = |image: &Batch| Row::new(columns.clone(), image.clone(), place);
            let (before, after) = (before.as_ref().map(row), after.as_ref().map(row));
            let (schema, detail) = (schema.clone(), detail.clone());
            Change { schema, operation: *operation, before, after, detail }
        })
    }

    fn records(&self, image: usize) -> Option<&RecordBatch> {
        let rows = self.0.images[image].as_ref()?;
        Some(self.0.records[image].get_or_init(|| self.record_batch(rows)))
    }

    /// A commit that sets NOT NULL may delete rows that break it, so the rows decide what is nullable.
    fn record_batch(&self, rows: &Batch) -> RecordBatch {
        let mut columns = self.0.schema.columns().to_vec();
        let loose = columns.iter_mut().zip(rows.columns()).filter(|(_, it)| it.null_count() > 0);
        loose.for_each(|(column, _)| column.allow_null());
        let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
        let arrays = rows.columns().cloned().collect();
        RecordBatch::try_new_with_options(Column::schema(&columns), arrays, &options)
            .expect("a change has the columns of its schema")
    }
}

impl Change {
    /// The name of the table or view, as it was at the time.
    pub fn relation(&self) -> &str {
        self.schema.name()
    }

    /// Its columns and key, as they were at the time.
    pub fn schema(&self) -> &TableSchema {
        &self.schema
    }

    /// What happened.
    pub fn operation(&self) -> Operation {
        self.operation
    }

    /// The row as it was, for an update or a delete.
    pub fn before(&self) -> Option<&Row> {
        self.before.as_ref()
    }

    /// The row as it is now, for an insert, an update or a snapshot.
    pub fn after(&self) -> Option<&Row> {
        self.after.as_ref()
    }

    /// What the relation was before, for [`Operation::Alter`].
    pub fn former_schema(&self) -> Option<&TableSchema> {
        self.detail.former()
    }

    /// Why the view fails, for [`Operation::Failed`].
    pub fn error(&self) -> Option<&Error> {
        self.detail.failure()
    }
}

impl Detail {
    fn former(&self) -> Option<&TableSchema> {
        if let Self::Former(former) = self { Some(former) } else { None }
    }

    fn failure(&self) -> Option<&Error> {
        if let Self::Failure(error) = self { Some(error) } else { None }
    }
}

impl fmt::Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} {}, {} rows", self.operation(), self.relation(), self.rows())
    }
}

impl fmt::Debug for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} {}", self.operation, self.relation())?;
        match (&self.before, &self.after, self.error()) {
            (Some(before), Some(after), _) => write!(f, " {before:?} -> {after:?}"),
            (Some(row), ..) | (_, Some(row), _) => write!(f, " {row:?}"),
            (.., Some(error)) => write!(f, " {error}"),
            _ => Ok(()),
        }
    }
}
