//! `freshet replica` and `freshet promote`.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::RecvTimeoutError;
use std::time::Duration;

use clap::Args;
use freshet_connectors::client::{Address, Client};
use freshetdb::{Database, Stage, Version};

use crate::location::{closing, connect, server};
use crate::metrics::Exporter;
use crate::output::warn;
use crate::serve::{self, Serving};
use crate::signals::requests_to_end;
use crate::{Location, Result};

/// How often it looks whether the replica still follows.
const CHECK_EVERY: Duration = Duration::from_millis(200);
/// A primary answers within a second, but for its first request, when it copies the whole database.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);

#[derive(Args)]
pub struct Replica {
    /// The server to follow, as postgres://USER@HOST:PORT. The user must be an admin
    primary: String,
    #[command(flatten)]
    location: Location,
    /// Serve the replica here, as `freshet serve` would
    #[arg(long, value_name = "ADDR", value_parser = serve::address)]
    listen: Option<SocketAddr>,
    #[command(flatten)]
    serving: Serving,
}

#[derive(Args)]
pub struct Promote {
    #[command(flatten)]
    location: Location,
}

/// The way to the primary, which connects again after an error.
struct Link {
    address: Address,
    client: Option<Client>,
    is_following: Arc<AtomicBool>,
    /// Whether the user has been told that it is down.
    is_down: bool,
}

impl Replica {
    pub fn run(self) -> Result<ExitCode> {
        let (address, options) = (server(&self.primary)?, self.location.options()?);
        let (limits, metrics) = (self.serving.options()?, self.serving.export_metrics()?);
        let (client, is_following) = (Some(connect(&address)?), Arc::<AtomicBool>::default());
        let mut link = Link { client, address, is_following: is_following.clone(), is_down: false };
        let ask =
            move |request: &[u8]| link.ask(request).map_err(|it| io::Error::other(it.to_string()));
        closing(Database::open_remote_replica(&self.location.db, options, ask)?, |replica| {
            let ends = requests_to_end()?;
            is_following.store(true, Ordering::Relaxed);
            writeln!(io::stdout(), "Following the primary.")?;
            let _server =
                self.listen.map(|at| self.serving.listen(replica, at, limits)).transpose()?;
            metrics.iter().try_for_each(Exporter::announce)?;
            while ends.recv_timeout(CHECK_EVERY) == Err(RecvTimeoutError::Timeout) {
                // No such version comes, so all that it can give is why the replica has stopped.
                replica.wait_for(Stage::Replicated, Version(u64::MAX), Duration::ZERO)?;
            }
            Ok(ExitCode::SUCCESS)
        })
    }
}

impl Link {
    fn ask(&mut self, request: &[u8]) -> Result<Vec<u8>> {
        let answer = self.exchange(request);
        // Until the replica is open, an error ends the command, and needs no warning.
        if !self.is_following.load(Ordering::Relaxed) {
            return answer;
        }
        match (&answer, std::mem::replace(&mut self.is_down, answer.is_err())) {
            (Err(cause), false) => {
                warn(format_args!("cannot follow the primary, and will try again: {cause}"))
            }
            (Ok(_), true) => warn("the primary is back"),
            _ => {}
        }
        answer
    }

    fn exchange(&mut self, request: &[u8]) -> Result<Vec<u8>> {
        let mut client = self.client.take().map_or_else(|| connect(&self.address), Ok)?;
        let digits = String::from_iter(request.iter().map(|byte| format!("{byte:02x}")));
        let mut answer = Vec::new();
        client.copy_out(
            &format!("COPY (REPLICATE '{digits}') TO STDOUT"),
            |bytes| -> Result<()> {
                answer.extend_from_slice(bytes);
                Ok(())
            },
        )?;
        client.set_timeout(Some(LONGEST_SILENCE));
        self.client = Some(client);
        Ok(answer)
    }
}

impl Promote {
    pub fn run(self) -> Result<ExitCode> {
        self.location.with_existing(|replica| Ok(replica.promote()?))?;
        let advice = "If its primary lives on, drop its consumer there";
        writeln!(io::stdout(), "It now takes writes. {advice}.")?;
        Ok(ExitCode::SUCCESS)
    }
}
