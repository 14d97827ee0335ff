//! `freshet serve`.

use std::io::{self, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use clap::Args;
use clap::builder::RangedU64ValueParser as Ranged;
use freshet_connectors::{Server, ServerOptions};

use crate::{Location, Result, metrics, output};

#[derive(Args)]
pub struct Serve {
    #[command(flatten)]
    location: Location,
    /// Where to listen. Any but a loopback address needs a user with a password
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:5433", value_parser = address)]
    listen: SocketAddr,
    /// Serve Prometheus text at http://ADDR/metrics, to anyone who can reach it
    #[arg(long, value_name = "ADDR", value_parser = address)]
    metrics: Option<SocketAddr>,
    /// The server's certificate and any intermediate ones, in PEM. Every client must then use TLS
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// How many clients may be logged in at once [default: 100]
    #[arg(long, value_name = "N", value_parser = Ranged::<usize>::new().range(1..))]
    max_connections: Option<usize>,
    /// The longest message that a client may send, in MiB [default: 128]
    #[arg(long, value_name = "MIB", value_parser = Ranged::<usize>::new().range(1..=1024))]
    max_message_size: Option<usize>,
    /// Disconnect a client whose transaction is idle for this long. 0 is no limit [default: 600]
    #[arg(long, value_name = "SECONDS")]
    idle_transaction_timeout: Option<u32>,
}

fn address(text: &str) -> io::Result<SocketAddr> {
    let found = text.to_socket_addrs().map(|mut all| all.next());
    let form = || io::Error::other("give a host and a port, as in 127.0.0.1:5433");
    found.ok().flatten().ok_or_else(form)
}

fn read(path: &Path) -> Result<Vec<u8>> {
    Ok(std::fs::read(path).map_err(|cause| format!("cannot read {}: {cause}", path.display()))?)
}

impl Serve {
    pub fn run(self) -> Result<ExitCode> {
        let options = self.options()?;
        // The database runs on a runtime of its own. This one has the signals and the metrics.
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let stop = runtime.block_on(async { stop_signal() })?;
        // The recorder must be there before the database asks it for its counters.
        let exporter = self.metrics.map(|at| runtime.block_on(metrics::serve(at))).transpose()?;
        self.location.with(|database| {
            let server = Server::start(database, self.listen, options)?;
            if self.tls_cert.is_none() && !self.listen.ip().is_loopback() {
                output::warn(
                    "without --tls-cert, anyone on the network can read and alter the traffic",
                );
            }
            let mut banner = format!("Listening on postgres://{}/freshet\n", server.address());
            banner.extend(exporter.map(|at| format!("Metrics are at http://{at}/metrics\n")));
            io::stdout().write_all(banner.as_bytes())?;
            runtime.block_on(stop);
            Ok(ExitCode::SUCCESS)
        })
    }

    fn options(&self) -> Result<ServerOptions> {
        let mut options = ServerOptions::new();
        if let Some(count) = self.max_connections {
            options = options.max_connections(count);
        }
        if let Some(mebibytes) = self.max_message_size {
            options = options.max_message_bytes(mebibytes << 20);
        }
        if let Some(seconds) = self.idle_transaction_timeout {
            options = options.idle_transaction_timeout(Duration::from_secs(seconds.into()));
        }
        if let Some((certificates, key)) = self.tls_cert.as_ref().zip(self.tls_key.as_ref()) {
            options = options.tls(&read(certificates)?, &read(key)?)?;
        }
        Ok(options)
    }
}

/// Catches SIGTERM and SIGINT from now on. The future ends at the first.
#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    Ok(async { _ = tokio::signal::ctrl_c().await })
}
