//! Keys, recovery, backups and checks.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::Stdio;

use crate::{Desk, freshet, run};

const SHOP: &str = "CREATE TABLE orders (id INT PRIMARY KEY, amount INT);
                    CREATE MATERIALIZED VIEW total AS SELECT sum(amount) FROM orders;
                    INSERT INTO orders VALUES (1, 40), (2, 2)";

impl Desk {
    #[track_caller]
    fn total(&self, database: &str) -> String {
        self.run(&format!("sql {database} --format csv"), "SELECT * FROM total").ok()
    }

    /// The first file of a database whose name ends so.
    fn file(&self, database: &str, ending: &str) -> PathBuf {
        let paths = fs::read_dir(self.path(database)).unwrap().map(|entry| entry.unwrap().path());
        paths.filter(|path| path.to_str().unwrap().ends_with(ending)).min().unwrap()
    }
}

#[test]
fn keys_come_from_the_environment_or_a_file_and_can_be_rotated() {
    let (desk, digits) = (Desk::new(), "0f".repeat(32));
    fs::write(desk.path("key"), format!("{digits}\r\n")).unwrap();
    fs::write(desk.path("password"), "hunter2\n").unwrap();
    fs::write(desk.path("huge"), "x".repeat(5000)).unwrap();
    desk.run(&format!("FRESHET_KEY={digits} sql db"), SHOP).ok();
    desk.run("import db orders - --key-file key", "id,amount\n3,100").ok();

    desk.refuses("sql db", "is encrypted. Give its raw key, in FRESHET_PASSWORD, FRESHET_KEY");
    desk.refuses("FRESHET_PASSWORD=x sql db", "is wrong: it takes a raw key");
    desk.refuses("FRESHET_KEY=x FRESHET_PASSWORD=x sql db", "both");
    desk.refuses("FRESHET_PASSWORD= sql new", "FRESHET_PASSWORD is empty");
    desk.refuses("sql db --key-file password", "password: a raw key is written as 64 hexadecimal");
    desk.refuses("sql db --password-file huge", "over the limit");
    desk.refuses("rotate-key db --key-file key", "give the new key");

    desk.run("rotate-key db --key-file key --new-password-file password", "").ok();
    desk.refuses("sql db --key-file key", "is wrong");
    assert_eq!(desk.total("db FRESHET_PASSWORD=hunter2"), "sum\n142\n");
}

#[test]
fn a_tail_that_recovery_cuts_is_reported_on_standard_error() {
    let desk = Desk::new();
    let mut command = freshet(&["sql", "db", "--format", "json"]);
    let command = command.current_dir(desk.0.path()).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut victim = command.spawn().unwrap();
    writeln!(victim.stdin.as_ref().unwrap(), "{SHOP}; SELECT 1;").unwrap();
    BufReader::new(victim.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    victim.kill().unwrap();
    victim.wait().unwrap();
    let mut wal = fs::File::options().append(true).open(desk.file("db", ".wal")).unwrap();
    wal.write_all(b"torn").unwrap();

    let ran = desk.run("sql db", "");
    let warning = "warning: recovery cut an unfinished tail of 4 bytes after version 3 in ";
    assert!(ran.code == 0 && ran.err.starts_with(warning), "{ran:?}");
    assert_eq!(desk.total("db"), "sum\n42\n");
}

#[test]
fn a_database_is_backed_up_checked_damaged_and_restored() {
    let digits = format!(" FRESHET_KEY={}", "0f".repeat(32));
    for key in ["", &digits] {
        let desk = Desk::new();
        let run = |line: &str, input| desk.run(&format!("{line}{key}"), input);
        run("sql db", SHOP).ok();
        assert_eq!(run("backup db shop.backup", "").ok(), "Backed up version 3 to shop.backup.\n");
        assert_eq!(run("check db", "").ok(), "No damage in 1 table and 1 view.\n");

        fs::write(desk.file("db", ".segment"), "scribbled over").unwrap();
        let ran = run("check db", "");
        assert_eq!((ran.code, &*ran.err), (1, "error: the database is damaged\n"));
        assert!(ran.out.starts_with("damaged: table \"orders\": "), "{ran:?}");

        desk.refuses(&format!("restore shop.backup db{key}"), "is not empty");
        assert_eq!(
            run("restore shop.backup new", "").ok(),
            "Restored version 3 from shop.backup.\n"
        );
        assert_eq!(desk.total(&format!("new{key}")), "sum\n42\n");

        fs::create_dir(desk.path("tmp")).unwrap();
        run("restore shop.backup memory://?temp_folder=tmp", "").ok();
        assert_eq!(fs::read_dir(desk.path("tmp")).unwrap().count(), 0);
    }
}

#[test]
fn only_sql_creates_a_database_at_a_mistyped_path() {
    let desk = Desk::new();
    for line in
        ["backup typo b", "check typo", "export typo t", "rotate-key typo FRESHET_NEW_PASSWORD=x"]
    {
        desk.refuses(line, "there is no database at typo");
    }
    desk.refuses("restore typo db", "cannot open the backup typo");
    assert_eq!(fs::read_dir(desk.0.path()).unwrap().count(), 0);
}

#[test]
fn a_database_that_another_process_holds_is_neither_backed_up_nor_checked() {
    let desk = Desk::new();
    let _held = freshetdb::Database::open(desk.path("db")).unwrap();
    for line in ["backup db b", "check db"] {
        desk.refuses(line, "locked by another process");
    }
}

#[test]
fn a_backup_cannot_end_its_databases_history() {
    let folder = tempfile::tempdir().unwrap();
    let run = |arguments: &[&str]| run(freshet(arguments).current_dir(folder.path()), "");
    run(&[
        "sql",
        "db?history=1h",
        "-c",
        "CREATE TABLE t (n INTEGER); INSERT INTO t VALUES (7); DELETE FROM t",
    ])
    .ok();
    assert!(run(&["backup", "db?history=0", "backup"]).err.contains("Leave it out"));
    assert!(run(&["sql", "db", "-c", "SELECT n FROM t AS OF VERSION 2"]).ok().contains('7'));
}
