//! Errors: the engine's, and those of arguments that never reach it.

use std::ffi::{CString, c_char};
use std::fmt::Display;
use std::ptr::null;

use freshetdb::arrow::error::ArrowError;
use freshetdb::{Error, ErrorKind};

use crate::boundary::{c_text, free};

pub(crate) type Result<T, E = FreshetError> = std::result::Result<T, E>;

/// The statement, an argument or an option is wrong.
pub const FRESHET_ERROR_INVALID: u32 = 1;
/// The request is well formed, but Freshet does not offer it.
pub const FRESHET_ERROR_UNSUPPORTED: u32 = 2;
/// A value does not fit.
pub const FRESHET_ERROR_DATA: u32 = 3;
/// The call was canceled or timed out. A statement has then changed nothing, but those before it in
/// a script may have committed.
pub const FRESHET_ERROR_CANCELED: u32 = 4;
/// The write would break a constraint.
pub const FRESHET_ERROR_CONSTRAINT: u32 = 5;
/// The user lacks the right.
pub const FRESHET_ERROR_DENIED: u32 = 6;
/// Another transaction came first. Run the transaction again.
pub const FRESHET_ERROR_CONFLICT: u32 = 7;
/// Another process holds the database, or another reader holds the consumer.
pub const FRESHET_ERROR_LOCKED: u32 = 8;
/// The input is past a stated limit.
pub const FRESHET_ERROR_LIMIT: u32 = 9;
/// The version or position is no longer kept. Start again from a snapshot.
pub const FRESHET_ERROR_POSITION_LOST: u32 = 10;
/// The commit may or may not have been stored. Reopen the database and look.
pub const FRESHET_ERROR_UNKNOWN_OUTCOME: u32 = 11;
/// The database, a view or a subscription has stopped or was closed.
pub const FRESHET_ERROR_STOPPED: u32 = 12;
/// The operating system refused a file operation.
pub const FRESHET_ERROR_IO: u32 = 13;
/// The database is encrypted, and no key was given.
pub const FRESHET_ERROR_KEY_MISSING: u32 = 14;
/// The key is not the database's.
pub const FRESHET_ERROR_WRONG_KEY: u32 = 15;
/// A key was given for a database that has none.
pub const FRESHET_ERROR_NOT_ENCRYPTED: u32 = 16;
/// A file is damaged.
pub const FRESHET_ERROR_CORRUPT: u32 = 17;
/// A fault in Freshet, such as a panic.
pub const FRESHET_ERROR_INTERNAL: u32 = 18;
/// A trigger, a procedure or an interceptor said no.
pub const FRESHET_ERROR_REFUSED: u32 = 19;

/// What went wrong.
#[derive(Clone, Debug)]
pub struct FreshetError {
    pub(crate) kind: u32,
    sqlstate: CString,
    pub(crate) message: CString,
    /// The line and the column in the SQL, or zeros.
    place: (usize, usize),
}

impl FreshetError {
    pub(crate) fn new(kind: u32, sqlstate: &str, message: impl Display) -> Self {
        let message = c_text(&message.to_string());
        Self { kind, sqlstate: c_text(sqlstate), message, place: (0, 0) }
    }

    pub(crate) fn invalid(message: impl Display) -> Self {
        Self::new(FRESHET_ERROR_INVALID, "22023", message)
    }

    /// The same error, with what it concerns before its message.
    pub(crate) fn within(self, subject: impl Display) -> Self {
        Self { message: c_text(&format!("{subject}: {}", self.message.to_string_lossy())), ..self }
    }

    /// For an integer that is none of a family of constants.
    pub(crate) fn unknown(number: u32, family: &str) -> Self {
        Self::invalid(format_args!("{number} is not among {family}"))
    }

    pub(crate) fn internal(message: impl Display) -> Self {
        Self::new(FRESHET_ERROR_INTERNAL, "XX000", message)
    }
}

impl From<Error> for FreshetError {
    fn from(error: Error) -> Self {
        let kind = match error.kind() {
            ErrorKind::Invalid => FRESHET_ERROR_INVALID,
            ErrorKind::Unsupported => FRESHET_ERROR_UNSUPPORTED,
            ErrorKind::Data | ErrorKind::NoRows => FRESHET_ERROR_DATA,
            ErrorKind::Canceled => FRESHET_ERROR_CANCELED,
            ErrorKind::Constraint => FRESHET_ERROR_CONSTRAINT,
            ErrorKind::Refused => FRESHET_ERROR_REFUSED,
            ErrorKind::Denied => FRESHET_ERROR_DENIED,
            ErrorKind::Conflict => FRESHET_ERROR_CONFLICT,
            ErrorKind::Locked => FRESHET_ERROR_LOCKED,
            ErrorKind::Limit => FRESHET_ERROR_LIMIT,
            ErrorKind::PositionLost => FRESHET_ERROR_POSITION_LOST,
            ErrorKind::UnknownOutcome => FRESHET_ERROR_UNKNOWN_OUTCOME,
            ErrorKind::Stopped => FRESHET_ERROR_STOPPED,
            ErrorKind::Io => FRESHET_ERROR_IO,
            ErrorKind::KeyMissing => FRESHET_ERROR_KEY_MISSING,
            ErrorKind::WrongKey => FRESHET_ERROR_WRONG_KEY,
            ErrorKind::NotEncrypted => FRESHET_ERROR_NOT_ENCRYPTED,
            ErrorKind::Corrupt => FRESHET_ERROR_CORRUPT,
            _ => FRESHET_ERROR_INTERNAL,
        };
        let place = error.position().map_or((0, 0), |position| (position.line, position.column));
        Self { place, ..Self::new(kind, error.sqlstate(), &error) }
    }
}

impl From<ArrowError> for FreshetError {
    fn from(error: ArrowError) -> Self {
        Error::from(error).into()
    }
}

/// One of FRESHET_ERROR_*, which says what the caller can do. Later versions may add kinds.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_error_kind(error: Option<&FreshetError>) -> u32 {
    error.map_or(0, |error| error.kind)
}

/// The five characters of its SQLSTATE, which last as long as the error.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_error_sqlstate(error: Option<&FreshetError>) -> *const c_char {
    error.map_or(null(), |error| error.sqlstate.as_ptr())
}

/// Its message, which lasts as long as the error.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_error_message(error: Option<&FreshetError>) -> *const c_char {
    error.map_or(null(), |error| error.message.as_ptr())
}

/// The line of the SQL that is to blame, from 1, or 0 if none is.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_error_line(error: Option<&FreshetError>) -> usize {
    error.map_or(0, |error| error.place.0)
}

/// The character in that line, from 1, or 0 if there is no line.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_error_column(error: Option<&FreshetError>) -> usize {
    error.map_or(0, |error| error.place.1)
}

/// Frees an error.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_error_free(error: Option<Box<FreshetError>>) {
    free(error);
}
