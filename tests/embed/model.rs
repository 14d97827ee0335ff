//! With the feature, and the real model.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use freshet_embed::{Hub, Model};
use freshetdb::{Database, ErrorKind, Options};

use crate::{eventually, query, run, sqlstate};

const SCHEMA: &str = "
    CREATE TABLE docs (id INTEGER PRIMARY KEY, body TEXT);
    CREATE MATERIALIZED VIEW vectors AS SELECT EMBED(body) AS v FROM docs";
/// Far more work than a test would wait for.
const MANY_TEXTS: &str =
    "SELECT n, n || repeat(' river', 12) AS body FROM generate_series(1, 16000) AS s(n)";

fn model_folder() -> Option<PathBuf> {
    let hub = Hub::from_env();
    if std::env::var_os("FRESHET_SKIP_NOTHING").is_some() && hub.cached().is_none() {
        Model::from_hub(&hub).unwrap();
    }
    if hub.cached().is_none() {
        _ = writeln!(std::io::stderr(), "skipped a test of EMBED: its model is not in the cache");
    }
    hub.cached().map(PathBuf::from)
}

fn open(location: impl AsRef<Path>, model: &Path) -> Database {
    Database::open_with(location, Options::new().embed_folder(model)).unwrap()
}

#[track_caller]
fn assert_current(db: &Database, rows: usize) {
    let stored = query(db, "SELECT * FROM vectors");
    assert!(stored.len() == rows && stored == query(db, "SELECT EMBED(body) FROM docs"));
}

#[test]
fn it_gives_a_vector_wherever_an_expression_can_stand() {
    let Some(model) = model_folder() else { return };
    let db = open("memory://", &model);
    let (vector,): (Vec<f32>,) =
        db.query_one("SELECT EMBED($1)", ("How to reset my password",)).unwrap();
    assert!(vector.len() == 384 && (vector[0] - 0.011776).abs() < 2e-6);
    assert_eq!(query(&db, "SELECT EMBED(NULL), round(vec_norm(EMBED('')), 5)"), ["(NULL, 1)"]);
    run(
        &db,
        "CREATE TABLE pets (name TEXT, v VECTOR(384));
         INSERT INTO pets VALUES ('dog', EMBED('dog')), ('cat', NULL), (NULL, NULL);
         UPDATE pets SET v = EMBED(name) WHERE v IS NULL",
    );
    let nearest = "SELECT name FROM pets ORDER BY v <=> EMBED('kitten') LIMIT 1";
    assert_eq!(query(&db, nearest), ["(cat)"]);
    assert_eq!(sqlstate(db.execute("PRAGMA embed_folder = 'elsewhere'", ())), "0A000");
}

#[test]
fn a_view_takes_back_rows_that_it_computed_in_other_batches_before_a_restart() {
    let (Some(model), folder) = (model_folder(), tempfile::tempdir().unwrap()) else { return };
    let db = open(folder.path(), &model);
    run(&db, SCHEMA);
    run(
        &db,
        "INSERT INTO docs SELECT n, 'é' || nullif(n % 9, 0) FROM generate_series(1, 35) AS s(n)",
    );
    db.close().unwrap();
    let db = open(folder.path(), &model);
    run(&db, "DELETE FROM docs WHERE id = 7; UPDATE docs SET body = '語' WHERE id < 3");
    run(&db, "DELETE FROM docs WHERE id > 9");
    assert_current(&db, 8);
}

#[test]
fn a_view_stops_while_the_model_cannot_be_loaded_and_then_recovers() {
    let Some(model) = model_folder() else { return };
    let [folder, copy] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let db = open(folder.path(), &model);
    run(&db, SCHEMA);
    run(&db, "INSERT INTO docs VALUES (1, 'one'), (2, 'two')");
    assert_current(&db, 2);
    db.close().unwrap();

    let db = open(folder.path(), copy.path());
    let mend = |name| std::fs::copy(model.join(name), copy.path().join(name)).unwrap();
    mend("tokenizer.json");
    std::fs::write(copy.path().join("model.safetensors"), "half a file").unwrap();
    run(&db, "DELETE FROM docs WHERE id = 1; INSERT INTO docs VALUES (3, 'three')");
    for (sql, kind) in
        [("SELECT EMBED('a')", ErrorKind::Io), ("SELECT * FROM vectors", ErrorKind::Stopped)]
    {
        let error = db.query_as::<(Vec<f32>,)>(sql, ()).unwrap_err();
        assert_eq!(error.kind(), kind, "{error}");
        assert!(error.to_string().contains("model.safetensors: it is damaged"), "{error}");
    }
    assert_eq!(query(&db, "SELECT status FROM information_schema.view_status"), ["(stopped)"]);

    mend("model.safetensors");
    run(&db, "REFRESH MATERIALIZED VIEW vectors; DELETE FROM docs WHERE id = 3");
    assert_current(&db, 1);
}

#[test]
fn no_operator_blames_a_row_for_a_missing_model() {
    let empty = tempfile::tempdir().unwrap();
    let db = open("memory://", empty.path());
    run(&db, "CREATE TABLE t (n FLOAT, s TEXT); INSERT INTO t VALUES (1, 'a'), (2, 'b')");
    for view in [
        "SELECT n FROM t WHERE vec_norm(EMBED(s)) > 0",
        "SELECT n FROM t WHERE EMBED(s) <=> EMBED('a') < 0.5",
        "SELECT max(vec_norm(EMBED(s))) FROM t",
        "SELECT * FROM (VALUES (EMBED('a')), (EMBED('b'))) AS v(x)",
        "SELECT a.n FROM t a LEFT JOIN t b ON a.n < b.n AND vec_norm(EMBED(a.s || b.s)) > 0",
        "SELECT a.n FROM t a JOIN t b ON vec_norm(EMBED(a.s)) < b.n",
    ] {
        run(&db, &format!("CREATE MATERIALIZED VIEW v AS {view}"));
        assert_eq!(sqlstate(db.query("SELECT * FROM v", ())), "57P01", "{view}");
        run(&db, "DROP MATERIALIZED VIEW v");
    }
}

#[test]
fn a_timeout_or_a_close_does_not_wait_for_a_whole_batch() {
    let Some(model) = model_folder() else { return };
    let options = Options::new().embed_folder(&model).statement_timeout(Duration::from_secs(3));
    let db = Database::open_with("memory://", options).unwrap();
    let sql = format!("SELECT max(vec_norm(EMBED(body))) FROM ({MANY_TEXTS})");
    assert_eq!(sqlstate(db.query_one::<(f64,)>(&sql, ())), "57014");

    run(&db, &format!("PRAGMA statement_timeout = 0; CREATE TABLE docs AS {MANY_TEXTS}"));
    run(&db, "CREATE MATERIALIZED VIEW vectors AS SELECT EMBED(body) AS v FROM docs");
    eventually(|| query(&db, "SELECT status FROM information_schema.view_status") == ["(filling)"]);
    db.close().unwrap();
}
