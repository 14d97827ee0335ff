//! Why the client failed, and what a server has to say.

use std::fmt;

use super::Fields;
use crate::net;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// No text of it holds the password.
#[derive(Debug)]
pub enum Error {
    /// The server refused. Unless it has also hung up, the client can go on.
    Server(Box<Report>),
    /// The connection could not be made, or has been lost.
    Connection(String),
    /// What was asked of the client cannot work, however often it is tried.
    Usage(String),
    /// The client's [`Stop`](super::Stop) said so.
    Stopped,
}

/// An error or a notice of the server's.
#[derive(Debug, Default)]
pub struct Report {
    /// Such as `ERROR`, `FATAL` or `WARNING`.
    pub severity: String,
    pub sqlstate: String,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
    /// The place in the query, in characters from 1.
    pub position: Option<usize>,
    /// From a Freshet server, the rows of a commit that streams did not take.
    pub late_rows: u64,
    pub duplicates: u64,
}

pub fn malformed() -> Error {
    Error::Connection("the server's answer is not in PostgreSQL's protocol".into())
}

impl From<net::Error> for Error {
    fn from(error: net::Error) -> Self {
        match error {
            net::Error::Connection(cause) => Self::Connection(cause),
            net::Error::Stopped => Self::Stopped,
        }
    }
}

impl Report {
    pub(super) fn read(mut fields: Fields) -> Result<Box<Self>> {
        let mut report = Box::<Self>::default();
        while let code @ 1.. = fields.u8()? {
            let text = fields.text()?;
            match code {
                // The second is never translated, and comes later.
                b'S' | b'V' => report.severity = text,
                b'C' => report.sqlstate = text,
                b'M' => report.message = text,
                b'D' => report.detail = Some(text),
                b'H' => report.hint = Some(text),
                b'P' => report.position = text.parse().ok(),
                b'l' => report.late_rows = text.parse().unwrap_or(0),
                b'u' => report.duplicates = text.parse().unwrap_or(0),
                _ => {}
            }
        }
        Ok(report)
    }
}

/// The message, the detail and the hint.
impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = self.message.clone();
        for more in self.detail.iter().chain(&self.hint) {
            text = format!("{}. {more}", text.trim_end_matches('.'));
        }
        f.write_str(&text)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Server(report) => report.fmt(f),
            Self::Connection(text) | Self::Usage(text) => f.write_str(text),
            Self::Stopped => f.write_str("it was stopped"),
        }
    }
}

impl std::error::Error for Error {}
