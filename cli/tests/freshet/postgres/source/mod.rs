//! The source that mirrors PostgreSQL, against a real one on loopback.

mod crashes;
mod lifecycle;
mod rows;
mod schema;

use std::net::TcpListener;
use std::process::Command;

use freshet_connectors::Host;
use freshetdb::{Database, Row};

use super::{Postgres, skip};
use crate::run;
use crate::waiting::eventually;

/// A server whose user `app` has no more rights than a source needs.
struct Upstream {
    server: Postgres,
    port: u16,
}

impl Upstream {
    fn start(test: &str) -> Option<Self> {
        let Some(server) = Postgres::start() else {
            skip(test, "PostgreSQL is not installed");
            return None;
        };
        let create = "SET password_encryption = 'scram-sha-256';
             CREATE USER app REPLICATION PASSWORD 'hunter2'; CREATE DATABASE shop OWNER app";
        server.psql(create).ok();
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let upstream = Self { server, port };
        upstream.admit("host all all 127.0.0.1/32 scram-sha-256");
        upstream.stop("fast");
        upstream.resume("");
        Some(upstream)
    }

    /// Sets the line of `pg_hba.conf` for TCP, from the next start on.
    fn admit(&self, line: &str) {
        let file = self.server.folder.path().join("data/pg_hba.conf");
        std::fs::write(file, format!("local all all trust\n{line}\n")).unwrap();
    }

    fn stop(&self, mode: &str) {
        self.server.admin("pg_ctl", &["-w", "-m", mode, "stop"]).ok();
    }

    fn resume(&self, settings: &str) {
        let options = format!(
            "-k {} -p {} -c listen_addresses=127.0.0.1 -c wal_level=logical -c fsync=off -c log_replication_commands=on {settings}",
            self.server.folder.path().display(),
            self.port,
        );
        self.server.admin("pg_ctl", &["-w", "-l", "log", "-o", &options, "start"]).ok();
    }

    fn client(&self, program: &str) -> Command {
        let mut command = Command::new(self.server.programs.join(program));
        command.args(["-U", "app", "-p", &self.port.to_string(), "-h"]);
        command.arg(self.server.folder.path()).env("PGDATABASE", "shop");
        command.envs([("PGCLIENTENCODING", "UTF8"), ("PGTZ", "UTC")]);
        command
    }

    /// The rows, with `|` between values.
    #[track_caller]
    fn sql(&self, script: &str) -> String {
        let ran =
            run(self.client("psql").args(["-XqAt", "-Pnull=NULL", "-vON_ERROR_STOP=1"]), script);
        assert_eq!(ran.code, 0, "{}", ran.err);
        ran.out.trim_end_matches('\n').into()
    }

    fn create_source(&self, options: &str) -> String {
        format!(
            "CREATE SOURCE s FROM postgres WITH (host = '127.0.0.1', port = {}, database = 'shop', user = 'app', password = 'hunter2', {options})",
            self.port
        )
    }

    /// How many snapshots have been taken of it.
    fn snapshots(&self) -> usize {
        let log = std::fs::read_to_string(self.server.folder.path().join("log")).unwrap();
        log.matches("command: CREATE_REPLICATION_SLOT").count()
    }

    /// The numbers of slots and of publications.
    fn leftovers(&self) -> String {
        self.sql("SELECT (SELECT count(*) FROM pg_replication_slots), count(*) FROM pg_publication")
    }
}

/// A database with the source `s`.
struct Pair {
    host: Host,
    db: Database,
    pg: Upstream,
}

impl Pair {
    fn start(test: &str, setup: &str, options: &str) -> Option<Self> {
        let pg = Upstream::start(test)?;
        pg.sql(setup);
        Some(Self::on(pg, "memory://", options))
    }

    fn on(pg: Upstream, location: &str, options: &str) -> Self {
        let db = Database::open(location).unwrap();
        let pair = Self { host: Host::start(&db).unwrap(), db, pg };
        pair.run(&pair.pg.create_source(options));
        pair
    }

    #[track_caller]
    fn run(&self, script: &str) {
        self.db.execute_script(script).unwrap();
    }

    fn status(&self) -> String {
        let parts = "concat_ws(' | ', status, detail, last_error)";
        rows(&self.db, &format!("SELECT {parts} FROM information_schema.connectors"))
    }

    #[track_caller]
    fn await_status(&self, state: &str, text: &str) {
        eventually(|| {
            let status = self.status();
            if status.starts_with(state) && status.contains(text) { Ok(()) } else { Err(status) }
        });
    }

    #[track_caller]
    fn await_rows(&self, query: &str, wanted: &str) {
        let sorted = |text: &str| {
            let mut lines: Vec<_> = text.lines().collect();
            lines.sort_unstable();
            lines.join("\n")
        };
        eventually(|| match (sorted(&rows(&self.db, query)), sorted(wanted)) {
            (ours, wanted) if ours == wanted => Ok(()),
            (ours, wanted) => Err(format!("{query}\n{ours}\nand not\n{wanted}\n{}", self.status())),
        });
    }

    /// Waits until a query gives the same rows on both sides, in any order.
    #[track_caller]
    fn await_same(&self, query: &str) {
        self.await_rows(query, &self.pg.sql(query));
    }

    /// Runs a script on PostgreSQL, all of which the source finds in the past.
    #[track_caller]
    fn while_paused(&self, script: &str) {
        self.run("ALTER SOURCE s PAUSE");
        self.await_status("paused", "");
        self.pg.sql(script);
        self.run("ALTER SOURCE s RESUME");
    }
}

/// As [`Upstream::sql`] prints them, or else the error.
fn rows(db: &Database, query: &str) -> String {
    let line = |row: &Row| Vec::from_iter(row.values().iter().map(|it| it.to_string())).join("|");
    match db.query_as::<Row>(query, ()) {
        Ok(rows) => Vec::from_iter(rows.iter().map(line)).join("\n"),
        Err(error) => error.to_string(),
    }
}

#[track_caller]
fn await_text(wanted: &str, mut read: impl FnMut() -> String) {
    eventually(|| Some(read()).filter(|seen| seen != wanted).map_or(Ok(()), Err));
}
