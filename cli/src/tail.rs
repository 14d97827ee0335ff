//! `freshet tail`.

mod remote;

use std::io::{self, BufWriter, StdoutLock, Write};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::error::ErrorKind;
use clap::{Args, ValueEnum};
use freshet_connectors::{Beginning, ChangeFormat, ChangeWriter, Followed};
use freshetdb::{ChangeSet, Database, Position, Subscription};

use crate::location::run_connectors;
use crate::{Location, Result, output};

/// While it is behind, it flushes and acknowledges this often.
const SETTLE_EVERY: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct Tail {
    #[command(flatten)]
    location: Location,
    /// The tables and materialized views to follow
    #[arg(required = true, value_name = "RELATION")]
    relations: Vec<String>,
    /// Resume where this named consumer left off, and acknowledge what has been printed
    #[arg(long, value_name = "NAME")]
    consumer: Option<String>,
    /// Begin with the rows that exist. Only at a consumer's first start, and not with --from
    #[arg(long)]
    snapshot: bool,
    /// Begin after this position, which an earlier run has printed. The log is kept only for consumers
    #[arg(long, value_name = "POSITION")]
    from: Option<Position>,
    /// Wait for more changes after catching up
    #[arg(long)]
    follow: bool,
    /// How to print changes
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    /// With --format debezium, give each change its schema
    #[arg(long)]
    envelope: bool,
    /// Past retention, take each key's net change in place of an error
    #[arg(long, requires = "consumer")]
    compact: bool,
}

#[derive(Clone, Copy, Default, ValueEnum)]
enum Format {
    /// A line for each change, and one that ends each commit
    #[default]
    Json,
    /// Debezium's JSON
    Debezium,
}

struct Printer {
    writer: ChangeWriter,
    out: BufWriter<StdoutLock<'static>>,
    acknowledges: bool,
    /// Whether the format has no line for a drop or a failure.
    warns: bool,
    /// The last whole commit that has been printed and not acknowledged, and when the one before was.
    printed: Option<ChangeSet>,
    settled: Instant,
    remaining: Followed,
}

impl Tail {
    pub fn run(self) -> Result<ExitCode> {
        let format = match (self.format, self.envelope) {
            (Format::Json, false) => ChangeFormat::Json,
            (Format::Json, true) => clap::Error::raw(
                ErrorKind::ArgumentConflict,
                "--envelope needs --format debezium\n",
            )
            .exit(),
            (Format::Debezium, false) => ChangeFormat::Debezium,
            (Format::Debezium, true) => ChangeFormat::DebeziumEnvelope,
        };
        if let Some(address) = self.location.server()? {
            return remote::run(&self, &address).map(|()| ExitCode::SUCCESS);
        }
        self.location.with_existing(|database| {
            let mut subscription = self.subscribe(database)?;
            let _host = self.follow.then(|| run_connectors(database)).transpose()?;
            let named = subscription.schemas().iter().zip(&self.relations);
            let mut printer = Printer {
                writer: named.fold(ChangeWriter::new(format), |it, (of, name)| it.name(of, name)),
                out: BufWriter::with_capacity(1 << 16, io::stdout().lock()),
                acknowledges: self.consumer.is_some(),
                warns: format != ChangeFormat::Json,
                printed: None,
                settled: Instant::now(),
                remaining: Followed::new(subscription.schemas()),
            };
            let outcome = printer.run(&mut subscription, self.follow);
            // After a failed write, nobody knows how much has gone out.
            if !outcome.as_ref().is_err_and(|error| error.is::<io::Error>()) {
                printer.settle()?;
            }
            outcome.map(|()| ExitCode::SUCCESS)
        })
    }

    fn subscribe(&self, database: &Database) -> Result<Subscription> {
        let Self { from, snapshot, compact, .. } = *self;
        let beginning = Beginning { consumer: self.consumer.clone(), from, snapshot, compact };
        Ok(beginning.start(database.subscribe(&self.relations))?)
    }
}

impl Printer {
    fn run(&mut self, subscription: &mut Subscription, follows: bool) -> Result<()> {
        loop {
            for set in subscription.catch_up() {
                if !self.print(set?)? {
                    return Ok(());
                }
            }
            self.settle()?;
            let next = follows.then(|| subscription.next()).flatten().transpose()?;
            if next.map(|set| self.print(set)).transpose()? != Some(true) {
                return Ok(());
            }
        }
    }

    /// Says whether more can come.
    fn print(&mut self, set: ChangeSet) -> Result<bool> {
        self.writer.write(&set, &mut self.out)?;
        let warnings = self.remaining.note(&set);
        if self.warns {
            warnings.into_iter().for_each(output::warn);
        }
        if set.position().is_none() {
            return Ok(true);
        }
        self.printed = Some(set);
        if self.settled.elapsed() >= SETTLE_EVERY {
            self.settle()?;
        }
        Ok(!self.remaining.is_empty())
    }

    fn settle(&mut self) -> Result<()> {
        self.out.flush()?;
        self.printed.take().filter(|_| self.acknowledges).map_or(Ok(()), |set| set.ack())?;
        self.settled = Instant::now();
        Ok(())
    }
}
