//! Databases that were written in each format, and that every later Freshet must open whole.
//!
//! The files in `golden/` never change once their format is released. To write those of a new
//! format N, run this test with `FRESHET_WRITE_GOLDEN=N`.

use std::path::{Path, PathBuf};

use freshetdb::{Database, EncryptionKey, ErrorKind, Options};

use crate::changes::delivered;
use crate::disk::files;
use crate::{lines, query, run, sqlstate};

/// Each type, with a value as it is written and printed.
const TYPES: [(&str, &str); 19] = [
    ("INTEGER", "-9223372036854775808"),
    ("FLOAT", "-1.5e-300"),
    ("DECIMAL(8,2)", "-123456.70"),
    ("DECIMAL(38,10)", "1234567890123456789012345678.0123456789"),
    ("DECIMAL", "0.000000000000000000000000000001"),
    ("BOOLEAN", "true"),
    ("TEXT", "naïve 水"),
    ("BYTES", "\\x00ff10"),
    ("UUID", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"),
    ("JSON", "{\"b\": [1, 2.50], \"a\": null}"),
    ("DATE", "0001-01-01"),
    ("TIME", "23:59:59.999999"),
    ("TIMESTAMP", "1969-12-31 23:59:59.5"),
    ("TIMESTAMPTZ", "2024-02-29 12:00:00+00"),
    ("INTERVAL", "1 year 2 mons 3 days 04:05:06"),
    ("VECTOR(3)", "[1,-2.5,0.125]"),
    ("GEOMETRY", "LINESTRING(0 0,1.5 2)"),
    ("INTEGER[]", "{1,NULL,3}"),
    ("TEXT[]", "{a,\"b c\"}"),
];

/// A table for each profile, checksum and compression.
const LAYOUTS: [(&str, &str); 3] = [
    ("plain", "checksum = 'crc32c', compression = 'none'"),
    ("timeseries", "checksum = 'xxh3', compression = 'lz4'"),
    ("spatial", "checksum = 'shake256', compression = 'zstd'"),
];

/// Every kind of constraint, index and view, on a table that has been altered under its rows.
const SCHEMA: &str = "
    CREATE SCHEMA shop; PRAGMA user_version = 7;
    CREATE TABLE shop.maker (id SERIAL PRIMARY KEY, name TEXT UNIQUE) IMMUTABLE;
    CREATE TABLE shop.item (
        id INTEGER, maker INTEGER REFERENCES shop.maker ON DELETE CASCADE, gone TEXT,
        price INTEGER DEFAULT 1 + 1 CHECK (price > 0), state TEXT,
        TRANSITIONS (state: 'new' -> 'sold'));
    INSERT INTO shop.maker (name) VALUES ('a'), ('b');
    INSERT INTO shop.item VALUES (1, 2, 'x', 5, 'new');
    ALTER TABLE shop.item ADD PRIMARY KEY (id);
    CREATE INDEX by_price ON shop.item (price DESC, state);
    CREATE VIEW shop.cheap AS SELECT id, price FROM shop.item WHERE price < 9;
    CREATE MATERIALIZED VIEW shop.stock AS SELECT sum(price) FROM shop.cheap;
    CHECKPOINT;
    CREATE USER clerk PASSWORD 'golden'; GRANT SELECT ON shop.stock TO clerk;
    CREATE SINK audit FROM shop.stock INTO kafka WITH (topic = 'stock', password = 'hidden');
    ALTER TABLE shop.item DROP gone; ALTER TABLE shop.item RENAME price TO cost;
    ALTER TABLE shop.item ADD note TEXT DEFAULT 'old'";

const STREAM: &str = "
    CREATE STREAM event (id INTEGER PRIMARY KEY, k TEXT, at TIMESTAMP, WATERMARK FOR at AS at)
        WITH (retention = '36500 days');
    CREATE STREAM kept (id INTEGER PRIMARY KEY, at TIMESTAMP);
    INSERT INTO kept VALUES (1, '2024-01-01 00:00:01'), (2, '2024-01-01 00:00:20');
    INSERT INTO event VALUES (1, 'a', '2024-01-01 00:00:01'), (2, 'a', '2024-01-01 00:00:12');
    INSERT INTO event VALUES (2, 'again', '2024-01-01 00:00:13'), (3, 'late', '2024-01-01 00:00:00')";

/// A view for each kind of state. They are defined by their history, so they cannot be filled again,
/// and a release that plans one of them in another way must still load its state.
const OVER_STREAM: [&str; 9] = [
    "SELECT window_end, count(DISTINCT k), stddev(id), string_agg(k, '' ORDER BY id), max(id)
     FROM TUMBLE(event, at, INTERVAL '10' SECOND) GROUP BY window_end",
    "SELECT window_start, count(*) FROM TABLE(SESSION(TABLE event PARTITION BY k, DESCRIPTOR(at), INTERVAL '5' SECOND))
     GROUP BY k, window_start, window_end",
    "SELECT a.id, b.id AS next FROM event a LEFT JOIN event b ON b.at > a.at AND b.at < a.at + INTERVAL '5' SECOND",
    "SELECT id FROM event a WHERE NOT EXISTS (SELECT 1 FROM event b WHERE b.k = a.k AND b.id > a.id)",
    "SELECT id, lag(id) OVER (ORDER BY at) FROM event ORDER BY id DESC LIMIT 3",
    "WITH RECURSIVE run (id) AS (SELECT 1 UNION SELECT e.id FROM run JOIN event e ON e.id = 2 * run.id) SELECT * FROM run",
    "SELECT id FROM event WHERE at > now() - INTERVAL '36500 days'",
    "SELECT a.id, b.id AS half FROM event a JOIN kept b ON b.id = a.id / 2 AND b.at < a.at",
    "SELECT a.at, count(*), sum(b.id) FROM event a JOIN event b ON a.k = b.k GROUP BY a.at",
];

const READINGS: i64 = 300;

pub fn golden() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("golden")
}

fn options(name: &str) -> Options {
    match name {
        "encrypted" => Options::new().key(EncryptionKey::password("golden")),
        _ => Options::new(),
    }
}

/// Its columns are made for each encoding: a delta, runs, a dictionary and bit-packing.
fn reading(n: i64) -> String {
    let (id, far, sensor) = (n * 7919 % 10_007, [-1i64 << 60, 5, 1 << 60][n as usize % 3], n % 4);
    let (minute, second) = (59 - n / 60, n % 60);
    format!(
        "({id}, {}, {far}, sensor {sensor}, 2024-01-01 00:{minute}:{second:02}, POINT({} {}))",
        (n / 100).pow(20),
        n % 17,
        n / 17
    )
}

fn insert_every_type(db: &Database, id: i64) {
    let values: Vec<_> = TYPES.iter().map(|(_, text)| format!("'{text}'")).collect();
    db.execute(&format!("INSERT INTO every VALUES ({id}, {})", values.join(", ")), ()).unwrap();
}

fn every_type(id: i64) -> String {
    format!("({id}, {})", TYPES.map(|(_, text)| text).join(", "))
}

fn write(folder: &Path, name: &str) {
    let location =
        format!("{}?history=36500d&checkpoint_on_close=off", folder.join(name).display());
    let db = Database::open_with(location, options(name)).unwrap();
    run(
        &db,
        "CREATE TABLE dropped (n INTEGER); INSERT INTO dropped VALUES (7); DROP TABLE dropped",
    );
    let columns: Vec<_> =
        TYPES.iter().enumerate().map(|(n, (name, _))| format!("c{n} {name}")).collect();
    run(&db, &format!("CREATE TABLE every (id INTEGER PRIMARY KEY, {})", columns.join(", ")));
    run(
        &db,
        "CREATE MATERIALIZED VIEW copy AS SELECT * FROM every;
         CREATE MATERIALIZED VIEW totals AS
         SELECT a.c8, count(*), sum(a.c2) AS exact, sum(b.c1) AS inexact, max(b.id)
         FROM every AS a JOIN every AS b ON a.c6 = b.c6 GROUP BY a.c8",
    );
    drop(db.subscribe(["every", "totals"]).consumer("audit").start().unwrap());
    insert_every_type(&db, 1);
    run(&db, "INSERT INTO every (id) VALUES (2)");

    let quoted = |n| reading(n).replace(", ", "', '").replacen('(', "('", 1).replace("))", ")')");
    for (profile, layout) in LAYOUTS {
        let columns = "id INTEGER PRIMARY KEY, run INTEGER, far INTEGER, sensor TEXT, at TIMESTAMP, place GEOMETRY";
        run(
            &db,
            &format!("CREATE TABLE {profile} ({columns}) WITH (profile = '{profile}', {layout})"),
        );
        run(
            &db,
            &format!(
                "INSERT INTO {profile} VALUES {}",
                Vec::from_iter((0..READINGS).map(quoted)).join(", ")
            ),
        );
        db.checkpoint().unwrap();
        run(&db, &format!("DELETE FROM {profile} WHERE id = 0"));
    }
    run(&db, SCHEMA);
    run(&db, STREAM);
    for (view, sql) in OVER_STREAM.iter().enumerate() {
        run(&db, &format!("CREATE MATERIALIZED VIEW over{view} AS {sql}"));
    }
    run(
        &db,
        &format!("CREATE MATERIALIZED VIEW closed AS {} EMIT ON WINDOW CLOSE", OVER_STREAM[0]),
    );
    db.backup(folder.join(format!("{name}.backup"))).unwrap();
    // This stays in the WAL.
    run(&db, "CREATE SCHEMA late; CREATE TABLE late.t (a INTEGER); INSERT INTO late.t VALUES (1)");
    run(&db, "ALTER TABLE late.t ADD b TEXT DEFAULT 'b'; CREATE SCHEMA gone; DROP SCHEMA gone");
    insert_every_type(&db, 3);
    db.close().unwrap();
    std::fs::remove_file(folder.join(name).join("lock")).unwrap();
}

/// Checks what the backup has too, given the ids of the rows that have every type.
fn check_rows(db: &Database, ids: &[i64]) {
    let mut every: Vec<_> = ids.iter().map(|&id| every_type(id)).collect();
    every.insert(1, format!("(2{})", ", NULL".repeat(TYPES.len())));
    assert_eq!(query(db, "SELECT * FROM every"), every);
    assert_eq!(query(db, "SELECT * FROM copy"), every);
    assert_eq!(query(db, "SELECT * FROM totals"), [totals(ids.len(), ids[ids.len() - 1])]);

    let mut readings: Vec<_> = (1..READINGS).map(reading).collect();
    readings.sort();
    for (profile, _) in LAYOUTS {
        assert_eq!(query(db, &format!("SELECT * FROM {profile}")), readings);
        assert_eq!(query(db, &format!("SELECT * FROM {profile} WHERE id = 7919")), [reading(1)]);
    }
    assert_eq!(query(db, "SELECT * FROM dropped AS OF VERSION 2"), ["(7)"]);
    assert_eq!(query(db, "SELECT * FROM plain AS OF VERSION 11 WHERE id < 1"), [reading(0)]);
    check_schema(db);
}

fn check_schema(db: &Database) {
    assert_eq!(query(db, "PRAGMA user_version"), ["(7)"]);
    assert_eq!(query(db, "SELECT * FROM shop.item WHERE cost = 5"), ["(1, 2, 5, new, old)"]);
    assert_eq!(query(db, "SELECT * FROM shop.cheap, shop.stock"), ["(1, 5, 5)"]);
    for (sql, state) in [
        ("INSERT INTO shop.maker (name) VALUES ('a')", "23505"),
        ("INSERT INTO shop.item (id, maker) VALUES (2, 9)", "23503"),
        ("UPDATE shop.item SET cost = 0", "23514"),
        ("UPDATE shop.item SET state = 'lost'", "23514"),
        ("DELETE FROM shop.maker", "23000"),
    ] {
        assert_eq!(sqlstate(db.execute(sql, ())), state, "{sql}");
    }
    let clerk = db.log_in("clerk", "golden").unwrap();
    assert_eq!(query(&clerk, "SELECT * FROM shop.stock"), ["(5)"]);
    assert_eq!(sqlstate(clerk.query("SELECT * FROM shop.item", ())), "42501");
    let sink = &db.connectors().unwrap()[0];
    assert_eq!((&*sink.relations[0], &*sink.options["password"]), ("shop.stock", "hidden"));
    let mut tx = db.begin().unwrap();
    let made = tx.query("INSERT INTO shop.maker (name) VALUES ('c') RETURNING id > 2", ());
    assert_eq!(lines(made), ["(true)"]);
    let priced = tx.query("INSERT INTO shop.item (id) VALUES (2) RETURNING cost", ());
    assert_eq!(lines(priced), ["(2)"]);
}

fn check_stream(db: &Database) {
    run(
        db,
        "INSERT INTO event VALUES (4, 'a', '2024-01-01 00:00:15'), (5, 'b', '2024-01-01 00:00:40')",
    );
    let counts = "SELECT row_count, late_rows, duplicates FROM information_schema.streams WHERE table_name = 'event'";
    assert_eq!(query(db, counts), ["(4, 1, 1)"]);
    for (view, sql) in OVER_STREAM.iter().enumerate() {
        assert_eq!(query(db, &format!("SELECT * FROM over{view}")), query(db, sql), "{sql}");
    }
    assert_eq!(query(db, "SELECT * FROM closed"), query(db, OVER_STREAM[0])[..2]);
}

fn totals(rows: usize, greatest: i64) -> String {
    let sums = ["1, -123456.70, -1.5e-300", "4, -493826.80, -6e-300", "9, -1111110.30, -1.35e-299"];
    format!("({}, {}, {greatest})", TYPES[8].1, sums[rows - 1])
}

pub fn copy(from: &Path) -> tempfile::TempDir {
    let to = tempfile::tempdir().unwrap();
    for file in files(from, "") {
        std::fs::copy(&file, to.path().join(file.file_name().unwrap())).unwrap();
    }
    to
}

#[test]
fn the_database_and_the_backup_of_each_format_open_whole() {
    if let Some(format) = std::env::var_os("FRESHET_WRITE_GOLDEN") {
        ["plain", "encrypted"].iter().for_each(|name| write(&golden().join(&format), name));
    }
    let formats = files(&golden(), "");
    assert!(!formats.is_empty());
    for (format, name) in
        formats.iter().flat_map(|format| ["plain", "encrypted"].map(|name| (format, name)))
    {
        let backup = format.join(format!("{name}.backup"));
        let restored = Database::restore(backup, "memory://", options(name)).unwrap();
        check_rows(&restored, &[1]);
        check_stream(&restored);

        let folder = copy(&format.join(name));
        assert!(Database::check(folder.path(), options(name)).unwrap().is_sound());
        let db = Database::open_with(folder.path(), options(name)).unwrap();
        check_rows(&db, &[1, 3]);
        assert_eq!(query(&db, "SELECT * FROM late.t"), ["(1, b)"]);
        insert_every_type(&db, 4);
        check_rows(&db, &[1, 3, 4]);
        check_stream(&db);

        let mut audit = db.subscribe(["every", "totals"]).consumer("audit").start().unwrap();
        let inserted = |id| format!("Insert every {}", every_type(id));
        let expected = [
            vec![inserted(1), format!("Insert totals {}", totals(1, 1))],
            vec![format!("Insert every (2{})", ", NULL".repeat(TYPES.len()))],
            vec![inserted(3), format!("Update totals {} -> {}", totals(1, 1), totals(2, 3))],
            vec![inserted(4), format!("Update totals {} -> {}", totals(2, 3), totals(3, 4))],
        ];
        assert_eq!(delivered(&mut audit), expected);
    }
}

#[test]
fn a_file_of_a_newer_format_is_refused_and_left_alone() {
    for kind in ["manifest", ".wal", ".segment", ".deletes", ".timeline"] {
        let folder = copy(&golden().join("1/plain"));
        for path in files(folder.path(), kind) {
            let mut bytes = std::fs::read(&path).unwrap();
            bytes[8..12].copy_from_slice(&99u32.to_le_bytes());
            let checksum = crc32c::crc32c(&bytes[..12]);
            bytes[12..16].copy_from_slice(&checksum.to_le_bytes());
            std::fs::write(path, bytes).unwrap();
        }
        let contents =
            || files(folder.path(), kind).into_iter().map(|path| std::fs::read(path).unwrap());
        let before: Vec<_> = contents().collect();
        let read = Database::open(format!("{}?checkpoint_on_close=off", folder.path().display()))
            .and_then(|db| db.query("SELECT * FROM plain AS OF VERSION 11", ()));
        let error = read.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unsupported, "{kind}: {error}");
        assert!(error.to_string().contains("format 99") && error.to_string().contains("Upgrade"));
        assert!(contents().eq(before), "{kind}");
    }
}
