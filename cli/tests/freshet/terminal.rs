//! The shell of `freshet sql`, and `freshet watch`, on a terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::process::{Child, Command};

use nix::pty::{Winsize, openpty};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::remote::Running;
use crate::{Desk, freshet};

struct Terminal {
    child: Child,
    line: File,
    unread: Vec<u8>,
}

impl Terminal {
    fn run(command: &mut Command) -> Self {
        let size = Winsize { ws_row: 9, ws_col: 60, ws_xpixel: 0, ws_ypixel: 0 };
        let ends = openpty(&size, None).unwrap();
        let theirs = || ends.slave.try_clone().unwrap();
        command.env("TERM", "xterm").env_remove("NO_COLOR").env_remove("CLICOLOR");
        let child = command.stdin(theirs()).stdout(theirs()).stderr(theirs()).spawn().unwrap();
        // Our copies of its end would keep a read waiting after it has gone.
        *command = Command::new("");
        Self { child, line: ends.master.into(), unread: Vec::new() }
    }

    /// All that it shows up to the next `text`.
    #[track_caller]
    fn until(&mut self, text: &str) -> String {
        loop {
            if let Some(at) = self.unread.windows(text.len()).position(|it| it == text.as_bytes()) {
                return String::from_utf8(self.unread.drain(..at + text.len()).collect()).unwrap();
            }
            let mut more = [0; 4096];
            let count = self.line.read(&mut more).unwrap_or(0);
            assert!(count > 0, "no {text:?} in {:?}", String::from_utf8_lossy(&self.unread));
            self.unread.extend(&more[..count]);
        }
    }

    /// Types at the next prompt, and waits for `answer`.
    #[track_caller]
    fn enter(&mut self, keys: &str, answer: &str) -> String {
        self.until("> ");
        self.line.write_all(keys.as_bytes()).unwrap();
        self.until(answer)
    }

    fn interrupt(&self) {
        kill(Pid::from_raw(self.child.id() as i32), Signal::SIGINT).unwrap();
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

#[test]
fn the_shell_completes_times_survives_errors_and_remembers_no_password() {
    let desk = Desk::with("CREATE TABLE orders (amount INT); INSERT INTO orders VALUES (40), (2)");
    let history = desk.path("history");
    let shell = |db| {
        Terminal::run(
            freshet(&["sql", db]).current_dir(desk.path("")).env("FRESHET_HISTORY", &history),
        )
    };
    let mut local = shell("db");
    local.enter("SELECT sum(amo\t)\r", "\n");
    assert!(local.enter("FROM orders;\r", "(1 row)").contains("42"));
    local.until("Time: ");
    local.enter("SELECT nothing;\r", "error: line 1, column 8: column \"nothing\" does not exist");
    local.enter("SELECT 'half\r", "\n");
    local.enter("\x03", "\n");
    local.enter("CREATE USER app PASSWORD 'hunter2'; DROP USER app;\r", "Time: ");
    local.enter("\\d orders\r", "amount");
    local.enter("BEGIN;\r", "freshet*");
    local.enter("\\q\r", "which was rolled back");
    assert!(local.child.wait().unwrap().success());
    assert!(!std::fs::read_to_string(&history).unwrap().contains("hunter2"));

    let server = Running::server(&desk, "db");
    let mut remote = shell(&server.url);
    // Ctrl-R searches what the last run remembered.
    assert!(remote.enter("\x12sum(\r", "(1 row)").contains("42"));
    remote.enter("\x04", "\n");
    assert!(remote.child.wait().unwrap().success());
}

#[test]
fn ctrl_c_cancels_a_statement_and_leaves_the_shell() {
    let desk = Desk::new();
    let server = Running::server(&desk, "db");
    for db in ["memory://", &server.url] {
        let mut shell =
            Terminal::run(freshet(&["sql", db, "--format", "csv"]).env("FRESHET_HISTORY", ""));
        shell.enter("SELECT n + 70 FROM generate_series(1, 10000000000) AS g(n);\r", "\n71");
        shell.interrupt();
        shell.until("error: ");
        assert!(shell.until("\n").contains("cancel"));
        shell.enter("SELECT 6 * 7;\r", "\n42");
    }
}

#[test]
fn watch_marks_what_changes_and_fits_the_screen() {
    let desk = Desk::with(
        "CREATE TABLE t (k TEXT, n INT); INSERT INTO t VALUES ('a', 1), ('b', 2);
         CREATE MATERIALIZED VIEW v AS SELECT k, sum(n) FROM t GROUP BY k",
    );
    let server = Running::server(&desk, "db");
    let mut watch = Terminal::run(&mut freshet(&["watch", &server.url, "v", "--every", "0.01"]));
    watch.until("v: 2 rows");
    watch.until("b |   2");
    let change = "BEGIN; DELETE FROM t WHERE k = 'b'; INSERT INTO t VALUES ('a', 4), (E'c\\033[2J', 3); COMMIT";
    desk.run(&format!("sql {}", server.url), change).ok();
    watch.until("\x1b[33m~\x1b[0m  a          |   \x1b[33m5");
    watch.until("\x1b[32mc\\u{1b}[2J");
    watch.until("\x1b[31m-");

    let more = "INSERT INTO t SELECT 'k' || n, n FROM generate_series(1, 9) AS g(n)";
    desk.run(&format!("sql {}", server.url), more).ok();
    watch.until("v: 11 rows");
    assert_eq!(watch.until("\x1b[J").lines().count(), 9);
    watch.interrupt();
    assert!(watch.child.wait().unwrap().success());
}
