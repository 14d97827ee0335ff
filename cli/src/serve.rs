//! `freshet serve`.

use std::io::{self, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use clap::Args;
use clap::builder::RangedU64ValueParser as Ranged;
use freshet_connectors::{Server, ServerOptions};
use freshetdb::Database;

use crate::location::run_connectors;
use crate::metrics::Exporter;
use crate::output::warn;
use crate::signals::requests_to_end;
use crate::{Location, Result, warnings};

#[derive(Args)]
pub struct Serve {
    #[command(flatten)]
    location: Location,
    /// Where to listen. Any but a loopback address needs a user with a password
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:5433", value_parser = address)]
    listen: SocketAddr,
    #[command(flatten)]
    serving: Serving,
}

/// How to serve, wherever that is.
#[derive(Args)]
pub struct Serving {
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

pub fn address(text: &str) -> io::Result<SocketAddr> {
    let found = text.to_socket_addrs().map(|mut all| all.next());
    let form = || io::Error::other("give a host and a port, as in 127.0.0.1:5433");
    found.ok().flatten().ok_or_else(form)
}

fn read(path: &Path) -> Result<Vec<u8>> {
    Ok(std::fs::read(path).map_err(|cause| format!("cannot read {}: {cause}", path.display()))?)
}

impl Serve {
    pub fn run(self) -> Result<ExitCode> {
        let (options, ends) = (self.serving.options()?, requests_to_end()?);
        let metrics = self.serving.export_metrics()?;
        self.location.with(|database| {
            // What went wrong while it was opened has been said.
            warnings::show();
            let _host = run_connectors(database)?;
            let _server = self.serving.listen(database, self.listen, options)?;
            metrics.iter().try_for_each(Exporter::announce)?;
            ends.recv()?;
            Ok(ExitCode::SUCCESS)
        })
    }
}

impl Serving {
    /// Call it before the database is opened, which asks for its counters then.
    pub fn export_metrics(&self) -> Result<Option<Exporter>> {
        self.metrics.map(Exporter::start).transpose()
    }

    pub fn listen(
        &self,
        database: &Database,
        at: SocketAddr,
        options: ServerOptions,
    ) -> Result<Server> {
        let server = Server::start(database, at, options)?;
        if self.tls_cert.is_none() && !at.ip().is_loopback() {
            warn("without --tls-cert, anyone on the network can read and alter the traffic");
        }
        writeln!(io::stdout(), "Listening on postgres://{}/freshet", server.address())?;
        Ok(server)
    }

    pub fn options(&self) -> Result<ServerOptions> {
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
