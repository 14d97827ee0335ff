//! One flipped bit in any file gives the right answer or an error, and a check finds it.
//!
//! Each file has a bit flipped near its start, near its end, and anywhere. `FRESHET_FLIPS=1` flips
//! one in every byte, and `FRESHET_FLIPS=7` in every seventh.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use freshet_storage::disk::EncryptionKey;
use freshetdb::{Database, ErrorKind, Options, Result};

use crate::faults::counting;
use crate::run;
use crate::simulation::disk::{Disk, Image, kind_of};
use crate::simulation::read;

/// Versions 1 to 4. The consumer takes the fifth.
const TABLES: &str = "
    CREATE TABLE a (id INTEGER PRIMARY KEY, note TEXT) WITH (checksum = 'crc32c', compression = 'none');
    CREATE TABLE b (id TEXT PRIMARY KEY, note TEXT UNIQUE) WITH (checksum = 'xxh3', compression = 'lz4');
    CREATE TABLE c (at INTEGER, note TEXT)
        WITH (checksum = 'shake256', compression = 'zstd', profile = 'timeseries', time_column = 'at');
    CREATE MATERIALIZED VIEW v AS SELECT note, max(id) FROM a GROUP BY note";

/// Between them they read every file, and every kind of block.
const QUESTIONS: [&str; 11] = [
    "SELECT * FROM a",
    "SELECT * FROM b",
    "SELECT * FROM c",
    "SELECT * FROM a WHERE id = 3",
    "SELECT * FROM b WHERE id = 'two'",
    "SELECT * FROM b ORDER BY note LIMIT 1",
    "SELECT * FROM a AS OF VERSION 8",
    "DELETE FROM a WHERE id = 4",
    "DELETE FROM b WHERE id = 'one'",
    "SELECT * FROM v",
    "SELECT * FROM b",
];

struct Subject {
    folder: tempfile::TempDir,
    is_encrypted: bool,
}

impl Subject {
    fn options(&self, disk: &Disk) -> Options {
        let options = Options::new().vfs(Arc::new(disk.clone()));
        if self.is_encrypted { options.key(EncryptionKey::raw(&[7; 32])) } else { options }
    }

    fn open(&self, disk: &Disk) -> Result<Database> {
        let location = format!(
            "{}?history=365d&checkpoint_on_close=off&query_cache_enabled=off",
            self.folder.path().display()
        );
        Database::open_with(location, self.options(disk))
    }

    /// The files of a database that was closed with a commit after its last checkpoint.
    fn build(&self) -> Image {
        let disk = Disk::new(0, &Image::new());
        let (db, long) = (self.open(&disk).unwrap(), "compress me ".repeat(12));
        run(&db, TABLES);
        drop(db.subscribe(["a", "v"]).consumer("reader").start().unwrap());
        run(
            &db,
            &format!(
                "INSERT INTO a VALUES (1, 'x'), (2, 'x'), (3, 'y'), (4, 'y'), (5, NULL);
                 INSERT INTO b VALUES ('one', '{long}'), ('two', NULL);
                 INSERT INTO c VALUES (2, '{long}'), (1, 'z');
                 DELETE FROM a WHERE id = 2;
                 CHECKPOINT;
                 INSERT INTO c VALUES (3, 'in the log')"
            ),
        );
        db.close().unwrap();
        disk.image()
    }

    /// The answer to each question, and then what the consumer gets.
    fn answers(&self, image: &Image) -> Vec<Result<Vec<String>>> {
        let db = match self.open(&Disk::new(0, image)) {
            Ok(db) => db,
            Err(error) => return vec![Err(error)],
        };
        let changes =
            db.subscribe(["a", "v"]).consumer("reader").start().and_then(|mut changes| {
                let mut lines = Vec::new();
                for set in changes.catch_up() {
                    let set = set?;
                    lines.extend(
                        set.changes().map(|change| format!("{} {change:?}", set.version())),
                    );
                }
                lines.sort();
                Ok(lines)
            });
        let mut answers = vec![changes];
        for sql in QUESTIONS {
            if sql.starts_with("SELECT") {
                answers.push(read(db.query(sql, ())));
                continue;
            }
            answers.push(db.execute(sql, ()).map(|count| vec![count.to_string()]));
            // After a write that has failed, the later answers would rightly differ.
            if answers[answers.len() - 1].is_err() {
                return answers;
            }
        }
        answers.push(db.checkpoint().map(|version| vec![version.to_string()]));
        answers
    }

    fn check(&self, image: &Image) -> Vec<String> {
        let report =
            Database::check(self.folder.path(), self.options(&Disk::new(0, image))).unwrap();
        report.damage.iter().map(ToString::to_string).collect()
    }
}

/// The bytes of a file in which a bit is to be flipped.
fn places(size: usize, random: &mut fastrand::Rng) -> Vec<usize> {
    match std::env::var("FRESHET_FLIPS").map(|step| step.parse().expect("a number of bytes")) {
        Ok(step) => (random.usize(..step)..size).step_by(step).collect(),
        Err(_) => [0..64, size - 64..size, 0..size].map(|part| random.usize(part)).into(),
    }
}

fn flip_bits(is_encrypted: bool) {
    let subject = Subject { folder: tempfile::tempdir().unwrap(), is_encrypted };
    let (intact, mut random) = (subject.build(), fastrand::Rng::with_seed(is_encrypted.into()));
    let right: Vec<_> = subject.answers(&intact).into_iter().map(Result::unwrap).collect();
    assert!(right.iter().all(|lines| !lines.is_empty()) && subject.check(&intact).is_empty());

    let mut kinds =
        vec![".deletes", ".index", ".segment", ".state", ".timeline", ".view", ".wal", "manifest"];
    kinds.extend(is_encrypted.then_some("keyring"));
    let (mut refused, mut flips) = (BTreeSet::new(), 0);
    for (path, bytes) in &intact {
        let name = Path::file_name(path).unwrap().to_str().unwrap();
        for place in places(bytes.len(), &mut random) {
            let (mut image, bit) = (intact.clone(), random.u8(..8));
            image.get_mut(path).unwrap()[place] ^= 1 << bit;
            let flip = format!("bit {bit} of byte {place} of {name}");
            let (answers, restarts) =
                counting("freshet_flow_restarts_total", || subject.answers(&image));
            // A flow that finds its state damaged restarts, and fills its view again.
            if kind_of(path) == ".state" && restarts.load(Ordering::SeqCst) > 0 {
                refused.insert(kind_of(path));
            }
            for (answer, right) in answers.iter().zip(&right) {
                let Err(error) = answer else {
                    assert_eq!(answer.as_ref(), Ok(right), "{flip}");
                    continue;
                };
                // A view whose flow has met the damage has stopped.
                let is_damage = matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::Stopped);
                assert!(is_damage && error.to_string().contains(name), "{flip}: {error:?}");
                refused.insert(kind_of(path));
            }
            let damage = subject.check(&image);
            let is_found = !damage.is_empty() && damage.iter().all(|error| error.contains(name));
            assert!(is_found, "{flip}: the check gave {damage:?}");
            flips += 1;
        }
    }
    println!("{flips} flips in {} files", intact.len());
    assert_eq!(refused, BTreeSet::from_iter(kinds), "the questions must reach every kind of file");
}

#[test]
fn a_flipped_bit_in_a_plain_database_is_harmless_or_an_error() {
    flip_bits(false);
}

#[test]
fn a_flipped_bit_in_an_encrypted_database_is_harmless_or_an_error() {
    flip_bits(true);
}
