//! Logging in with SASL.

use std::time::{Duration, Instant};

use bytes::Bytes;
use kafka_protocol::messages::{SaslAuthenticateRequest, SaslHandshakeRequest};

use super::connection::Connection;
use super::error::{check, passing};
use super::scram::{self, Hash, Scram};
use super::{Result, text};

#[derive(Clone)]
pub struct Login {
    pub mechanism: Mechanism,
    pub user: String,
    pub password: String,
}

#[derive(Clone, Copy)]
pub enum Mechanism {
    Plain,
    Scram(Hash),
}

impl Mechanism {
    pub const ALL: [Self; 3] = [Self::Plain, Self::Scram(Hash::Sha256), Self::Scram(Hash::Sha512)];

    pub fn name(self) -> &'static str {
        match self {
            Self::Plain => "PLAIN",
            Self::Scram(Hash::Sha256) => "SCRAM-SHA-256",
            Self::Scram(Hash::Sha512) => "SCRAM-SHA-512",
        }
    }
}

impl Connection {
    pub(super) fn log_in(&mut self, Login { mechanism, user, password }: &Login) -> Result<()> {
        let name = mechanism.name();
        let answer = self.ask(&SaslHandshakeRequest::default().with_mechanism(text(name)))?;
        let offered = Vec::from_iter(answer.mechanisms.iter().map(|it| it.as_str())).join(", ");
        check(answer.error_code, format_args!("use {name}, where the broker has [{offered}]"))?;
        match *mechanism {
            Mechanism::Plain => self.authenticate(format!("\0{user}\0{password}")).map(drop),
            Mechanism::Scram(hash) => {
                let scram = Scram::new(hash, user, scram::nonce().map_err(passing)?);
                let challenge = self.authenticate(scram.greeting())?;
                let (proof, expected) = scram.prove(password, &challenge).map_err(passing)?;
                expected.verify(&self.authenticate(proof)?).map_err(passing)
            }
        }
    }

    fn authenticate(&mut self, message: String) -> Result<Bytes> {
        let answer =
            self.ask(&SaslAuthenticateRequest::default().with_auth_bytes(message.into()))?;
        // The broker's own text is left out, since it may repeat what was sent.
        check(answer.error_code, "log in")?;
        if let Ok(lifetime @ 1..) = u64::try_from(answer.session_lifetime_ms) {
            self.expires = Instant::now().checked_add(Duration::from_millis(lifetime / 2));
        }
        Ok(answer.auth_bytes)
    }
}
