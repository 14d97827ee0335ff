//! The `freshet` binary, run as a user runs it.

mod commands;
mod debezium;
mod export;
mod files;
mod follow;
#[path = "../../../tests/views/generator/mod.rs"]
mod generator;
mod import;
mod kafka;
mod postgres;
mod remote;
mod serve;
mod tail;
#[cfg(unix)]
mod terminal;
mod waiting;

use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};

/// What a program printed, and its exit code.
#[derive(Debug, PartialEq)]
struct Ran {
    out: String,
    err: String,
    code: i32,
}

fn freshet(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_freshet"));
    command.args(arguments).env_remove("FRESHET_PASSWORD").env_remove("FRESHET_KEY");
    command
}

fn run(command: &mut Command, input: &str) -> Ran {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut stdin, input) = (child.stdin.take().unwrap(), input.to_owned());
    // A program that fails early does not read its input.
    std::thread::spawn(move || _ = stdin.write_all(input.as_bytes()));
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran { out: text(output.stdout), err: text(output.stderr), code: output.status.code().unwrap() }
}

impl Ran {
    /// The output of a run that must have gone well.
    #[track_caller]
    fn ok(self) -> String {
        assert_eq!((self.code, &*self.err), (0, ""));
        self.out
    }
}

/// A folder to run commands in.
struct Desk(tempfile::TempDir);

impl Desk {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Runs a line such as `NAME=value sql db`.
    fn run(&self, line: &str, input: &str) -> Ran {
        let (variables, arguments): (Vec<_>, Vec<_>) =
            line.split(' ').partition(|word| word.starts_with("FRESHET_"));
        let variables = variables.iter().map(|word| word.split_once('=').unwrap());
        run(freshet(&arguments).envs(variables).current_dir(self.0.path()), input)
    }

    #[track_caller]
    fn refuses(&self, line: &str, reason: &str) {
        let ran = self.run(line, "");
        assert!(ran.code == 1 && ran.err.contains(reason), "{line}: {ran:?}");
    }
}
