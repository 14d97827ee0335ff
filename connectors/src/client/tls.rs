//! Asking a server for TLS, as each `sslmode` does.

use bytes::BytesMut;
use postgres_protocol::message::frontend;

use super::{Address, Error, Result, Stop, Tls, malformed};
use crate::net::{Socket, Trust};

pub fn connect(address: &Address, stop: Stop) -> Result<Socket> {
    let mut socket = Socket::connect(&address.host, address.port, address.timeout, stop)?;
    let trust = match &address.tls {
        Tls::Disable => return Ok(socket),
        // As in libpq, these encrypt, and do not ask whom to.
        Tls::Prefer | Tls::Require => Trust::Anyone,
        Tls::VerifyFull(file) => Trust::Roots(file.as_deref()),
    };
    let mut request = BytesMut::new();
    frontend::ssl_request(&mut request);
    socket.write(&request)?;
    // One byte only: whatever follows it must come through TLS.
    match socket.read_byte()? {
        b'S' => socket.encrypt(&address.host, trust)?,
        b'N' if address.tls == Tls::Prefer => {}
        b'N' => return Err(Error::Connection("the server has no TLS, which sslmode needs".into())),
        _ => return Err(malformed()),
    }
    Ok(socket)
}
