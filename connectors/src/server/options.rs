//! A server's limits and its certificate.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

/// How a [`Server`](super::Server) is to run.
#[derive(Clone, Debug)]
#[must_use]
pub struct ServerOptions {
    pub(super) max_connections: usize,
    pub(super) max_message_bytes: usize,
    pub(super) idle_transaction_timeout: Option<Duration>,
    pub(super) tls: Option<Arc<ServerConfig>>,
}

impl Default for ServerOptions {
    fn default() -> Self {
        Self {
            max_connections: 100,
            max_message_bytes: 128 << 20,
            idle_transaction_timeout: Some(Duration::from_secs(600)),
            tls: None,
        }
    }
}

impl ServerOptions {
    /// The defaults, with no TLS.
    pub fn new() -> Self {
        Self::default()
    }

    /// Lets this many clients be logged in at once. The default is 100.
    pub fn max_connections(self, max_connections: usize) -> Self {
        Self { max_connections, ..self }
    }

    /// Disconnects a client that announces a longer message. The default is 128 MiB.
    pub fn max_message_bytes(self, max_message_bytes: usize) -> Self {
        Self { max_message_bytes, ..self }
    }

    /// Disconnects a client that leaves a transaction idle, or a result unread, for this long. The
    /// default is 10 minutes, and zero is no limit.
    pub fn idle_transaction_timeout(self, timeout: Duration) -> Self {
        Self { idle_transaction_timeout: Some(timeout).filter(|it| !it.is_zero()), ..self }
    }

    /// Has every client use TLS. `certificates` is the server's own and then any intermediate ones.
    /// They and `key` are PEM.
    pub fn tls(self, certificates: &[u8], key: &[u8]) -> io::Result<Self> {
        let invalid = |what: String| io::Error::new(io::ErrorKind::InvalidInput, what);
        let chain = Result::<Vec<_>, _>::from_iter(CertificateDer::pem_slice_iter(certificates));
        let chain = chain.ok().filter(|chain| !chain.is_empty());
        let chain = chain.ok_or_else(|| invalid("the certificate is not in PEM".into()))?;
        // The parser's own error may quote a line of the key.
        let key = PrivateKeyDer::from_pem_slice(key)
            .map_err(|_| invalid("the key is not an unencrypted private key in PEM".into()))?;
        #[allow(deprecated, reason = "the provider that replaces it takes minutes to compile")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|cause| {
                invalid(format!("cannot use the certificate with the key: {cause}"))
            })?;
        Ok(Self { tls: Some(Arc::new(config)), ..self })
    }
}
