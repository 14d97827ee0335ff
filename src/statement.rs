//! SQL with what goes with it: its parsed form, its timeout and its token.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use freshet_sql::{CancelToken, Interrupt};
use freshet_storage::data::Value;
use freshet_storage::{Error, Result, SqlPosition, bail};

use crate::Arguments;
use crate::opening::{Core, Opening, Restriction};

/// SQL to run on any [`Database`](crate::Database), [`Transaction`](crate::Transaction),
/// [`Snapshot`](crate::Snapshot) or [`Session`](crate::Session), any number of times.
///
/// `prepare` gives one that has been checked, and is not parsed again. It holds no database open,
/// and its names are looked up at each run, so it follows any change of the schema.
#[derive(Clone)]
pub struct Statement {
    text: Text,
    /// Where it begins in its script.
    start: SqlPosition,
    timeout: Option<Duration>,
    token: Option<CancelToken>,
    /// If a builder made it, its values, or why it cannot be run.
    bound: Option<Arc<Result<Bound>>>,
}

/// The values of a statement's last parameters.
#[derive(Default)]
pub(crate) struct Bound {
    /// How many come before them, and are given at each run.
    pub open: usize,
    pub values: Vec<Value>,
}

#[derive(Clone)]
enum Text {
    Plain(String),
    Parsed(freshet_sql::Statement<'static>),
}

impl Statement {
    /// A statement or a script that is not looked at until it is run.
    pub fn new(sql: impl Into<String>) -> Self {
        Self::at(sql.into(), SqlPosition::START)
    }

    pub(crate) fn at(sql: String, start: SqlPosition) -> Self {
        Self { text: Text::Plain(sql), start, timeout: None, token: None, bound: None }
    }

    pub(crate) fn built(built: Result<(String, Bound)>) -> Self {
        // A script with no text would run nothing, and so report nothing.
        let (sql, bound) =
            built.map_or_else(|it| ("REFUSED".into(), Err(it)), |(sql, it)| (sql, Ok(it)));
        Self { bound: Some(Arc::new(bound)), ..Self::new(sql) }
    }

    /// Stops each run after this long, in place of the database's `statement_timeout`. Zero is no
    /// limit. The time runs until the last row has been computed.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// Stops each run once `token` is canceled.
    #[must_use]
    pub fn cancel_on(self, token: &CancelToken) -> Self {
        Self { token: Some(token.clone()), ..self }
    }

    /// Where it begins in the script that a [`Splitter`](crate::Splitter) took it from.
    pub fn start(&self) -> SqlPosition {
        self.start
    }

    /// Its text.
    pub fn sql(&self) -> &str {
        match &self.text {
            Text::Plain(sql) => sql,
            Text::Parsed(statement) => statement.sql(),
        }
    }
}

impl fmt::Display for Statement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.sql())
    }
}

impl fmt::Debug for Statement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Statement").field(&self.sql()).finish()
    }
}

/// What can be run: any text, a [`Statement`], or a builder such as [`Select`](crate::Select). It is sealed.
pub trait Sql: Sync {
    #[doc(hidden)]
    fn source(&self) -> Source<'_>;
}

impl<T: AsRef<str> + Sync + ?Sized> Sql for T {
    fn source(&self) -> Source<'_> {
        Source { text: self.as_ref(), statement: None }
    }
}

impl Sql for Statement {
    fn source(&self) -> Source<'_> {
        Source { text: self.sql(), statement: Some(self) }
    }
}

/// Any [`Sql`]. It cannot be named outside this crate, which keeps that trait ours.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub(crate) text: &'a str,
    statement: Option<&'a Statement>,
}

/// What the caller expects of a statement.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Wanted {
    Anything,
    Rows,
}

/// One run of a statement.
pub(crate) struct Call<'a> {
    pub statement: freshet_sql::Statement<'a>,
    pub arguments: Vec<Value>,
    pub interrupt: Interrupt,
    pub user: Restriction,
}

impl<'a> Source<'a> {
    pub(crate) fn parse(self, core: &Core) -> Result<freshet_sql::Statement<'a>> {
        match self.statement.map(|statement| &statement.text) {
            Some(Text::Parsed(statement)) => Ok(statement.borrowed()),
            _ => self.bound().and_then(|_| core.statements.prepare(self.text)),
        }
    }

    #[inline]
    pub(crate) fn bound(self) -> Result<Option<&'a Bound>> {
        let bound = self.statement.and_then(|statement| statement.bound.as_deref());
        bound.map(|bound| bound.as_ref().map_err(Error::clone)).transpose()
    }

    /// Begins a run.
    #[inline]
    pub(crate) fn call(
        self,
        opening: &Opening,
        arguments: Arguments,
        wanted: Wanted,
    ) -> Result<Call<'a>> {
        self.call_as(opening.core()?, opening.restriction()?, arguments, wanted)
    }

    #[inline]
    pub(crate) fn call_as(
        self,
        core: &Core,
        user: Restriction,
        arguments: Arguments,
        wanted: Wanted,
    ) -> Result<Call<'a>> {
        let timeout = self.statement.and_then(|statement| statement.timeout);
        let interrupt = Interrupt::new(
            self.statement.and_then(|statement| statement.token.clone()),
            timeout.unwrap_or_else(|| core.defaults.statement_timeout()),
        );
        let statement = self.parse(core)?;
        if wanted == Wanted::Rows && !statement.returns_rows() {
            bail!(ReadOnly, "the statement gives no rows. Run it with execute, or add RETURNING");
        }
        let arguments = self.values(arguments, statement.parameter_names())?;
        statement.check_arguments(arguments.len())?;
        Ok(Call { statement, arguments, interrupt, user })
    }

    /// The values of all its parameters, which have these names or none: the caller's, and then a builder's.
    #[inline]
    pub(crate) fn values(self, arguments: Arguments, names: &[String]) -> Result<Vec<Value>> {
        let mut arguments = arguments.in_order(names)?;
        if let Some(Bound { open, values }) = self.bound()? {
            if arguments.len() != *open {
                bail!(
                    InvalidArgument,
                    "wrong number of parameters: the statement takes {open}, and was given {}",
                    arguments.len()
                );
            }
            arguments.extend_from_slice(values);
        }
        Ok(arguments)
    }

    pub(crate) fn prepared(self, parsed: freshet_sql::Statement<'_>) -> Statement {
        let (text, start) = (Text::Parsed(parsed.into_owned()), SqlPosition::START);
        self.part(Statement { text, start, timeout: None, token: None, bound: None })
    }

    /// A statement of this script, with the script's timeout, token and values.
    pub(crate) fn part(self, part: Statement) -> Statement {
        let Some(whole) = self.statement else { return part };
        let (timeout, token, bound) = (whole.timeout, whole.token.clone(), whole.bound.clone());
        Statement { text: part.text, start: part.start.within(whole.start), timeout, token, bound }
    }

    pub(crate) fn start(self) -> SqlPosition {
        self.statement.map_or(SqlPosition::START, |statement| statement.start)
    }

    /// An error of this statement, with its position as one in the script.
    pub(crate) fn place(self, error: Error) -> Error {
        let position = error.position().map(|position| position.within(self.start()));
        error.at(position)
    }
}
