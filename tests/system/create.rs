//! What SHOW CREATE gives creates the same thing again.

use freshetdb::{Database, Splitter};

use crate::{database, query, run};

fn run_script(db: &Database, script: &str) {
    let mut splitter = Splitter::default();
    for sql in splitter.push(script).into_iter().chain(splitter.finish()) {
        db.execute(&sql, ()).unwrap_or_else(|error| panic!("{sql}: {error}"));
    }
}

fn shown(db: &Database, name: &str) -> String {
    let mut rows = db.query(&format!("SHOW CREATE TABLE {name}"), ()).unwrap();
    rows.next().unwrap().unwrap().get(1).unwrap()
}

fn catalog(db: &Database) -> Vec<Vec<String>> {
    let tables = query(db, "SHOW TABLES FROM information_schema");
    let rows = |table: &String| {
        query(db, &format!("SELECT * FROM information_schema.{}", table.trim_matches(['(', ')'])))
    };
    tables.iter().map(rows).collect()
}

#[test]
fn a_table_comes_back_with_every_kind_of_declaration() {
    let db = database("memory://", "CREATE SCHEMA shop");
    run_script(
        &db,
        "CREATE TABLE shop.parent (a INTEGER, b TEXT, code UUID UNIQUE, PRIMARY KEY (b, a));
         CREATE TABLE child (
             id SERIAL PRIMARY KEY, n INTEGER GENERATED ALWAYS AS IDENTITY (START WITH -5),
             a INTEGER DEFAULT -1 NOT NULL, b VARCHAR(9) DEFAULT 'it''s' || ';', f FLOAT CHECK (f > a),
             d DECIMAL(10,2) DEFAULT 1.50, e DECIMAL, yes BOOLEAN DEFAULT (1 IS NULL), j JSON, y BYTES,
             day DATE, t TIME(0), at TIMESTAMP DEFAULT now(), z TIMESTAMPTZ(3), i INTERVAL(2), v VECTOR(3),
             g GEOMETRY, l DECIMAL(4,1)[], code UUID REFERENCES shop.parent (code) ON UPDATE SET NULL,
             state TEXT TRANSITIONS ('new' -> ('paid', 'won''t')), step INTEGER TRANSITIONS (1 -> 2),
             FOREIGN KEY (a, b) REFERENCES shop.parent (a, b) ON DELETE CASCADE, UNIQUE (day, t)
         ) WITH (profile = 'timeseries', time_column = 'z', checksum = 'xxh3', compression = 'none');
         CREATE INDEX ON child (f DESC, a);
         CREATE UNIQUE INDEX by_n ON child USING hash (n);
         CREATE COLUMNAR INDEX ON child (state);
         ALTER TABLE child ADD FOREIGN KEY (step) REFERENCES child (n);
         ALTER TABLE child RENAME COLUMN f TO renamed;
         ALTER TABLE child DROP COLUMN j;
         ALTER TABLE shop.parent RENAME TO elder;
         CREATE TABLE log (g GEOMETRY) IMMUTABLE WITH (profile = 'spatial')",
    );
    let copy = database("memory://", "CREATE SCHEMA shop");
    for name in ["shop.elder", "child", "log"] {
        run_script(&copy, &shown(&db, name));
        assert_eq!(shown(&copy, name), shown(&db, name));
    }
    assert_eq!(catalog(&copy), catalog(&db));
    let options =
        "(profile = 'timeseries', time_column = 'z', checksum = 'xxh3', compression = 'none')";
    assert!(shown(&copy, "child").contains(options));
}

#[test]
fn a_name_may_hold_anything() {
    for text in [
        "select", "Mixed", "a b", "a.b", "\"", "\"\"", "x\\\"", "''", "; --", "/*", "é\n✓", "$1",
        "?", "1",
    ] {
        let name = format!("\"{}\"", text.replace('"', "\"\""));
        let (table, literal) =
            (format!("{name}.{name}"), format!("'{}'", text.replace('\'', "''")));
        let [db, copy] = [(); 2].map(|()| database("memory://", ""));
        for db in [&db, &copy] {
            db.execute(&format!("CREATE SCHEMA {name}"), ()).unwrap();
        }
        for sql in [
            format!(
                "CREATE TABLE {table} (old DATE PRIMARY KEY CHECK (old > '2000-01-01'), up DATE REFERENCES {table},
                     s TEXT DEFAULT {literal} CONSTRAINT {name} CHECK (s <> {literal} || 'x') TRANSITIONS ({literal} -> 'b')
                 ) WITH (profile = 'timeseries', time_column = 'old')"
            ),
            format!("CREATE VIEW v AS SELECT {literal} AS x, old, s FROM {table}"),
            format!("ALTER TABLE {table} RENAME COLUMN old TO {name}"),
            format!("CREATE INDEX ON {table} (s, {name} DESC)"),
        ] {
            db.execute(&sql, ()).unwrap_or_else(|error| panic!("{sql}: {error}"));
        }
        for relation in [&*table, "v"] {
            run_script(&copy, &shown(&db, relation));
        }
        assert_eq!(catalog(&copy), catalog(&db), "{text}");
        copy.execute(&format!("INSERT INTO {table} ({name}) VALUES ('2020-01-01')"), ()).unwrap();
        assert_eq!(query(&copy, "SELECT * FROM v"), [format!("({text}, 2020-01-01, {text})")]);
    }
}

#[test]
fn a_view_comes_back_with_the_same_rows_after_its_tables_have_changed() {
    let queries = [
        "SELECT a, b FROM t",
        "SELECT t.a, x.c FROM t JOIN s.u x USING (a) -- the end",
        "SELECT s.u.c FROM s.u",
        "SELECT * FROM s.u",
        "SELECT a FROM s.u AS x (c, a)",
        "SELECT c FROM t NATURAL JOIN s.u",
        "WITH t AS (SELECT a + 1 AS a FROM t), w AS (SELECT 'é' AS a) SELECT t.a, w.a AS z FROM t, w",
        "SELECT a FROM t WHERE EXISTS (SELECT 1 FROM s.u WHERE c > b)",
    ];
    for change in [
        "",
        "ALTER TABLE t RENAME TO w; ALTER TABLE s.u RENAME TO t",
        "ALTER TABLE t RENAME a TO x; ALTER TABLE t RENAME b TO a; ALTER TABLE t RENAME x TO b",
        "ALTER TABLE s.u ADD COLUMN b INTEGER DEFAULT 99; ALTER TABLE t DROP COLUMN spare",
    ] {
        let db = database(
            "memory://",
            "CREATE SCHEMA s; CREATE TABLE t (a INTEGER, b INTEGER, spare TEXT); CREATE TABLE s.u (a INTEGER, c INTEGER);
             INSERT INTO t VALUES (1, 2, 'x'), (3, 40, 'y'); INSERT INTO s.u VALUES (1, 10)",
        );
        let kind = |place| if place < 4 { "MATERIALIZED VIEW" } else { "VIEW" };
        for (place, sql) in queries.iter().enumerate() {
            run(&db, &format!("CREATE {} v{place} AS {sql}", kind(place)));
        }
        run(&db, change);
        for (place, sql) in queries.iter().enumerate() {
            let (name, all) = (format!("v{place}"), format!("SELECT * FROM v{place}"));
            let (again, rows, columns) =
                (shown(&db, &name), query(&db, &all), query(&db, &format!("DESCRIBE {name}")));
            assert!(
                !change.is_empty() || again.ends_with(sql.trim_end_matches(" -- the end")),
                "{again}"
            );
            run(&db, &format!("DROP {} {name}; {again}", kind(place)));
            assert!(!rows.is_empty() && query(&db, &all) == rows, "{again}");
            assert_eq!(query(&db, &format!("DESCRIBE {name}")), columns);
        }
    }
}
