//! A check finds all the damage, says where it is, and changes nothing.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use freshet_storage::disk::{Folder, Manifest, OsVfs};
use freshetdb::{Database, Error, Options};

use crate::disk::files;
use crate::encryption::keyed;
use crate::faults::flip_a_bit;
use crate::{SALES, database, run, sqlstate};

/// A database with a file of every kind, and commits after its checkpoint.
fn fill(folder: &Path, options: Options) {
    let db = Database::open_with(
        format!("{}?history=1d", folder.display()),
        options.checkpoint_on_close(false),
    );
    let db = db.unwrap();
    run(
        &db,
        &format!(
            "{SALES}; CREATE TABLE notes (n INTEGER);
             CREATE MATERIALIZED VIEW \"o\"\"dd\" AS SELECT n % 2 AS odd FROM notes;
             CREATE MATERIALIZED VIEW failing AS SELECT 1 / n FROM notes"
        ),
    );
    drop(db.subscribe(["orders", "sales"]).consumer("c").start().unwrap());
    run(&db, "INSERT INTO orders VALUES (1, 'a', 1), (2, 'b', 2), (3, 'b', 3), (4, 'c', 4)");
    run(&db, "INSERT INTO notes VALUES (0), (1), (3)");
    db.checkpoint().unwrap();
    run(&db, "DELETE FROM orders WHERE id = 1");
    db.checkpoint().unwrap();
    run(&db, "UPDATE orders SET amount = 9 WHERE id = 2; INSERT INTO notes VALUES (5)");
    db.close().unwrap();
}

fn contents(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    files(folder, "").into_iter().map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

fn messages(errors: &[Error]) -> Vec<String> {
    errors.iter().map(Error::to_string).collect()
}

#[test]
fn a_bit_flipped_in_any_file_or_its_loss_is_reported_by_name() {
    for key in [Options::new, || keyed(1)] {
        let folder = tempfile::tempdir().unwrap();
        fill(folder.path(), key());
        let report = Database::check(folder.path(), key()).unwrap();
        assert_eq!((report.is_sound(), report.tables, report.views), (true, 2, 3), "{report:?}");
        for kind in [".segment", ".deletes", ".state", ".timeline", ".view", ".wal"] {
            assert!(!files(folder.path(), kind).is_empty(), "there is no {kind}");
        }

        // A view's log after the checkpoint is never read, since replay writes it again.
        let unread = [folder.path().join("lock"), files(folder.path(), ".view").pop().unwrap()];
        for path in files(folder.path(), "").iter().filter(|path| !unread.contains(path)) {
            let name = path.file_name().unwrap().to_str().unwrap();
            let is_reported = || {
                let before = contents(folder.path());
                let damage = messages(&Database::check(folder.path(), key()).unwrap().damage);
                assert!(damage.len() == 1 && damage[0].contains(name), "{name}: {damage:?}");
                assert!(before == contents(folder.path()));
            };
            let intact = flip_a_bit(path, |size| size / 2);
            is_reported();
            fs::remove_file(path).unwrap();
            is_reported();
            fs::write(path, intact).unwrap();
        }
    }
}

#[test]
fn a_check_goes_on_past_damage_and_names_the_table() {
    let folder = tempfile::tempdir().unwrap();
    fill(folder.path(), Options::new());
    let deletes = files(folder.path(), ".deletes").remove(0);
    for path in [&deletes, files(folder.path(), ".wal").last().unwrap()] {
        flip_a_bit(path, |size| size / 2);
    }
    let report = Database::check(folder.path(), Options::new()).unwrap();
    let damage = messages(&report.damage);
    assert!(damage.len() == 2 && damage[1].contains(".wal is damaged"), "{damage:?}");
    assert!(damage[0].starts_with("table \"orders\": "), "{damage:?}");
    assert_eq!(
        messages(&report.unchecked),
        ["view \"sales\": a relation that it reads is damaged"]
    );
    assert_eq!(report.views, 2);
}

#[test]
fn a_view_whose_files_are_whole_and_whose_rows_are_wrong_is_damaged() {
    let folder = tempfile::tempdir().unwrap();
    let views = ["n > 1", "n < 3", "n > 0", "n > 2"].iter().zip(["a", "b", "c", "d"]).map(
        |(filter, name)| {
            format!("CREATE MATERIALIZED VIEW {name} AS SELECT n FROM t WHERE {filter};")
        },
    );
    let script = format!(
        "CREATE TABLE t (n INT); {} INSERT INTO t VALUES (1), (2), (3)",
        String::from_iter(views)
    );
    database(folder.path(), &script).close().unwrap();

    let files_of = Folder::at(Arc::new(OsVfs), folder.path().into());
    let mut manifest = Manifest::load(&files_of).unwrap().unwrap();
    let [_, a, b, c, d] = &mut manifest.relations[..] else { unreachable!() };
    std::mem::swap(&mut a.rows, &mut b.rows);
    std::mem::swap(&mut c.rows, &mut d.rows);
    manifest.install(&files_of).unwrap();

    let damage = messages(&Database::check(folder.path(), Options::new()).unwrap().damage);
    let expected = [
        ("a", "some of its values are wrong"),
        ("b", "some of its values are wrong"),
        ("c", "it has 1 rows and should have 3"),
        ("d", "it has 3 rows and should have 1"),
    ];
    let message = |(view, how)| {
        format!(
            "view \"{view}\": it differs from its query: {how}. REFRESH MATERIALIZED VIEW mends it"
        )
    };
    assert_eq!(damage, expected.map(message));
}

#[test]
fn a_torn_tail_and_stray_files_are_no_damage_and_are_left_as_they_are() {
    let (folder, scratch) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    fill(folder.path(), Options::new());
    let wal = files(folder.path(), ".wal").pop().unwrap();
    fs::write(&wal, [&fs::read(&wal).unwrap()[..], b"torn"].concat()).unwrap();
    fs::write(folder.path().join("000000009999.segment"), "from a checkpoint that failed").unwrap();

    let before = contents(folder.path());
    let report =
        Database::check(folder.path(), Options::new().temp_folder(scratch.path())).unwrap();
    assert_eq!((report.is_sound(), report.views, report.tail.unwrap().bytes), (true, 3, 4));
    assert!(before == contents(folder.path()));
    assert_eq!(files(scratch.path(), ""), [] as [PathBuf; 0]);
}

#[test]
fn a_database_larger_than_the_memory_limit_is_checked_within_it() {
    let folder = tempfile::tempdir().unwrap();
    let location = format!("{}?checkpoint_on_close=off", folder.path().display());
    let db = database(
        location,
        "CREATE TABLE t (id INTEGER PRIMARY KEY, s TEXT);
         CREATE MATERIALIZED VIEW v AS SELECT id, upper(s) FROM t",
    );
    let rows = (0..3000).map(|id| format!("({id}, '{id}{}')", "x".repeat(1000)));
    run(&db, &format!("INSERT INTO t VALUES {}", Vec::from_iter(rows).join(", ")));
    db.close().unwrap();

    let before = contents(folder.path());
    let report = Database::check(folder.path(), Options::new().memory_limit(1 << 20)).unwrap();
    assert_eq!((report.is_sound(), report.views), (true, 1), "{report:?}");
    assert!(before == contents(folder.path()));
}

#[test]
fn there_is_no_check_without_a_closed_database_and_its_key() {
    let folder = tempfile::tempdir().unwrap();
    let check = |location: &Path, options| sqlstate(Database::check(location, options));
    assert_eq!(check(folder.path(), Options::new()), "3D000");
    assert_eq!(check(&folder.path().join("typo"), Options::new()), "3D000");
    assert_eq!(check("memory://".as_ref(), Options::new()), "22023");
    assert_eq!(contents(folder.path()), []);

    let db = Database::open_with(folder.path(), keyed(1)).unwrap();
    assert_eq!(check(folder.path(), keyed(1)), "55P03");
    db.close().unwrap();
    assert_eq!(check(folder.path(), keyed(1).segment_rows(10)), "22023");
    assert_eq!([Options::new(), keyed(2)].map(|key| check(folder.path(), key)), ["28000", "28P01"]);
}
