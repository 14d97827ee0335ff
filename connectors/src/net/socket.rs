//! A connection, with TLS or without, that never blocks for long without asking whether to stop.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use rustls::ClientConnection;
use socket2::{SockRef, TcpKeepalive};

use super::{Error, POLL, Result, Stop, Trust, tls};

const READ_BYTES: usize = 64 << 10;

pub struct Socket {
    stop: Stop,
    tcp: TcpStream,
    tls: Option<ClientConnection>,
    /// How long the server may be silent, and how long it has been while we listened.
    pub timeout: Duration,
    silence: Duration,
    /// The timeout that `tcp` has for reading.
    wait: Duration,
    scratch: Vec<u8>,
}

trait Duplex: Read + Write {}

impl<T: Read + Write> Duplex for T {}

impl Socket {
    pub fn connect(host: &str, port: u16, timeout: Duration, stop: Stop) -> Result<Self> {
        Ok(Self {
            tcp: dial((host.into(), port), timeout, &stop)?,
            stop,
            tls: None,
            timeout,
            silence: Duration::ZERO,
            wait: POLL,
            scratch: vec![0; READ_BYTES],
        })
    }

    /// Has all that follows go through TLS.
    pub fn encrypt(&mut self, host: &str, trust: Trust) -> Result<()> {
        let tls = tls::client(host, trust).map_err(|cause| Error::Connection(cause.to_string()));
        self.tls = Some(tls?);
        Ok(())
    }

    /// Reads one byte, and no more.
    pub fn read_byte(&mut self) -> Result<u8> {
        let mut byte = [0];
        self.persist(|stream| stream.read_exact(&mut byte)).map(|()| byte[0])
    }

    pub fn is_encrypted(&self) -> bool {
        self.tls.is_some()
    }

    /// Adds to `received`, and says whether anything came within `wait`.
    pub fn read(&mut self, received: &mut BytesMut, wait: Duration) -> Result<bool> {
        check(&self.stop)?;
        // No timeout can be zero.
        let wait = wait.max(Duration::from_micros(1));
        if std::mem::replace(&mut self.wait, wait) != wait {
            self.tcp.set_read_timeout(Some(wait)).map_err(broken)?;
        }
        let (mut scratch, began) = (std::mem::take(&mut self.scratch), Instant::now());
        let outcome = self.with_stream(|stream| stream.read(&mut scratch));
        self.scratch = scratch;
        match outcome {
            Ok(0) => Err(broken(ErrorKind::UnexpectedEof.into())),
            Ok(count) => {
                received.extend_from_slice(&self.scratch[..count]);
                self.silence = Duration::ZERO;
                Ok(true)
            }
            Err(cause) if is_wait(&cause) => {
                self.silence += began.elapsed();
                if self.silence < self.timeout { Ok(false) } else { Err(silent(self.timeout)) }
            }
            Err(cause) => Err(broken(cause)),
        }
    }

    pub fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let count = self.persist(|stream| stream.write(bytes))?;
            bytes = &bytes[count..];
        }
        self.persist(|stream| stream.flush())
    }

    /// Tries once, even if it has been stopped.
    pub fn write_last(&mut self, bytes: &[u8]) {
        _ = self.with_stream(|stream| stream.write(bytes));
    }

    pub fn peer(&self) -> Result<SocketAddr> {
        self.tcp.peer_addr().map_err(broken)
    }

    /// Repeats a step for as long as it would block.
    fn persist<T>(&mut self, mut step: impl FnMut(&mut dyn Duplex) -> io::Result<T>) -> Result<T> {
        let began = Instant::now();
        while began.elapsed() < self.timeout {
            check(&self.stop)?;
            match self.with_stream(&mut step) {
                Err(cause) if is_wait(&cause) => {}
                outcome => return outcome.map_err(broken),
            }
        }
        Err(silent(self.timeout))
    }

    fn with_stream<T>(&mut self, step: impl FnOnce(&mut dyn Duplex) -> T) -> T {
        match &mut self.tls {
            Some(tls) => step(&mut rustls::Stream::new(tls, &mut self.tcp)),
            None => step(&mut self.tcp),
        }
    }
}

/// Neither looking up a name nor connecting can be interrupted. So they have a thread of their own,
/// which holds nothing and is left to end by itself.
fn dial(address: (String, u16), timeout: Duration, stop: &Stop) -> Result<TcpStream> {
    let (sender, outcome) = mpsc::channel();
    std::thread::spawn(move || _ = sender.send(open(&address, timeout)));
    loop {
        check(stop)?;
        match outcome.recv_timeout(POLL) {
            Ok(outcome) => return outcome.map_err(broken),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return Err(silent(timeout)),
        }
    }
}

fn open(address: &(String, u16), timeout: Duration) -> io::Result<TcpStream> {
    let mut tcp = Err(io::Error::other("the name has no address"));
    for address in address.to_socket_addrs()? {
        tcp = tcp.or_else(|_| TcpStream::connect_timeout(&address, timeout));
    }
    let tcp = tcp?;
    tcp.set_nodelay(true)?;
    tcp.set_read_timeout(Some(POLL))?;
    tcp.set_write_timeout(Some(POLL))?;
    let keepalive = TcpKeepalive::new().with_time(Duration::from_secs(60));
    SockRef::from(&tcp).set_tcp_keepalive(&keepalive)?;
    Ok(tcp)
}

fn is_wait(cause: &io::Error) -> bool {
    // A timeout is `WouldBlock` on Unix, where `TimedOut` means that the other end has gone.
    let timeout = if cfg!(windows) { ErrorKind::TimedOut } else { ErrorKind::WouldBlock };
    [timeout, ErrorKind::WouldBlock, ErrorKind::Interrupted].contains(&cause.kind())
}

fn broken(cause: io::Error) -> Error {
    Error::Connection(match cause.kind() {
        ErrorKind::UnexpectedEof => "the server closed the connection".into(),
        _ if cause.to_string().contains("CaUsedAsEndEntity") => {
            "the server's certificate is that of an authority. Make it with basicConstraints=critical,CA:FALSE".into()
        }
        _ => cause.to_string(),
    })
}

fn silent(timeout: Duration) -> Error {
    Error::Connection(format!("the server did not answer within {} s", timeout.as_secs()))
}

fn check(stop: &Stop) -> Result<()> {
    if stop() { Err(Error::Stopped) } else { Ok(()) }
}
