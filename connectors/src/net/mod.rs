//! What the clients of PostgreSQL and of Kafka share: a socket that can be stopped, and TLS.

#![cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "Kafka does not use it all"))]

mod socket;
mod tls;

use std::sync::Arc;
use std::time::Duration;

pub use self::socket::Socket;
pub use self::tls::Trust;

/// The longest that a socket blocks without asking its [`Stop`].
pub const POLL: Duration = Duration::from_millis(50);

/// Once it gives `true`, whatever a socket is waiting for ends in an error that says so.
pub type Stop = Arc<dyn Fn() -> bool + Send + Sync>;

type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug)]
pub enum Error {
    /// The connection could not be made, or has been lost.
    Connection(String),
    Stopped,
}
