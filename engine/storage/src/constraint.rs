//! What a table's rows must satisfy, and the indexes that find them. Columns are named by id, so a
//! rename changes nothing here.

use serde::{Deserialize, Serialize};

use crate::{ColumnId, RelationId};

/// A rule of a table, under the name that its errors give.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Constraint {
    /// Its name, which no other constraint of the table has.
    pub name: String,
    /// What it demands.
    pub rule: Rule,
}

/// What a constraint demands.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Rule {
    /// No two rows share the table's [`key`](crate::Definition::key).
    PrimaryKey,
    /// It owns the unique [`Index`] of its name.
    Unique,
    /// An expression is not false for any row.
    Check(Check),
    /// Each row refers to a row of a table.
    ForeignKey(ForeignKey),
    /// An update moves a column only in the declared ways.
    Transitions(Transitions),
    /// No row is ever updated or deleted.
    Immutable,
}

/// A condition on one row.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Check {
    /// The expression, with the names that its columns had when it was declared.
    pub sql: String,
    /// What each of those names means.
    pub columns: Vec<(String, ColumnId)>,
}

/// A reference from the rows of a child table to those of its parent, which may be the same table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ForeignKey {
    /// The child's columns, in the order of `referenced`. A row with a NULL in one refers to nothing.
    pub columns: Vec<ColumnId>,
    /// The parent.
    pub parent: RelationId,
    /// The columns of the parent's primary key or of one of its unique indexes, in their order
    /// there. Equal values of these and of `columns` have equal keys.
    pub referenced: Vec<ColumnId>,
    /// What deleting a parent does to its children.
    pub on_delete: Action,
    /// What changing a parent's referenced columns does to them.
    pub on_update: Action,
}

/// What becomes of the rows that refer to a row that goes or changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// It is an error, unless another row has the key by the end of the statement.
    #[default]
    NoAction,
    /// It is an error.
    Restrict,
    /// They go or change with it.
    Cascade,
    /// Their columns become NULL.
    SetNull,
    /// Their columns take their defaults.
    SetDefault,
}

/// The states that a column may move between.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Transitions {
    /// The column.
    pub column: ColumnId,
    /// Each move, from and to, as the text of a value of the column's type.
    pub allowed: Vec<(String, String)>,
}

/// A way to find rows by the values of some columns.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Index {
    /// Its name, which no other index in the schema has.
    pub name: String,
    /// What it was declared as.
    pub kind: IndexKind,
    /// Its columns, in order.
    pub columns: Vec<IndexColumn>,
    /// Whether no two rows may be equal in all of them. A row with a NULL there equals no other.
    pub is_unique: bool,
}

/// What an index was declared as.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum IndexKind {
    /// For equality, ranges and order.
    #[default]
    Ordered,
    /// `USING hash`.
    Hash,
    /// `COLUMNAR`.
    Columnar,
}

/// A column of an index, and the order of its values there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct IndexColumn {
    /// The column.
    pub id: ColumnId,
    /// Whether the greatest value comes first. NULL is greater than any.
    pub is_descending: bool,
}

impl Rule {
    /// The columns of its own table that it names.
    pub fn columns(&self) -> Vec<ColumnId> {
        match self {
            Self::Check(check) => check.columns.iter().map(|&(_, id)| id).collect(),
            Self::ForeignKey(key) => key.columns.clone(),
            Self::Transitions(transitions) => vec![transitions.column],
            Self::PrimaryKey | Self::Unique | Self::Immutable => Vec::new(),
        }
    }
}

impl Index {
    /// The id of each of its columns.
    pub fn column_ids(&self) -> impl Iterator<Item = ColumnId> + '_ {
        self.columns.iter().map(|column| column.id)
    }
}
