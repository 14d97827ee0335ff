//! Writers, consumers and a replica at work together, while either side crashes.
//!
//! Each writer counts its commits in the table `steps`, which every consumer follows too. So any copy
//! says itself what it should hold, and a recovered database says which commits have survived.
//!
//! A seed draws the options, the work and the crashes, and not how the threads interleave. Every check
//! holds under any interleaving. `FRESHET_SEEDS=100..200 cargo test changes::simulation` runs others.

mod followers;
mod writers;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;

use fastrand::Rng;
use freshetdb::{Database, Error, Options, Result};

use self::followers::{Audit, External, Follower, Kind, Replica};
use self::writers::Writers;
use crate::clock::Seconds;
use crate::simulation::disk::{Disk, Effect, Fault, Image, Lie};

/// Each sync mode, with ample retention and with little.
const LEAST_SEEDS: u64 = 6;
const MOST_SEEDS: u64 = 200;
const PROCESSES: usize = 4;

/// What must have happened for a run to have shown anything.
const CASES: [&str; 21] = [
    "a crash struck in the middle of the work",
    "a crash took back a commit",
    "a consumer crashed within a snapshot or a commit",
    "a consumer crashed before it stored a commit",
    "a consumer crashed between storing and acknowledging",
    "a commit was delivered again",
    "a consumer lost its position",
    "a range was compacted",
    "a heartbeat",
    "a transaction acknowledged",
    "a replica resumed",
    "a replica was made anew",
    "Snapshot",
    "Insert",
    "Update",
    "Truncate",
    "Create",
    "Alter",
    "Drop",
    "Failed",
    "Recovered",
];

struct World {
    disk: Disk,
    clock: Arc<Seconds>,
    /// It gets no file, and only gives the databases their paths.
    folder: tempfile::TempDir,
    sync: &'static str,
    options: String,
    has_little_retention: bool,
    writers: Writers,
    cases: Mutex<BTreeSet<String>>,
}

impl World {
    fn new(seed: u64, random: &mut Rng) -> Self {
        let sync = ["full", "normal&sync_interval=1d", "none"][seed as usize % 3];
        let has_little_retention = seed % 2 == 1;
        let limits = ["&retention_size=6KB", "&retention_age=15"];
        let options = format!(
            "sync={sync}&checkpoint_interval=0&wal_file_size={}&memory_limit={}{}",
            ["2KB", "16KB"][random.usize(..2)],
            ["2MB", "64MB"][random.usize(..2)],
            if has_little_retention { limits[random.usize(..2)] } else { "" },
        );
        println!("seed {seed}: {options}");
        let (clock, cases) = Default::default();
        let (disk, folder) = (Disk::new(seed, &Image::new()), tempfile::tempdir().unwrap());
        ["source", "replica"]
            .iter()
            .for_each(|name| std::fs::create_dir(folder.path().join(name)).unwrap());
        let writers = Writers::new(seed % 4 == 2);
        Self { disk, clock, folder, sync, options, has_little_retention, writers, cases }
    }

    fn note(&self, case: impl Into<String>) {
        self.cases.lock().unwrap().insert(case.into());
    }

    fn open(&self) -> Database {
        let options =
            Options::new().vfs(Arc::new(self.disk.clone())).time_source(self.clock.clone());
        Database::open_with(
            format!("{}/source?{}", self.folder.path().display(), self.options),
            options,
        )
        .unwrap()
    }

    fn has_crashed(&self) -> bool {
        self.disk.machine().is_halted
    }

    /// Only a crash is cause for an error.
    fn excuse(&self, error: Error) {
        assert!(self.has_crashed(), "{error:?}");
    }

    /// One process: the writers each make some commits, while those who are `present` follow.
    fn work(&self, db: &Database, present: Vec<&mut Box<dyn Follower>>, random: &mut Rng) {
        let writing = &AtomicBool::new(true);
        thread::scope(|scope| {
            for (follower, mut random) in present.into_iter().map(|it| (it, random.fork())) {
                scope.spawn(move || {
                    let mut live = || -> Result<()> {
                        while writing.load(Ordering::SeqCst) {
                            follower.run(self, db, &mut random, false)?;
                        }
                        Ok(())
                    };
                    live().unwrap_or_else(|error| self.excuse(error));
                });
            }
            let writers = [0, 1].map(|writer| {
                let mut random = random.fork();
                scope.spawn(move || {
                    let steps = (0..random.usize(8..24))
                        .try_for_each(|_| self.writers.step(writer, self, db, &mut random));
                    steps.unwrap_or_else(|error| self.excuse(error));
                })
            });
            let outcomes = writers.map(|writer| writer.join());
            writing.store(false, Ordering::SeqCst);
            assert!(outcomes.iter().all(|outcome| outcome.is_ok()), "a writer has failed");
        });
    }
}

fn run(seed: u64, lie: Option<Lie>) -> BTreeSet<String> {
    let mut random = Rng::with_seed(seed);
    let mut world = World::new(seed, &mut random);
    let db = world.open();
    Writers::SCHEMA.iter().chain(&Audit::SCHEMA).for_each(|sql| _ = db.execute(sql, ()).unwrap());
    db.close().unwrap();
    world.disk.machine().lie = lie;
    let external = [Kind::Schema, Kind::Filtered, Kind::Compacting].map(External::new);
    let mut followers = Vec::from_iter(external.map(|it| Box::new(it) as Box<dyn Follower>));
    followers.extend([Box::new(Audit) as Box<dyn Follower>, Box::new(Replica::new(seed))]);

    for process in 0..=PROCESSES {
        let db = world.open();
        println!("opened at {}", db.version());
        let survivors = world.writers.recover(&world, &db);
        followers.iter().for_each(|follower| follower.check_within(&db, survivors));
        if process == PROCESSES {
            followers.iter_mut().for_each(|it| it.run(&world, &db, &mut random, true).unwrap());
            db.close().unwrap();
            break;
        }
        let crash =
            Fault { call: None, file: "", after: random.usize(..1500), effect: Effect::Halt };
        world.disk.machine().fault = Some(crash);
        let present = followers.iter_mut().filter(|_| process == 0 || random.u8(..3) > 0).collect();
        world.work(&db, present, &mut random);
        if std::mem::replace(&mut world.disk.machine().is_halted, true) {
            world.note("a crash struck in the middle of the work");
        }
        drop(db);
        world.disk.restart(random.u8(..4) > 0);
    }
    world.cases.into_inner().unwrap()
}

#[test]
fn every_copy_equals_the_source_at_its_position_and_saw_nothing_that_a_crash_took_back() {
    if let Some(seeds) = crate::seeds() {
        return seeds.for_each(|seed| _ = run(seed, None));
    }
    let mut missing = BTreeSet::from(CASES);
    for seed in 0..MOST_SEEDS {
        run(seed, None).iter().for_each(|case| _ = missing.remove(&**case));
        if missing.is_empty() && seed + 1 >= LEAST_SEEDS {
            return;
        }
        println!("yet to come: {missing:?}");
    }
    panic!("some cases never came about: {missing:?}");
}

/// With `sync=none` and no checkpoint since, only a consumer's sync keeps what it has seen.
#[test]
fn a_disk_that_does_not_sync_the_wal_is_caught() {
    let is_caught = |seed| std::panic::catch_unwind(|| run(seed, Some(Lie::File(".wal")))).is_err();
    assert!((5..MOST_SEEDS).step_by(6).any(is_caught));
}
