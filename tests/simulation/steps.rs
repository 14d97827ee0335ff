//! What a process does with its database, and how each answer is held against the model.

use freshet_storage::disk::EncryptionKey;
use freshetdb::{Database, ErrorKind, Result, Rows, Value, Version};

use super::disk::Call;
use super::model::{ALTERED, LASTING, Model, PASSING};
use super::world::{HISTORY_SECONDS, World};

/// [`crate::lines`], where reading may fail.
pub fn read(rows: Result<Rows>) -> Result<Vec<String>> {
    let lines = rows?.map(|row| Ok(format!("{:?}", row?)));
    let mut lines = lines.collect::<Result<Vec<_>>>()?;
    lines.sort();
    Ok(lines)
}

/// Fails with the first rows that differ, since all of them would fill many screens.
pub fn assert_same(found: &[String], expected: &[String], what: std::fmt::Arguments) {
    if found != expected {
        let place = found.iter().zip(expected).take_while(|(a, b)| a == b).count();
        let [a, b] = [found, expected].map(|lines| lines.get(place).map_or("nothing", |line| line));
        let counts = (found.len(), expected.len());
        panic!("{what} has {a:.60} where the model has {b:.60}. Their rows number {counts:?}");
    }
}

/// Holds `SELECT *` of a relation against the model, in which it may not exist.
fn compare(rows: Result<Rows>, model: &Model, relation: &str, version: Version) -> Result<()> {
    match (read(rows), model.lines(relation)) {
        (Err(error), None) if error.sqlstate() == "42P01" => {}
        (found, Some(expected)) => {
            assert_same(&found?, &expected, format_args!("{relation} at version {version}"))
        }
        (found, None) => {
            panic!("{relation} exists at version {version}, with {} rows", found?.len())
        }
    }
    Ok(())
}

impl World {
    pub fn step(&mut self, db: &Database) -> Result<()> {
        if !self.model(self.latest()).has_schema {
            return self.write(db);
        }
        match self.random.u8(..40) {
            0..3 => db.checkpoint().map(|version| self.checkpointed(version)),
            3..6 => self.write_during_a_checkpoint(db),
            6 => self.vacuum(db),
            7..9 if !self.keys.is_empty() => self.rotate_key(db),
            9..15 => self.follow(db),
            15 => {
                self.disconnect();
                Ok(())
            }
            16 if self.has_history => self.check_history(db),
            17 => self.read_behind_writes(db),
            _ => self.write(db),
        }
    }

    pub fn write(&mut self, db: &Database) -> Result<()> {
        let (mut model, mut tx) = (self.model(self.latest()).clone(), db.begin()?);
        // However far the statements get, the same numbers are left for what follows.
        model.write(&mut self.random.fork(), &mut tx, self.clock.get())?;
        if self.random.u8(..15) == 0 {
            return Ok(());
        }
        let has_failed =
            |(call, file): &(Call, String)| *call == Call::Sync && file.ends_with(".wal");
        let must_fail = self.disk.machine().failures.iter().any(has_failed);
        let outcome = self.commit(model, || tx.commit());
        assert!(outcome.is_err() || !must_fail, "a commit was taken after the log failed to sync");
        outcome.map(|version| assert_eq!(version, self.latest()))
    }

    /// Runs something that makes the version `model`, unless it says for sure that it has not.
    pub fn commit<T>(&mut self, model: Model, run: impl FnOnce() -> Result<T>) -> Result<T> {
        let outcome = run();
        if outcome.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::UnknownOutcome) {
            self.versions.push((model, self.clock.get()));
        }
        if outcome.is_ok() {
            self.acknowledged = self.latest();
            self.durable = if self.syncs_each_commit { self.latest() } else { self.durable };
        }
        outcome
    }

    fn checkpointed(&mut self, version: Version) {
        println!("  a checkpoint at {version}");
        self.durable = self.durable.max(version);
    }

    fn write_during_a_checkpoint(&mut self, db: &Database) -> Result<()> {
        let before = self.latest();
        let (written, checkpoint) = std::thread::scope(|scope| {
            let checkpoint = scope.spawn(|| db.checkpoint());
            ((0..3).try_for_each(|_| self.write(db)), checkpoint.join().unwrap())
        });
        match checkpoint {
            Ok(version) => {
                assert!(version >= before, "a checkpoint at {version} left out version {before}");
                self.checkpointed(version);
            }
            Err(error) => self.excuse(&error),
        }
        written
    }

    fn vacuum(&mut self, db: &Database) -> Result<()> {
        let removed = db.execute("VACUUM", ())?;
        self.note_if(removed > 0, "VACUUM removed versions");
        Ok(())
    }

    fn rotate_key(&mut self, db: &Database) -> Result<()> {
        let key = std::array::from_fn(|_| self.random.u8(..));
        match db.rotate_key(EncryptionKey::raw(&key)) {
            Ok(()) => {
                self.keys = vec![key];
                self.note("the key was rotated");
            }
            Err(error) if error.kind() == ErrorKind::UnknownOutcome => {
                self.keys.push(key);
                self.excuse(&error);
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn any_relation(&mut self) -> &'static str {
        self.random.choice([&LASTING[..], &PASSING, &ALTERED].concat()).unwrap()
    }

    /// A snapshot keeps its rows through later writes, and the checkpoint that follows them.
    fn read_behind_writes(&mut self, db: &Database) -> Result<()> {
        let (snapshot, relation) = (db.snapshot(), self.any_relation());
        (0..2).try_for_each(|_| self.write(db))?;
        db.checkpoint().map(|version| self.checkpointed(version))?;
        let (version, model) = (snapshot.version(), self.model(snapshot.version()));
        compare(snapshot.query(&model.select(relation), ()), model, relation, version)
    }

    /// Every relation, some keys and some history.
    pub fn check_all(&mut self, db: &Database) -> Result<()> {
        self.check_small(db)?;
        self.check_relations(db, &["item", "wide"])?;
        if self.has_history { self.check_history(db) } else { Ok(()) }
    }

    /// The answers that are too small to be spilled.
    pub fn check_small(&mut self, db: &Database) -> Result<()> {
        self.check_relations(
            db,
            &["event", "total", "joined", "peak", "extra", "extras", "altered", "tally"],
        )?;
        for _ in 0..10 {
            let (id, model) = (Model::any_id(&mut self.random), self.model(self.latest()));
            if model.has_schema {
                let found = read(db.query("SELECT * FROM item WHERE id = $1", (id,)))?;
                assert_same(&found, model.item(id).as_slice(), format_args!("the key {id}"));
            }
        }
        Ok(())
    }

    fn check_relations(&self, db: &Database, relations: &[&str]) -> Result<()> {
        relations.iter().try_for_each(|relation| {
            let rows = db.query(&self.model(self.latest()).select(relation), ());
            compare(rows, self.model(self.latest()), relation, self.latest())
        })
    }

    /// Reads a relation at an earlier version or time. One that history need not keep may be gone.
    fn check_history(&mut self, db: &Database) -> Result<()> {
        let (relation, now) = (self.any_relation(), self.clock.get());
        let second = (now - self.random.i64(0..HISTORY_SECONDS + 5)).max(0);
        let after = self.versions.partition_point(|(_, committed)| *committed <= second);
        let version = Version(after as u64 - 1);
        let (clause, value) = match self.random.bool() {
            true => ("VERSION", Value::Integer(version.0 as i64)),
            false => ("TIMESTAMP", Value::Timestamp(second * 1_000_000)),
        };
        let select = self.model(version).select(relation);
        let rows = db.query(&format!("{select} AS OF {clause} $1"), (value,));
        let is_gone = rows.as_ref().is_err_and(|error| error.kind() == ErrorKind::PositionLost);
        if is_gone && second <= now - HISTORY_SECONDS {
            return Ok(());
        }
        self.note_if(version < self.latest(), "an earlier version was read");
        compare(rows, self.model(version), relation, version)
    }
}
