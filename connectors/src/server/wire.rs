//! One client's socket, plain or under TLS, as messages.
//!
//! What is sent waits in a buffer until that is full, is flushed, or we have to wait for the client.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Shutdown, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use pgwire::messages::response::NoticeResponse;
use pgwire::messages::startup::{GssEncRequest, SslRequest};
use pgwire::messages::{DecodeContext, Message, PgWireFrontendMessage, ProtocolVersion};
use rustls::{ServerConfig, ServerConnection};
use socket2::{SockRef, TcpKeepalive};

use super::fault::{Fault, Result, fault, refuse};

const BUFFER_BYTES: usize = 64 << 10;
/// The limits on a client that has not logged in.
const LOGIN_TIME: Duration = Duration::from_secs(30);
const LOGIN_MESSAGE_BYTES: usize = 10_000;
/// After so long with no packet, the system asks whether the client's machine is still there.
const KEEPALIVE: Duration = Duration::from_secs(60);
/// How long a client has to read its last error.
const LINGER: Duration = Duration::from_secs(1);

pub(super) struct Wire {
    socket: Socket,
    tls: Option<Box<ServerConnection>>,
    input: BytesMut,
    output: BytesMut,
    /// What one read goes into.
    block: Box<[u8]>,
    context: DecodeContext,
    max_message_bytes: usize,
    read_timeout: Option<Duration>,
    /// Whether a write has failed, perhaps in the middle of a message.
    is_broken: bool,
}

/// A socket whose reads end at a deadline, however slowly the bytes come.
struct Socket {
    tcp: TcpStream,
    deadline: Option<Instant>,
}

impl Read for Socket {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if let Some(deadline) = self.deadline {
            let left = deadline.checked_duration_since(Instant::now()).filter(|it| !it.is_zero());
            self.tcp.set_read_timeout(Some(left.ok_or(ErrorKind::TimedOut)?))?;
        }
        self.tcp.read(into)
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.tcp.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut)
}

impl Wire {
    pub fn new(tcp: TcpStream) -> io::Result<Self> {
        tcp.set_nodelay(true)?;
        tcp.set_write_timeout(Some(LOGIN_TIME))?;
        SockRef::from(&tcp).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
        Ok(Self {
            socket: Socket { tcp, deadline: Some(Instant::now() + LOGIN_TIME) },
            tls: None,
            input: BytesMut::new(),
            output: BytesMut::new(),
            block: vec![0; BUFFER_BYTES].into(),
            context: DecodeContext::new(ProtocolVersion::PROTOCOL3_0),
            max_message_bytes: LOGIN_MESSAGE_BYTES,
            read_timeout: None,
            is_broken: false,
        })
    }

    pub fn peer(&self) -> io::Result<IpAddr> {
        Ok(self.socket.tcp.peer_addr()?.ip())
    }

    pub fn is_encrypted(&self) -> bool {
        self.tls.is_some()
    }

    /// Sends what is waiting, and puts all that follows under TLS.
    pub fn encrypt(&mut self, config: Arc<ServerConfig>) -> Result<()> {
        // Anyone on the way could have added these bytes, which would pass for encrypted.
        if !self.input.is_empty() {
            return Err(Fault::breach("plain data follows the request for TLS"));
        }
        self.flush()?;
        self.tls = Some(Box::new(ServerConnection::new(config).map_err(io::Error::other)?));
        Ok(())
    }

    /// Replaces the limits of logging in.
    pub fn admit(&mut self, max_message_bytes: usize) -> io::Result<()> {
        (self.socket.deadline, self.max_message_bytes) = (None, max_message_bytes);
        self.socket.tcp.set_read_timeout(None)
    }

    /// Sets how long the client may send nothing.
    pub fn limit_silence(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        if std::mem::replace(&mut self.read_timeout, timeout) == timeout {
            return Ok(());
        }
        self.socket.tcp.set_read_timeout(timeout)
    }

    /// Sets how long the client may read nothing of what we send.
    pub fn limit_stall(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        self.socket.tcp.set_write_timeout(timeout)
    }

    /// One of the messages that come before the first with a type.
    pub fn receive_opening(&mut self) -> Result<PgWireFrontendMessage> {
        self.fill(8)?;
        let context = &mut self.context;
        context.awaiting_frontend_startup = true;
        context.awaiting_frontend_ssl = SslRequest::is_ssl_request_packet(&self.input)
            || GssEncRequest::is_gss_enc_request_packet(&self.input);
        self.fill_message(0)?;
        self.decode()
    }

    /// The type of the next message, which stays unread.
    pub fn peek(&mut self) -> Result<u8> {
        self.fill(1).map(|()| self.input[0])
    }

    /// Whether a Sync is next, or follows a Close, which some drivers send with each statement.
    pub fn is_sync_next(&mut self) -> Result<bool> {
        let at = if self.peek()? == b'C' { self.fill_message(1)? } else { 0 };
        self.fill(at + 1).map(|()| self.input[at] == b'S')
    }

    pub fn receive(&mut self) -> Result<PgWireFrontendMessage> {
        let length = self.fill_message(1)?;
        // pgwire would put U+FFFD in place of such bytes, and so store another text.
        let texts = match self.input[0] {
            b'Q' => 1,
            b'P' => 2,
            _ => 0,
        };
        let mut texts = self.input[5..length].split(|&byte| byte == 0).take(texts);
        if texts.any(|text| str::from_utf8(text).is_err()) {
            self.input.advance(length);
            refuse!("22021", "the statement is not UTF-8");
        }
        self.context.awaiting_frontend_ssl = false;
        self.context.awaiting_frontend_startup = false;
        let message = self.decode();
        if length > BUFFER_BYTES {
            self.input = BytesMut::from(&self.input[..]);
        }
        message
    }

    /// Passes over the next message.
    pub fn discard(&mut self) -> Result<()> {
        self.fill_message(1).map(|length| self.input.advance(length))
    }

    fn decode(&mut self) -> Result<PgWireFrontendMessage> {
        let message = PgWireFrontendMessage::decode(&mut self.input, &self.context)?;
        message.ok_or_else(|| Fault::breach("a message is cut short"))
    }

    /// Waits for a whole message whose length is at `start`, and gives its size.
    fn fill_message(&mut self, start: usize) -> Result<usize> {
        self.fill(start + 4)?;
        let (length, limit) = ((&self.input[start..]).get_u32() as usize, self.max_message_bytes);
        if length < 4 {
            return Err(Fault::breach("a message is shorter than its header"));
        } else if length > limit {
            let excess =
                fault!("54000", "a message of {length} bytes is over the limit of {limit}");
            return Err(excess.fatal());
        }
        self.fill(start + length).map(|()| start + length)
    }

    fn fill(&mut self, bytes: usize) -> Result<()> {
        while self.input.len() < bytes {
            self.flush()?;
            self.read().map_err(|cause| match self.read_timeout {
                Some(limit) if is_timeout(&cause) => {
                    let idle = "the transaction was rolled back, having been idle for";
                    fault!("25P03", "{idle} {limit:?}").fatal()
                }
                _ => cause.into(),
            })?;
        }
        Ok(())
    }

    fn read(&mut self) -> io::Result<()> {
        let read = match &mut self.tls {
            Some(tls) => rustls::Stream::new(&mut **tls, &mut self.socket).read(&mut self.block),
            None => self.socket.read(&mut self.block),
        };
        match read {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(count) => self.input.extend_from_slice(&self.block[..count]),
            Err(cause) if cause.kind() == ErrorKind::Interrupted => {}
            Err(cause) => return Err(cause),
        }
        Ok(())
    }

    /// Fails if the client has hung up. It does not wait.
    pub fn check_connected(&mut self) -> Result<()> {
        if self.input.len() >= BUFFER_BYTES {
            return Ok(());
        }
        self.socket.tcp.set_nonblocking(true)?;
        let read =
            self.read().or_else(|cause| if is_timeout(&cause) { Ok(()) } else { Err(cause) });
        Ok(self.socket.tcp.set_nonblocking(false).and(read)?)
    }

    pub fn send(&mut self, message: impl Message) -> Result<()> {
        let whole = self.output.len();
        message.encode(&mut self.output).inspect_err(|_| self.output.truncate(whole))?;
        if self.output.len() >= BUFFER_BYTES { self.flush() } else { Ok(()) }
    }

    pub fn warn(&mut self, message: String) -> Result<()> {
        self.send(NoticeResponse::new(Fault::new("01000", message).into_fields("WARNING")))
    }

    /// Tells of the rows that streams did not take. For programs the counts are also in two fields of
    /// our own, which the protocol has other clients pass over.
    pub fn notify_diverted(&mut self, late_rows: u64, duplicates: u64) -> Result<()> {
        let message = format!("{late_rows} late rows, {duplicates} duplicates");
        let mut fields = Fault::new("00000", message).into_fields("NOTICE");
        fields.extend([(b'l', late_rows.to_string()), (b'u', duplicates.to_string())]);
        self.send(NoticeResponse::new(fields))
    }

    pub fn flush(&mut self) -> Result<()> {
        if self.output.is_empty() {
            return Ok(());
        }
        let written = match &mut self.tls {
            Some(tls) => {
                let mut stream = rustls::Stream::new(&mut **tls, &mut self.socket);
                stream.write_all(&self.output).and_then(|()| stream.flush())
            }
            None => self.socket.write_all(&self.output),
        };
        self.is_broken |= written.is_err();
        self.output.clear();
        if self.output.capacity() > 4 * BUFFER_BYTES {
            self.output = BytesMut::new();
        }
        Ok(written?)
    }

    /// Ends the connection, with the reason if it is ours.
    pub fn close(mut self, reason: Option<Fault>) {
        self.socket.deadline = Some(Instant::now() + LINGER);
        if self.is_broken || self.limit_stall(Some(LINGER)).is_err() {
            return;
        }
        _ = reason.map(|reason| self.send(reason.fatal().into_response()));
        _ = self.flush();
        if let Some(tls) = &mut self.tls {
            tls.send_close_notify();
            _ = tls.write_tls(&mut self.socket);
        }
        // To close with bytes unread would reset the connection, and the client might lose the reason.
        _ = self.socket.tcp.shutdown(Shutdown::Write);
        _ = io::copy(&mut self.socket, &mut io::sink());
    }
}
