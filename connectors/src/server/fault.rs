//! An error as a client is told of it.

use std::io;

use pgwire::error::PgWireError;
use pgwire::messages::response::ErrorResponse;

pub(super) type Result<T, E = Fault> = std::result::Result<T, E>;

#[derive(Debug)]
pub(super) struct Fault {
    pub sqlstate: &'static str,
    pub message: String,
    /// The bytes before it in the text that the client sent.
    offset: Option<usize>,
    /// The same place as the protocol counts it: in characters, from 1.
    position: Option<usize>,
    context: Option<String>,
    /// Whether the connection ends.
    pub is_fatal: bool,
}

/// Builds a [`Fault`] from a SQLSTATE and a format string.
macro_rules! fault {
    ($sqlstate:expr, $($message:tt)*) => {
        $crate::server::fault::Fault::new($sqlstate, format!($($message)*))
    };
}

/// Returns a [`fault!`].
macro_rules! refuse {
    ($($fault:tt)*) => {
        return Err($crate::server::fault::fault!($($fault)*))
    };
}

pub(super) use {fault, refuse};

impl Fault {
    pub fn new(sqlstate: &'static str, message: String) -> Self {
        Self { sqlstate, message, offset: None, position: None, context: None, is_fatal: false }
    }

    /// A breach of the protocol, after which the two sides no longer agree on where they are.
    pub fn breach(what: impl std::fmt::Display) -> Self {
        fault!("08P01", "protocol violation: {what}").fatal()
    }

    pub fn canceled() -> Self {
        fault!("57014", "the statement was canceled")
    }

    pub fn fatal(self) -> Self {
        Self { is_fatal: true, ..self }
    }

    /// Says where in the data it is, unless that has been said.
    pub fn within(self, context: String) -> Self {
        Self { context: self.context.or(Some(context)), ..self }
    }

    /// Finds its place in `sql`, which the client sent.
    pub fn placed(self, sql: &str) -> Self {
        let before = self.offset.and_then(|offset| sql.get(..offset));
        Self { position: before.map(|text| text.chars().count() + 1), ..self }
    }

    /// Forgets its place, which is in SQL that the client did not write.
    pub fn unplaced(self) -> Self {
        Self { offset: None, ..self }
    }

    pub fn into_fields(self, severity: &str) -> Vec<(u8, String)> {
        let fields = [
            (b'S', Some(severity.into())),
            (b'V', Some(severity.into())),
            (b'C', Some(self.sqlstate.into())),
            (b'M', Some(self.message)),
            (b'P', self.position.map(|position| position.to_string())),
            (b'W', self.context),
        ];
        // A zero byte would end the field, and make another of the rest.
        let field = |(code, text): (u8, Option<String>)| Some((code, text?.replace('\0', "\\0")));
        fields.into_iter().filter_map(field).collect()
    }

    pub fn into_response(self) -> ErrorResponse {
        let severity = if self.is_fatal { "FATAL" } else { "ERROR" };
        ErrorResponse::new(self.into_fields(severity))
    }
}

impl From<freshetdb::Error> for Fault {
    fn from(error: freshetdb::Error) -> Self {
        let offset = error.position().map(|position| position.offset);
        Self { offset, ..Self::new(error.sqlstate(), error.to_string()) }
    }
}

/// That of the connection, and not of a file.
impl From<io::Error> for Fault {
    fn from(cause: io::Error) -> Self {
        fault!("08006", "the connection failed: {cause}").fatal()
    }
}

impl From<PgWireError> for Fault {
    fn from(cause: PgWireError) -> Self {
        Self::breach(cause)
    }
}
