//! `freshet import --follow`.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::ops::ControlFlow;
use std::path::Path;
use std::process::Stdio;

use freshet_connectors::{FileError, Import, Imported};
use freshetdb::Database;

use crate::import::{database, rows};
use crate::{Desk, freshet};

fn append(path: &Path, bytes: impl AsRef<[u8]>) {
    File::options()
        .create(true)
        .append(true)
        .open(path)
        .unwrap()
        .write_all(bytes.as_ref())
        .unwrap();
}

fn catch_up(import: &Import, db: &Database, path: &Path) -> Result<Imported, FileError> {
    import.follow(db, "t", path, |_| ControlFlow::Break(()))
}

#[test]
fn a_file_may_stop_at_any_byte() {
    let files = [
        "\u{feff}id;name\r\n1;\"a\r\n\"\"é\"\r\n\r\n22;b\r\n",
        "{\"id\": 1, \"name\": \"a\\r\\n\\\"é\"}\r\n\n{\"id\": 22, \"name\": \"b\"}\n",
    ];
    for (file, schema) in
        files.into_iter().flat_map(|it| [(it, ""), (it, "CREATE TABLE t (id INTEGER, name TEXT)")])
    {
        let (desk, db) = (Desk::new(), database(schema));
        for &byte in file.as_bytes() {
            append(&desk.path("log"), [byte]);
            catch_up(&Import::new(), &db, &desk.path("log")).unwrap();
        }
        assert_eq!(rows(&db, "SELECT * FROM t"), ["(1, a\r\n\"é)", "(22, b)"]);
    }
}

#[test]
fn a_new_run_knows_the_lines_and_the_spelling_and_notices_another_file() {
    let (desk, db, import) = (Desk::new(), database("CREATE TABLE t (day DATE)"), Import::new());
    let log = desk.path("log.csv");
    append(&log, "day\n01/31/2024\n");
    catch_up(&import, &db, &log).unwrap();
    append(&log, "02/01/2024\nnever\n");
    assert_eq!(catch_up(&import, &db, &log).unwrap_err().line(), Some(4));
    let lenient = import.clone().skip_bad_rows(desk.path("bad"));
    catch_up(&lenient, &db, &log).unwrap();
    append(&log, "later\n");
    catch_up(&lenient, &db, &log).unwrap();
    assert_eq!(fs::read_to_string(desk.path("bad")).unwrap().lines().count(), 3);

    for other in ["day\n", "day\n2024-03-01\n2024-03-02\n2024-03-03\n2024-03-04\n"] {
        fs::write(&log, other).unwrap();
        assert!(catch_up(&import, &db, &log).unwrap_err().to_string().contains("--restart"));
    }
    assert_eq!(catch_up(&import.clone().restart(), &db, &log).unwrap().rows, 4);
    assert_eq!(rows(&db, "SELECT count(*) FROM t WHERE day = '2024-02-01'"), ["(1)"]);
    db.execute("DROP TABLE t", ()).unwrap();
    assert_eq!(catch_up(&import, &db, &log).unwrap().rows, 4);
}

#[test]
fn a_follower_that_is_killed_neither_loses_nor_repeats_a_row() {
    let (desk, mut random, mut next) = (Desk::with(""), fastrand::Rng::with_seed(8), 0);
    let log = desk.path("log.csv");
    let mut grow = || {
        let count = random.i64(1..3000);
        append(&log, String::from_iter((next..next + count).map(|n| format!("{n},x\n"))));
        next += count;
    };
    append(&log, "n,note\n");
    for _ in 0..5 {
        grow();
        let mut command = freshet(&["import", "db", "t", "log.csv", "--follow"]);
        let command =
            command.current_dir(desk.0.path()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut follower = command.spawn().unwrap();
        let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines();
        for _ in 0..2 {
            assert!(lines.any(|line| line.unwrap().starts_with("Imported")));
            grow();
        }
        follower.kill().unwrap();
        follower.wait().unwrap();
    }
    let db = Database::open(desk.path("db")).unwrap();
    catch_up(&Import::new(), &db, &log).unwrap();
    assert_eq!(
        db.query_as::<i64>("SELECT n FROM t ORDER BY n", ()).unwrap(),
        Vec::from_iter(0..next)
    );
}

#[test]
fn a_table_has_one_position_however_its_name_is_written() {
    let (desk, db) = (Desk::new(), database(""));
    append(&desk.path("log"), "n\n1\n");
    for name in ["public.t", "t", "PUBLIC.T"] {
        let followed =
            Import::new().follow(&db, name, desk.path("log"), |_| ControlFlow::Break(()));
        assert_eq!(followed.unwrap().table, "t");
    }
    assert_eq!(rows(&db, "SELECT * FROM t"), ["(1)"]);
}
