//! Functions that are written in Rust, in queries and in views, and the seed of the random ones.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};

use freshetdb::SqlType::{Float, Integer, Text};
use freshetdb::arrow::array::{ArrayRef, AsArray, Int64Array, StringArray};
use freshetdb::arrow::datatypes::Int64Type;
use freshetdb::{Database, Error, Function, Options, Result, SqlType, Uuid};

use crate::mirror::Mirror;
use crate::{database, query, run, sqlstate};

pub fn times(factor: i64) -> Function {
    Function::scalar("times", &[Integer], Integer, move |n: i64| Ok(n * factor)).deterministic()
}

/// Its result shows the order in which it got its values.
pub fn listed() -> Function {
    Function::aggregate("listed", &[Integer], Text, |all: Vec<i64>| Ok(format!("{all:?}")))
        .deterministic()
}

pub fn with(functions: impl IntoIterator<Item = Function>, script: &str) -> Database {
    let db = Database::open("memory://").unwrap();
    functions.into_iter().for_each(|function| db.add_function(function).unwrap());
    run(&db, script);
    db
}

#[track_caller]
pub fn refusal(db: &Database, sql: &str) -> String {
    let error = db.execute(sql, ()).unwrap_err();
    format!("{}: {error}", error.sqlstate())
}

#[track_caller]
pub fn assert_says(message: impl ToString, part: &str) {
    let message = message.to_string();
    assert!(message.contains(part), "{message} lacks {part:?}");
}

pub const NUMBERS: &str = "CREATE TABLE t (id INTEGER PRIMARY KEY, k INTEGER, n INTEGER);
    INSERT INTO t VALUES (1, 1, 3), (2, 1, 1), (3, 1, NULL), (4, 2, 5), (5, 1, 3)";

#[test]
fn a_function_is_listed_called_and_removed() {
    let db = with([times(2), listed()], NUMBERS);
    let signatures = Vec::from_iter(db.functions().unwrap().iter().map(Function::to_string));
    assert_eq!(
        signatures,
        ["AGGREGATE listed(INTEGER) RETURNS TEXT", "times(INTEGER) RETURNS INTEGER"]
    );
    let listing = "SELECT function_name, is_aggregate, is_deterministic, version FROM information_schema.functions";
    assert_eq!(query(&db, listing), ["(listed, true, true, 0)", "(times, false, true, 0)"]);

    assert_eq!(db.call_function::<i64>("TIMES", (21,)).unwrap(), 42);
    assert_eq!(sqlstate(db.call_function::<i64>("abs\"(1), \"abs", (1,))), "42883");
    assert_eq!(query(&db, "SELECT Times(n) FROM t WHERE id = 4"), ["(10)"]);
    run(
        &db,
        "UPDATE t SET n = times(n) WHERE times(id) = 8; INSERT INTO t VALUES (times(3), 2, 0)",
    );
    assert_eq!(query(&db, "SELECT id, n FROM t WHERE k = 2"), ["(4, 10)", "(6, 0)"]);
    let described = db.session().describe("SELECT times($1)", &[]).unwrap();
    assert_eq!(described.parameters(), [Integer]);

    assert!(db.remove_function("times").unwrap() && !db.remove_function("times").unwrap());
    assert_says(refusal(&db, "SELECT times(1)"), "42883: the function times() does not exist");
    assert_eq!(query(&db, listing).len(), 1);
}

#[test]
fn arguments_are_converted_as_sql_does_and_nulls_are_passed_over() {
    let vector = SqlType::vector(2).unwrap();
    let money = SqlType::decimal(10, 2).unwrap();
    let db = with(
        [
            Function::scalar("half", &[Float], Float, |x: f64| Ok(x / 2.0)),
            Function::scalar("or_zero", &[Integer], Integer, |n: Option<i64>| Ok(n.unwrap_or(0)))
                .takes_nulls(),
            Function::scalar("glue", &[Text, Integer], Text, |with: String, all: Vec<String>| {
                Ok(all.join(&with))
            })
            .variadic(),
            Function::scalar("flip", &[vector], vector, |it: Vec<f32>| Ok([it[1], it[0]])),
            Function::scalar("shown", &[money], Text, |it: String| Ok(it)),
        ],
        NUMBERS,
    );
    assert_eq!(query(&db, "SELECT half(3), half('5'), half(NULL)"), ["(1.5, 2.5, NULL)"]);
    assert_eq!(
        query(&db, "SELECT id, half(n), or_zero(n) FROM t WHERE id BETWEEN 2 AND 4"),
        ["(2, 0.5, 1)", "(3, NULL, 0)", "(4, 2.5, 5)"]
    );
    assert_eq!(
        query(&db, "SELECT glue('-', 1), glue('-', 1, 2, 3), glue('-', 1, NULL)"),
        ["(1, 1-2-3, NULL)"]
    );
    assert_eq!(query(&db, "SELECT flip('[1,2]'), shown(1.239), shown(4)"), ["([2,1], 1.24, 4.00)"]);
    for (call, message) in [
        ("half(true)", "there is no function half(BOOLEAN). There is half(FLOAT) RETURNS FLOAT"),
        ("half()", "42883"),
        ("half(1, 2)", "42883"),
        ("glue('-')", "42883"),
        ("or_zero(1.5)", "42883"),
        ("half('x')", "22P02"),
        ("half(DISTINCT 1)", "is no aggregate"),
        ("half(1) OVER ()", "is no aggregate"),
        ("half(*)", "plain values"),
    ] {
        assert_says(refusal(&db, &format!("SELECT {call}")), message);
    }
}

#[test]
fn a_function_on_arrays_gets_whole_columns_without_their_nulls() {
    let sums = Function::on_arrays("sums", &[Integer], Integer, |arguments, rows| {
        assert!(rows > 0 && arguments.iter().all(|it| (it.len(), it.null_count()) == (rows, 0)));
        let sum = |row| arguments.iter().map(|it| it.as_primitive::<Int64Type>().value(row)).sum();
        Ok(Arc::new(Int64Array::from_iter_values((0..rows).map(sum))))
    });
    let db = with([sums.variadic()], NUMBERS);
    assert_eq!(
        query(&db, "SELECT id, sums(id, n, 100) FROM t WHERE id < 5"),
        ["(1, 104)", "(2, 103)", "(3, NULL)", "(4, 109)"]
    );
    assert_eq!(query(&db, "SELECT sums(n) FROM t WHERE id + 0 = 3"), ["(NULL)"]);
}

#[test]
fn an_error_a_panic_or_a_wrong_result_fails_only_its_statement() {
    let arrays = |name, array: ArrayRef| {
        Function::on_arrays(name, &[], Integer, move |_, _| Ok(array.clone()))
    };
    let db = with(
        [
            Function::scalar("no", &[], Integer, || Err::<i64, _>(Error::refused("not today"))),
            Function::scalar("boom", &[Integer], Integer, |n: i64| Ok([7][n as usize])),
            Function::scalar("liar", &[], Integer, || Ok("7")),
            Function::scalar("tiny", &[Integer], Integer, |n: u8| Ok(n)),
            Function::aggregate("bang", &[Integer], Integer, |all: Vec<i64>| Ok(all[99])),
            arrays("pair", Arc::new(Int64Array::from(vec![1, 2]))),
            arrays("texts", Arc::new(StringArray::from(vec!["7"]))),
        ],
        NUMBERS,
    );
    for (sql, message) in [
        ("SELECT no()", "P0001: no(): not today"),
        ("SELECT boom(n) FROM t", "boom(): panic: index out of bounds"),
        ("UPDATE t SET n = boom(id - 1)", "boom(): panic"),
        ("SELECT bang(n) FROM t GROUP BY k", "bang(): panic"),
        ("SELECT liar()", "liar(): it is declared to give INTEGER, and gave TEXT"),
        ("SELECT tiny(256)", "tiny(): argument 1: the INTEGER 256 cannot be read as u8"),
        ("SELECT pair()", "pair(): it must give one result for each row"),
        ("SELECT texts()", "declared to give INTEGER, and gave TEXT"),
    ] {
        assert_says(refusal(&db, sql), message);
    }
    assert_eq!(query(&db, "SELECT sum(n), boom(0) FROM t"), ["(12, 7)"]);
    assert_eq!(query(&db, "SELECT id FROM t WHERE id < 2 AND boom(id - 1) = 7"), ["(1)"]);
}

#[test]
fn what_could_never_be_called_is_refused() {
    let db = with([], "CREATE USER ann PASSWORD 'a long password'");
    let named = |name| Function::scalar(name, &[Integer], Integer, |n: i64| Ok(n));
    for name in [
        "abs",
        "SUM",
        "rank",
        "coalesce",
        "ifnull",
        "iif",
        "cast",
        "cast_date",
        "not",
        "now",
        "random",
        "unnest",
        "json_agg",
        "current_version",
        "embed",
    ] {
        assert_eq!((name, sqlstate(db.add_function(named(name)))), (name, "42710"));
    }
    assert_eq!(sqlstate(db.remove_function("embed")), "42710");
    for name in ["", "1st", "a b", "a.b", "é", "a(1); --", &"a".repeat(64)] {
        assert_eq!((name, sqlstate(db.add_function(named(name)))), (name, "22023"));
    }
    let lopsided = Function::scalar("f", &[Integer, Integer], Integer, |n: i64| Ok(n));
    assert_says(
        db.add_function(lopsided).unwrap_err(),
        "has 2 parameters, and its closure takes 1",
    );
    assert_eq!(sqlstate(db.add_function(listed().variadic())), "0A000");
    assert!(db.functions().unwrap().is_empty());

    let ann = db.as_user("ann").unwrap();
    assert_eq!(sqlstate(ann.add_function(times(2))), "42501");
    db.add_function(times(2)).unwrap();
    assert_eq!(sqlstate(ann.remove_function("times")), "42501");
    assert_eq!(ann.call_function::<i64>("times", (2,)).unwrap(), 4);
}

#[test]
fn the_reserved_names_stay_those_of_the_first_release() {
    let (db, names) =
        (with([], ""), include_str!("../../engine/sql/src/extend/reserved_names.txt"));
    let sum: u32 = names.lines().flat_map(str::bytes).map(u32::from).sum();
    assert_eq!((names.lines().count(), sum), (325, 305_671));
    for name in names.lines() {
        let function = Function::scalar(name, &[], Integer, || Ok(1));
        assert_eq!((name, sqlstate(db.add_function(function))), (name, "42710"));
    }
}

#[test]
fn nothing_that_is_stored_with_a_table_can_call_one() {
    let db = with([times(2)], NUMBERS);
    for sql in [
        "CREATE TABLE u (n INTEGER CHECK (times(n) > 0))",
        "ALTER TABLE t ADD m INTEGER DEFAULT times(1)",
    ] {
        assert_says(refusal(&db, sql), "0A000: times() was added by the program, so no CHECK");
    }
    assert_eq!(sqlstate(db.subscribe(["t"]).filter("t", "times(n) > 2", ()).start()), "0A000");
}

#[test]
fn no_cache_outlives_a_function_or_keeps_a_volatile_result() {
    let calls = AtomicI64::new(0);
    let next =
        Function::scalar("next", &[], Integer, move || Ok(calls.fetch_add(1, Ordering::SeqCst)));
    let db = with([times(2), next], NUMBERS);
    run(&db, "CREATE VIEW plain AS SELECT times(n) FROM t WHERE id = 4");
    let prepared = db.prepare("SELECT times(n) FROM t WHERE id = $1").unwrap();
    let results = || -> [Result<i64>; 3] {
        [
            db.query_one("SELECT times(5)", ()),
            db.query_one("SELECT * FROM plain", ()),
            db.query_one(&prepared, (4,)),
        ]
    };
    assert_eq!([results(), results()].map(|it| it.map(Result::unwrap)), [[10; 3]; 2]);
    assert!(db.cache_stats().unwrap().hits >= 2);
    db.add_function(times(3)).unwrap();
    assert_eq!(results().map(Result::unwrap), [15; 3]);
    db.remove_function("times").unwrap();
    assert_eq!(results().map(sqlstate), ["42883"; 3]);
    db.add_function(Function::scalar("times", &[Integer], Float, |_: i64| Ok(0.5))).unwrap();
    assert_says(
        refusal(&db, "SELECT * FROM plain"),
        "view \"plain\": it needs the function times(INTEGER) RETURNS INTEGER, and the one",
    );

    let drawn = [(); 2].map(|()| {
        query(&db, "SELECT count(DISTINCT x), min(x) FROM (SELECT next() AS x FROM t) AS s")
    });
    assert_eq!(drawn, [["(5, 0)"], ["(5, 5)"]]);
}

#[test]
fn an_aggregate_takes_groups_filters_orders_and_windows() {
    let weighted = |values: Vec<f64>, weights: Vec<f64>| {
        Ok(values.iter().zip(&weights).map(|(x, w)| x * w).sum::<f64>()
            / weights.iter().sum::<f64>())
    };
    let nulls = |all: Vec<Option<i64>>| Ok(all.iter().filter(|it| it.is_none()).count());
    let db = with(
        [
            listed(),
            Function::aggregate("weighted", &[Float, Float], Float, weighted),
            Function::aggregate("nulls_in", &[Integer], Integer, nulls).takes_nulls(),
        ],
        NUMBERS,
    );
    for (sql, rows) in [
        ("SELECT k, listed(n) FROM t GROUP BY k", &["(1, [1, 3, 3])", "(2, [5])"][..]),
        ("SELECT listed(DISTINCT n) FROM t", &["([1, 3, 5])"]),
        (
            "SELECT listed(DISTINCT n), count(*), listed(n ORDER BY id DESC) FROM t",
            &["([1, 3, 5], 5, [3, 5, 1, 3])"],
        ),
        (
            "SELECT k, listed(n) FILTER (WHERE n < 5) FROM t GROUP BY k",
            &["(1, [1, 3, 3])", "(2, NULL)"],
        ),
        ("SELECT listed(n), nulls_in(n) FROM t WHERE id > 9", &["(NULL, NULL)"]),
        ("SELECT weighted(n, id), nulls_in(n) FROM t WHERE id IN (1, 3)", &["(3, 1)"]),
        (
            "SELECT id, listed(n) OVER (ORDER BY id) FROM t WHERE id < 4",
            &["(1, [3])", "(2, [3, 1])", "(3, [3, 1])"],
        ),
        (
            "SELECT id, listed(n) OVER (ORDER BY id ROWS 1 PRECEDING) FROM t WHERE id > 1",
            &["(2, [1])", "(3, [1])", "(4, [5])", "(5, [5, 3])"],
        ),
        ("SELECT weighted(n, 1) OVER (PARTITION BY k) FROM t WHERE id < 3", &["(2)", "(2)"]),
        (
            "SELECT (SELECT listed(n) FROM t WHERE k = u.k + 1) FROM t AS u WHERE id IN (1, 4)",
            &["(NULL)", "([5])"],
        ),
    ] {
        assert_eq!(query(&db, sql), rows, "{sql}");
    }
    for sql in
        ["SELECT listed(true)", "SELECT listed(n, n) FROM t", "SELECT listed() OVER () FROM t"]
    {
        assert_says(refusal(&db, sql), "42883");
    }
}

#[test]
fn views_equal_their_queries_under_changes_and_across_restarts() {
    const QUERIES: [&str; 6] = [
        "SELECT id, times(n) FROM t WHERE times(k) < 6",
        "SELECT k, listed(n) FROM t GROUP BY k",
        "SELECT k, listed(DISTINCT n) AS a, listed(times(n) ORDER BY id DESC) FILTER (WHERE id > 5) AS b FROM t GROUP BY k",
        "SELECT listed(DISTINCT k) FROM t",
        "SELECT id, listed(n) OVER (PARTITION BY k ORDER BY n ROWS 2 PRECEDING) AS a, listed(n) OVER (PARTITION BY k) AS b FROM t",
        "SELECT a.id, b.id AS other FROM t AS a JOIN t AS b ON times(a.n) = b.id",
    ];
    let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(9));
    for round in 0..3 {
        let db = database(
            format!("{}?sync=none&checkpoint_on_close={}", folder.path().display(), round != 1),
            "",
        );
        [times(2), listed()].into_iter().for_each(|function| db.add_function(function).unwrap());
        if round == 0 {
            run(&db, NUMBERS);
            for (number, sql) in QUERIES.iter().enumerate() {
                run(&db, &format!("CREATE MATERIALIZED VIEW v{number} AS {sql}"));
            }
            let outline = query(&db, "EXPLAIN MATERIALIZED VIEW v1").concat();
            assert_says(outline, "recomputes a changed group for listed(");
        }
        for _ in 0..4 {
            for _ in 0..6 {
                let (id, n) = (random.i64(0..16), Some(random.i64(0..7)).filter(|&n| n > 0));
                match random.u8(0..3) {
                    0 => db.execute("DELETE FROM t WHERE id = $1", (id,)),
                    _ => db.execute(
                        "INSERT OR REPLACE INTO t VALUES ($1, $2, $3)",
                        (id, random.i64(0..4), n),
                    ),
                }
                .unwrap();
            }
            for (number, sql) in QUERIES.iter().enumerate() {
                assert_eq!(
                    query(&db, &format!("SELECT * FROM v{number}")),
                    query(&db, sql),
                    "{sql}"
                );
            }
        }
    }
}

#[test]
fn a_view_fails_while_it_has_a_row_on_which_its_function_does() {
    let pick = Function::scalar("pick", &[Integer], Integer, |n: usize| Ok([0, 1, 2, 3, 4, 5][n]));
    let few = Function::aggregate("few", &[Integer], Integer, |all: Vec<i64>| match all.len() {
        count @ ..4 => Ok(count),
        _ => Err(Error::refused("too many")),
    });
    let db = with([pick.deterministic(), few.deterministic()], NUMBERS);
    run(
        &db,
        "CREATE MATERIALIZED VIEW picked AS SELECT sum(pick(n)) FROM t;
         CREATE MATERIALIZED VIEW counted AS SELECT k, few(n) FROM t GROUP BY k;
         INSERT INTO t VALUES (6, 1, 9)",
    );
    assert_says(refusal(&db, "SELECT * FROM picked"), "view \"picked\": pick(): panic");
    assert_says(refusal(&db, "SELECT * FROM counted"), "view \"counted\": few(): too many");
    assert_eq!(
        query(&db, "SELECT DISTINCT status FROM information_schema.view_status"),
        ["(failed)"]
    );
    run(&db, "UPDATE t SET k = 2, n = 4 WHERE id = 6");
    assert_eq!(query(&db, "SELECT * FROM picked"), ["(16)"]);
    assert_eq!(query(&db, "SELECT * FROM counted"), ["(1, 3)", "(2, 2)"]);
}

#[test]
fn a_function_that_cannot_read_its_files_stops_its_view_and_blames_no_row() {
    let is_there = Arc::new(AtomicBool::new(false));
    let seen = is_there.clone();
    let modelled = Function::scalar("modelled", &[Integer], Integer, move |n: i64| {
        seen.load(Ordering::SeqCst)
            .then_some(n)
            .ok_or_else(|| freshet_storage::error!(Io, "no model"))
    });
    let db = with([modelled.deterministic()], NUMBERS);
    run(&db, "CREATE MATERIALIZED VIEW v AS SELECT sum(modelled(n)) FROM t");
    assert_says(refusal(&db, "SELECT * FROM v"), "its flow has stopped: modelled(): no model");
    is_there.store(true, Ordering::SeqCst);
    run(&db, "REFRESH MATERIALIZED VIEW v");
    assert_eq!(query(&db, "SELECT * FROM v"), ["(12)"]);
}

#[test]
fn the_groups_of_an_aggregate_may_together_be_larger_than_memory() {
    let db = database("memory://?memory_limit=8MB", "");
    let last = |all: Vec<String>| Ok(all.len() * all[all.len() - 1].len());
    db.add_function(Function::aggregate("bytes_in", &[Text], Integer, last)).unwrap();
    let sql = "SELECT count(*), sum(bytes) FROM (SELECT bytes_in(lpad(CAST(n AS TEXT), 500, '0')) AS bytes
        FROM generate_series(1, 30000) AS g(n) GROUP BY n % 3000) AS groups";
    assert_eq!(query(&db, sql), ["(3000, 15000000)"]);
}

#[test]
fn a_view_or_a_live_query_takes_only_a_deterministic_function() {
    let one = Function::scalar("one", &[], Integer, || Ok(1));
    let some = Function::aggregate("any_of", &[Integer], Integer, |all: Vec<i64>| Ok(all[0]));
    let db = with([one, some, times(2)], NUMBERS);
    run(&db, "CREATE VIEW plain AS SELECT one()");
    for sql in ["SELECT one() FROM t", "SELECT any_of(n) FROM t", "SELECT * FROM plain, t"] {
        assert_says(
            refusal(&db, &format!("CREATE MATERIALIZED VIEW v AS {sql}")),
            "not added as deterministic",
        );
        assert_eq!(sqlstate(db.subscribe_query(sql, ()).start()), "0A000");
    }
    let mut live = db.subscribe_query("SELECT sum(times(n)) FROM t", ()).start().unwrap();
    // It keeps the function that it began with.
    db.add_function(times(3)).unwrap();
    run(&db, "DELETE FROM t WHERE id = 4");
    let changes = live.next().unwrap().unwrap();
    assert_says(format!("{:?}", changes.changes().next().unwrap()), "(24) -> (14)");
}

#[test]
fn a_function_under_a_view_gives_way_only_to_a_new_version_which_refreshes_it() {
    let db = with([times(2)], NUMBERS);
    run(
        &db,
        "CREATE VIEW plain AS SELECT id, times(n) AS n FROM t;
         CREATE MATERIALIZED VIEW \"a \"\"view\"\"\" AS SELECT * FROM plain;
         CREATE MATERIALIZED VIEW total AS SELECT sum(n) FROM \"a \"\"view\"\"\"",
    );
    let (mut changes, mut mirror) =
        (db.subscribe(["total"]).with_snapshot().start().unwrap(), Mirror::default());
    let retyped = Function::scalar("times", &[Float], Float, |x: f64| Ok(x)).deterministic();
    assert_eq!(sqlstate(db.remove_function("times")), "2BP01");
    assert_says(db.add_function(times(3)).unwrap_err(), "another Function::version");
    assert_says(db.add_function(retyped.version(1)).unwrap_err(), "Keep its signature");
    db.set_read_only(true).unwrap();
    assert_says(db.add_function(times(3).version(1)).unwrap_err(), "cannot be refreshed");
    db.set_read_only(false).unwrap();
    assert_eq!(query(&db, "SELECT times(1), * FROM total"), ["(2, 24)"]);

    db.add_function(times(3).version(1)).unwrap();
    run(&db, "DELETE FROM t WHERE id = 4");
    assert_eq!(query(&db, "SELECT * FROM total"), ["(21)"]);
    mirror.catch_up(&mut changes);
    assert_eq!(mirror.lines("total"), ["(21)"]);
    run(&db, "DROP VIEW plain CASCADE");
    assert!(db.remove_function("times").unwrap());
}

#[test]
fn closing_drops_a_function_that_holds_its_database() {
    let (db, witness) = (with([], NUMBERS), Arc::new(()));
    let held = (db.clone(), witness.clone());
    let holder =
        move |n: i64| Ok(n + i64::from(held.0.is_read_only()) + Arc::weak_count(&held.1) as i64);
    db.add_function(Function::scalar("f", &[Integer], Integer, holder).deterministic()).unwrap();
    run(
        &db,
        "CREATE MATERIALIZED VIEW v AS SELECT f(n) FROM t; SELECT * FROM v; SELECT n FROM t WHERE f(n) > 1",
    );
    db.close().unwrap();
    assert_eq!(Arc::strong_count(&witness), 1);
}

#[test]
fn a_seed_makes_random_values_repeatable() {
    let draw = |db: &Database| {
        run(
            db,
            "CREATE TABLE IF NOT EXISTS t (id UUID PRIMARY KEY DEFAULT gen_random_uuid(), x FLOAT)",
        );
        run(db, "INSERT INTO t (x) SELECT random() FROM generate_series(1, 200)");
        query(db, "SELECT id, x FROM t")
    };
    let seeded = |seed| Database::open_with("memory://", Options::new().seed(seed)).unwrap();
    let db = Database::open("memory://?seed=7").unwrap();
    assert_eq!((draw(&db), query(&db, "PRAGMA seed")), (draw(&seeded(7)), vec!["(7)".into()]));
    assert_ne!(draw(&seeded(7)), draw(&seeded(8)));
    assert_ne!(draw(&with([], "")), draw(&with([], "")));
    let spread =
        "SELECT count(DISTINCT x), min(x) >= 0, max(x) < 1, abs(avg(x) - 0.5) < 0.1 FROM t";
    assert_eq!(query(&db, spread), ["(200, true, true, true)"]);
    assert_eq!(db.query_one::<Uuid>("SELECT gen_random_uuid()", ()).unwrap().get_version_num(), 4);
    assert_eq!(sqlstate(db.execute("CREATE MATERIALIZED VIEW v AS SELECT random()", ())), "0A000");
    // The first output of SplitMix64 from a state of 0.
    let first: f64 = seeded(0).query_one("SELECT random()", ()).unwrap();
    assert_eq!(first, (0xe220_a839_7b1d_cdaf_u64 >> 11) as f64 / 2_f64.powi(53));

    // A later open does not draw the keys that an earlier one has stored.
    let folder = tempfile::tempdir().unwrap();
    let reopened = || Database::open_with(folder.path(), Options::new().seed(7)).unwrap();
    assert_eq!([(); 2].map(|()| draw(&reopened()).len()), [200, 400]);
}

#[test]
fn no_salt_comes_from_the_seed() {
    let verifier = || {
        let db = database("memory://?seed=7", "CREATE USER ann PASSWORD 'a long password'");
        db.verifier("ann").unwrap()
    };
    assert!(verifier() != verifier());
}
