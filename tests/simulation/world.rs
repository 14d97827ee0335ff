//! One database through many processes. Each opens it, checks it, works on it, and ends badly.

use std::sync::Arc;

use fastrand::Rng;
use freshet_storage::disk::EncryptionKey;
use freshetdb::{Database, Error, ErrorKind, Options, Result, Version};

use super::consumer::Consumer;
use super::disk::{Call, Disk, Effect, Fault, Image, Lie};
use super::media::Tally;
use super::model::Model;
use crate::clock::Seconds;

/// How long history is kept, in ticks of the clock.
pub const HISTORY_SECONDS: i64 = 25;

const PROCESSES: usize = 6;
const MOST_STEPS: usize = 20;

pub struct World {
    pub random: Rng,
    pub disk: Disk,
    pub clock: Arc<Seconds>,
    pub has_history: bool,
    /// What each version holds, and the second in which it was committed. The last may be one
    /// whose outcome is unknown.
    pub versions: Vec<(Model, i64)>,
    /// The last version that a loss of power may not take back.
    pub durable: Version,
    /// The last that the end of a process may not.
    pub acknowledged: Version,
    pub consumer: Consumer,
    /// One of these opens the database. A plain one has none.
    pub keys: Vec<[u8; 32]>,
    pub syncs_each_commit: bool,
    /// It stays empty, and only gives the database a path.
    folder: tempfile::TempDir,
    options: String,
}

impl World {
    /// Any six seeds in a row give each sync mode, plain and encrypted.
    pub fn new(seed: u64, lie: Option<Lie>) -> Self {
        let (mut random, disk) = (Rng::with_seed(seed), Disk::new(seed, &Image::new()));
        disk.machine().lie = lie;
        let interval = ["1ms", "1d"][random.usize(..2)];
        let normal = format!("normal&sync_interval={interval}");
        let (sync, has_history) = (["full", &normal, "none"][seed as usize % 3], seed % 5 != 4);
        let options = format!(
            "sync={sync}&memory_limit=1MB&checkpoint_interval=0&history={}&wal_file_size={}\
             &segment_rows={}&compact_threshold={}&query_cache_enabled=off",
            if has_history { HISTORY_SECONDS } else { 0 },
            ["2KB", "8KB", "64KB"][random.usize(..3)],
            [40, 1000][random.usize(..2)],
            random.usize(2..5),
        );
        println!("seed {seed}: {options}");
        Self {
            random,
            disk,
            clock: Arc::default(),
            has_history,
            versions: vec![Default::default()],
            durable: Version(0),
            acknowledged: Version(0),
            consumer: Consumer::default(),
            keys: Vec::from_iter((seed % 2 == 1).then_some([0; 32])),
            syncs_each_commit: sync == "full",
            folder: tempfile::tempdir().unwrap(),
            options,
        }
    }

    /// Lives through it all, and says what happened.
    pub fn run(mut self) -> Tally {
        for process in 0..PROCESSES {
            while self.random.u8(..3) == 0 {
                self.crash_in_recovery();
            }
            if process > 0 && self.random.u8(..4) == 0 {
                self.read_on_a_full_disk();
            }
            self.live();
        }
        let db = self.open().unwrap();
        self.check_all(&db).and_then(|()| self.write(&db)).and_then(|()| self.follow(&db)).unwrap();
        db.close().unwrap();
        let report = Database::check(self.folder.path(), self.access()).unwrap();
        assert!(report.is_sound(), "{report:?}");
        std::mem::take(&mut self.disk.machine().tally)
    }

    pub fn note_if(&self, happened: bool, what: &str) {
        self.disk.machine().tally.note_if(happened, what);
    }

    pub fn note(&self, what: &str) {
        self.note_if(true, what);
    }

    pub fn latest(&self) -> Version {
        Version(self.versions.len() as u64 - 1)
    }

    pub fn model(&self, version: Version) -> &Model {
        &self.versions[version.0 as usize].0
    }

    /// An error is right only if the disk has given cause, and it never speaks of damage.
    pub fn excuse(&self, error: &Error) {
        println!("    {error:?}");
        let has_cause = !self.disk.machine().failures.is_empty();
        assert!(has_cause, "an error with no failure of the disk: {error:?}");
        use ErrorKind::{Io, Limit, Stopped, UnknownOutcome};
        let blames_freshet =
            ["damaged", "panic"].iter().any(|word| error.to_string().contains(word));
        assert!(
            matches!(error.kind(), Io | Limit | Stopped | UnknownOutcome) && !blames_freshet,
            "the wrong error for a failure of the disk: {error:?}"
        );
    }

    /// The disk, the clock, and the first key that may be the right one.
    fn access(&self) -> Options {
        let options =
            Options::new().vfs(Arc::new(self.disk.clone())).time_source(self.clock.clone());
        self.keys.first().map(EncryptionKey::raw).into_iter().fold(options, Options::key)
    }

    /// Opens the database, and sees that it has come back at a version that it may.
    fn open(&mut self) -> Result<Database> {
        let on_close = ["on", "off"][self.random.usize(..2)];
        let location = format!(
            "{}?{}&checkpoint_on_close={on_close}",
            self.folder.path().display(),
            self.options
        );
        let mut untried = self.keys.len();
        let db = loop {
            self.disk.machine().is_opening = true;
            let opened = Database::open_with(&location, self.access());
            self.disk.machine().is_opening = false;
            match opened {
                Err(error) if error.kind() == ErrorKind::WrongKey && untried > 1 => {
                    self.keys.rotate_left(1);
                    untried -= 1;
                }
                outcome => break outcome?,
            }
        };
        self.note_if(self.keys.len() > 1, "a rotation had an unknown outcome");
        self.keys.truncate(1);

        let (version, least, most) = (db.version(), self.acknowledged, self.latest());
        println!("  opened at {version}, of {least} to {most}: {:?}", db.recovery());
        assert!(version >= least, "version {least} is lost: the database is at {version}");
        assert!(version <= most, "the database is at {version}, past the last commit, {most}");
        self.note_if(version < most, "a crash took back a commit");
        self.note_if(version > least, "a commit survived that need not have");
        self.note_if(db.recovery().cut.is_some(), "recovery cut a tail");
        self.note_if(db.recovery().replayed > 0, "recovery replayed commits");
        self.versions.truncate(version.0 as usize + 1);
        (self.durable, self.acknowledged) = (version, version);
        Ok(db)
    }

    /// Ends the process at this moment, and perhaps the power too.
    fn crash(&mut self, db: Option<Database>) {
        self.note_threats_to_flows();
        self.disk.machine().is_halted = true;
        self.disconnect();
        drop(db);
        let loses_power = self.random.u8(..3) > 0;
        println!("  {}", if loses_power { "the power is lost" } else { "the process is killed" });
        self.acknowledged =
            if loses_power { self.durable } else { self.acknowledged.max(self.durable) };
        self.disk.restart(loses_power);
    }

    fn crash_in_recovery(&mut self) {
        use Call::*;
        let calls = [
            Create, Open, Read, Write, Write, Truncate, Sync, Sync, Rename, Remove, List, Lock,
            SyncFolder,
        ];
        let call = self.random.choice(calls).filter(|_| self.random.u8(..4) > 0);
        let after = self.random.usize(
            ..match call {
                None => 40,
                Some(Truncate | Lock | Rename) => 1,
                Some(_) => 3,
            },
        );
        let effect = [Effect::Once, Effect::Halt][self.random.usize(..2)];
        self.arm(Fault { call, file: "", after, effect });
        let opened = self.open().inspect_err(|error| self.excuse(error));
        self.note_if(opened.is_err(), "recovery failed");
        self.crash(opened.ok());
    }

    fn read_on_a_full_disk(&mut self) {
        println!("the disk is full");
        self.disk.machine().capacity = Some(0);
        let opened = self.open();
        match opened.clone().and_then(|db| self.check_small(&db).map(|()| db.recovery().replayed)) {
            Ok(replayed) => self.note_if(replayed > 0, "recovery ran on a full disk"),
            // The rows of the log have to go somewhere.
            Err(error) => assert!(error.to_string().contains("rows fill memory_limit"), "{error}"),
        }
        self.crash(opened.ok());
    }

    fn arm(&mut self, fault: Fault) {
        println!("{fault:?}");
        self.disk.machine().fault = Some(fault);
    }

    /// Sets a fault, or leaves the disk little room.
    fn plan_trouble(&mut self) {
        use Call::*;
        let random = &mut self.random;
        let files = [
            ".wal",
            ".wal",
            ".segment",
            ".deletes",
            ".state",
            ".timeline",
            ".view",
            ".spill",
            "manifest",
        ];
        let (call, file, most) = match random.u8(..14) {
            0 | 1 => {
                let (mut machine, room) = (self.disk.machine(), random.usize(..60_000));
                println!("room for {room} bytes");
                return machine.capacity = Some(machine.used() + room);
            }
            2..5 => (None, "", 600),
            5 | 6 => (Some(Sync), ".wal", 6),
            7 => (Some(SyncFolder), "", 12),
            8 => (random.choice([Open, Read, Rename, Remove, List]), "", 8),
            9 | 10 if self.keys.is_empty() || random.bool() => (Some(SyncFolder), "manifest", 2),
            9 | 10 => (Some(SyncFolder), "keyring", 1),
            _ => (random.choice([Create, Write, Sync, Sync]), random.choice(files).unwrap(), 5),
        };
        let effect = [Effect::Once, Effect::Lasting, Effect::Halt][random.usize(..3)];
        // The moment between a rename and its sync is short, and much depends on it.
        let stops_there = call == Some(SyncFolder) && !file.is_empty() && random.u8(..4) > 0;
        let (effect, after) =
            (if stops_there { Effect::Halt } else { effect }, random.usize(..most));
        self.arm(Fault { call, file, after, effect });
    }

    fn live(&mut self) {
        println!("a new process");
        let db = self.open().unwrap();
        // A check fills the cache, so at times the work comes first.
        if self.random.u8(..4) > 0 {
            self.check_all(&db).unwrap();
        }
        self.plan_trouble();
        for _ in 0..self.random.usize(5..MOST_STEPS) {
            self.clock.pass(1);
            let Err(error) = self.step(&db) else { continue };
            self.excuse(&error);
            if self.disk.machine().is_halted {
                return self.crash(Some(db));
            } else if self.has_stopped(&db, &error) {
                break;
            } else if self.random.u8(..3) == 0 {
                self.mend();
                self.note("work went on after a failure");
            }
        }
        if self.random.u8(..3) > 0 {
            return self.crash(Some(db));
        }
        self.close(db);
    }

    fn mend(&mut self) {
        let mut machine = self.disk.machine();
        (machine.fault, machine.capacity) = (None, None);
    }

    /// After a commit with an unknown outcome, no other is taken, even once the disk is well again.
    fn has_stopped(&mut self, db: &Database, error: &Error) -> bool {
        if error.kind() != ErrorKind::UnknownOutcome {
            return error.to_string().contains("the database has stopped");
        }
        self.mend();
        let refusal = db.execute("CREATE TABLE refused (n INTEGER)", ()).unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Stopped, "{refusal}");
        self.note("a commit had an unknown outcome");
        true
    }

    fn close(&mut self, db: Database) {
        if self.random.bool() {
            let call = self.random.choice([Call::Sync, Call::Sync, Call::SyncFolder]);
            let after = self.random.usize(..3);
            self.arm(Fault { call, file: "", after, effect: Effect::Lasting });
        }
        let closed = db.close().inspect_err(|error| self.excuse(error));
        println!("  closed");
        self.note(if closed.is_ok() { "a close succeeded" } else { "a close failed" });
        if closed.is_ok() {
            self.durable = self.latest();
        }
        self.crash(None);
    }
}
