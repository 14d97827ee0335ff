//! Tells the statements that the server answers from those that it hands to the engine.

use freshetdb::{Position, Splitter, SqlType, Statement, Value};

use super::catalog;
use super::copy::Copy;
use super::fault::{Fault, Result, refuse};
use super::settings::Settings;
use super::subscribe::Subscribe;
use super::tag::{Tag, first_words};
use super::words::Words;

pub(super) enum Command {
    Sql(Sql),
    Copy(Copy),
    Subscribe(Subscribe),
    Backup,
    /// A replica's request.
    Replicate(Vec<u8>),
    Acknowledge {
        consumer: String,
        position: Position,
    },
    /// With no value it is a reset.
    Set {
        name: String,
        value: Option<String>,
        tag: &'static str,
    },
    ResetAll,
    /// Of a setting that a connection has.
    Show(String),
    /// Of one prepared statement, or of all.
    Deallocate(Option<String>),
    DiscardAll,
}

/// A statement for the engine.
pub(super) struct Sql {
    pub statement: Statement,
    pub tag: Tag,
    /// Whether its text is the client's.
    is_verbatim: bool,
}

pub(super) fn split(script: &str) -> Vec<Statement> {
    let mut splitter = Splitter::default();
    let mut statements = splitter.push(script);
    statements.extend(splitter.finish());
    statements
}

impl Sql {
    pub fn new(statement: Statement, user: &str) -> Result<Self> {
        let tag = Tag::of(statement.sql());
        let translated = match tag.name() {
            "SELECT" => catalog::translate(statement.sql(), user)?,
            _ => None,
        };
        let is_verbatim = translated.is_none();
        Ok(Self { statement: translated.map_or(statement, Statement::new), tag, is_verbatim })
    }

    /// One that the server has written, or has cut out of the client's.
    pub fn derived(sql: String, user: &str) -> Result<Self> {
        Ok(Self { is_verbatim: false, ..Self::new(Statement::new(sql), user)? })
    }

    /// Whether any rows of it are for the client. pgbench takes those of a VACUUM for a failure.
    pub fn shows_rows(&self) -> bool {
        self.tag.name() != "VACUUM"
            || first_words(self.statement.sql()).any(|word| word == "DRY" || word == "DRY_RUN")
    }

    /// Whether it is a COMMIT with no chain, and nothing else that needs parsing.
    pub fn is_plain_commit(&self) -> bool {
        let is_filler =
            |word: &str| ["WORK", "TRANSACTION"].iter().any(|it| it.eq_ignore_ascii_case(word));
        let mut words = self.statement.sql().split_whitespace();
        self.tag.name() == "COMMIT"
            && words.next().is_some_and(|verb| verb.chars().all(char::is_alphabetic))
            && words.next().is_none_or(is_filler)
            && words.next().is_none()
    }

    pub fn blame(&self, error: freshetdb::Error) -> Fault {
        if self.is_verbatim { error.into() } else { Fault::from(error).unplaced() }
    }
}

impl Command {
    pub fn parse(statement: Statement, user: &str) -> Result<Self> {
        let verb = first_words(statement.sql()).next().unwrap_or_default();
        let parse: fn(&mut Words, &str) -> Result<Option<Self>> = match &*verb {
            "COPY" => copy,
            "SUBSCRIBE" => refuse!("42601", "write COPY (SUBSCRIBE TO name) TO STDOUT"),
            "ACKNOWLEDGE" => |words, _| acknowledge(words).map(Some),
            "SET" => |words, _| set(words),
            "RESET" => |words, _| reset(words).map(Some),
            "SHOW" => |words, _| Ok(show(words)),
            "DEALLOCATE" => |words, _| deallocate(words).map(Some),
            "DISCARD" => |words, _| words.expect("ALL").map(|()| Some(Self::DiscardAll)),
            _ => return Sql::new(statement, user).map(Self::Sql),
        };
        let mut words = Words::new(statement.sql())?;
        words.expect(&verb)?;
        match parse(&mut words, user)? {
            Some(command) => words.end().map(|()| command),
            None => Sql::new(statement, user).map(Self::Sql),
        }
    }

    /// See [`Tag::needs_transaction`].
    pub fn needs_transaction(&self) -> bool {
        match self {
            Self::Sql(sql) => sql.tag.needs_transaction(),
            Self::Copy(copy) => copy.writes(),
            _ => false,
        }
    }
}

fn copy(words: &mut Words, user: &str) -> Result<Option<Command>> {
    let is_enclosed = words.take("(");
    let command = if is_enclosed && words.take("SUBSCRIBE") {
        Command::Subscribe(Subscribe::parse(words)?)
    } else if is_enclosed && words.take("BACKUP") {
        Command::Backup
    } else if is_enclosed && words.take("REPLICATE") {
        let digits = words.take_string().ok_or_else(|| words.expected("a request in quotes"))?;
        let Value::Bytes(request) = SqlType::Bytes.parse(&format!("\\x{digits}"))? else {
            return Err(words.expected("hexadecimal digits"));
        };
        Command::Replicate(request.to_vec())
    } else {
        return Ok(Some(Command::Copy(Copy::parse(words, is_enclosed, user)?)));
    };
    words.expect(")")?;
    words.expect("TO")?;
    Copy::expect_client(words).map(|()| Some(command))
}

fn acknowledge(words: &mut Words) -> Result<Command> {
    let position = words.take_string().ok_or_else(|| words.expected("a position in quotes"))?;
    words.expect("FOR")?;
    words.expect("CONSUMER")?;
    Ok(Command::Acknowledge { consumer: words.value()?, position: position.parse()? })
}

fn setting(words: &mut Words) -> Result<String> {
    if words.take("TIME") { words.expect("ZONE").map(|()| "timezone".into()) } else { words.name() }
}

fn set(words: &mut Words) -> Result<Option<Command>> {
    if words.take("LOCAL") {
        refuse!("0A000", "SET LOCAL is not supported. Use SET, and then RESET");
    }
    words.take("SESSION");
    if words.take("TRANSACTION") || words.take("CHARACTERISTICS") {
        return Ok(None);
    }
    let name = if words.take("NAMES") { "client_encoding".into() } else { setting(words)? };
    _ = words.take("TO") || words.take("=");
    let value = match words.take("DEFAULT") {
        true => None,
        false => Some(words.list(",", Words::value)?.join(", ")),
    };
    Ok(Some(Command::Set { name, value, tag: "SET" }))
}

fn reset(words: &mut Words) -> Result<Command> {
    match words.take("ALL") {
        true => Ok(Command::ResetAll),
        false => Ok(Command::Set { name: setting(words)?, value: None, tag: "RESET" }),
    }
}

fn show(words: &mut Words) -> Option<Command> {
    setting(words).ok().filter(|name| Settings::exists(name)).map(Command::Show)
}

fn deallocate(words: &mut Words) -> Result<Command> {
    words.take("PREPARE");
    Ok(Command::Deallocate((!words.take("ALL")).then(|| words.name()).transpose()?))
}
