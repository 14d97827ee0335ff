//! What tables and views are: their names, columns and keys.

use std::sync::Arc;

use arrow::array::ArrayRef;
use hashbrown::HashSet;
use serde::{Deserialize, Serialize};

use crate::added::Needs;
use crate::data::{Batch, SqlType, Value};
use crate::{
    Column, ColumnId, Constraint, Error, ForeignKey, Index, IndexColumn, IndexKind, Layout, Name,
    RelationId, Result, Rule, StoredConnector, Stream, User, UserId, bail, error,
};

/// A table or a view.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Definition {
    /// Its id.
    pub id: RelationId,
    /// How often it has been altered.
    pub revision: u32,
    /// Its name.
    pub name: Name,
    /// Its columns, in order.
    #[serde(with = "crate::stored")]
    pub columns: Arc<[Column]>,
    /// The places of the columns that tell its rows apart. A view's key is derived from its
    /// query, and is empty if the view has at most one row.
    pub key: Option<Vec<usize>>,
    /// The query, if this is a view.
    pub view: Option<ViewDefinition>,
    /// Its settings, if this is a stream.
    pub stream: Option<Stream>,
    /// How its segments are written.
    pub layout: Layout,
    /// The rules of a table.
    pub constraints: Vec<Constraint>,
    /// Its indexes, besides the one on its key.
    pub indexes: Vec<Index>,
}

/// The query of a view.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ViewDefinition {
    /// Whether a flow keeps its rows. A plain view has none, and its readers run its query.
    pub is_materialized: bool,
    /// The CREATE statement, as it was given.
    pub sql: String,
    /// What each name in the query meant when the view was created.
    pub sources: Vec<Source>,
    /// How often a materialized view has been replaced or refreshed. Each time, it is filled anew.
    pub generation: u32,
    /// Whether it shows a window only once the watermark has closed it.
    pub emits_on_close: bool,
    /// Whether it or a view under it uses `now()`, so that any commit may change it.
    pub follows_clock: bool,
    /// For each column, the bounds whose least holds for it. Most have none.
    pub horizons: Vec<Vec<crate::Bound>>,
    /// What the program must add for it.
    #[serde(default, skip_serializing_if = "Needs::is_empty")]
    pub needs: Needs,
}

/// A relation that a view reads.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Source {
    /// Its name in the view's query.
    pub name: Name,
    /// Its id.
    pub id: RelationId,
    /// Its columns as they were when the view was created, which is how the query knows them.
    #[serde(with = "crate::stored")]
    pub columns: Arc<[Column]>,
    /// Those that the query uses. They cannot be dropped or retyped.
    pub used: Vec<ColumnId>,
    /// The places in `columns` of its key, if the view relies on that key, which then cannot change.
    pub key: Option<Vec<usize>>,
}

/// One step of DDL.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum CatalogChange {
    /// Adds a table or a view.
    Create(Arc<Definition>),
    /// Gives one its next revision. No row is rewritten: a column is known by its id, and one that
    /// a row lacks reads as its fill. A column keeps its type for as long as it keeps its id.
    Alter(Arc<Definition>),
    /// Moves the counters of a table, in the order of their columns, on to these next numbers.
    Count(RelationId, Vec<i64>),
    /// Removes one.
    Drop(RelationId),
    /// Adds a schema.
    CreateSchema(String),
    /// Removes an empty schema.
    DropSchema(String),
    /// Sets the number that is kept for the user's migrations.
    UserVersion(i64),
    /// Adds a user, or gives one its next revision.
    PutUser(Arc<User>),
    /// Removes one.
    DropUser(UserId),
    /// Adds a source or a sink, or gives one its next revision.
    PutConnector(Arc<StoredConnector>),
    /// Removes one, if it is there.
    ForgetConnector(u64),
}

impl Definition {
    /// A table with no key, constraint or index.
    pub fn new(id: RelationId, name: Name, columns: impl Into<Arc<[Column]>>) -> Self {
        let (revision, key, view, stream, layout, constraints, indexes) = Default::default();
        Self {
            id,
            revision,
            name,
            columns: columns.into(),
            key,
            view,
            stream,
            layout,
            constraints,
            indexes,
        }
    }

    /// A copy to change and give to [`CatalogChange::Alter`].
    pub fn next_revision(&self) -> Self {
        Self { revision: self.revision.wrapping_add(1), ..self.clone() }
    }

    /// Whether it is a view that a flow keeps current.
    pub fn is_materialized(&self) -> bool {
        self.view.as_ref().is_some_and(|view| view.is_materialized)
    }

    /// Whether it stores rows, and so has changes. A plain view does not.
    pub fn has_rows(&self) -> bool {
        self.view.is_none() || self.is_materialized()
    }

    /// Whether rows of `other` have its columns, in its order.
    pub fn has_columns_of(&self, other: &Self) -> bool {
        self.columns.iter().map(Column::id).eq(other.columns.iter().map(Column::id))
    }

    /// Rows that have the columns of an earlier revision, with its own.
    pub fn conform(&self, rows: &Batch, former: &Self) -> Batch {
        let column = |column: &Column| match former.place_of(column.id()) {
            Some(place) => rows.column(place).clone(),
            None => column.filled(rows.len()),
        };
        self.columns.iter().map(column).collect()
    }

    /// The generation of a view.
    pub fn generation(&self) -> Option<u32> {
        self.view.as_ref().map(|view| view.generation)
    }

    /// The place of the column with this id, if it has one.
    pub fn place_of(&self, id: ColumnId) -> Option<usize> {
        self.columns.iter().position(|column| column.id() == id)
    }

    /// The place of a column of another revision: by its id, or by its name if it was retyped.
    pub fn successor(&self, column: &Column) -> Option<usize> {
        self.place_of(column.id()).or_else(|| self.column(column.name()).ok())
    }

    /// Replaces columns by their successors here, if this comes after `revision`. One that has none
    /// stays as it is.
    pub fn carry_over(&self, columns: &mut [Column], revision: u32) {
        for column in columns.iter_mut().filter(|_| self.revision > revision) {
            self.successor(column).inspect(|&place| *column = self.columns[place].clone());
        }
    }

    /// The places of columns that one of its constraints or indexes names.
    pub fn places_of(&self, ids: impl IntoIterator<Item = ColumnId>) -> Vec<usize> {
        let place = |id| self.place_of(id).expect("the catalog has checked the definition");
        ids.into_iter().map(place).collect()
    }

    /// The ids of its key's columns.
    pub fn key_ids(&self) -> Option<Vec<ColumnId>> {
        Some(self.key.as_ref()?.iter().map(|&place| self.columns[place].id()).collect())
    }

    /// Its primary key as an index, which is how PostgreSQL lists one.
    pub fn primary_index(&self) -> Option<Index> {
        let name = self.constraints.iter().find(|it| it.rule == Rule::PrimaryKey)?.name.clone();
        let column = |id| IndexColumn { id, is_descending: false };
        let columns = self.key_ids()?.into_iter().map(column).collect();
        Some(Index { name, kind: IndexKind::Ordered, columns, is_unique: true })
    }

    /// Its foreign keys, with their names.
    pub fn foreign_keys(&self) -> impl Iterator<Item = (&str, &ForeignKey)> {
        self.constraints.iter().filter_map(|constraint| match &constraint.rule {
            Rule::ForeignKey(key) => Some((&*constraint.name, key)),
            _ => None,
        })
    }

    /// Whether one that was read from a file can be stored under.
    pub(crate) fn is_well_formed(&self) -> bool {
        let ids: HashSet<_> = self.columns.iter().map(Column::id).collect();
        let ruled = self.constraints.iter().flat_map(|constraint| constraint.rule.columns());
        self.id < RelationId(u32::MAX)
            && (!self.columns.is_empty() || self.is_counted())
            && ids.len() == self.columns.len()
            && self.has_sound_event_time()
            && self.columns.iter().all(|column| column.fill().is_some())
            && self.key.iter().flatten().all(|&place| place < self.columns.len())
            && self.indexes.iter().all(|index| !index.columns.is_empty())
            && ruled
                .chain(self.indexes.iter().flat_map(Index::column_ids))
                .all(|id| ids.contains(&id))
    }

    /// Whether no two rows share the values of these columns, by its key or a unique index.
    pub fn is_unique_by(&self, columns: &[ColumnId]) -> bool {
        let is_on =
            |index: &Index| index.is_unique && index.column_ids().eq(columns.iter().copied());
        self.key_ids().is_some_and(|key| key == columns) || self.indexes.iter().any(is_on)
    }

    /// Whether each distinct row is stored once, with its number of copies in a last, hidden
    /// column. A view without a key is, so that a row can be removed by its value.
    pub fn is_counted(&self) -> bool {
        self.view.is_some() && self.key.is_none()
    }

    /// The relations that it reads: none for a table.
    pub fn sources(&self) -> impl Iterator<Item = RelationId> + '_ {
        self.view.iter().flat_map(|view| &view.sources).map(|source| source.id)
    }

    /// The type of each column.
    pub fn types(&self) -> Arc<[SqlType]> {
        self.columns.iter().map(Column::sql_type).collect()
    }

    /// The place of the column called `name`.
    pub fn column(&self, name: &str) -> Result<usize> {
        let place = self.columns.iter().position(|column| column.name() == name);
        place.ok_or_else(|| error!(UndefinedColumn, "\"{}\" has no column \"{name}\"", self.name))
    }

    /// The places of the named columns, each of which may be named once.
    pub fn places<S: AsRef<str>>(&self, names: impl IntoIterator<Item = S>) -> Result<Vec<usize>> {
        let mut places = Vec::new();
        for name in names {
            let place = self.column(name.as_ref())?;
            if places.contains(&place) {
                bail!(DuplicateColumn, "column \"{}\" is named twice", name.as_ref());
            }
            places.push(place);
        }
        Ok(places)
    }

    /// Converts a value for each column to what the table would store, or says why it would not.
    pub fn accept(&self, row: &mut [Value]) -> Result<()> {
        let values = self.columns.iter().zip(row);
        for (column, value) in values.filter(|(column, value)| !column.plainly_accepts(value)) {
            *value = column.accept(std::mem::take(value)).map_err(|error| self.blame(&error))?;
        }
        Ok(())
    }

    /// [`Definition::accept`] for an array for each column.
    pub fn accept_arrays(&self, arrays: &[ArrayRef]) -> Result<Batch> {
        let arrays =
            self.columns.iter().zip(arrays).map(|(column, array)| column.accept_array(array));
        arrays.collect::<Result<_>>().map_err(|error| self.blame(&error))
    }

    fn blame(&self, error: &Error) -> Error {
        let kind = if self.stream.is_some() { "stream" } else { "table" };
        error.within(format_args!("{kind} \"{}\"", self.name))
    }

    /// Refuses what takes no writes: a view, and the late rows of a stream.
    pub fn expect_table(&self) -> Result<()> {
        if self.view.is_some() {
            bail!(WrongObjectType, "\"{}\" is a view. Change the tables that it reads", self.name);
        }
        self.refuse_if_for_late_rows()
    }
}
