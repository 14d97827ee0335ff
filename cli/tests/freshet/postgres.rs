//! The same SQL on Freshet and on a real PostgreSQL, which gets each view as a plain one.

mod source;

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::generator::{Generator, Relation, TABLES};
use crate::{freshet, run};

/// A private server that listens on no port.
struct Postgres {
    programs: PathBuf,
    folder: tempfile::TempDir,
}

/// Says that a test did not run, where the test harness does not hide it. In CI that is a failure.
pub fn skip(test: &str, lacking: &str) {
    assert!(std::env::var_os("FRESHET_SKIP_NOTHING").is_none(), "{lacking}");
    _ = writeln!(std::io::stderr(), "skipped {test}: {lacking}");
}

impl Postgres {
    fn start() -> Option<Self> {
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let path = std::env::var_os("PATH").unwrap_or_default();
        let mut folders =
            versions.map(|version| version.path().join("bin")).chain(std::env::split_paths(&path));
        let programs = folders.find(|folder| folder.join("initdb").exists())?;
        let server = Self { programs, folder: tempfile::tempdir().unwrap() };
        if is_root() {
            run(Command::new("chown").arg("postgres").arg(server.folder.path()), "").ok();
        }
        server
            .admin("initdb", &["-N", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C"])
            .ok();
        let options = format!(
            "-k {} -c listen_addresses= -c fsync=off -c jit=off",
            server.folder.path().display()
        );
        server.admin("pg_ctl", &["-w", "-l", "log", "-o", &options, "start"]).ok();
        Some(server)
    }

    /// PostgreSQL refuses to run as root.
    fn admin(&self, program: &str, arguments: &[&str]) -> crate::Ran {
        let mut command = Command::new(if is_root() { "runuser" } else { "env" });
        command.args(if is_root() { &["-u", "postgres", "--"][..] } else { &[] });
        command.arg(self.programs.join(program)).args(["-D", "data"]).args(arguments);
        run(command.current_dir(self.folder.path()).env("LC_ALL", "C"), "")
    }

    fn psql(&self, script: &str) -> crate::Ran {
        let mut command = Command::new(self.programs.join("psql"));
        command.args(["-X", "-q", "--csv", "-U", "postgres", "-h"]).arg(self.folder.path());
        command.env("PGCLIENTENCODING", "UTF8").env("PGTZ", "UTC");
        run(&mut command, &script.replace("MATERIALIZED VIEW", "VIEW"))
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.admin("pg_ctl", &["-m", "immediate", "stop"]);
    }
}

fn is_root() -> bool {
    run(Command::new("id").arg("-u"), "").out.trim() == "0"
}

fn sql(db: &Path, script: &str) -> crate::Ran {
    run(&mut freshet(&["sql", db.to_str().unwrap(), "--format", "csv", "--keep-going"]), script)
}

#[track_caller]
fn assert_same(ours: &str, theirs: &str, context: &str) {
    let (ours, theirs): (Vec<_>, Vec<_>) =
        (ours.split('\n').collect(), theirs.split('\n').collect());
    if let Some(line) =
        (0..ours.len().max(theirs.len())).find(|&line| ours.get(line) != theirs.get(line))
    {
        let around =
            |lines: &[&str]| lines[line.saturating_sub(3)..lines.len().min(line + 3)].join("\n");
        panic!("{context}\nFreshet:\n{}\nPostgreSQL:\n{}", around(&ours), around(&theirs));
    }
}

/// In a script, `-- case NAME` starts on an empty database, and `-- reopen` restarts Freshet.
#[test]
fn scripts_print_what_psql_prints_and_fail_as_often() {
    let Some(postgres) = Postgres::start() else {
        return skip("the SQL scripts", "PostgreSQL is not installed");
    };
    let scripts = [
        include_str!("postgres/functions.sql"),
        include_str!("postgres/queries.sql"),
        include_str!("postgres/types.sql"),
        include_str!("postgres/views.sql"),
    ];
    for case in scripts.iter().flat_map(|script| script.split("\n-- case ").skip(1)) {
        let (name, script) = case.split_once('\n').unwrap();
        compare(&postgres, name, script);
    }
}

fn compare(postgres: &Postgres, name: &str, script: &str) {
    let folder = tempfile::tempdir().unwrap();
    let runs = script.split("-- reopen\n").map(|part| sql(folder.path(), part));
    let (out, err): (String, String) = runs.map(|ran| (ran.out, ran.err)).unzip();
    let theirs =
        postgres.psql(&format!("DROP SCHEMA public CASCADE; CREATE SCHEMA public;\n{script}"));
    let context = format!("case {name}\n{err}{}", theirs.err);
    assert_same(&out, &theirs.out, &context);
    assert_eq!(
        err.lines().filter(|line| line.starts_with("error: ")).count(),
        theirs.err.matches("ERROR: ").count(),
        "{context}"
    );
}

/// Our queries and views share a planner, so comparing them with each other cannot show its faults.
/// `FRESHET_SEEDS=100..200` runs other seeds.
#[test]
fn generated_views_give_what_postgresql_computes() {
    let Some(postgres) = Postgres::start() else {
        return skip("the generated views", "PostgreSQL is not installed");
    };
    let seeds = std::env::var("FRESHET_SEEDS").unwrap_or("0..6".into());
    let (first, end) = seeds.split_once("..").expect("FRESHET_SEEDS is a range, as in 0..100");
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let (mut generator, depth) = (Generator::new(seed, true), (seed % 3) as u32);
        let (mut views, mut reads) = (String::new(), String::new());
        for name in (0..5).map(|view| format!("v{view}")) {
            let Relation { sql, types } = generator.query(depth);
            let order = Vec::from_iter((1..=types.len()).map(|place| place.to_string())).join(", ");
            views += &format!("CREATE MATERIALIZED VIEW {name} AS {sql};\n");
            reads += &format!("SELECT '{name}' AS view;\nSELECT * FROM {name} ORDER BY {order};\n");
            generator.stored.extend((depth == 0).then_some(Relation { sql: name, types }));
        }
        let mut script = format!("{};\n{views}", TABLES.join(";\n"));
        for _ in 0..30 {
            let writes: Vec<_> =
                (0..generator.random.u8(1..5)).map(|_| generator.write()).collect();
            let end = if generator.random.u8(..7) == 0 { "ROLLBACK" } else { "COMMIT" };
            script += &format!("BEGIN;\n{};\n{end};\n{reads}", writes.join(";\n"));
            script += if generator.random.u8(..10) == 0 { "-- reopen\n" } else { "" };
        }
        compare(&postgres, &format!("seed {seed}\n{views}"), &script);
    }
}

#[test]
fn the_whole_year_of_flights_gives_the_same_views() {
    let Some(corpus) = std::env::var_os("FRESHET_CORPUS") else {
        return skip("the flights", "FRESHET_CORPUS is not set");
    };
    let Some(postgres) = Postgres::start() else {
        return skip("the flights", "PostgreSQL is not installed");
    };
    let (data, folder) = (Path::new(&corpus).join("nycflights13"), tempfile::tempdir().unwrap());
    let (db, flights) = (folder.path().join("db"), folder.path().join("flights.csv"));
    let mut packed =
        flate2::read::MultiGzDecoder::new(File::open(data.join("flights.csv.gz")).unwrap());
    std::io::copy(&mut packed, &mut File::create(&flights).unwrap()).unwrap();

    let (schema, changes) = include_str!("postgres/flights.sql").split_once("-- import\n").unwrap();
    sql(&db, schema).ok();
    postgres.psql(schema).ok();
    for (table, file) in [
        ("flights", flights),
        ("airlines", data.join("airlines.csv")),
        ("planes", data.join("planes.csv")),
    ] {
        run(freshet(&["import"]).arg(&db).arg(table).arg(&file), "").ok();
        postgres
            .psql(&format!(
                "\\copy {table} FROM '{}' (FORMAT csv, HEADER, NULL 'NA')",
                file.display()
            ))
            .ok();
    }
    let read =
        "SELECT * FROM by_airline ORDER BY 1; SELECT * FROM by_route_and_month ORDER BY 1, 2, 3;
                SELECT * FROM by_maker ORDER BY 1, 2; SELECT * FROM very_late ORDER BY 1, 2, 3, 4;";
    for script in [read, &format!("{changes}{read}")] {
        let theirs = postgres.psql(script).ok();
        assert!(theirs.lines().count() > 10_000);
        assert_same(&sql(&db, script).ok(), &theirs, script);
    }
}
