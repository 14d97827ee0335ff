//! The one error type: a SQLSTATE, a kind that says what the caller can do, and a message.

use std::cmp::Ordering;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow::error::ArrowError;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::stored::Storable;

/// A result whose error is Freshet's.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, by what the caller can do about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The statement, an argument or an option is wrong. Correct it.
    Invalid,
    /// The request is well formed, but Freshet does not offer it.
    Unsupported,
    /// A value does not fit: overflow, division by zero, or text that is not of the type.
    Data,
    /// A query that must give a row gave none.
    NoRows,
    /// The statement was canceled, or ran past its timeout. It has changed nothing.
    Canceled,
    /// The write would break a constraint.
    Constraint,
    /// A trigger, an interceptor or other code of the program's said no, with [`Error::refused`].
    Refused,
    /// The user lacks the right, or gave a wrong password.
    Denied,
    /// Another transaction came first. Run the transaction again.
    Conflict,
    /// Another process holds the database, or another reader holds the consumer.
    Locked,
    /// The input is past a stated limit.
    Limit,
    /// A version, or the changes after a position, are no longer kept or belong to another
    /// database. Start again from a snapshot.
    PositionLost,
    /// The commit may or may not have been stored. Reopen the database and look.
    UnknownOutcome,
    /// The database or a view has stopped, or was closed. Reopen the database.
    Stopped,
    /// The operating system refused a file operation.
    Io,
    /// The database or the backup is encrypted, and no key was given.
    KeyMissing,
    /// The key is not the one that it is encrypted under.
    WrongKey,
    /// A key was given for a database or a backup that has none.
    NotEncrypted,
    /// A file is damaged.
    Corrupt,
    /// A fault in Freshet.
    Internal,
}

macro_rules! codes {
    ($($name:ident $sqlstate:literal $kind:ident,)*) => {
        /// An error condition. Where PostgreSQL has the same one, the SQLSTATE is PostgreSQL's.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        pub enum Code {
            $(#[doc = $sqlstate] $name,)*
        }

        impl Code {
            fn describe(self) -> (&'static str, ErrorKind) {
                match self {
                    $(Code::$name => ($sqlstate, ErrorKind::$kind),)*
                }
            }
        }
    };
}

codes! {
    UnknownOutcome "08007" UnknownOutcome,
    Unsupported "0A000" Unsupported,
    Cardinality "21000" Data,
    DataException "22000" Data,
    TextTooLong "22001" Data,
    OutOfRange "22003" Data,
    NullNotAllowed "22004" Data,
    InvalidDatetime "22007" Data,
    DatetimeOverflow "22008" Data,
    CounterExhausted "2200H" Data,
    InvalidSubstring "22011" Data,
    DivisionByZero "22012" Data,
    InvalidPattern "2201B" Data,
    InvalidLogarithm "2201E" Data,
    InvalidPower "2201F" Data,
    InvalidLimit "2201W" Data,
    InvalidOffset "2201X" Data,
    InvalidArgument "22023" Invalid,
    InvalidText "22P02" Data,
    Forbidden "23000" Constraint,
    NotNull "23502" Constraint,
    ForeignKey "23503" Constraint,
    DuplicateKey "23505" Constraint,
    Check "23514" Constraint,
    TransactionState "25000" Invalid,
    ActiveTransaction "25001" Invalid,
    ReadOnly "25006" Invalid,
    NoTransaction "25P01" Invalid,
    TransactionFailed "25P02" Invalid,
    TriggeredChange "27000" Invalid,
    KeyMissing "28000" KeyMissing,
    NotEncrypted "28F01" NotEncrypted,
    WrongKey "28P01" WrongKey,
    WrongPassword "28P01" Denied,
    HasDependents "2BP01" Invalid,
    UndefinedSavepoint "3B001" Invalid,
    UndefinedDatabase "3D000" Invalid,
    UndefinedSchema "3F000" Invalid,
    Conflict "40001" Conflict,
    InvalidStatement "42000" Invalid,
    Denied "42501" Denied,
    Syntax "42601" Invalid,
    DuplicateColumn "42701" Invalid,
    AmbiguousColumn "42702" Invalid,
    UndefinedColumn "42703" Invalid,
    UndefinedObject "42704" Invalid,
    DuplicateObject "42710" Invalid,
    DuplicateAlias "42712" Invalid,
    Grouping "42803" Invalid,
    TypeMismatch "42804" Invalid,
    WrongObjectType "42809" Invalid,
    InvalidForeignKey "42830" Invalid,
    UndefinedFunction "42883" Invalid,
    GeneratedAlways "428C9" Invalid,
    UndefinedTable "42P01" Invalid,
    UndefinedParameter "42P02" Invalid,
    DuplicateDatabase "42P04" Invalid,
    DuplicateSchema "42P06" Invalid,
    DuplicateTable "42P07" Invalid,
    InvalidColumnReference "42P10" Invalid,
    InvalidTable "42P16" Invalid,
    InvalidRecursion "42P19" Invalid,
    InvalidWindow "42P20" Invalid,
    OutOfMemory "53200" Limit,
    Limit "54000" Limit,
    Locked "55P03" Locked,
    Canceled "57014" Canceled,
    Stopped "57P01" Stopped,
    Io "58030" Io,
    PositionLost "72000" PositionLost,
    Refused "P0001" Refused,
    NoRows "P0002" NoRows,
    TooManyRows "P0003" Data,
    Internal "XX000" Internal,
    Corrupt "XX001" Corrupt,
}

/// A place in a statement or a script.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct SqlPosition {
    /// The number of bytes before it.
    pub offset: usize,
    /// Its line, from 1.
    pub line: usize,
    /// Its character in that line, from 1.
    pub column: usize,
}

impl SqlPosition {
    #[doc(hidden)]
    pub const START: Self = Self { offset: 0, line: 1, column: 1 };

    /// The position at the end of `text`, which begins at this one.
    #[doc(hidden)]
    pub fn after(self, text: &str) -> Self {
        let last_line = text.rsplit('\n').next().unwrap_or(text);
        let (line, column) = (text.matches('\n').count() + 1, last_line.chars().count() + 1);
        Self { offset: text.len(), line, column }.within(self)
    }

    /// This position in a statement, as one in the script where that begins at `start`.
    #[doc(hidden)]
    pub fn within(self, start: Self) -> Self {
        Self {
            offset: start.offset + self.offset,
            line: start.line + self.line - 1,
            column: if self.line == 1 { start.column + self.column - 1 } else { self.column },
        }
    }
}

impl fmt::Display for SqlPosition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}, column {}", self.line, self.column)
    }
}

/// An error from Freshet. Its message says what happened and, where it can, what to do.
#[derive(Clone, PartialEq, Eq)]
pub struct Error(Arc<Details>);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Details {
    code: Code,
    message: String,
    row: Option<usize>,
    /// Whether the message begins by naming a view.
    is_of_view: bool,
    #[serde(skip)]
    position: Option<SqlPosition>,
}

impl Error {
    #[doc(hidden)]
    #[cold]
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        let message = message.into();
        Self(Arc::new(Details { code, message, row: None, is_of_view: false, position: None }))
    }

    /// An error of the kind [`ErrorKind::Data`], for a conversion of your own that refuses a value.
    pub fn conversion(message: impl fmt::Display) -> Self {
        Self::new(Code::DataException, message.to_string())
    }

    /// An error of the kind [`ErrorKind::Refused`], for a trigger, a procedure or other code of your own.
    pub fn refused(message: impl fmt::Display) -> Self {
        Self::new(Code::Refused, message.to_string())
    }

    /// The same error with `context` before its message.
    #[doc(hidden)]
    pub fn within(&self, context: impl fmt::Display) -> Self {
        let message = format!("{context}: {self}");
        Self(Arc::new(Details { message, is_of_view: false, ..*self.0 }))
    }

    /// The same error, blamed on a view.
    #[doc(hidden)]
    pub fn of_view(&self, name: impl fmt::Display) -> Self {
        let message = format!("view \"{name}\": {self}");
        Self(Arc::new(Details { message, is_of_view: true, ..*self.0 }))
    }

    /// Whether it has been blamed on a view.
    #[doc(hidden)]
    pub fn is_of_view(&self) -> bool {
        self.0.is_of_view
    }

    /// The same error, blamed on a row of the caller's batch.
    #[doc(hidden)]
    pub fn at_row(&self, row: usize) -> Self {
        Self(Arc::new(Details { row: Some(row), ..(*self.0).clone() }))
    }

    /// The same error for a batch that follows `start` rows, if it blames a row.
    #[doc(hidden)]
    pub fn after_rows(self, start: usize) -> Self {
        self.row().map(|row| self.at_row(start + row)).unwrap_or(self)
    }

    /// The same error, blamed on a place in the SQL, or on none.
    #[doc(hidden)]
    pub fn at(mut self, position: Option<SqlPosition>) -> Self {
        Arc::make_mut(&mut self.0).position = position;
        self
    }

    /// Where one of the appended rows or events is to blame, its place, from 0.
    pub fn row(&self) -> Option<usize> {
        self.0.row
    }

    /// Where in the SQL a syntax error is, or a name that is unknown or ambiguous. Any other error
    /// of a script is at the start of its statement.
    pub fn position(&self) -> Option<SqlPosition> {
        self.0.position
    }

    #[doc(hidden)]
    pub fn code(&self) -> Code {
        self.0.code
    }

    /// The error that stands for a caught panic.
    #[doc(hidden)]
    pub fn from_panic(panic: &(dyn std::any::Any + Send)) -> Self {
        Self::new(Code::Internal, format!("panic: {}", Self::panic_text(panic)))
    }

    /// What a caught panic said.
    #[doc(hidden)]
    pub fn panic_text(panic: &(dyn std::any::Any + Send)) -> &str {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message")
    }

    /// What the caller can do about it.
    pub fn kind(&self) -> ErrorKind {
        self.0.code.describe().1
    }

    /// The five-character SQLSTATE, such as `40001`.
    pub fn sqlstate(&self) -> &'static str {
        self.0.code.describe().0
    }
}

/// Runs work whose panic is an error like any other.
pub fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| Err(Error::from_panic(&*panic)))
}

/// Builds an [`Error`] from a [`Code`] and a format string.
#[macro_export]
macro_rules! error {
    ($code:ident, $($message:tt)*) => {
        $crate::Error::new($crate::Code::$code, format!($($message)*))
    };
}

/// Returns an [`error!`].
#[macro_export]
macro_rules! bail {
    ($($error:tt)*) => {
        return Err($crate::error!($($error)*).into())
    };
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self} ({:?}, SQLSTATE {}", self.kind(), self.sqlstate())?;
        self.position().iter().try_for_each(|position| write!(f, ", at {position}"))?;
        f.write_str(")")
    }
}

impl std::error::Error for Error {}

/// A view keeps its errors in this order, and shows the first.
#[doc(hidden)]
impl Ord for Error {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.cmp(&other.0)
    }
}

#[doc(hidden)]
impl PartialOrd for Error {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Storable for Error {
    fn store<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(to)
    }

    fn load<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Arc::deserialize(from).map(Self)
    }
}

#[doc(hidden)]
impl From<&ArrowError> for Error {
    fn from(error: &ArrowError) -> Self {
        match error {
            ArrowError::DivideByZero => error!(DivisionByZero, "division by zero"),
            ArrowError::ArithmeticOverflow(_) => error!(OutOfRange, "value out of range"),
            ArrowError::OffsetOverflowError(_) => error!(Limit, "a batch holds over 2 GiB of text"),
            ArrowError::ComputeError(what) if what.contains("overflow") => {
                error!(OutOfRange, "value out of range")
            }
            ArrowError::NotYetImplemented(what) => error!(Unsupported, "{what}"),
            other => error!(DataException, "{other}"),
        }
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        Self::from(&error)
    }
}
