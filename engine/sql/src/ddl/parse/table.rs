//! The grammar of CREATE TABLE, whose columns and constraints ALTER TABLE shares.

use datafusion::sql::sqlparser::ast::{self, ColumnOption, DataType};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use freshet_storage::{Action, Counter, Result, bail};

use super::reader::{Reader, Tail};
use super::stream::take_settings;
use crate::ddl::syntax::{
    Columns, CreateTable, Kind, NewColumn, NewConstraint, NewDefault, NewRule, NewStream, Reference,
};
use crate::error::refuse_any;
use crate::text::{is_word, simple_name};

const SERIALS: [&str; 6] = ["serial", "bigserial", "smallserial", "serial2", "serial4", "serial8"];
const FROM_ONE: Counter = Counter { start: 1, restarts: 0, is_always: false };

impl Reader {
    pub(super) fn create_table(&mut self, kind: Kind) -> Result<CreateTable> {
        let if_not_exists = self.take("if not exists");
        let name = self.relation()?;
        let (mut declared, mut names, mut constraints) = (None, Vec::new(), Vec::new());
        let mut watermark = None;
        match [0, 1, 2].map(|skipped| self.peek(skipped)) {
            [Token::LParen, Token::RParen, _] => {
                bail!(Unsupported, "a table with no column is not supported")
            }
            [Token::LParen, first, Token::Comma | Token::RParen]
                if !is_word(first, "immutable") =>
            {
                names = self.names()?;
            }
            [Token::LParen, ..] => {
                let mut element = |reader: &mut Self| match reader.watermark()? {
                    None => reader.element(&mut constraints),
                    Some(_) if watermark.is_some() => {
                        bail!(InvalidTable, "\"{name}\" has more than one WATERMARK")
                    }
                    found => {
                        watermark = found;
                        Ok(None)
                    }
                };
                let elements = self.enclosed(|reader| reader.list(&mut element))?;
                declared = Some(elements.into_iter().flatten().collect());
            }
            _ => {}
        }
        let mut is_immutable = self.take("immutable");
        let is_stream = self.take("append only") || kind == Kind::Stream;
        let mut options = self.part(|parser| parser.parse_options(Keyword::WITH))?;
        let settings = take_settings(&mut options)?;
        if !is_stream && (watermark.is_some() || !settings.is_empty()) {
            let clause = settings.first().map_or("WATERMARK", |(setting, _)| setting.name());
            bail!(
                InvalidTable,
                "{clause} is for a stream, whose rows are never updated or deleted. Use CREATE STREAM"
            );
        }
        let stream = is_stream.then_some(NewStream { watermark, settings });
        is_immutable |= self.take("immutable");
        constraints
            .extend(is_immutable.then_some(NewConstraint { name: None, rule: NewRule::Immutable }));
        let columns = match declared {
            _ if is_stream && self.sees("as") => bail!(
                Unsupported,
                "a stream cannot follow a query. Write CREATE MATERIALIZED VIEW {name} AS for a result that stays current. \
                 To copy rows once, declare the stream's columns and INSERT them"
            ),
            Some(columns) => Columns::Declared(columns),
            None if self.take("as") => {
                let Tail { query, reads_past, with_data, emits_on_close } = self.query()?;
                refuse_any(&[(emits_on_close, "EMIT ON WINDOW CLOSE in CREATE TABLE")])?;
                let query = Box::new(ast::Statement::Query(query));
                Columns::OfQuery { names, query, reads_past, with_data: with_data.unwrap_or(true) }
            }
            None => return Err(self.unexpected("columns with their types, or AS and a query")),
        };
        Ok(CreateTable { name, if_not_exists, columns, constraints, options, stream })
    }

    /// A column, or a constraint of the table.
    fn element(&mut self, constraints: &mut Vec<NewConstraint>) -> Result<Option<NewColumn>> {
        refuse_any(&[(self.sees("like"), "CREATE TABLE with LIKE")])?;
        match self.table_constraint()? {
            Some(constraint) => constraints.push(constraint),
            None => return self.column(constraints).map(Some),
        }
        Ok(None)
    }

    /// A constraint of a table, if one comes next.
    pub(super) fn table_constraint(&mut self) -> Result<Option<NewConstraint>> {
        let name = self.constraint_name()?;
        // These words are not reserved, so a column may have one for its name.
        let opens = *self.peek(1) == Token::LParen;
        let is_alone = !matches!(self.peek(1), Token::Word(_));
        refuse_any(&[(self.sees("exclude using") || (opens && self.sees("exclude")), "EXCLUDE")])?;
        let rule = if self.take("primary key") {
            NewRule::PrimaryKey(self.key_columns()?)
        } else if self.take("unique") {
            self.take("nulls distinct");
            NewRule::Unique(self.key_columns()?)
        } else if self.take("check") {
            NewRule::Check(self.enclosed(Self::expr)?)
        } else if self.take("foreign key") {
            let columns = self.names()?;
            self.expect("references")?;
            self.reference(columns)?
        } else if opens && self.take("transitions") {
            self.enclosed(|reader| {
                let column = reader.name()?;
                reader.expect_token(&Token::Colon)?;
                reader.transitions(column)
            })?
        } else if is_alone && self.take("immutable") {
            NewRule::Immutable
        } else if name.is_some() {
            return Err(self.unexpected("a constraint"));
        } else {
            return Ok(None);
        };
        self.immediacy();
        Ok(Some(NewConstraint { name, rule }))
    }

    fn constraint_name(&mut self) -> Result<Option<String>> {
        self.take("constraint").then(|| self.name()).transpose()
    }

    /// Passes the words that say what every constraint is.
    fn immediacy(&mut self) {
        while self.take("not deferrable") || self.take("initially immediate") {}
    }

    fn key_columns(&mut self) -> Result<Vec<String>> {
        let column = |reader: &mut Self| {
            let name = reader.name()?;
            reader.take("asc");
            refuse_any(&[(reader.sees("desc"), "DESC in a constraint")]).map(|()| name)
        };
        self.enclosed(|reader| reader.list(column))
    }

    /// A column. Its constraints go to `constraints`.
    pub(super) fn column(&mut self, constraints: &mut Vec<NewConstraint>) -> Result<NewColumn> {
        let (name, data_type) = (self.name()?, self.data_type()?);
        let mut column = NewColumn { name, data_type, is_nullable: None, default: None };
        if let DataType::Custom(name, details) = &column.data_type
            && details.is_empty()
            && simple_name(name).is_ok_and(|name| SERIALS.contains(&&*name))
        {
            column.data_type = DataType::BigInt(None);
            column.default = Some(NewDefault::Counter(FROM_ONE));
        }
        loop {
            let name = self.constraint_name()?;
            if let Some(rule) = self.column_rule(&column.name)? {
                constraints.push(NewConstraint { name, rule });
                self.immediacy();
            } else if let Some(nullable) = self.choose(&[("null", true), ("not null", false)]) {
                if column.is_nullable.replace(nullable) == Some(!nullable) {
                    bail!(Syntax, "column \"{}\" is both NULL and NOT NULL", column.name);
                }
            } else if let Some(default) = self.column_default()? {
                if column.default.replace(default).is_some() {
                    bail!(Syntax, "column \"{}\" has more than one default", column.name);
                }
            } else if name.is_some() {
                return Err(self.unexpected("a constraint"));
            } else {
                return Ok(column);
            }
        }
    }

    fn column_rule(&mut self, column: &str) -> Result<Option<NewRule>> {
        Ok(Some(if self.take("primary key") {
            self.take("asc");
            NewRule::PrimaryKey(vec![column.into()])
        } else if self.take("unique") {
            self.take("nulls distinct");
            NewRule::Unique(vec![column.into()])
        } else if self.take("check") {
            NewRule::Check(self.enclosed(Self::expr)?)
        } else if self.take("references") {
            self.reference(vec![column.into()])?
        } else if self.take("transitions") {
            self.enclosed(|reader| reader.transitions(column.into()))?
        } else {
            return Ok(None);
        }))
    }

    fn column_default(&mut self) -> Result<Option<NewDefault>> {
        if self.take("auto_increment") || self.take("autoincrement") {
            return Ok(Some(NewDefault::Counter(FROM_ONE)));
        } else if self.take("generated") {
            return self.identity().map(|counter| Some(NewDefault::Counter(counter)));
        } else if !self.sees("default") {
            return Ok(None);
        }
        // Read so, an expression ends before NOT NULL.
        match self.part(Parser::parse_optional_column_option)? {
            Some(ColumnOption::Default(value)) => Ok(Some(NewDefault::Expression(value.into()))),
            _ => bail!(Internal, "DEFAULT was read as another clause"),
        }
    }

    /// Whether ALWAYS comes next, and not BY DEFAULT.
    pub(super) fn is_always(&mut self) -> Result<bool> {
        let is_always = self.choose(&[("always", true), ("by default", false)]);
        is_always.ok_or_else(|| self.unexpected("ALWAYS or BY DEFAULT"))
    }

    /// What follows GENERATED.
    pub(super) fn identity(&mut self) -> Result<Counter> {
        let mut counter = Counter { is_always: self.is_always()?, ..FROM_ONE };
        self.expect("as")?;
        refuse_any(&[(*self.peek(0) == Token::LParen, "a generated column")])?;
        self.expect("identity")?;
        let has_options = self.take_token(&Token::LParen);
        while has_options && !self.take_token(&Token::RParen) {
            if self.take("start with") || self.take("start") {
                counter.start = self.integer()?;
            } else if self.take("increment by") || self.take("increment") || self.take("cache") {
                refuse_any(&[(self.integer()? != 1, "an INCREMENT or a CACHE other than 1")])?;
            } else if !["no minvalue", "no maxvalue", "no cycle"].iter().any(|no| self.take(no)) {
                return Err(self.unsupported("IDENTITY", "START WITH"));
            }
        }
        Ok(counter)
    }

    /// What follows REFERENCES.
    fn reference(&mut self, columns: Vec<String>) -> Result<NewRule> {
        let (parent, referenced) = (self.relation()?, self.optional_names()?);
        self.take("match simple");
        let mut actions = [None; 2];
        while let Some(event) = self.choose(&[("on delete", 0), ("on update", 1)]) {
            let action = self.choose(&[
                ("no action", Action::NoAction),
                ("restrict", Action::Restrict),
                ("cascade", Action::Cascade),
                ("set null", Action::SetNull),
                ("set default", Action::SetDefault),
            ]);
            let wanted = "NO ACTION, RESTRICT, CASCADE, SET NULL or SET DEFAULT";
            if actions[event].replace(action.ok_or_else(|| self.unexpected(wanted))?).is_some() {
                bail!(Syntax, "a foreign key takes ON DELETE and ON UPDATE once each");
            }
            refuse_any(&[(
                *self.peek(0) == Token::LParen,
                "an action on some of a key's columns",
            )])?;
        }
        let [on_delete, on_update] = actions.map(Option::unwrap_or_default);
        Ok(NewRule::ForeignKey(Reference { columns, parent, referenced, on_delete, on_update }))
    }

    /// `'new' -> 'paid', 'paid' -> ('sent', 'refunded')`
    fn transitions(&mut self, column: String) -> Result<NewRule> {
        let moves = self.list(|reader| {
            let from = reader.state()?;
            reader.expect_token(&Token::Arrow)?;
            let to = match reader.peek(0) {
                Token::LParen => reader.enclosed(|reader| reader.list(Self::state))?,
                _ => vec![reader.state()?],
            };
            Ok(to.into_iter().map(move |to| (from.clone(), to)))
        })?;
        Ok(NewRule::Transitions { column, allowed: moves.into_iter().flatten().collect() })
    }

    fn state(&mut self) -> Result<String> {
        if let Some(truth) = self.choose(&[("true", true), ("false", false)]) {
            return Ok(truth.to_string());
        }
        match self.peek(0) {
            Token::Number(..) | Token::Minus => Ok(self.part(Parser::parse_number)?.to_string()),
            Token::SingleQuotedString(_) => self.part(Parser::parse_literal_string),
            _ => Err(self.unexpected("a state: text in single quotes, a number, TRUE or FALSE")),
        }
    }
}
