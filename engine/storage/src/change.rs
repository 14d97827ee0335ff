//! One row's change, as recorders and consumers see it.

use std::fmt;
use std::sync::Arc;

use crate::data::Batch;
use crate::{ChangeBatch, Definition, Error, Row};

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
    /// A view's query fails on some row: see [`Change::error`]. Its other rows keep changing.
    Failed,
    /// A view's query works again.
    Recovered,
}

/// A change to one row of a table or a view.
///
/// An update that changes the primary key arrives as a delete and an insert, and within a commit
/// a relation's deletes come first. So a copy that applies changes by key is always right.
#[derive(Clone)]
pub struct Change {
    relation: Arc<Definition>,
    operation: Operation,
    before: Option<Row>,
    after: Option<Row>,
    error: Option<Error>,
}

impl Change {
    /// The change of each row in `batch`.
    #[doc(hidden)]
    pub fn each<'a>(
        relation: &'a Arc<Definition>,
        batch: &'a ChangeBatch,
        in_snapshot: bool,
    ) -> impl Iterator<Item = Self> + 'a {
        let operation = match (&batch.before, &batch.after) {
            (Some(_), Some(_)) => Operation::Update,
            (Some(_), None) => Operation::Delete,
            (None, _) if in_snapshot => Operation::Snapshot,
            (None, _) => Operation::Insert,
        };
        (0..batch.rows()).map(move |place| {
            let row = |image: &Batch| Row::new(relation.columns.clone(), image.clone(), place);
            let (before, after) = (batch.before.as_ref().map(row), batch.after.as_ref().map(row));
            Self { relation: relation.clone(), operation, before, after, error: None }
        })
    }

    /// A view's failure or recovery.
    #[doc(hidden)]
    pub fn health(view: &Arc<Definition>, error: Option<Error>) -> Self {
        let operation = if error.is_some() { Operation::Failed } else { Operation::Recovered };
        Self { relation: view.clone(), operation, before: None, after: None, error }
    }

    /// The name of the table or view.
    pub fn relation(&self) -> &str {
        &self.relation.name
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

    /// Why the view fails, for [`Operation::Failed`].
    pub fn error(&self) -> Option<&Error> {
        self.error.as_ref()
    }
}

impl fmt::Debug for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} {}", self.operation, self.relation())?;
        match (&self.before, &self.after, &self.error) {
            (Some(before), Some(after), _) => write!(f, " {before:?} -> {after:?}"),
            (Some(row), ..) | (_, Some(row), _) => write!(f, " {row:?}"),
            (.., Some(error)) => write!(f, " {error}"),
            _ => Ok(()),
        }
    }
}
