//! Who is connected: for the limit on their number, for cancellation, and for shutting down.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr, Shutdown, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use freshetdb::{CancelToken, Database};
use metrics::{Gauge, gauge};
use parking_lot::{Condvar, Mutex};

use super::fault::{Result, fault, refuse};

/// Besides as many as may be logged in, so many more may be logging in or asking to cancel.
const SPARE_SOCKETS: usize = 64;
/// How long a client that is dismissed has to hear of it, and then again for its thread to end.
const GRACE: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub(super) struct Clients {
    limit: usize,
    state: Mutex<State>,
    has_left: Condvar,
    connections: Gauge,
}

#[derive(Debug, Default)]
struct State {
    open: HashMap<u64, Client>,
    last_id: u64,
    is_stopping: bool,
}

#[derive(Debug)]
struct Client {
    socket: TcpStream,
    origin: IpAddr,
    /// It has one while it is logged in.
    key: Option<Key>,
    token: CancelToken,
}

/// What a request to cancel must present. Both halves are random.
pub(super) type Key = (i32, i32);

/// A connection's place among the clients, until it is dropped.
pub(super) struct Seat {
    clients: Arc<Clients>,
    id: u64,
}

/// One machine has a whole network of IPv6 addresses.
pub(super) fn origin(peer: IpAddr) -> IpAddr {
    match peer.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        other => other,
    }
}

impl State {
    /// Hangs up on the oldest socket that is not logged in, of the address that has most of those.
    fn evict(&self) {
        let waiting = || self.open.iter().filter(|(_, client)| client.key.is_none());
        let mut counts = HashMap::<IpAddr, usize>::new();
        waiting().for_each(|(_, client)| *counts.entry(client.origin).or_default() += 1);
        let chosen = waiting().max_by_key(|&(id, client)| (counts[&client.origin], Reverse(id)));
        chosen.into_iter().for_each(|(_, client)| _ = client.socket.shutdown(Shutdown::Both));
    }
}

impl Clients {
    pub fn new(database: &Database, limit: usize) -> Self {
        let connections =
            gauge!("freshet_server_connections", "database" => database.location().to_owned());
        Self { limit, state: Mutex::default(), has_left: Condvar::new(), connections }
    }

    /// A seat, for which a socket that is not logged in may have to go.
    pub fn seat(self: &Arc<Self>, socket: TcpStream) -> Option<Seat> {
        let (origin, mut state) = (origin(socket.peer_addr().ok()?.ip()), self.state.lock());
        let room = self.limit.saturating_mul(2).saturating_add(SPARE_SOCKETS);
        if state.open.len() >= room {
            state.evict();
            self.has_left.wait_while_for(&mut state, |state| state.open.len() >= room, GRACE);
        }
        if state.is_stopping || state.open.len() >= room {
            return None;
        }
        state.last_id += 1;
        let id = state.last_id;
        state.open.insert(id, Client { socket, origin, key: None, token: CancelToken::new() });
        Some(Seat { clients: self.clone(), id })
    }

    pub fn is_stopping(&self) -> bool {
        self.state.lock().is_stopping
    }

    /// Interrupts each connection, whether it is running a statement or waiting for one.
    pub fn dismiss(&self) {
        let mut state = self.state.lock();
        state.is_stopping = true;
        for client in state.open.values() {
            client.token.cancel();
            _ = client.socket.shutdown(Shutdown::Read);
        }
    }

    /// Waits for those that were dismissed, but not for one that reads nothing or cannot be canceled.
    pub fn wait_until_gone(&self) {
        let mut state = self.state.lock();
        for _ in 0..2 {
            self.has_left.wait_while_for(&mut state, |state| !state.open.is_empty(), GRACE);
            state.open.values().for_each(|client| _ = client.socket.shutdown(Shutdown::Both));
        }
    }
}

impl Seat {
    /// Counts it as logged in.
    pub fn occupy(&self) -> Result<Key> {
        let random = getrandom::u64().map_err(|cause| fault!("58000", "no random key: {cause}"))?;
        // Clients take the first half for a process id, which is positive.
        let key = ((random >> 33) as i32 | 1, random as i32);
        let (mut state, limit) = (self.clients.state.lock(), self.clients.limit);
        if state.open.values().filter(|client| client.key.is_some()).count() >= limit {
            refuse!("53300", "the server is at its limit of {limit} connections. Try again later");
        }
        state.open.entry(self.id).and_modify(|client| client.key = Some(key));
        self.clients.connections.increment(1);
        Ok(key)
    }

    /// No longer counts it as logged in.
    pub fn release(&self) {
        let mut state = self.clients.state.lock();
        if state.open.get_mut(&self.id).and_then(|client| client.key.take()).is_some() {
            self.clients.connections.decrement(1);
        }
    }

    /// Cancels what the client with this key is running, if there is one.
    pub fn cancel_other(&self, key: Key) {
        let state = self.clients.state.lock();
        let named = state.open.values().filter(|client| client.key == Some(key));
        named.for_each(|client| client.token.cancel());
    }

    /// A fresh token for its statements.
    pub fn renew_token(&self) -> Result<CancelToken> {
        let (token, mut state) = (CancelToken::new(), self.clients.state.lock());
        state.open.entry(self.id).and_modify(|client| client.token = token.clone());
        drop(state);
        self.check_serving().map(|()| token)
    }

    pub fn check_serving(&self) -> Result<()> {
        match self.clients.is_stopping() {
            true => Err(fault!("57P01", "the server is shutting down").fatal()),
            false => Ok(()),
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.release();
        self.clients.state.lock().open.remove(&self.id);
        self.clients.has_left.notify_all();
    }
}
