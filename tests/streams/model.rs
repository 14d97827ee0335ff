//! A stream against a plain model, through disorder, duplicates, overlapping transactions, quiet
//! spells, expiry, checkpoints, reopens and backups.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use fastrand::Rng;
use freshetdb::{Database, Snapshot, Transaction};

use super::{Stopwatch, at, watermark};
use crate::run;

const SCHEMA: &str = "
    CREATE STREAM s (id INTEGER PRIMARY KEY, at TIMESTAMP, n INTEGER,
        WATERMARK FOR at AS at - INTERVAL '5' SECOND) WITH (retention = '60 seconds', idle_timeout = '20 seconds');
    CREATE INDEX ON s (n);
    CREATE MATERIALIZED VIEW total AS SELECT count(*) AS rows, coalesce(sum(n), 0)::integer AS n FROM s";
const DELAY: i64 = 5;
const RETENTION: i64 = 60;
const IDLE_TIMEOUT: i64 = 20;
const KEYS: i64 = 60;

/// Times are seconds after the clock's start. Each event has its own `n`.
#[derive(Clone, Copy)]
struct Event {
    id: i64,
    at: i64,
    n: i64,
}

#[derive(Clone, Default)]
struct Model {
    now: i64,
    /// Each with the time of its commit.
    rows: Vec<(i64, Event)>,
    late: Vec<(i64, Event)>,
    watermark: Option<i64>,
    quiet_since: i64,
    late_rows: i64,
    duplicates: i64,
    total: (i64, i64),
}

impl Model {
    fn commit(&mut self, events: &[Event]) {
        let (watermark, mut given) = (self.watermark, BTreeSet::new());
        for &event in events {
            if !given.insert(event.id) || self.rows.iter().any(|(_, row)| row.id == event.id) {
                self.duplicates += 1;
            } else if Some(event.at) < watermark {
                self.late.push((self.now, event));
                self.late_rows += 1;
            } else {
                self.rows.push((self.now, event));
                self.watermark = self.watermark.max(Some(event.at - DELAY));
                self.total = (self.total.0 + 1, self.total.1 + event.n);
            }
            self.quiet_since = self.now;
        }
    }

    fn tick(&mut self) {
        let (now, quiet) = (self.now, self.now - self.quiet_since);
        self.rows.retain(|(committed, _)| committed + RETENTION > now);
        self.late.retain(|(committed, _)| committed + RETENTION > now);
        let moved = self.watermark.map(|watermark| (watermark + quiet).min(now - DELAY));
        if quiet >= IDLE_TIMEOUT && moved > self.watermark {
            (self.watermark, self.quiet_since) = (moved, now);
        }
    }

    fn compare(&self, snapshot: &Snapshot, random: &mut Rng) {
        let numbers =
            |sql: &str| snapshot.query_as::<i64>(&format!("SELECT n FROM {sql}"), ()).unwrap();
        let expected = |rows: &[(i64, Event)], is_wanted: &dyn Fn(&Event) -> bool| {
            let wanted = rows.iter().map(|(_, event)| event).filter(|event| is_wanted(event));
            Vec::from_iter(BTreeSet::from_iter(wanted.map(|event| event.n)))
        };
        assert_eq!(numbers("s ORDER BY n"), expected(&self.rows, &|_| true));
        assert_eq!(numbers("s_late ORDER BY n"), expected(&self.late, &|_| true));
        let id = random.i64(0..KEYS);
        assert_eq!(numbers(&format!("s WHERE id = {id}")), expected(&self.rows, &|it| it.id == id));
        assert_eq!(
            numbers("s ORDER BY n LIMIT 1"),
            Vec::from_iter(expected(&self.rows, &|_| true).first().copied())
        );
        assert_eq!(snapshot.query_one("SELECT * FROM total", ()), Ok(self.total));
        let counts = "SELECT row_count, late_rows, duplicates FROM information_schema.streams WHERE table_name = 's'";
        assert_eq!(
            snapshot.query_one(counts, ()),
            Ok((self.rows.len() as i64, self.late_rows, self.duplicates))
        );
    }
}

struct World {
    random: Rng,
    clock: Arc<Stopwatch>,
    folder: PathBuf,
    model: Model,
    /// How far the events' times are behind the clock.
    lag: i64,
    next_n: i64,
    open: Vec<(Transaction, Vec<Event>)>,
    pinned: Vec<(Snapshot, Model)>,
}

impl World {
    fn open(&mut self) -> Database {
        let options = format!(
            "checkpoint_on_close={}&segment_rows={}&compact_threshold=2",
            self.random.bool(),
            self.random.usize(3..40)
        );
        self.model.quiet_since = self.model.now;
        self.clock.open(&self.folder, &options)
    }

    fn close(&mut self, db: Database) {
        (self.open, self.pinned) = Default::default();
        db.close().unwrap();
    }

    fn pass(&mut self) {
        let most = if self.random.u8(..8) == 0 { 80 } else { 6 };
        let seconds = self.random.i64(1..most);
        self.clock.pass(seconds);
        self.model.now += seconds;
    }

    /// Gives some new events to a transaction, in one of the ways that there are.
    fn write(&mut self, transaction: &mut Transaction) -> Vec<Event> {
        let (random, first) = (&mut self.random, self.next_n);
        self.next_n += random.i64(1..8);
        let event = |n| Event {
            id: random.i64(0..KEYS),
            at: self.model.now - self.lag + random.i64(-12..4),
            n,
        };
        let events = Vec::from_iter((first..self.next_n).map(event));
        let written = if random.bool() {
            let rows = events.iter().map(|it| format!("({}, '{}', {})", it.id, at(it.at), it.n));
            transaction
                .execute(&format!("INSERT INTO s VALUES {}", Vec::from_iter(rows).join(", ")), ())
        } else {
            let json = |it: &Event| serde_json::json!({"id": it.id, "at": at(it.at).to_string(), "n": it.n});
            transaction.append_events("s", events.iter().map(json))
        };
        assert_eq!(written, Ok(events.len() as u64));
        events
    }

    fn step(&mut self, mut db: Database) -> Database {
        match self.random.u8(..40) {
            0..14 => {
                let mut transaction = db.begin().unwrap();
                let events = self.write(&mut transaction);
                transaction.commit().unwrap();
                self.model.commit(&events);
            }
            14..19 => {
                let reused = self.open.pop_if(|_| self.random.bool());
                let (mut transaction, mut events) =
                    reused.unwrap_or_else(|| (db.begin().unwrap(), Vec::new()));
                events.extend(self.write(&mut transaction));
                self.open.push((transaction, events));
            }
            19..22 if !self.open.is_empty() => {
                let (transaction, events) = self.open.remove(self.random.usize(..self.open.len()));
                if self.random.u8(..5) > 0 {
                    transaction.commit().unwrap();
                    self.model.commit(&events);
                }
            }
            22 | 23 => self.pinned.push((db.snapshot(), self.model.clone())),
            24 | 25 if !self.pinned.is_empty() => {
                let (snapshot, then) = self.pinned.remove(self.random.usize(..self.pinned.len()));
                then.compare(&snapshot, &mut self.random);
            }
            26..29 => _ = db.checkpoint().unwrap(),
            29 => _ = db.vacuum().unwrap(),
            30 | 31 => {
                self.close(db);
                self.pass();
                db = self.open();
            }
            32 if self.random.bool() => {
                let file = self.folder.with_extension("backup");
                db.backup(&file).unwrap();
                self.close(db);
                self.folder.set_file_name(format!("restored-{}", self.random.u64(..)));
                Database::restore(&file, &self.folder, self.clock.options())
                    .unwrap()
                    .close()
                    .unwrap();
                db = self.open();
            }
            _ => self.pass(),
        }
        self.model.tick();
        assert_eq!(watermark(&db), self.model.watermark);
        if self.random.u8(..3) == 0 {
            self.model.compare(&db.snapshot(), &mut self.random);
        }
        db
    }
}

#[test]
fn a_stream_equals_its_model() {
    for seed in crate::seeds().unwrap_or(0..2) {
        println!("seed {seed}");
        let (root, mut random) = (tempfile::tempdir().unwrap(), Rng::with_seed(seed));
        let (clock, model, next_n, open, pinned) = Default::default();
        let (folder, lag) = (root.path().join("first"), random.i64(0..2) * 1000);
        let mut world = World { random, clock, folder, model, lag, next_n, open, pinned };
        let mut db = world.open();
        run(&db, SCHEMA);
        for _ in 0..200 {
            db = world.step(db);
        }
        world.model.compare(&db.snapshot(), &mut world.random);
        assert!(world.model.late_rows > 0 && world.model.duplicates > 0);
        world.close(db);
        assert_eq!(Database::check(&world.folder, world.clock.options()).unwrap().damage, []);
    }
}
