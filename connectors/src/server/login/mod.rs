//! From a new socket to a user: TLS, the startup message, and the password.

mod attempts;
mod scram;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use freshetdb::Database;
use metrics::{Counter, counter};
use parking_lot::Mutex;
use pgwire::messages::response::{GssEncResponse, SslResponse};
use pgwire::messages::startup::{
    Authentication, BackendKeyData, NegotiateProtocolVersion, PasswordMessageFamily, SecretKey,
    Startup,
};
use pgwire::messages::{PgWireFrontendMessage as Received, SslNegotiationMetaMessage as Request};

use self::attempts::Attempts;
use self::scram::{Exchange, MECHANISM};
use super::ServerOptions;
use super::clients::Seat;
use super::fault::{Fault, Result, refuse};
use super::settings::Settings;
use super::wire::Wire;

const DATABASE: &str = "freshet";

/// Decides who comes in.
pub(super) struct Gate {
    database: Database,
    options: ServerOptions,
    /// It stays set, so that removing the last password does not open a running server to all.
    requires_login: AtomicBool,
    attempts: Mutex<Attempts>,
    failures: Counter,
}

/// A client that has come in.
pub(super) struct Login {
    /// It has the user's rights.
    pub database: Database,
    pub user: String,
    pub settings: Settings,
}

impl Gate {
    pub fn new(database: Database, options: ServerOptions, requires_login: bool) -> Self {
        let location = database.location().to_owned();
        let failures = counter!("freshet_server_login_failures_total", "database" => location);
        let (requires_login, attempts) = (requires_login.into(), Mutex::default());
        Self { database, options, requires_login, attempts, failures }
    }

    pub fn options(&self) -> &ServerOptions {
        &self.options
    }

    /// Logs a client in, unless it has only come to cancel another's statement.
    pub fn admit(&self, wire: &mut Wire, seat: &Seat) -> Result<Option<Login>> {
        let Some(startup) = self.greet(wire, seat)? else { return Ok(None) };
        let (extensions, mut parameters): (_, BTreeMap<_, _>) =
            startup.parameters.into_iter().partition(|(name, _)| name.starts_with("_pq_."));
        if startup.protocol_number_minor > 0 || !extensions.is_empty() {
            let unknown = extensions.into_keys().collect();
            wire.send(NegotiateProtocolVersion::new(Startup::PROTOCOL_VERSION_3_0, unknown))?;
        }
        if self.options.tls.is_some() && !wire.is_encrypted() {
            refuse!("28000", "this server takes only TLS. Connect with sslmode=verify-full");
        }
        let Some(user) = parameters.remove("user").filter(|user| !user.is_empty()) else {
            refuse!("28000", "the startup message names no user");
        };
        if self.database.requires_login() {
            self.requires_login.store(true, Ordering::SeqCst);
        }
        let database = match self.requires_login.load(Ordering::SeqCst) {
            true => self.authenticate(wire, &user)?,
            false => self.database.as_user(&user).unwrap_or_else(|_| self.database.clone()),
        };
        wire.send(Authentication::Ok)?;
        if let Some(name) =
            parameters.remove("database").filter(|it| ![DATABASE, ""].contains(&&**it))
        {
            refuse!("3D000", "database \"{name}\" does not exist. Connect to \"{DATABASE}\"");
        }
        let settings = Settings::at_startup(parameters)?;
        let (id, secret) = seat.occupy()?;
        settings.report(wire, &user, database.is_admin())?;
        wire.send(BackendKeyData::new(id, SecretKey::I32(secret)))?;
        wire.admit(self.options.max_message_bytes)?;
        Ok(Some(Login { database, user, settings }))
    }

    fn greet(&self, wire: &mut Wire, seat: &Seat) -> Result<Option<Startup>> {
        loop {
            match (wire.receive_opening()?, &self.options.tls) {
                (Received::Startup(startup), _) => return Ok(Some(startup)),
                (Received::CancelRequest(request), _) => {
                    let secret = request.secret_key.as_i32();
                    secret.into_iter().for_each(|secret| seat.cancel_other((request.pid, secret)));
                    return Ok(None);
                }
                _ if wire.is_encrypted() => return Err(Fault::breach("TLS has already begun")),
                (Received::SslNegotiation(Request::PostgresSsl(_)), Some(config)) => {
                    wire.send(SslResponse::Accept)?;
                    wire.encrypt(config.clone())?;
                }
                (Received::SslNegotiation(Request::PostgresSsl(_)), None) => {
                    wire.send(SslResponse::Refuse)?;
                }
                _ => wire.send(GssEncResponse::Refuse)?,
            }
        }
    }

    /// A user who does not exist goes through the same steps, and gets the same error.
    fn authenticate(&self, wire: &mut Wire, user: &str) -> Result<Database> {
        wire.send(Authentication::SASL(vec![MECHANISM.into()]))?;
        let first = password_message(wire)?.into_sasl_initial_response()?;
        if first.auth_method != MECHANISM {
            refuse!("28000", "the server offers only {MECHANISM}");
        }
        let (handle, verifier) = (self.database.as_user(user), self.database.verifier(user)?);
        let exchange = Exchange::begin(&first.data.unwrap_or_default(), verifier)?;
        wire.send(Authentication::SASLContinue(exchange.challenge().to_owned().into()))?;
        let last = password_message(wire)?.into_sasl_response()?;

        // One lock covers the check and the count, so guesses at once get no more tries. A password
        // that has been changed meanwhile no longer serves.
        let (peer, now, mut attempts) = (wire.peer()?, Instant::now(), self.attempts.lock());
        if !attempts.allows(peer, user, now) {
            refuse!("28000", "too many logins from {peer} have failed. Try again in a minute");
        }
        let is_current = *exchange.verifier() == self.database.verifier(user)?;
        let (Some(signature), Ok(handle), true) =
            (exchange.finish(&last.data)?, handle, is_current)
        else {
            attempts.fail(peer, user, now);
            self.failures.increment(1);
            refuse!("28P01", "password authentication failed for user \"{user}\"");
        };
        drop(attempts);
        wire.send(Authentication::SASLFinal(signature.into()))?;
        Ok(handle)
    }
}

fn password_message(wire: &mut Wire) -> Result<PasswordMessageFamily> {
    match wire.receive()? {
        Received::PasswordMessageFamily(message) => Ok(message),
        _ => Err(Fault::breach("a password was expected")),
    }
}
