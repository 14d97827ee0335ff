//! Reads words, names and lists, and says what is wrong with a token that nothing expects.

use datafusion::sql::sqlparser::ast::{self, DataType, Expr};
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use freshet_storage::{Error, Name, Result, bail, error};

use crate::ddl::syntax::Given;
use crate::error::syntax;
use crate::text::{Tokens, blame, is_word, parameter, relation_name};

/// Clauses of PostgreSQL and SQLite that are refused, by their first words.
const UNSUPPORTED: &[(&str, &str)] = &[
    ("deferrable", "a DEFERRABLE constraint"),
    ("initially deferred", "a DEFERRABLE constraint"),
    ("not valid", "NOT VALID"),
    ("not enforced", "a constraint that is NOT ENFORCED"),
    ("no inherit", "NO INHERIT"),
    ("match", "a foreign key with MATCH FULL or MATCH PARTIAL"),
    ("nulls not distinct", "NULLS NOT DISTINCT"),
    ("include", "INCLUDE"),
    ("collate", "COLLATE"),
    ("using", "USING in this place"),
    ("with", "WITH in this place"),
    ("tablespace", "TABLESPACE"),
    ("inherits", "INHERITS"),
    ("partition", "a partitioned table"),
    ("on commit", "ON COMMIT"),
    ("on conflict", "ON CONFLICT in a constraint"),
    ("on update", "ON UPDATE in this place"),
    ("without", "WITHOUT ROWID or WITHOUT OIDS"),
    ("strict", "STRICT"),
    ("storage", "STORAGE"),
    ("compression", "the compression of one column"),
    ("comment", "COMMENT"),
    ("authorization", "AUTHORIZATION"),
];

pub(super) struct Reader(Parser<'static>);

impl Reader {
    pub fn new(tokens: Tokens) -> Self {
        Self(tokens.parser())
    }

    /// The token after the next `skipped`.
    pub fn peek(&self, skipped: usize) -> &Token {
        &self.0.peek_nth_token_ref(skipped).token
    }

    /// Whether the words of `phrase` come next.
    pub fn sees(&self, phrase: &str) -> bool {
        phrase.split(' ').enumerate().all(|(place, word)| is_word(self.peek(place), word))
    }

    /// Passes the words of `phrase`, if they come next.
    pub fn take(&mut self, phrase: &str) -> bool {
        let is_next = self.sees(phrase);
        if is_next {
            phrase.split(' ').for_each(|_| self.0.advance_token());
        }
        is_next
    }

    /// The value that goes with the first phrase that comes next.
    pub fn choose<T: Copy>(&mut self, choices: &[(&str, T)]) -> Option<T> {
        choices.iter().find(|(phrase, _)| self.take(phrase)).map(|&(_, value)| value)
    }

    pub fn expect(&mut self, phrase: &str) -> Result<()> {
        if self.take(phrase) { Ok(()) } else { Err(self.unexpected(&phrase.to_uppercase())) }
    }

    pub fn take_token(&mut self, token: &Token) -> bool {
        self.0.consume_token(token)
    }

    pub fn expect_token(&mut self, token: &Token) -> Result<()> {
        if self.take_token(token) { Ok(()) } else { Err(self.unexpected(&token.to_string())) }
    }

    /// The error for the next token, where `wanted` belongs.
    pub fn unexpected(&self, wanted: &str) -> Error {
        if let Some((_, clause)) = UNSUPPORTED.iter().find(|(phrase, _)| self.sees(phrase)) {
            return error!(Unsupported, "{clause} is not supported");
        }
        let failure = self.0.expected_ref::<()>(wanted, self.0.peek_token_ref());
        syntax(&failure.expect_err("it only makes an error"))
    }

    /// Refuses the form that begins with `start` and goes on with the next word.
    pub fn unsupported(&self, start: &str, wanted: &str) -> Error {
        match self.peek(0) {
            Token::Word(word) if word.quote_style.is_none() && *self.peek(1) != Token::EOF => {
                let word = word.value.to_uppercase();
                let advice = match &*word {
                    "FUNCTION" | "PROCEDURE" | "TRIGGER" => {
                        format!("A program adds one with Database::add_{}", word.to_lowercase())
                    }
                    _ => format!("{start} takes {wanted}"),
                };
                error!(Unsupported, "{start} {word} is not supported. {advice}")
            }
            _ => self.unexpected(wanted),
        }
    }

    /// Reads a part that the SQL parser knows.
    pub fn part<T>(
        &mut self,
        read: impl FnOnce(&mut Parser<'static>) -> Result<T, ParserError>,
    ) -> Result<T> {
        read(&mut self.0).map_err(|error| syntax(&error))
    }

    pub fn name(&mut self) -> Result<String> {
        let name = vec![self.part(Parser::parse_identifier)?].into();
        relation_name(&name).map(|name| name.bare().into())
    }

    /// A name that may have a schema.
    pub fn relation(&mut self) -> Result<Name> {
        relation_name(&self.part(|parser| parser.parse_object_name(false))?)
    }

    /// A table's name. No table inherits, so ONLY changes nothing.
    pub fn table(&mut self) -> Result<Name> {
        self.take("only");
        self.relation()
    }

    pub fn data_type(&mut self) -> Result<DataType> {
        self.part(Parser::parse_data_type)
    }

    pub fn expr(&mut self) -> Result<Box<Expr>> {
        self.part(Parser::parse_expr).map(Box::new)
    }

    pub fn integer(&mut self) -> Result<i64> {
        let number = self.part(Parser::parse_number)?.to_string();
        number.parse().map_err(|_| error!(InvalidArgument, "{number} is not an INTEGER"))
    }

    /// Text, a number, a truth, NULL or a parameter.
    pub fn given(&mut self) -> Result<Given> {
        let sign = if self.take_token(&Token::Minus) { "-" } else { "" };
        Ok(match (self.part(Parser::parse_value)?.value, sign) {
            (ast::Value::Number(digits, _), _) => Given::Text(format!("{sign}{digits}")),
            (ast::Value::Null, "") => Given::Null,
            (ast::Value::Boolean(truth), "") => Given::Text(truth.to_string()),
            (ast::Value::Placeholder(name), "") => Given::Parameter(parameter(&name)?),
            (other, "") if let Some(text) = other.clone().into_string() => Given::Text(text),
            _ => return Err(self.unexpected("text")),
        })
    }

    /// Reads the rest of a statement that may hold a secret. An error gives its `form`, and none of its text.
    pub fn with_secrets<T>(
        &mut self,
        form: &str,
        read: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let outcome =
            read(self).ok().filter(|_| matches!(self.peek(0), Token::EOF | Token::SemiColon));
        let error = || error!(Syntax, "syntax error. Write {form}");
        outcome.ok_or_else(|| blame(error(), self.0.peek_token_ref().span.start))
    }

    /// One or more items, with commas between them.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.take_token(&Token::Comma) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub fn enclosed<T>(&mut self, inside: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.expect_token(&Token::LParen)?;
        let inside = inside(self)?;
        self.expect_token(&Token::RParen).map(|()| inside)
    }

    /// A list of names in parentheses.
    pub fn names(&mut self) -> Result<Vec<String>> {
        self.enclosed(|reader| reader.list(Self::name))
    }

    pub fn optional_names(&mut self) -> Result<Option<Vec<String>>> {
        (*self.peek(0) == Token::LParen).then(|| self.names()).transpose()
    }

    /// Reads the rest of the statement as a query, with any `WITH [NO] DATA` after it.
    pub fn query(&mut self) -> Result<Tail> {
        let mut rest: Vec<TokenWithSpan> = Vec::new();
        while !matches!(self.peek(0), Token::EOF | Token::SemiColon) {
            rest.push(self.0.next_token());
        }
        if rest.is_empty() {
            return Err(self.unexpected("a query"));
        }
        let mut cut = |phrase: &str| {
            let words: Vec<_> = phrase.split(' ').collect();
            let start = rest.len().saturating_sub(words.len());
            let is_there = start > 0
                && words.iter().zip(&rest[start..]).all(|(word, last)| is_word(&last.token, word));
            rest.truncate(if is_there { start } else { rest.len() });
            is_there
        };
        if cut("check option") {
            bail!(Unsupported, "WITH CHECK OPTION is not supported, as a view takes no writes");
        }
        let with_data =
            if cut("with no data") { Some(false) } else { cut("with data").then_some(true) };
        let emits_on_close = cut("emit on window close");
        let tokens = Tokens(rest);
        let reads_past = tokens.reads_past();
        match tokens.parse()? {
            ast::Statement::Query(query) => {
                Ok(Tail { query, reads_past, with_data, emits_on_close })
            }
            _ => bail!(Syntax, "a query is expected, such as a SELECT"),
        }
    }

    pub fn finish(mut self) -> Result<()> {
        let mut has_ended = false;
        while self.take_token(&Token::SemiColon) {
            has_ended = true;
        }
        match self.peek(0) {
            Token::EOF => Ok(()),
            _ if has_ended => {
                bail!(
                    Syntax,
                    "these are several statements. Run them one at a time, or as a script"
                )
            }
            _ => Err(self.unexpected("end of statement")),
        }
    }
}

/// What follows AS.
pub(super) struct Tail {
    pub query: Box<ast::Query>,
    pub reads_past: bool,
    pub with_data: Option<bool>,
    pub emits_on_close: bool,
}
