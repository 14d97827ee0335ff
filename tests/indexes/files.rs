//! The files of indexes: when they are written and removed, and what damage to them does.

use std::fs;
use std::path::Path;

use freshetdb::{Database, ErrorKind, Options};
use tempfile::tempdir;

use super::scan;
use crate::disk::{Call, Disk, files, full};
use crate::encryption::keyed;
use crate::faults::flip_a_bit;
use crate::{database, query, run, sqlstate};

const TABLE: &str = "
    CREATE TABLE t (id INTEGER PRIMARY KEY, name TEXT);
    INSERT INTO t VALUES (1, 'a secret'), (2, 'b'), (3, 'b'), (4, NULL); CHECKPOINT";
const INDEX: &str = "CREATE INDEX by_name ON t (name)";
const QUERY: &str = "SELECT id FROM t WHERE name = 'b'";

#[track_caller]
fn assert_indexed(db: &Database) {
    assert!(scan(db, &format!("EXPLAIN {QUERY}")).contains("USING INDEX"));
    assert_eq!(query(db, QUERY), ["(2)", "(3)"]);
}

fn runs(folder: &Path) -> usize {
    files(folder, ".index").len()
}

#[test]
fn a_checkpoint_saves_the_runs_that_are_wanted_and_a_restart_writes_none() {
    let (folder, disk) = (tempdir().unwrap(), Disk::default());
    let db = database(folder.path(), &format!("{TABLE}; {INDEX}; CHECKPOINT"));
    assert_eq!(runs(folder.path()), 1);
    // These need no run of their own.
    run(&db, "CREATE INDEX mirror ON t (name DESC); CREATE INDEX again ON t (id); CHECKPOINT");
    assert_eq!(runs(folder.path()), 1);
    db.close().unwrap();

    disk.on(Call::Create, ".index", || panic!("a run was made again"));
    let db = disk.open(folder.path(), "sync=none&query_cache_enabled=off");
    assert_indexed(&db);
    run(&db, "DROP INDEX by_name; CHECKPOINT");
    assert_indexed(&db);
    run(&db, "DROP INDEX mirror; CHECKPOINT");
    assert_eq!(runs(folder.path()), 0);
}

#[test]
fn the_runs_of_an_index_that_is_rolled_back_go_at_the_next_checkpoint() {
    let folder = tempdir().unwrap();
    let db = database(folder.path(), TABLE);
    let mut session = db.session();
    ["BEGIN", INDEX, QUERY, "ROLLBACK"].iter().for_each(|sql| _ = session.run(sql, ()).unwrap());
    assert_eq!(runs(folder.path()), 1);
    run(&db, "DELETE FROM t WHERE id = 1; CHECKPOINT");
    assert_eq!(runs(folder.path()), 0);
}

#[test]
fn a_run_that_no_checkpoint_saved_is_made_again_and_a_full_disk_leaves_a_scan() {
    let (folder, disk) = (tempdir().unwrap(), Disk::default());
    let db = disk.open(folder.path(), "checkpoint_on_close=off&query_cache_enabled=off");
    run(&db, &format!("{TABLE}; {INDEX}"));
    assert_indexed(&db);
    db.close().unwrap();

    disk.on(Call::Write, ".index", full);
    let db = disk.open(folder.path(), "checkpoint_on_close=off&query_cache_enabled=off");
    assert_eq!(query(&db, QUERY), ["(2)", "(3)"]);
    assert_eq!(query(&db, "SELECT name FROM t ORDER BY name LIMIT 1"), ["(a secret)"]);
    assert_eq!(runs(folder.path()), 0);
    disk.mend();
    assert_indexed(&db);
}

#[test]
fn runs_are_encrypted_and_backed_up() {
    let folder = tempdir().unwrap();
    let [path, backup, copy] = ["db", "backup", "copy"].map(|name| folder.path().join(name));
    let db = Database::open_with(format!("{}?compression=none", path.display()), keyed(1)).unwrap();
    run(&db, &format!("{TABLE}; {INDEX}"));
    db.backup(&backup).unwrap();
    let restored = Database::restore(&backup, &copy, keyed(1)).unwrap();
    let stored = fs::read(&files(&copy, ".index")[0]).unwrap();
    let in_a_key = b"secret".map(|byte| byte + 1);
    assert!(!stored.windows(3).any(|bytes| *bytes == in_a_key[..3]));
    assert_indexed(&restored);
    assert_eq!(runs(&copy), 1);
}

#[test]
fn damage_to_a_run_is_found_and_is_mended_by_making_the_index_again() {
    let folder = tempdir().unwrap();
    database(folder.path(), &format!("{TABLE}; {INDEX}")).close().unwrap();
    let path = files(folder.path(), ".index").remove(0);
    let name = path.file_name().unwrap().to_str().unwrap();
    let size = fs::read(&path).unwrap().len();
    for place in (0..size).step_by(13) {
        let intact = flip_a_bit(&path, |_| place);
        let damage = Database::check(folder.path(), Options::new()).unwrap().damage;
        assert!(damage.len() == 1 && damage[0].to_string().contains(name), "{place}: {damage:?}");
        fs::write(&path, intact).unwrap();
    }

    flip_a_bit(&path, |_| 70);
    let db = Database::open(folder.path()).unwrap();
    let error = db.query(QUERY, ()).map(drop).unwrap_err();
    assert!(error.kind() == ErrorKind::Corrupt && error.to_string().contains(name), "{error}");
    assert_eq!(query(&db, "SELECT count(name) FROM t"), ["(3)"]);
    run(&db, &format!("DROP INDEX by_name; CHECKPOINT; {INDEX}"));
    assert_indexed(&db);
}

/// Changes a byte of a run with one page, and gives the page and the footer their right checksums.
fn forge(file: &mut [u8], place: usize, byte: u8, page_end: usize) {
    file[place] = byte;
    let seed = u64::from_le_bytes(*file[32..].first_chunk().unwrap()) ^ 64;
    let (page, sum) = file[64..page_end].split_last_chunk_mut().unwrap();
    *sum = crc32c::crc32c_append(crc32c::crc32c(&seed.to_le_bytes()), page).to_le_bytes();
    let (body, trailer) = file.split_last_chunk_mut::<8>().unwrap();
    let start = body.len() - u32::from_le_bytes(*trailer.first_chunk().unwrap()) as usize;
    trailer[4..].copy_from_slice(&crc32c::crc32c(&body[start..]).to_le_bytes());
}

#[test]
fn a_forged_run_is_found_by_a_check_or_gives_right_answers_and_never_panics() {
    let folder = tempdir().unwrap();
    let location =
        format!("{}?compression=none&sync=none&query_cache_enabled=off", folder.path().display());
    database(&location, &format!("{TABLE}; {INDEX}")).close().unwrap();
    let path = files(folder.path(), ".index").remove(0);
    let intact = fs::read(&path).unwrap();
    // The footer has the page's extent: an array of the offset 64 and a short length.
    let extent = intact.windows(2).rposition(|bytes| bytes == [0x93, 64]).unwrap();
    let page_end = 64 + usize::from(intact[extent + 2]);
    let (mut random, mut found) = (fastrand::Rng::with_seed(1), 0);
    for place in 64..intact.len() - 8 {
        let mut file = intact.clone();
        let byte = [0, 1, 0x7f, 0xff, intact[place] ^ 1][random.usize(..5)];
        forge(&mut file, place, byte, page_end);
        fs::write(&path, file).unwrap();
        let is_sound = Database::check(folder.path(), Options::new()).unwrap().is_sound();
        found += usize::from(!is_sound);
        let db = Database::open(&location).unwrap();
        for (sql, rows) in [(QUERY, 2), ("SELECT id FROM t ORDER BY name DESC LIMIT 9", 4)] {
            match db.query(sql, ()).and_then(|rows| rows.collect::<freshetdb::Result<Vec<_>>>()) {
                Ok(answer) => assert!(!is_sound || answer.len() == rows, "{place}: {sql}"),
                Err(error) => assert!(!is_sound && error.kind() == ErrorKind::Corrupt, "{error}"),
            }
        }
        db.close().unwrap();
    }
    assert!(found > intact.len() / 4, "{found} of {}", intact.len());
}

#[test]
fn neither_the_keys_of_a_table_nor_those_of_a_transaction_need_fit_in_memory() {
    let folder = tempdir().unwrap();
    let db = database(
        format!("{}?memory_limit=1MB&sync=none&query_cache_enabled=off", folder.path().display()),
        "CREATE TABLE digit (n INTEGER);
         INSERT INTO digit VALUES (0), (1), (2), (3), (4), (5), (6), (7), (8), (9);
         CREATE TABLE t (id INTEGER, name TEXT)",
    );
    let name = |id: &str| format!("CAST({id} * 7919 % 10000 + 10000 AS TEXT) || repeat('x', 500)");
    let insert = |from: usize| {
        let id = format!("({from} + a.n + b.n * 10 + c.n * 100 + d.n * 1000)");
        format!(
            "INSERT INTO t SELECT {id}, {} FROM digit a, digit b, digit c, digit d WHERE d.n < 4",
            name(&id)
        )
    };
    run(&db, &format!("{}; CHECKPOINT; CREATE UNIQUE INDEX by_name ON t (name)", insert(0)));
    let mut transaction = db.begin().unwrap();
    transaction.execute(&insert(4000), ()).unwrap();
    for id in ["17", "4017"] {
        let sql = format!("SELECT id FROM t WHERE name IN ({}, '')", name(id));
        assert_eq!(crate::lines(transaction.query(&sql, ())), [format!("({id})")]);
        let plan = crate::lines(transaction.query(&format!("EXPLAIN ANALYZE {sql}"), ()));
        assert!(plan.concat().contains("index entries: 1 read"), "{plan:?}");
    }
    let mut ids = Vec::from_iter(0..8000);
    ids.sort_by_key(|id| -(id * 7919 % 10000));
    let last = transaction.query("SELECT id FROM t ORDER BY name DESC LIMIT 20", ()).unwrap();
    assert_eq!(Vec::from_iter(last.map(|row| row.unwrap().get::<i64>(0).unwrap())), ids[..20]);
    transaction.commit().unwrap();
    assert_eq!(
        sqlstate(db.execute(&format!("INSERT INTO t SELECT 0, {}", name("7999")), ())),
        "23505"
    );
    db.close().unwrap();
    assert!(Database::check(folder.path(), Options::new()).unwrap().is_sound());
}
