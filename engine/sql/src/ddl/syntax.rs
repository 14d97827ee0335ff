//! DDL as it was written, with no name looked up yet.

use std::fmt;
use std::time::Duration;

use datafusion::sql::sqlparser::ast::{self, DataType, Expr, SqlOption};
use freshet_storage::{Action, Counter, Definition, IndexKind, Name, Result, bail};

use super::connectors::ConnectorDdl;
use super::users::UserDdl;
use crate::plan::Context;

/// A statement that changes the catalog.
pub(crate) enum Ddl {
    CreateTable(CreateTable),
    CreateView(CreateView),
    RefreshView(Name),
    ExplainView(Name),
    ExplainNewView(CreateView),
    CreateIndex(CreateIndex),
    CreateSchema { name: String, if_not_exists: bool },
    Alter { kind: Kind, name: Name, if_exists: bool, changes: Vec<Alteration> },
    RenameIndex { name: Name, if_exists: bool, to: String },
    RenameSchema { name: String, to: String },
    Drop { kind: Kind, names: Vec<Name>, how: Removal },
    DropIndexes { names: Vec<Name>, table: Option<Name>, how: Removal },
    DropColumnarIndex { table: Name, columns: Vec<String>, how: Removal },
    DropSchemas { names: Vec<String>, how: Removal },
    Truncate { names: Vec<Name>, restarts: bool, cascade: bool },
    User(UserDdl),
    Connector(ConnectorDdl),
}

/// A value that may be a secret.
pub(crate) enum Given {
    Null,
    Text(String),
    Parameter(usize),
}

impl Given {
    pub fn text(&self, context: Context) -> Option<String> {
        match self {
            Self::Null => None,
            Self::Text(text) => Some(text.clone()),
            Self::Parameter(place) => {
                Some(&context.arguments[*place]).filter(|it| !it.is_null()).map(ToString::to_string)
            }
        }
    }
}

/// A kind of relation.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Table,
    Stream,
    View,
    MaterializedView,
}

/// The clauses around what is dropped.
#[derive(Clone, Copy)]
pub(crate) struct Removal {
    pub if_exists: bool,
    pub cascade: bool,
}

pub(crate) struct CreateTable {
    pub name: Name,
    pub if_not_exists: bool,
    pub columns: Columns,
    /// Those of its columns too.
    pub constraints: Vec<NewConstraint>,
    pub options: Vec<SqlOption>,
    pub stream: Option<NewStream>,
}

/// What CREATE STREAM has besides a table.
pub(crate) struct NewStream {
    /// The column after WATERMARK FOR, and the delay.
    pub watermark: Option<(String, Duration)>,
    pub settings: Vec<(Setting, Duration)>,
}

/// An option that only a stream has.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Setting {
    Retention,
    IdleTimeout,
    MaxFuture,
}

/// Where a new table's columns come from.
pub(crate) enum Columns {
    Declared(Vec<NewColumn>),
    OfQuery { names: Vec<String>, query: Box<ast::Statement>, reads_past: bool, with_data: bool },
}

pub(crate) struct NewColumn {
    pub name: String,
    pub data_type: DataType,
    /// What NULL or NOT NULL says.
    pub is_nullable: Option<bool>,
    pub default: Option<NewDefault>,
}

pub(crate) enum NewDefault {
    Expression(Box<Expr>),
    Counter(Counter),
}

pub(crate) struct NewConstraint {
    pub name: Option<String>,
    pub rule: NewRule,
}

pub(crate) enum NewRule {
    PrimaryKey(Vec<String>),
    Unique(Vec<String>),
    Check(Box<Expr>),
    ForeignKey(Reference),
    Transitions { column: String, allowed: Vec<(String, String)> },
    Immutable,
}

pub(crate) struct Reference {
    pub columns: Vec<String>,
    pub parent: Name,
    /// With none, it is to the parent's primary key.
    pub referenced: Option<Vec<String>>,
    pub on_delete: Action,
    pub on_update: Action,
}

pub(crate) struct CreateView {
    pub name: Name,
    pub is_materialized: bool,
    pub or_replace: bool,
    pub if_not_exists: bool,
    pub columns: Vec<String>,
    pub query: Box<ast::Query>,
    pub emits_on_close: bool,
}

pub(crate) struct CreateIndex {
    pub name: Option<String>,
    pub table: Name,
    pub if_not_exists: bool,
    pub is_unique: bool,
    pub kind: IndexKind,
    /// Each with whether it descends.
    pub columns: Vec<(String, bool)>,
}

/// One action of ALTER TABLE or ALTER VIEW.
pub(crate) enum Alteration {
    AddColumn {
        column: NewColumn,
        constraints: Vec<NewConstraint>,
        if_not_exists: bool,
    },
    DropColumn(String, Removal),
    AlterColumn(String, ColumnChange),
    AddConstraint(NewConstraint),
    DropConstraint(String, Removal),
    RenameColumn {
        from: String,
        to: String,
    },
    RenameConstraint {
        from: String,
        to: String,
    },
    Rename(String),
    SetSchema(String),
    /// SET of a stream's options, or with no values, RESET.
    Settings(Vec<(Setting, Option<Duration>)>),
}

pub(crate) enum ColumnChange {
    SetType { data_type: DataType, using: Option<Box<Expr>> },
    SetDefault(Box<Expr>),
    DropDefault,
    SetNotNull,
    DropNotNull,
    AddIdentity(Counter),
    DropIdentity { if_exists: bool },
    SetGenerated { is_always: bool },
    Restart(Option<i64>),
}

impl Kind {
    pub fn of(relation: &Definition) -> Self {
        match &relation.view {
            None if relation.stream.is_some() => Self::Stream,
            None => Self::Table,
            Some(view) if view.is_materialized => Self::MaterializedView,
            Some(_) => Self::View,
        }
    }

    /// Refuses a relation of another kind, in a statement that begins with `verb`. A stream is a table.
    pub fn expect(self, relation: &Definition, verb: &str) -> Result<()> {
        let (name, found) = (&relation.name, Self::of(relation));
        if found != self && (found, self) != (Self::Stream, Self::Table) {
            let right = found.to_string().to_uppercase();
            bail!(WrongObjectType, "\"{name}\" is not a {self}. Use {verb} {right}");
        }
        Ok(())
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Table => "table",
            Self::Stream => "stream",
            Self::View => "view",
            Self::MaterializedView => "materialized view",
        })
    }
}
