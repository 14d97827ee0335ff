//! The grammar of DDL. The SQL parser reads its types, expressions and queries, and nothing else.
//!
//! That parser accepts the clauses of a dozen dialects, each of which would have to be looked for
//! and refused. Here a clause that no code reads is an error, so none can be ignored.

mod alter;
mod connectors;
mod reader;
mod stream;
mod table;
mod users;
mod view;

use datafusion::sql::sqlparser::tokenizer::Token;
use freshet_storage::{IndexKind, Result, bail};

use self::reader::{Reader, Tail};
use super::syntax::{CreateIndex, CreateView, Ddl, Kind, Removal};
use crate::error::refuse_any;
use crate::stack::{self, SHALLOW};
use crate::text::{Tokens, is_word};

const KINDS: &[(&str, Kind)] = &[
    ("table", Kind::Table),
    ("stream", Kind::Stream),
    ("view", Kind::View),
    ("materialized view", Kind::MaterializedView),
];
const OBJECTS: &str = "TABLE, STREAM, VIEW, MATERIALIZED VIEW, INDEX, SCHEMA, USER, SOURCE or SINK";

impl Ddl {
    /// The statement, if it is one.
    pub fn parse(tokens: &Tokens) -> Result<Option<Self>> {
        let read = match tokens.code().next() {
            Some(first) if is_word(first, "create") => Reader::create,
            Some(first) if is_word(first, "alter") => Reader::alter,
            Some(first) if is_word(first, "drop") => Reader::drop,
            Some(first) if is_word(first, "truncate") => Reader::truncate,
            Some(first) if is_word(first, "refresh") => Reader::refresh,
            Some(first) if is_word(first, "grant") || is_word(first, "revoke") => Reader::grant,
            Some(_) if view::is_explained(tokens) => Reader::explain,
            _ => return Ok(None),
        };
        stack::run(tokens.depth()? > SHALLOW, || {
            let mut reader = Reader::new(tokens.clone());
            let ddl = read(&mut reader)?;
            reader.finish().map(|()| Some(ddl))
        })
    }
}

impl Reader {
    fn create(&mut self) -> Result<Ddl> {
        self.expect("create")?;
        if self.take("user") {
            return self.create_user();
        } else if let Some(role) = self.role() {
            return self.create_connector(role);
        }
        let or_replace = self.take("or replace");
        if ["temp", "temporary", "global", "local"].iter().any(|word| self.sees(word)) {
            bail!(Unsupported, "a temporary table or view is not supported");
        }
        let kind = self.choose(KINDS);
        let is_view = matches!(kind, Some(Kind::View | Kind::MaterializedView));
        if or_replace && !is_view && *self.peek(0) != Token::EOF {
            bail!(Unsupported, "OR REPLACE is supported only for a view");
        }
        match kind {
            Some(kind @ (Kind::Table | Kind::Stream)) => {
                self.create_table(kind).map(Ddl::CreateTable)
            }
            Some(kind) => self.create_view(kind, or_replace).map(Ddl::CreateView),
            None if self.take("schema") => {
                let if_not_exists = self.take("if not exists");
                refuse_any(&[(self.sees("authorization"), "AUTHORIZATION")])?;
                Ok(Ddl::CreateSchema { name: self.name()?, if_not_exists })
            }
            None if ["unique", "columnar", "index"].iter().any(|word| self.sees(word)) => {
                self.create_index().map(Ddl::CreateIndex)
            }
            None => Err(self.unsupported("CREATE", OBJECTS)),
        }
    }

    fn create_view(&mut self, kind: Kind, or_replace: bool) -> Result<CreateView> {
        let if_not_exists = self.take("if not exists");
        let (name, columns) = (self.relation()?, self.optional_names()?.unwrap_or_default());
        self.expect("as")?;
        let Tail { query, reads_past, with_data, emits_on_close } = self.query()?;
        let is_materialized = kind == Kind::MaterializedView;
        if reads_past {
            bail!(Unsupported, "a view cannot use AS OF. Read the view itself AS OF a version");
        } else if or_replace && if_not_exists {
            bail!(Syntax, "write OR REPLACE or IF NOT EXISTS, and not both");
        } else if with_data.is_some() && !is_materialized {
            bail!(Syntax, "a plain view keeps no rows, so it takes no WITH DATA or WITH NO DATA");
        } else if emits_on_close && !is_materialized {
            bail!(Syntax, "only a materialized view can EMIT ON WINDOW CLOSE");
        } else if with_data == Some(false) {
            bail!(Unsupported, "WITH NO DATA is not supported, as a view is always current");
        }
        Ok(CreateView {
            name,
            is_materialized,
            or_replace,
            if_not_exists,
            columns,
            query,
            emits_on_close,
        })
    }

    fn create_index(&mut self) -> Result<CreateIndex> {
        let (is_unique, is_columnar) = (self.take("unique"), self.take("columnar"));
        self.expect("index")?;
        // No index is built under a lock.
        self.take("concurrently");
        let if_not_exists = self.take("if not exists");
        let name = if self.sees("on") { None } else { Some(self.name()?) };
        self.expect("on")?;
        let (table, mut method) = (self.table()?, self.index_method()?);
        let columns = self.enclosed(|reader| reader.list(Self::index_column))?;
        if method.is_none() {
            method = self.index_method()?;
        }
        self.take("nulls distinct");
        refuse_any(&[(self.sees("where"), "a partial index")])?;
        let kind = match method {
            Some(_) if is_columnar => bail!(Syntax, "a COLUMNAR index takes no USING"),
            None if is_columnar => IndexKind::Columnar,
            method => method.unwrap_or_default(),
        };
        Ok(CreateIndex { name, table, if_not_exists, is_unique, kind, columns })
    }

    fn index_method(&mut self) -> Result<Option<IndexKind>> {
        use IndexKind::{Columnar, Hash, Ordered};
        if !self.take("using") {
            return Ok(None);
        }
        let kind = self.choose(&[("btree", Ordered), ("hash", Hash), ("columnar", Columnar)]);
        kind.map(Some).ok_or_else(|| self.unsupported("USING", "btree, hash or columnar"))
    }

    fn index_column(&mut self) -> Result<(String, bool)> {
        let is_alone =
            matches!(self.peek(1), Token::Word(_) | Token::Comma | Token::RParen | Token::EOF);
        refuse_any(&[(
            *self.peek(0) == Token::LParen || (matches!(self.peek(0), Token::Word(_)) && !is_alone),
            "an index on an expression",
        )])?;
        let name = self.name()?;
        let descends = self.choose(&[("asc", false), ("desc", true)]).unwrap_or(false);
        let nulls_lead = self.choose(&[("nulls first", true), ("nulls last", false)]);
        refuse_any(&[
            (nulls_lead == Some(!descends), "an index with ASC NULLS FIRST or DESC NULLS LAST"),
            (
                matches!(self.peek(0), Token::Word(_)) && !self.sees("nulls"),
                "a collation or an operator class",
            ),
        ])?;
        Ok((name, descends))
    }

    fn drop(&mut self) -> Result<Ddl> {
        self.expect("drop")?;
        if let Some(kind) = self.choose(KINDS) {
            let (names, how) = self.removal(|reader| reader.list(Self::relation))?;
            Ok(Ddl::Drop { kind, names, how })
        } else if self.take("schema") {
            let (names, how) = self.removal(|reader| reader.list(Self::name))?;
            Ok(Ddl::DropSchemas { names, how })
        } else if self.sees("columnar index on") || self.sees("columnar index if exists on") {
            self.expect("columnar index")?;
            let ((table, columns), how) = self.removal(|reader| {
                reader.expect("on")?;
                Ok((reader.relation()?, reader.names()?))
            })?;
            Ok(Ddl::DropColumnarIndex { table, columns, how })
        } else if self.take("index") || self.take("columnar index") {
            self.take("concurrently");
            let ((names, table), how) = self.removal(|reader| {
                let names = reader.list(Self::relation)?;
                Ok((names, reader.take("on").then(|| reader.relation()).transpose()?))
            })?;
            Ok(Ddl::DropIndexes { names, table, how })
        } else if self.take("user") {
            self.drop_user()
        } else if let Some(role) = self.role() {
            self.drop_connector(role)
        } else {
            Err(self.unsupported("DROP", OBJECTS))
        }
    }

    /// `[IF EXISTS] what [CASCADE | RESTRICT]`
    fn removal<T>(&mut self, what: impl FnOnce(&mut Self) -> Result<T>) -> Result<(T, Removal)> {
        let if_exists = self.take("if exists");
        let what = what(self)?;
        Ok((what, Removal { if_exists, cascade: self.cascade() }))
    }

    fn cascade(&mut self) -> bool {
        self.choose(&[("cascade", true), ("restrict", false)]).unwrap_or(false)
    }

    fn truncate(&mut self) -> Result<Ddl> {
        self.expect("truncate")?;
        self.take("table");
        let names = self.list(Self::table)?;
        let restarts = self.choose(&[("restart identity", true), ("continue identity", false)]);
        Ok(Ddl::Truncate { names, restarts: restarts.unwrap_or(false), cascade: self.cascade() })
    }
}
