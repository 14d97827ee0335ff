//! Those who keep a copy, each in one of the ways that the manual gives.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use freshetdb::{
    ChangeSet, Database, Error, ErrorKind, Operation, Options, Position, Result, Stage, Subscribe,
    Subscription, Version,
};

use super::World;
use super::writers::{Steps, sorted, steps};
use crate::changes::WAIT;
use crate::mirror::Mirror;
use crate::query;
use crate::simulation::disk::{Disk, Effect, Fault, Image};

const MOMENT: Duration = Duration::from_millis(20);

pub(super) trait Follower: Send {
    /// Starts, follows for a while and crashes. The `last` run catches up instead.
    fn run(&mut self, world: &World, db: &Database, random: &mut Rng, last: bool) -> Result<()>;

    /// Checks that it has seen nothing that a database which has just recovered lacks.
    fn check_within(&self, db: &Database, survivors: Steps);
}

fn assert_within(seen: Steps, survivors: Steps) {
    assert!(
        seen[0] <= survivors[0] && seen[1] <= survivors[1],
        "{seen:?} of {survivors:?} were seen"
    );
}

/// The parts that come in one run. A random few, or with `last` all that there are.
fn parts<'a>(
    subscription: &'a mut Subscription,
    random: &mut Rng,
    last: bool,
) -> Box<dyn Iterator<Item = Result<ChangeSet>> + 'a> {
    match random.usize(1..12) {
        _ if last => Box::new(subscription.catch_up()),
        count => Box::new((0..count).filter_map(|_| subscription.next_timeout(MOMENT).transpose())),
    }
}

impl World {
    /// Only little retention is cause for a lost position.
    fn is_lost(&self, error: &Error) -> bool {
        let is_lost = error.kind() == ErrorKind::PositionLost && !self.has_crashed();
        assert!(!is_lost || self.has_little_retention, "{error}");
        is_lost
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// It follows the whole schema, and resumes after the position that it has stored.
    Schema,
    /// It resumes after what it acknowledged, and passes over what it has.
    Filtered,
    /// It resumes in either way.
    Compacting,
}

/// A copy in another system, which stores a commit and its position together.
pub struct External {
    kind: Kind,
    copy: Mirror,
    position: Option<Position>,
    /// The latest that it has been given, stored or not.
    seen: Version,
}

impl External {
    pub fn new(kind: Kind) -> Self {
        Self { kind, copy: Mirror::default(), position: None, seen: Version(0) }
    }

    fn subscribe(&self, db: &Database, from_cursor: bool) -> Subscribe {
        let start = match self.kind {
            Kind::Schema => db.subscribe_schema("public"),
            Kind::Filtered => db
                .subscribe(["ledger", "steps"])
                .filter("ledger", "n % 2 = 0", ())
                .columns("ledger", ["n", "id"]),
            Kind::Compacting => {
                db.subscribe(["steps", "ledger", "counts", "shares", "tally"]).with_compaction()
            }
        };
        let start =
            start.consumer(format!("{:?}", self.kind)).with_snapshot().heartbeat(MOMENT / 10);
        self.position.filter(|_| !from_cursor).into_iter().fold(start, Subscribe::after)
    }

    fn follow(&mut self, world: &World, db: &Database, random: &mut Rng, last: bool) -> Result<()> {
        let from_cursor =
            self.kind == Kind::Filtered || self.kind == Kind::Compacting && random.bool();
        let (mut subscription, mut pending) =
            (self.subscribe(db, from_cursor).start()?, Vec::new());
        for part in parts(&mut subscription, random, last) {
            let part = part?;
            self.seen = self.seen.max(part.version());
            let mut crashes = |one_in: u8, stage: &str| {
                let crashes = !last && random.u8(..one_in) == 0;
                crashes.then(|| world.note(format!("a consumer crashed {stage}"))).is_some()
            };
            let Some(position) = part.position() else {
                pending.push(part);
                if crashes(2, "within a snapshot or a commit") {
                    return Ok(());
                }
                continue;
            };
            if crashes(12, "before it stored a commit") {
                return Ok(());
            }
            if from_cursor && !part.is_snapshot() && part.version() <= self.copy.version {
                world.note("a commit was delivered again");
                pending.clear();
            } else {
                pending.drain(..).for_each(|part| self.store(world, &part));
                self.store(world, &part);
                self.position = Some(position);
                self.check(world);
            }
            if crashes(12, "between storing and acknowledging") {
                return Ok(());
            } else if random.u8(..3) == 0 {
                part.ack()?;
            }
        }
        Ok(())
    }

    fn store(&mut self, world: &World, part: &ChangeSet) {
        part.batches().iter().for_each(|batch| world.note(format!("{:?}", batch.operation())));
        if part.is_heartbeat() {
            world.note("a heartbeat");
        } else if part.compacted_after().is_some() {
            assert!(world.has_little_retention, "a range was compacted for no reason");
            world.note("a range was compacted");
        }
        self.copy.apply(part);
    }

    fn steps(&self) -> Steps {
        self.position.map_or([0, 0], |_| steps(&self.copy.lines("steps")))
    }

    fn check(&self, world: &World) {
        let (Self { kind, copy, .. }, version) = (self, self.copy.version);
        world.writers.check_position(self.steps(), version);
        let mut expected = world.writers.expected(self.steps());
        if *kind == Kind::Filtered {
            let even = expected.ledger.iter().filter(|(_, n)| *n % 2 == 0);
            return assert_eq!(
                copy.lines("ledger"),
                sorted(even.map(|(id, n)| format!("({n}, {id})")))
            );
        }
        assert_eq!(copy.fails("shares"), expected.shares_fail(), "{kind:?} at {version}");
        match kind {
            Kind::Schema => assert_eq!(copy.count("bulk"), expected.bulk_rows),
            _ => expected.relations.retain(|name, _| {
                ["ledger", "counts", "shares", "tally", "steps"].contains(&&**name)
            }),
        }
        for (name, lines) in &expected.relations {
            assert_eq!(&copy.lines(name), lines, "{name} in {kind:?} at {version}");
        }
        let stray =
            copy.names().find(|&name| name != "bulk" && !expected.relations.contains_key(name));
        assert_eq!(stray, None, "{kind:?} at {version}");
    }
}

impl Follower for External {
    fn run(&mut self, world: &World, db: &Database, random: &mut Rng, last: bool) -> Result<()> {
        match self.follow(world, db, random, last) {
            Err(error) if world.is_lost(&error) => {
                assert_ne!(self.kind, Kind::Compacting, "{error}");
                world.note("a consumer lost its position");
                db.reset_consumer(&format!("{:?}", self.kind))?;
                return self.run(world, db, random, last);
            }
            outcome => outcome?,
        }
        assert!(
            !last || self.steps() == steps(&query(db, "SELECT * FROM steps")),
            "{:?}",
            self.kind
        );
        Ok(())
    }

    fn check_within(&self, db: &Database, survivors: Steps) {
        assert!(self.seen <= db.version(), "{:?} saw version {}", self.kind, self.seen);
        assert_within(self.steps(), survivors);
    }
}

/// A copy in the same database, whose transactions acknowledge what they apply.
pub struct Audit;

impl Audit {
    pub const SCHEMA: [&str; 3] = [
        "CREATE SCHEMA audit",
        "CREATE TABLE audit.ledger (id INTEGER PRIMARY KEY, n INTEGER)",
        "CREATE TABLE audit.steps (id INTEGER PRIMARY KEY, n INTEGER)",
    ];

    fn follow(world: &World, db: &Database, random: &mut Rng, last: bool) -> Result<()> {
        let mut subscription =
            db.subscribe(["ledger", "steps"]).consumer("audit").with_snapshot().start()?;
        for set in parts(&mut subscription, random, last) {
            let (set, mut tx) = (set?, db.begin()?);
            for change in set.changes() {
                let table = change.relation();
                if change.operation() == Operation::Truncate {
                    tx.execute(&format!("DELETE FROM audit.{table}"), ())?;
                }
                if let Some(row) = change.before() {
                    let delete = format!("DELETE FROM audit.{table} WHERE id = $1 AND n = $2");
                    assert_eq!(tx.execute(&delete, &row.values()[..])?, 1, "{change:?}");
                }
                if let Some(row) = change.after() {
                    tx.execute(
                        &format!("INSERT INTO audit.{table} VALUES ($1, $2)"),
                        &row.values()[..],
                    )?;
                }
            }
            tx.ack(&set)?;
            if !last && random.u8(..12) == 0 {
                break;
            }
            tx.commit()?;
            world.note("a transaction acknowledged");
        }
        Ok(())
    }
}

impl Follower for Audit {
    fn run(&mut self, world: &World, db: &Database, random: &mut Rng, last: bool) -> Result<()> {
        match Self::follow(world, db, random, last) {
            Err(error) if world.is_lost(&error) => db.reset_consumer("audit")?,
            Err(error) if error.kind() == ErrorKind::Conflict => {}
            Ok(()) if last => {
                let all = |table: &str| query(db, &format!("SELECT * FROM {table}"));
                assert_eq!(
                    [all("audit.ledger"), all("audit.steps")],
                    [all("ledger"), all("steps")]
                );
                return Ok(());
            }
            outcome => return outcome,
        }
        self.run(world, db, random, last)
    }

    fn check_within(&self, db: &Database, survivors: Steps) {
        let copied = query(db, "SELECT * FROM audit.steps");
        assert_within(if copied.is_empty() { [0, 0] } else { steps(&copied) }, survivors);
    }
}

/// A replica on a machine of its own.
pub struct Replica {
    disk: Disk,
    /// The latest of the primary's versions that it has had.
    seen: Version,
}

impl Replica {
    pub fn new(seed: u64) -> Self {
        Self { disk: Disk::new(seed, &Image::new()), seen: Version(0) }
    }

    fn follow(&mut self, world: &World, db: &Database, random: &mut Rng, last: bool) -> Result<()> {
        let location = format!(
            "{}/replica?sync={}&wal_file_size=4KB",
            world.folder.path().display(),
            world.sync
        );
        let replica =
            Database::open_replica(location, Options::new().vfs(Arc::new(self.disk.clone())), db)?;
        if self.seen > Version(0) {
            world.note("a replica resumed");
        }
        let (ahead, wait) = if last { (0, WAIT) } else { (random.u64(..20), MOMENT * 5) };
        let reached = replica.wait_for(Stage::Replicated, Version(db.version().0 + ahead), wait);
        self.seen = self.seen.max(replica.watermark(Stage::Replicated));
        assert!(reached? || !last);

        let snapshot = replica.snapshot();
        let read = |name: &str| {
            let rows = snapshot.query(&format!("SELECT * FROM {name}"), ())?;
            rows.map(|row| Ok(format!("{:?}", row?)))
                .collect::<Result<Vec<_>>>()
                .map(|it| sorted(it.into_iter()))
        };
        let expected = world.writers.expected(steps(&read("steps")?));
        for (name, lines) in expected.relations.iter().filter(|(name, _)| *name != "shares") {
            assert_eq!(&read(name)?, lines, "{name} in the replica");
        }
        if last {
            assert_eq!(read("steps")?, query(db, "SELECT * FROM steps"));
            expected.check(&replica);
        }
        self.disk.machine().is_halted = !last && random.u8(..4) > 0;
        Ok(())
    }
}

impl Follower for Replica {
    fn run(&mut self, world: &World, db: &Database, random: &mut Rng, last: bool) -> Result<()> {
        let crash =
            Fault { call: None, file: "", after: random.usize(..1000), effect: Effect::Halt };
        self.disk.machine().fault = (!last).then_some(crash);
        let (outcome, has_crashed) =
            (self.follow(world, db, random, last), self.disk.machine().is_halted);
        self.disk.restart(random.bool());
        match outcome {
            Err(error) if world.is_lost(&error) => {
                world.note("a replica was made anew");
                *self = Self::new(random.u64(..));
                self.run(world, db, random, last)
            }
            Err(_) if has_crashed => Ok(()),
            outcome => outcome,
        }
    }

    fn check_within(&self, db: &Database, _: Steps) {
        assert!(self.seen <= db.version(), "the replica saw version {}", self.seen);
    }
}
