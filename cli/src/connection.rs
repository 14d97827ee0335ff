//! Runs SQL in the same way on a folder and on a server.

use std::fmt;

use freshet_connectors::client::{self, Client, Reply};
use freshetdb::{CancelToken, Outcome, Rows, Session, SqlPosition, SqlType, Statement, Value};
pub use freshetdb::{quote_identifier as identifier, quote_literal as literal};

use crate::{Result, output};

pub enum Connection {
    Local(Box<Session>),
    Remote(Box<Client>),
}

/// What a statement came to.
pub enum Answer<'a> {
    Rows(Table<'a>),
    Changed(u64),
}

/// Rows that are still arriving. Read them to their end, or to an error, before the next statement.
pub struct Table<'a> {
    pub columns: Vec<(String, SqlType)>,
    pub rows: Box<dyn Iterator<Item = Result<Vec<Value>>> + 'a>,
}

/// The database has refused a statement, and will take the next.
#[derive(Debug)]
pub struct Refusal {
    pub message: String,
    /// In the statement's script.
    pub position: Option<SqlPosition>,
}

impl Connection {
    pub fn run(&mut self, statement: &Statement) -> Result<Answer<'_>> {
        match self {
            Self::Local(session) => Ok(match session.run(statement, ()).map_err(refusal)? {
                Outcome::Rows(rows) => Answer::Rows(rows.into()),
                Outcome::Changed(count) => Answer::Changed(count),
                _ => Answer::Changed(0),
            }),
            Self::Remote(client) => ask(client, statement.clone()),
        }
    }

    /// Runs a statement of our own that gives rows.
    pub fn query(&mut self, sql: &str) -> Result<Table<'_>> {
        match self.run(&Statement::new(sql))? {
            Answer::Rows(table) => Ok(table),
            Answer::Changed(_) => Err("the server has answered a query with no rows".into()),
        }
    }

    /// Runs one that gives none.
    pub fn execute(&mut self, sql: &str) -> Result<()> {
        self.run(&Statement::new(sql)).map(drop)
    }

    /// Runs a query, and reads all its rows.
    pub fn rows(&mut self, sql: &str) -> Result<Vec<Vec<Value>>> {
        self.query(sql)?.rows.collect()
    }

    pub fn in_transaction(&self) -> bool {
        match self {
            Self::Local(session) => session.in_transaction(),
            Self::Remote(client) => client.in_transaction(),
        }
    }

    /// The statement, and a function that cancels its run from another thread.
    pub fn cancelable(&self, statement: Statement) -> (Statement, Box<dyn Fn() + Send>) {
        match self {
            Self::Local(_) => {
                let token = CancelToken::new();
                (statement.cancel_on(&token), Box::new(move || token.cancel()))
            }
            Self::Remote(client) => {
                let canceler = client.canceler();
                (statement, Box::new(move || _ = canceler.as_ref().map(|it| it.cancel())))
            }
        }
    }
}

impl From<Rows> for Table<'_> {
    fn from(rows: Rows) -> Self {
        let columns = rows.columns().iter().map(|it| (it.name().into(), it.sql_type())).collect();
        Self { columns, rows: Box::new(rows.map(|row| Ok(row.map_err(refusal)?.values()))) }
    }
}

fn refusal(error: freshetdb::Error) -> Refusal {
    Refusal { message: error.to_string(), position: error.position() }
}

fn ask(client: &mut Client, statement: Statement) -> Result<Answer<'_>> {
    client.start(statement.sql())?;
    let (mut changed, mut is_copy) = (0, false);
    let columns = loop {
        match reply(client, &statement)? {
            Reply::Columns(columns) => break columns,
            Reply::Done(tag) => changed = client::changed_rows(&tag),
            Reply::CopyIn => client.end_copy(Some(NO_COPY))?,
            // A subscription would go on for ever.
            Reply::CopyOut => is_copy = client.canceler().is_none_or(|it| it.cancel().is_ok()),
            Reply::Ready if is_copy => return Err(no_copy()),
            Reply::Ready => return Ok(Answer::Changed(changed)),
            _ => {}
        }
    };
    let columns = Vec::from_iter(columns.iter().map(|it| (it.name.clone(), it.sql_type())));
    let types = Vec::from_iter(columns.iter().map(|&(_, sql_type)| sql_type));
    let mut open = Some(client);
    let rows = std::iter::from_fn(move || {
        let client = open.take()?;
        loop {
            match reply(client, &statement) {
                Ok(Reply::Row(cells)) => {
                    open = Some(client);
                    return Some(client::values(&cells, &types).map_err(Into::into));
                }
                Ok(Reply::Ready) => return None,
                Ok(_) => {}
                Err(error) => return Some(Err(error)),
            }
        }
    });
    Ok(Answer::Rows(Table { columns, rows: Box::new(rows) }))
}

const NO_COPY: &str = "freshet sql runs no COPY. Use freshet import, export or tail, or psql";

fn no_copy() -> Box<dyn std::error::Error> {
    Refusal { message: NO_COPY.into(), position: None }.into()
}

fn reply(client: &mut Client, statement: &Statement) -> Result<Reply> {
    match client.next() {
        Ok(Reply::Notice(notice)) => {
            output::warn(&notice);
            reply(client, statement)
        }
        Err(client::Error::Server(report)) if report.severity == "ERROR" => {
            let before = |place: usize| String::from_iter(statement.sql().chars().take(place - 1));
            let place = report.position.filter(|&place| place > 0);
            let position = place.map(|place| statement.start().after(&before(place)));
            Err(Refusal { message: report.to_string(), position }.into())
        }
        other => Ok(other?),
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Refusal {}
