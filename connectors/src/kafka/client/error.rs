//! A broker's refusals, and what the user can do about each.

use std::fmt::Display;

use kafka_protocol::ResponseError as Code;

use crate::host::Failure;
use crate::net;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug)]
pub enum Error {
    /// The broker's code, and what it was asked to do. The connection is still sound.
    Refused(Code, String),
    Other(Failure),
}

/// `asked` ends the phrase "cannot".
pub fn check(code: i16, asked: impl Display) -> Result<()> {
    Code::try_from_code(code).map_or(Ok(()), |code| Err(Error::Refused(code, asked.to_string())))
}

pub fn passing(cause: impl Display) -> Error {
    Error::Other(Failure::Passing(cause.to_string()))
}

pub fn lasting(cause: impl Display) -> Error {
    Error::Other(Failure::Lasting(cause.to_string()))
}

pub fn incomplete() -> Error {
    passing("the broker's answer lacks what it was asked for")
}

impl Error {
    /// Whether the same request may do in a moment, perhaps at another broker.
    pub fn is_fleeting(&self) -> bool {
        match self {
            Self::Refused(Code::ConcurrentTransactions, _) => true,
            Self::Refused(code, _) => code.is_retriable(),
            Self::Other(_) => false,
        }
    }

    /// Whether the broker has shut this producer out.
    pub fn is_fencing(&self) -> bool {
        matches!(self, Self::Refused(Code::InvalidProducerEpoch | Code::ProducerFenced, _))
    }

    pub fn within(self, place: impl Display) -> Self {
        Self::Other(Failure::from(self).within(place))
    }
}

impl From<net::Error> for Error {
    fn from(error: net::Error) -> Self {
        match error {
            net::Error::Connection(cause) => passing(cause),
            net::Error::Stopped => Self::Other(Failure::Stopped),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let is_fencing = error.is_fencing();
        let (code, asked) = match error {
            Error::Refused(code, asked) => (code, asked),
            Error::Other(failure) => return failure,
        };
        let text = match advice(code) {
            Some(advice) => format!("cannot {asked}: {code}. {advice}"),
            None => format!("cannot {asked}: {code}"),
        };
        match code {
            Code::InvalidRecord
            | Code::InvalidTopicException
            | Code::InvalidTransactionTimeout
            | Code::MessageTooLarge
            | Code::RecordListTooLarge
            | Code::UnsupportedForMessageFormat
            | Code::UnsupportedSaslMechanism => Self::Lasting(text),
            _ if is_fencing => Self::Suspect(text),
            _ => Self::Passing(text),
        }
    }
}

fn advice(code: Code) -> Option<&'static str> {
    Some(match code {
        Code::UnknownTopicOrPartition => "Create the topic",
        Code::MessageTooLarge | Code::RecordListTooLarge => {
            "Raise the topic's max.message.bytes, and RESUME"
        }
        Code::InvalidRecord => "A compacted topic takes only a relation that has a key",
        Code::SaslAuthenticationFailed => "Check the user and the password",
        Code::UnsupportedSaslMechanism => "Set the option \"sasl\" to one of those",
        Code::TopicAuthorizationFailed => "Give the user the rights to the topic",
        Code::GroupAuthorizationFailed | Code::TransactionalIdAuthorizationFailed => {
            "Give the user the groups and transactional ids that begin with \"freshet-\", or set transactions = false"
        }
        Code::CoordinatorNotAvailable => {
            "If the cluster has fewer brokers than its transaction.state.log.replication.factor, lower that, or set transactions = false"
        }
        Code::InvalidTransactionTimeout => {
            "Set transaction_timeout within the broker's transaction.max.timeout.ms"
        }
        Code::InvalidProducerEpoch | Code::ProducerFenced => {
            "The transaction took longer than transaction_timeout, or a copy of this database runs the same sink. Raise transaction_timeout, or drop the copy's sink and RESUME"
        }
        _ => return None,
    })
}
