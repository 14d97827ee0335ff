//! SHOW and DESCRIBE.

use arrow::array::StringArray;
use arrow::compute::like;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use freshet_storage::added::Additions;
use freshet_storage::store::{Catalog, Workspace};
use freshet_storage::{ColumnDefault, Definition, Name, RelationId, Result, bail};

use super::added::schemas;
use super::listing::{Listing, list};
use super::relations::{Origin, index_type, indexes_of};
use super::{INFORMATION_SCHEMA, LISTINGS, create, definitions_with, is_system, sqlite};
use crate::ResultSet;
use crate::error::syntax;
use crate::plan::Context;
use crate::text::{Tokens, ident, is_word, relation_name};

/// A statement that lists some of the catalog.
pub(crate) enum Show {
    Schemas(Pattern),
    Tables(Option<String>, Pattern),
    Streams(Option<String>, Pattern),
    Views(Option<String>, Pattern),
    MaterializedViews(Option<String>, Pattern),
    Columns(Name),
    Indexes(Name),
    Create {
        name: Name,
        is_view: bool,
    },
    /// One of SQLite's [`LISTINGS`].
    Pragma(&'static str, Name),
}

/// What follows LIKE, if that is given.
pub(crate) struct Pattern(Option<String>);

impl Show {
    /// The statement, if it is one. A SHOW or a PRAGMA of a setting is not.
    pub fn parse(tokens: &Tokens) -> Result<Option<Self>> {
        let begins =
            |first| ["show", "describe", "desc", "pragma"].iter().any(|w| is_word(first, w));
        if !tokens.code().next().is_some_and(begins) {
            return Ok(None);
        }
        let mut words = Words(tokens.clone().parser());
        let show = if words.take(&["pragma"]) {
            let Some(pragma) = LISTINGS.into_iter().find(|name| words.take(&[name])) else {
                return Ok(None);
            };
            Self::Pragma(pragma, words.argument(pragma)?)
        } else if words.take(&["describe", "desc"]) {
            if matches!(words.0.peek_nth_token_ref(1).token, Token::Word(_)) {
                words.take(&["table", "stream", "view"]);
            }
            Self::Columns(words.name()?)
        } else {
            words.take(&["show"]);
            let Some(show) = words.subject()? else { return Ok(None) };
            show
        };
        while words.0.consume_token(&Token::SemiColon) {}
        match &words.0.peek_token_ref().token {
            Token::EOF => Ok(Some(show)),
            other => bail!(Syntax, "syntax error at {other}, where the statement should end"),
        }
    }

    pub async fn run(&self, workspace: &Workspace<'_>, _: Context<'_>) -> Result<ResultSet> {
        self.listing(workspace).map(Listing::into_result)
    }

    fn listing(&self, workspace: &Workspace) -> Result<Listing> {
        let catalog = &**workspace.catalog();
        let added = catalog.added().get();
        let named = |schema, pattern| named(catalog, &added, schema, pattern);
        match self {
            Self::Schemas(pattern) => {
                let schemas = schemas(catalog);
                let schemas = schemas.iter().filter(|schema| pattern.matches(schema));
                list!(schemas, |schema| { schema_name: Text = schema, })
            }
            Self::Tables(Some(schema), pattern) if schema == INFORMATION_SCHEMA => {
                let names = super::table_names().filter(|name| pattern.matches(name));
                list!(names, |name| { table_name: Text = name, })
            }
            Self::Tables(schema, pattern) => {
                let tables =
                    named(schema, pattern)?.filter(|(_, it)| create::kind(it).ends_with("TABLE"));
                list!(tables, |(name, _)| { table_name: Text = name, })
            }
            Self::Streams(schema, pattern) => {
                let streams = named(schema, pattern)?.filter(|(_, it)| it.stream.is_some());
                list!(streams, |(name, _)| { stream_name: Text = name, })
            }
            Self::Views(schema, pattern) => {
                let views = named(schema, pattern)?.filter(|(_, it)| it.view.is_some());
                list!(views, |(name, view)| {
                    view_name: Text = name,
                    is_materialized: Boolean = view.is_materialized(),
                })
            }
            Self::MaterializedViews(schema, pattern) => {
                let views = named(schema, pattern)?.filter(|(_, it)| it.is_materialized());
                list!(views, |(name, _)| { view_name: Text = name, })
            }
            Self::Columns(name) if is_system(name.schema()) => {
                let shape = super::listing(name, catalog, Some(workspace))?.columns;
                columns(&Definition::new(RelationId::default(), name.clone(), shape))
            }
            Self::Columns(name)
                if let (None, Some(table)) = (catalog.lookup(name), added.tables.get(name)) =>
            {
                columns(&table.definition)
            }
            Self::Columns(name) => columns(&catalog.named(name)?.definition),
            Self::Indexes(name) => {
                let table = &*catalog.named(name)?.definition;
                list!(indexes_of(table), |(index, origin)| {
                    table_name: Text = &*table.name,
                    index_name: Text = &index.name,
                    index_columns: Text = create::index_columns(table, &index, str::to_owned),
                    index_type: Text = index_type(&index),
                    is_unique: Boolean = index.is_unique,
                    is_primary: Boolean = origin == Origin::PrimaryKey,
                })
            }
            Self::Create { name, is_view } => {
                let relation = &*catalog.named(name)?.definition;
                if *is_view && relation.view.is_none() {
                    bail!(WrongObjectType, "\"{name}\" is a table. Use SHOW CREATE TABLE");
                } else if relation.is_for_late_rows() {
                    bail!(
                        WrongObjectType,
                        "\"{name}\" is created with its stream. Use SHOW CREATE STREAM of that"
                    );
                }
                list!([relation].into_iter(), |relation| {
                    name: Text = &*relation.name,
                    sql: Text = create::relation(relation, catalog)?,
                })
            }
            Self::Pragma(pragma, name) => sqlite::listing(pragma, name, catalog),
        }
    }
}

/// The relations of one schema under their bare names, or those of all under their whole names.
fn named<'a>(
    catalog: &'a Catalog,
    added: &'a Additions,
    schema: &'a Option<String>,
    pattern: &'a Pattern,
) -> Result<impl Iterator<Item = (&'a str, &'a Definition)>> {
    if let Some(schema) =
        schema.as_ref().filter(|it| !schemas(catalog).contains(*it) && !is_system(it))
    {
        bail!(UndefinedSchema, "no schema is named \"{schema}\"");
    }
    let shown = definitions_with(catalog, Some(added)).filter_map(move |relation| match schema {
        Some(schema) => {
            (relation.name.schema() == schema).then(|| (relation.name.bare(), relation))
        }
        None => Some((&*relation.name, relation)),
    });
    Ok(shown.filter(|(name, _)| pattern.matches(name)))
}

fn columns(relation: &Definition) -> Result<Listing> {
    let key = |id| {
        indexes_of(relation)
            .find_map(|(index, origin)| match origin {
                Origin::PrimaryKey => {
                    index.column_ids().any(|own| own == id).then_some("PRIMARY KEY")
                }
                _ => (index.is_unique && index.column_ids().eq([id])).then_some("UNIQUE"),
            })
            .or_else(|| relation.key_ids()?.contains(&id).then_some("KEY"))
    };
    list!(relation.columns.iter(), |column| {
        column_name: Text = column.name(),
        data_type: Text = create::declared_type(column),
        is_nullable: Boolean = column.is_nullable(),
        key: Text = key(column.id()).or(relation.event_time().filter(|time| time.column == column.id()).map(|_| "WATERMARK")),
        column_default: Text = column.default().map(|default| match default {
            ColumnDefault::Expression(sql) => sql.clone(),
            ColumnDefault::Counter(counter) => create::identity(counter),
        }),
    })
}

impl Pattern {
    fn matches(&self, name: &str) -> bool {
        self.0.as_ref().is_none_or(|pattern| {
            let [name, pattern] = [name, pattern].map(StringArray::new_scalar);
            like(&name, &pattern).is_ok_and(|matches| matches.value(0))
        })
    }
}

struct Words(Parser<'static>);

impl Words {
    /// Passes over the next word, if it is one of these.
    fn take(&mut self, words: &[&str]) -> bool {
        let found = words.iter().any(|word| is_word(&self.0.peek_token_ref().token, word));
        found.then(|| self.0.advance_token()).is_some()
    }

    /// What follows SHOW.
    fn subject(&mut self) -> Result<Option<Show>> {
        Ok(Some(if self.take(&["schemas"]) {
            Show::Schemas(self.pattern()?)
        } else if self.take(&["tables"]) {
            Show::Tables(self.schema()?, self.pattern()?)
        } else if self.take(&["streams"]) {
            Show::Streams(self.schema()?, self.pattern()?)
        } else if self.take(&["views"]) {
            Show::Views(self.schema()?, self.pattern()?)
        } else if self.take(&["materialized"]) {
            if !self.take(&["views"]) {
                bail!(
                    Syntax,
                    "write SHOW MATERIALIZED VIEWS, or SHOW CREATE MATERIALIZED VIEW name"
                );
            }
            Show::MaterializedViews(self.schema()?, self.pattern()?)
        } else if self.take(&["columns"]) {
            Show::Columns(self.source("COLUMNS")?)
        } else if self.take(&["indexes", "index", "keys"]) {
            Show::Indexes(self.source("INDEXES")?)
        } else if self.take(&["create"]) {
            let is_view = !self.take(&["table", "stream"]);
            if is_view {
                self.take(&["materialized"]);
            }
            if is_view && !self.take(&["view"]) {
                bail!(Syntax, "write SHOW CREATE TABLE name, or SHOW CREATE VIEW name");
            }
            Show::Create { name: self.name()?, is_view }
        } else {
            return Ok(None);
        }))
    }

    fn name(&mut self) -> Result<Name> {
        relation_name(&self.0.parse_object_name(false).map_err(|error| syntax(&error))?)
    }

    fn source(&mut self, subject: &str) -> Result<Name> {
        if !self.take(&["from", "in", "on"]) {
            bail!(Syntax, "write SHOW {subject} FROM table");
        }
        self.name()
    }

    fn schema(&mut self) -> Result<Option<String>> {
        let name = self.take(&["from", "in"]).then(|| self.0.parse_identifier());
        name.map(|name| name.map(|name| ident(&name)).map_err(|error| syntax(&error))).transpose()
    }

    fn pattern(&mut self) -> Result<Pattern> {
        match self.take(&["like"]).then(|| self.0.next_token().token) {
            None => Ok(Pattern(None)),
            Some(Token::SingleQuotedString(pattern)) => Ok(Pattern(Some(pattern))),
            Some(_) => bail!(Syntax, "LIKE takes a pattern in quotes"),
        }
    }

    /// `(name)` or `= name`. In single quotes it is taken as it is, as in double quotes.
    fn argument(&mut self, pragma: &str) -> Result<Name> {
        let is_enclosed = self.0.consume_token(&Token::LParen);
        if is_enclosed || self.0.consume_token(&Token::Eq) {
            let name = self.name()?;
            if !is_enclosed || self.0.consume_token(&Token::RParen) {
                return Ok(name);
            }
        }
        bail!(Syntax, "write PRAGMA {pragma}(name)")
    }
}
