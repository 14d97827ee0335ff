//! One side of a contest, and running it as a process.

use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use freshet_workloads::{Job, Measure, Result, Work};
use tempfile::TempDir;

/// How often a run with a deadline is looked at.
const POLL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
pub enum Engine {
    Freshet,
    Dbsp,
    Differential,
    DuckDb,
    Sqlite,
    Stoolap,
}

#[derive(Clone)]
pub struct Entry {
    pub name: String,
    pub engine: Engine,
    pub work: Work,
    pub threads: usize,
}

/// Where runs keep their files. The system's temporary folder may be in memory, where a sync is free.
pub struct Track {
    folder: TempDir,
    is_wide: bool,
}

impl Engine {
    /// A peer's program, which is also the feature that builds it.
    fn program(self) -> Option<&'static str> {
        Some(match self {
            Self::Freshet => return None,
            Self::Dbsp => "dbsp",
            Self::Differential => "differential",
            Self::DuckDb => "duckdb",
            Self::Sqlite => "sqlite",
            Self::Stoolap => "stoolap",
        })
    }
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.name)
    }
}

fn target() -> &'static Path {
    Path::new(env!("CARGO_TARGET_TMPDIR")).parent().expect("it is in the target folder")
}

/// The `freshet` command.
pub fn command_line() -> PathBuf {
    target().join("release/freshet")
}

/// Builds the programs that some entries need.
pub fn build<'a>(entries: impl Iterator<Item = &'a Entry> + Clone) -> Result<()> {
    let cargo = |manifest: &str, arguments: &[&str], target: &Path| -> Result<()> {
        let manifest = Path::new(env!("CARGO_MANIFEST_DIR")).join(manifest);
        let mut command = Command::new(env!("CARGO"));
        command.args(["build", "--release", "--manifest-path"]).arg(manifest).args(arguments);
        let is_built = command.arg("--target-dir").arg(target).status()?.success();
        if is_built { Ok(()) } else { Err("a build has failed".into()) }
    };
    if entries.clone().any(|entry| matches!(entry.work, Work::Import(_))) {
        cargo("../Cargo.toml", &["--bin", "freshet"], target())?;
    }
    let peers = std::collections::BTreeSet::from_iter(entries.filter_map(|it| it.engine.program()));
    peers.into_iter().try_for_each(|peer| {
        cargo("peers/Cargo.toml", &["--bin", peer, "--features", peer], &target().join("peers"))
    })
}

impl Track {
    pub fn new(is_wide: bool) -> Result<Self> {
        Ok(Self { folder: tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?, is_wide })
    }

    /// Runs an entry, unless its process outlasts `patience`. Data that it only reads is loaded by
    /// a run before, and kept for the next.
    pub fn run(&self, entry: &Entry, patience: Option<Duration>) -> Result<Option<Measure>> {
        let loaded = match entry.work {
            Work::Flights(_) => "flights",
            Work::ReadView(_) | Work::RunQuery(_) => "orders",
            _ => return self.run_in(tempfile::tempdir_in(&self.folder)?.path(), entry, patience),
        };
        let folder = self.folder.path().join(format!("{loaded}-{}", entry.engine as u8));
        if !folder.exists() {
            std::fs::create_dir(&folder)?;
            self.run_in(&folder, entry, None)?;
        }
        self.run_in(&folder, entry, patience)
    }

    fn run_in(
        &self,
        folder: &Path,
        entry: &Entry,
        patience: Option<Duration>,
    ) -> Result<Option<Measure>> {
        let Entry { work, threads, engine, .. } = *entry;
        let job = Job { work, threads, is_wide: self.is_wide, folder: folder.into() };
        let peer = engine.program().map(|peer| target().join("peers/release").join(peer));
        let mut command = Command::new(peer.map_or_else(std::env::current_exe, Ok)?);
        command.arg("--job").arg(serde_json::to_string(&job)?).stdout(Stdio::piped());
        let child = command.spawn().map_err(|cause| format!("cannot run {entry}: {cause}"));
        let (mut child, start) = (child?, Instant::now());
        while let Some(patience) = patience
            && child.try_wait()?.is_none()
        {
            if start.elapsed() > patience {
                return Ok(child.kill().and_then(|()| child.wait()).map(|_| None)?);
            }
            std::thread::sleep(POLL);
        }
        let mut output = String::new();
        child.stdout.take().expect("it is piped").read_to_string(&mut output)?;
        if !child.wait()?.success() {
            return Err(format!("{entry} has failed at {work:?}").into());
        }
        Ok(Some(serde_json::from_str(&output)?))
    }
}
