//! All that import and export ask of a database, wherever it is.

mod embedded;
#[cfg(feature = "postgres")]
mod served;

use freshetdb::arrow::array::RecordBatch;
use freshetdb::{Column, SqlType, Value, quote_identifier as identifier, quote_literal as literal};

use super::{FileError, Result};
use crate::relation::{PUBLIC, spelled};

/// How far each followed file has been imported into each table.
const POSITIONS: &str = "freshet_imports";

/// A column of a table or a result.
#[derive(Clone, Debug)]
pub struct Field {
    pub name: String,
    pub sql_type: SqlType,
    pub is_nullable: bool,
    pub has_default: bool,
}

pub(super) fn fields(columns: &[Column]) -> Vec<Field> {
    let field = |column: &Column| Field {
        name: column.name().into(),
        sql_type: column.sql_type(),
        is_nullable: column.is_nullable(),
        has_default: column.has_default(),
    };
    columns.iter().map(field).collect()
}

/// What to do with a batch, as the methods of [`Database`](freshetdb::Database) with these names do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Action {
    #[default]
    Append,
    Upsert,
    Delete,
}

/// The rows of a commit that a stream did not take.
#[derive(Default)]
pub struct Diverted {
    pub late_rows: u64,
    pub duplicates: u64,
}

/// Rows that are still arriving. Each column has the Arrow type of its SQL type.
type Batches<'a> = Box<dyn Iterator<Item = Result<RecordBatch>> + 'a>;

/// What an export writes.
pub struct Answer<'a> {
    /// The table or view, unless it is the result of a query.
    pub relation: Option<String>,
    pub columns: Vec<Field>,
    pub batches: Batches<'a>,
}

/// A reference to a [`Database`](freshetdb::Database), or the command's client of a server. It is sealed.
pub trait Reachable<'a> {
    #[doc(hidden)]
    fn link(self) -> Box<dyn Link + 'a>;
}

/// A way to a database. A change begins a transaction, and dropping this rolls it back.
pub trait Link {
    /// The columns of the relation that is spelled so, or `None` if it is missing.
    fn columns(&mut self, schema: &str, name: &str) -> Result<Option<Vec<Field>>>;

    /// The few rows of a query.
    fn rows(&mut self, sql: &str) -> Result<Vec<Vec<Value>>>;

    /// The result of a query that cannot write. `known` has its columns if it reads a whole relation.
    fn batches(
        &mut self,
        sql: &str,
        known: Option<Vec<Field>>,
    ) -> Result<(Vec<Field>, Batches<'_>)>;

    /// Runs a statement in the transaction, and says how many rows it changed.
    fn execute(&mut self, sql: &str) -> Result<u64>;

    /// The same for a batch. An error that some row is to blame for is [`FileError::of_bad_row`].
    fn write(&mut self, table: &Name, action: Action, batch: &RecordBatch) -> Result<u64>;

    fn commit(&mut self) -> Result<Diverted>;

    fn roll_back(&mut self);
}

/// A relation's name as it is stored, or will be.
pub struct Name {
    schema: String,
    bare: String,
    /// The same however the user has written it.
    whole: String,
}

impl Name {
    /// A dot ends the schema, unless `public` has a relation with the whole name. SQL folds a name to lower
    /// case, so the name that the user typed there is found too.
    fn find(link: &mut dyn Link, given: &str) -> Result<(Self, Option<Vec<Field>>)> {
        let mut found = None;
        for text in [given.into(), given.to_ascii_lowercase()] {
            for (schema, bare) in [(PUBLIC, &*text)].into_iter().chain(text.split_once('.')) {
                let whole = spelled(schema, bare);
                let name = Self { schema: schema.into(), bare: bare.into(), whole };
                match link.columns(schema, bare)? {
                    None => found = Some(name),
                    columns => return Ok((name, columns)),
                }
            }
        }
        Ok((found.expect("some spelling was tried"), None))
    }

    fn sql(&self) -> String {
        match &*self.schema {
            PUBLIC => identifier(&self.bare),
            schema => format!("{}.{}", identifier(schema), identifier(&self.bare)),
        }
    }
}

/// The rows of a table, a view or a query, as of one version.
pub(super) fn answer<'a>(link: &'a mut dyn Link, relation_or_query: &str) -> Result<Answer<'a>> {
    let (name, columns) = Name::find(link, relation_or_query)?;
    let is_query = columns.is_none() && relation_or_query.contains([' ', '\t', '\n', '(']);
    let sql =
        if is_query { relation_or_query.into() } else { format!("SELECT * FROM {}", name.sql()) };
    let (columns, batches) = link.batches(&sql, columns)?;
    Ok(Answer { relation: (!is_query).then_some(name.whole), columns, batches })
}

/// The table that an import fills.
pub(crate) struct Target<'a> {
    link: Box<dyn Link + 'a>,
    name: Name,
    /// Its columns when the import began, or `None` if it was missing.
    pub columns: Option<Vec<Field>>,
    /// Whether the table of positions is known to exist.
    has_positions: bool,
}

impl<'a> Target<'a> {
    pub fn new(database: impl Reachable<'a>, table: &str) -> Result<Self> {
        let mut link = database.link();
        let (name, columns) = Name::find(&mut *link, table)?;
        Ok(Self { link, name, columns, has_positions: false })
    }

    pub fn name(&self) -> &str {
        &self.name.whole
    }

    pub fn sql_name(&self) -> String {
        self.name.sql()
    }

    /// The columns that its rows can be replaced and deleted by. A stream has none.
    pub fn key(&mut self) -> Result<Vec<String>> {
        let rows = self.link.rows(&format!(
            "SELECT k.column_name FROM information_schema.tables t
             JOIN information_schema.table_constraints c USING (table_schema, table_name)
             JOIN information_schema.key_column_usage k USING (table_schema, table_name, constraint_name)
             WHERE table_schema = {} AND table_name = {}
                AND t.table_type = 'BASE TABLE' AND c.constraint_type = 'PRIMARY KEY'",
            literal(&self.name.schema),
            literal(&self.name.bare)
        ))?;
        Ok(rows.iter().flatten().map(Value::to_string).collect())
    }

    /// Runs a CREATE TABLE or a DELETE.
    pub fn execute(&mut self, sql: &str) -> Result<u64> {
        self.link.execute(sql)
    }

    /// See [`Link::write`]. After an error it can only be rolled back.
    pub fn write(&mut self, action: Action, batch: &RecordBatch) -> Result<u64> {
        self.link.write(&self.name, action, batch)
    }

    /// As `write`, but a failure undoes only this batch.
    pub fn attempt(&mut self, action: Action, batch: &RecordBatch) -> Result<u64> {
        self.execute("SAVEPOINT batch")?;
        let written = self.write(action, batch);
        if written.is_err() {
            self.execute("ROLLBACK TO batch")?;
        }
        self.execute("RELEASE batch")?;
        written
    }

    fn is_of(&self, file: &str) -> String {
        format!("table_name = {} AND file = {}", literal(self.name()), literal(file))
    }

    pub fn position(&mut self, file: &str) -> Result<Option<String>> {
        self.has_positions = self.link.columns(PUBLIC, POSITIONS)?.is_some();
        if !self.has_positions {
            return Ok(None);
        }
        let sql = format!("SELECT place FROM {POSITIONS} WHERE {}", self.is_of(file));
        Ok(self.link.rows(&sql)?.iter().flatten().next().map(Value::to_string))
    }

    /// Stores a position with the next commit. It fails unless `old` is the one that is stored.
    pub fn store_position(&mut self, file: &str, old: Option<&str>, new: &str) -> Result<()> {
        if old.is_none() && !self.has_positions {
            self.execute(&format!(
                "CREATE TABLE IF NOT EXISTS {POSITIONS} \
                 (table_name TEXT, file TEXT, place TEXT NOT NULL, PRIMARY KEY (table_name, file))"
            ))?;
        }
        let sql = match (old.map(literal), literal(new)) {
            (Some(old), new) => {
                format!(
                    "UPDATE {POSITIONS} SET place = {new} WHERE {} AND place = {old}",
                    self.is_of(file)
                )
            }
            (None, new) => {
                let (table, file) = (literal(self.name()), literal(file));
                format!(
                    "INSERT INTO {POSITIONS} VALUES ({table}, {file}, {new}) ON CONFLICT DO NOTHING"
                )
            }
        };
        match self.execute(&sql)? {
            0 => Err(FileError::new(format!(
                "its position in {POSITIONS} has changed. Is another import following it?"
            ))),
            _ => Ok(()),
        }
    }

    pub fn commit(&mut self) -> Result<Diverted> {
        self.link.commit()
    }

    pub fn roll_back(&mut self) {
        self.link.roll_back();
    }
}
