//! Serves a database over the PostgreSQL protocol.
//!
//! Each connection has a thread and a [`freshetdb::Session`], since a query is computed by whoever asks
//! for it. `pgwire` reads and writes the messages:
//!
//! ```text
//! login --> connection --> command --> perform --+--> the session, with `catalog` before it
//!           (`extended`)                         +--> copy, subscribe, settings
//! ```

mod catalog;
mod clients;
mod command;
mod connection;
mod copy;
mod extended;
mod fault;
mod login;
mod name;
mod options;
mod perform;
mod pieces;
mod results;
mod settings;
mod subscribe;
mod tag;
mod values;
mod wire;
mod words;

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use freshetdb::Database;

use self::clients::{Clients, Seat};
use self::connection::Connection;
use self::fault::Result;
use self::login::Gate;
pub use self::options::ServerOptions;
use self::wire::Wire;

/// That of a main thread, so that a statement may nest as deeply as in the shell.
const STACK_BYTES: usize = 8 << 20;
/// After a failure to accept, as when file descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Serves a database to PostgreSQL's clients, under the name `freshet`, until it is dropped.
///
/// Dropping it cancels the statements that are running, rolls back open transactions, and tells each
/// client why. The database stays open.
///
/// ```
/// use freshet_connectors::{Server, ServerOptions};
///
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let db = freshetdb::Database::open("memory://")?;
/// let server = Server::start(&db, "127.0.0.1:0".parse()?, ServerOptions::new())?;
/// println!("psql postgres://{}/freshet", server.address());
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct Server {
    address: SocketAddr,
    clients: Arc<Clients>,
    acceptor: Option<JoinHandle<()>>,
}

impl Server {
    /// Listens on `address`. One that is not loopback is refused until some user has a password.
    pub fn start(
        database: &Database,
        address: SocketAddr,
        options: ServerOptions,
    ) -> io::Result<Self> {
        let refusal = |why: String| Err(io::Error::new(io::ErrorKind::PermissionDenied, why));
        if !database.is_admin() {
            return refusal("only an admin may serve a database".into());
        }
        // It is read once, so that no password can be removed between the check and the gate.
        let requires_login = database.requires_login();
        if !requires_login && !address.ip().to_canonical().is_loopback() {
            return refusal(format!(
                "{address} is not a loopback address, and no user has a password. First run CREATE USER name PASSWORD 'text' ADMIN"
            ));
        }
        let listener = TcpListener::bind(address).map_err(|cause| {
            io::Error::new(cause.kind(), format!("cannot listen on {address}: {cause}"))
        })?;
        let address = listener.local_addr()?;
        let clients = Arc::new(Clients::new(database, options.max_connections));
        let gate = Arc::new(Gate::new(database.clone(), options, requires_login));
        let acceptor = thread::Builder::new().name("freshet-accept".into()).spawn({
            let clients = clients.clone();
            move || accept(&listener, &clients, &gate)
        })?;
        Ok(Self { address, clients, acceptor: Some(acceptor) })
    }

    /// Where it listens, with the port that was chosen for port 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.clients.dismiss();
        // Only a connection wakes a thread that waits for one.
        let own = match self.address.ip() {
            ip if !ip.is_unspecified() => self.address,
            ip if ip.is_ipv4() => (Ipv4Addr::LOCALHOST, self.address.port()).into(),
            _ => (Ipv6Addr::LOCALHOST, self.address.port()).into(),
        };
        if TcpStream::connect_timeout(&own, Duration::from_secs(1)).is_ok() {
            _ = self.acceptor.take().map(JoinHandle::join);
        }
        self.clients.wait_until_gone();
    }
}

fn accept(listener: &TcpListener, clients: &Arc<Clients>, gate: &Arc<Gate>) {
    for socket in listener.incoming() {
        if clients.is_stopping() {
            return;
        }
        let started = socket.and_then(|socket| {
            let Some(seat) = clients.seat(socket.try_clone()?) else { return Ok(()) };
            let (wire, gate) = (Wire::new(socket)?, gate.clone());
            let builder = thread::Builder::new().name("freshet-client".into());
            builder.stack_size(STACK_BYTES).spawn(move || attend(wire, seat, &gate)).map(drop)
        });
        if let Err(cause) = started {
            tracing::warn!("cannot take a connection: {cause}");
            thread::sleep(ACCEPT_PAUSE);
        }
    }
}

fn attend(mut wire: Wire, seat: Seat, gate: &Gate) {
    let mut converse = || -> Result<()> {
        let Some(login) = gate.admit(&mut wire, &seat)? else { return Ok(()) };
        Connection::new(&mut wire, &seat, login, gate.options()).run()
    };
    let fault = converse().err();
    seat.release();
    wire.close(fault.map(|fault| seat.check_serving().err().unwrap_or(fault)));
}
