//! `freshet serve`, with real clients on loopback.

mod access;
mod changes;
mod drivers;
mod programs;
mod protocol;

use std::io::{BufRead, BufReader, Read};
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};

use tokio_postgres::{Client, NoTls};

use crate::postgres::skip;
use crate::{Desk, Ran, freshet, run};

/// A server of the database `db` in its desk, on a port that the system chose.
struct Served {
    child: Child,
    out: BufReader<ChildStdout>,
    port: u16,
    desk: Desk,
}

impl Served {
    fn new(setup: &str) -> Self {
        Self::with(Desk::new(), setup, "")
    }

    fn with(desk: Desk, setup: &str, flags: &str) -> Self {
        desk.run("sql db", setup).ok();
        let mut command = freshet(&["serve", "db?sync=none", "--listen", "127.0.0.1:0"]);
        command.args(flags.split_whitespace()).current_dir(desk.path(""));
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let out = BufReader::new(child.stdout.take().unwrap());
        let mut served = Self { child, out, port: 0, desk };
        served.port = served.next_port("Listening on postgres://127.0.0.1:");
        served
    }

    /// The port in the next line that it prints.
    fn next_port(&mut self, start: &str) -> u16 {
        let mut line = String::new();
        self.out.read_line(&mut line).unwrap();
        let rest = line.strip_prefix(start).unwrap_or_else(|| panic!("it printed {line:?}"));
        rest.split('/').next().unwrap().parse().unwrap()
    }

    /// `more` is as in `user=ada password=x`.
    async fn log_in(&self, more: &str) -> Result<Client, tokio_postgres::Error> {
        let place = format!("host=127.0.0.1 port={} dbname=freshet {more}", self.port);
        let (client, connection) = tokio_postgres::connect(&place, NoTls).await?;
        tokio::spawn(connection);
        Ok(client)
    }

    async fn connect(&self) -> Client {
        self.log_in("user=anyone").await.unwrap()
    }

    /// A program that will connect to it, and to nothing that the environment names.
    fn client(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("PG")) {
            command.env_remove(name);
        }
        command.env("PGHOST", "127.0.0.1").env("PGPORT", self.port.to_string());
        command.env("PGDATABASE", "freshet").env("PGUSER", "anyone").env("LC_ALL", "C");
        command.current_dir(self.desk.path(""));
        command
    }

    /// Sends SIGTERM, and waits for its end.
    fn terminate(&mut self) -> Ran {
        run(Command::new("sh").args(["-c", &format!("kill -TERM {}", self.child.id())]), "").ok();
        let (mut out, mut err) = (String::new(), String::new());
        self.out.read_to_string(&mut out).unwrap();
        self.child.stderr.take().unwrap().read_to_string(&mut err).unwrap();
        Ran { out, err, code: self.child.wait().unwrap().code().unwrap() }
    }
}

impl Drop for Served {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// One of PostgreSQL's programs. Without it, `test` is skipped.
fn program(name: &str, test: &str) -> Option<PathBuf> {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = versions.map(|it| it.path().join("bin")).chain(std::env::split_paths(&path));
    let found = folders.map(|folder| folder.join(name)).find(|file| file.exists());
    if found.is_none() {
        skip(test, &format!("{name} is not installed"));
    }
    found
}

#[track_caller]
fn sqlstate<T>(outcome: Result<T, tokio_postgres::Error>) -> String {
    let error = outcome.err().expect("it should fail");
    error.code().unwrap_or_else(|| panic!("{error:?}")).code().into()
}
