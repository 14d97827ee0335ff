//! Single rows, RETURNING, prepared statements and scripts.

use freshetdb::{Database, ErrorKind, Outcome, Splitter, named_params};

use crate::{SALES, database, lines, query, run, sqlstate};

fn shop() -> Database {
    database(
        "memory://",
        &format!("{SALES}; INSERT INTO orders VALUES (1, 'north', 5), (2, NULL, 7)"),
    )
}

#[test]
fn query_one_wants_one_row_and_query_opt_at_most_one() {
    let db = shop();
    let by_id = "SELECT region FROM orders WHERE id = ?";
    assert_eq!(db.query_one(by_id, (1,)), Ok("north".to_owned()));
    assert_eq!(db.query_one::<String>(by_id, (9,)).unwrap_err().kind(), ErrorKind::NoRows);
    assert_eq!(
        [2, 9].map(|id| db.query_opt::<Option<String>>(by_id, (id,))),
        [Ok(Some(None)), Ok(None)]
    );
    assert_eq!(sqlstate(db.query_opt::<i64>("SELECT id FROM orders", ())), "P0003");
    assert_eq!(db.execute("SELECT id FROM orders", ()), Ok(0));
}

#[test]
fn a_write_with_returning_has_committed_before_its_rows_are_read() {
    let db = shop();
    let rows = db.query("UPDATE orders SET amount = amount + 1 RETURNING id, amount", ()).unwrap();
    assert_eq!((rows.changed(), db.query_one("SELECT sum(amount) FROM orders", ())), (2, Ok(14)));
    assert_eq!(lines(Ok(rows)), ["(1, 6)", "(2, 8)"]);
    assert_eq!(db.execute("INSERT INTO orders VALUES (3, 'x', 0) RETURNING id", ()), Ok(1));

    let delete = "DELETE FROM orders WHERE id = 3 RETURNING region";
    assert_eq!(sqlstate(db.snapshot().query(delete, ())), "25006");
    assert_eq!(db.begin().unwrap().query_one(delete, ()), Ok("x".to_owned()));
    let Ok(Outcome::Rows(rows)) = db.session().run(delete, ()) else { panic!("it gave no rows") };
    assert_eq!((lines(Ok(rows)), query(&db, delete)), (vec!["(x)".into()], vec![]));
}

#[test]
fn a_prepared_statement_runs_on_every_handle() {
    let db = shop();
    let insert = db.prepare("INSERT INTO orders VALUES (:id, 'south', :id * 10)").unwrap();
    let total = db.snapshot().prepare("SELECT sum(amount) FROM orders WHERE id > ?").unwrap();
    let literal = db.prepare("SELECT amount FROM orders WHERE id = 2").unwrap();
    let (before, mut tx, mut session) = (db.snapshot(), db.begin().unwrap(), db.session());
    assert_eq!(db.execute(&insert, named_params! { id: 3 }), Ok(1));
    assert_eq!(session.execute(&insert, named_params! { id: 4 }), Ok(1));
    assert_eq!(tx.execute(&insert, named_params! { id: 5 }), Ok(1));
    let totals = [
        before.query_one(&total, (1,)),
        session.query_one(&total, (1,)),
        tx.query_one(&total, (1,)),
    ];
    assert_eq!(totals, [Ok(7), Ok(77), Ok(127)]);
    assert_eq!(
        (shop().query_one(&literal, ()), literal.sql()),
        (Ok(7), "SELECT amount FROM orders WHERE id = 2")
    );

    tx.execute("CREATE TABLE own (n INTEGER)", ()).unwrap();
    assert_eq!(sqlstate(db.prepare("SELECT n FROM own")), "42P01");
    let own = tx.prepare("SELECT count(n) FROM own").unwrap();
    assert_eq!(tx.query_one(&own, ()), Ok(0));
}

#[test]
fn preparing_checks_a_statement_and_runs_nothing() {
    let db = shop();
    run(&db, "CREATE TABLE counted (id SERIAL PRIMARY KEY, n INTEGER NOT NULL)");
    let version = db.version();
    for (sql, state) in [
        ("SELEC 1", "42601"),
        ("SELECT * FROM nothing WHERE id = ?", "42P01"),
        ("SELECT nothing FROM orders WHERE id = ?", "42703"),
        ("SELECT nothing(?)", "42883"),
        ("SELECT region, amount FROM orders GROUP BY region", "42803"),
        ("INSERT INTO nothing VALUES (?)", "42P01"),
        ("INSERT INTO orders (nothing) VALUES (?)", "42703"),
        ("UPDATE orders SET amount = nothing WHERE id = ?", "42703"),
        ("DELETE FROM orders WHERE nothing = ?", "42703"),
        ("DELETE FROM orders RETURNING nothing", "42703"),
        ("LISTEN orders", "0A000"),
    ] {
        assert_eq!(
            db.prepare(sql).map(drop).map_err(|error| error.sqlstate()),
            Err(state),
            "{sql}"
        );
    }
    for sql in [
        "SELECT abs(?), ? || 'a', ? + ?, date_trunc(?, now()) FROM orders LIMIT ?",
        "SELECT * FROM orders AS OF VERSION ?",
        "INSERT INTO counted (n) VALUES (?) RETURNING id",
        "DELETE FROM orders",
        "DROP TABLE orders CASCADE",
        "BEGIN",
    ] {
        db.prepare(sql).expect(sql);
    }
    assert_eq!(db.version(), version);
    assert_eq!(db.query_one("INSERT INTO counted (n) VALUES (0) RETURNING id", ()), Ok(1));
}

#[test]
fn a_prepared_statement_follows_the_schema() {
    let db = database(
        "memory://",
        "CREATE TABLE t (k INTEGER PRIMARY KEY, v TEXT); INSERT INTO t VALUES (1, '7')",
    );
    let reads = ["SELECT * FROM t WHERE k = ?", "SELECT * FROM t WHERE k >= ?"]
        .map(|sql| db.prepare(sql).unwrap());
    let write = db.prepare("UPDATE t SET v = v WHERE k = ?").unwrap();
    for (change, row, written) in [
        ("ALTER TABLE t ADD w INTEGER DEFAULT 3", "(1, 7, 3)", Ok(1)),
        ("ALTER TABLE t ALTER v TYPE INTEGER USING v::integer + 1", "(1, 8, 3)", Ok(1)),
        ("ALTER TABLE t DROP v", "(1, 3)", Err("42703")),
        (
            "DROP TABLE t; CREATE TABLE t (v TEXT, k INTEGER); INSERT INTO t VALUES ('a', 1)",
            "(a, 1)",
            Ok(1),
        ),
    ] {
        run(&db, change);
        reads.iter().for_each(|read| assert_eq!(lines(db.query(read, (1,))), [row]));
        assert_eq!(db.execute(&write, (1,)).map_err(|error| error.sqlstate()), written);
    }
}

#[test]
fn a_script_runs_until_its_first_error() {
    let db = shop();
    let script = "INSERT INTO orders VALUES (3, ';', 1); -- ;
                  BEGIN; DELETE FROM orders; ROLLBACK; SELECT 1;;
                  UPDATE orders SET amount = 0 WHERE id < 3";
    assert_eq!((db.execute_script(script), db.execute_script(" -- nothing")), (Ok(6), Ok(0)));
    let failing = "DELETE FROM orders WHERE id = 1; SELECT 1 / 0; DELETE FROM orders";
    let mut tx = db.begin().unwrap();
    assert_eq!((sqlstate(tx.execute_script(failing)), sqlstate(tx.commit())), ("22012", "25P02"));
    assert_eq!(query(&db, "SELECT count(*) FROM orders"), ["(3)"]);
    assert_eq!(sqlstate(db.execute_script(failing)), "22012");
    assert_eq!(sqlstate(db.execute_script("BEGIN; DELETE FROM orders")), "25000");
    assert_eq!(query(&db, "SELECT count(*) FROM orders"), ["(2)"]);

    let mut session = db.session();
    session.execute_script("BEGIN; DELETE FROM orders").unwrap();
    session.execute("COMMIT", ()).unwrap();
    assert_eq!(query(&db, "SELECT count(*) FROM orders"), ["(0)"]);
}

#[test]
fn only_a_semicolon_in_code_ends_a_statement() {
    let statements = [
        "SELECT 'a;\n''b;', \"c;\"",
        "SELECT E'it''s \\';', 'x\\'",
        "SELECT $$;$$, $é$ $$; $é$, $1, a$b$",
        "SELECT 1 /* a /* ; */ ; */ -- ;\n + 2",
        "SELECT 'open;",
    ];
    let script = format!("-- first;\n;{}", statements.join("; /* none */ ;\n"));
    let mut splitter = Splitter::default();
    let mut found: Vec<_> = script.split_inclusive('\n').flat_map(|l| splitter.push(l)).collect();
    found.extend(splitter.finish());
    assert_eq!(Vec::from_iter(found.iter().map(|statement| statement.sql())), statements);
}

#[test]
fn a_database_tells_its_location_and_its_tables() {
    let db = database(
        "memory://located?memory_limit=64MB",
        &format!("{SALES}; CREATE SCHEMA s; CREATE TABLE s.t (n INT)"),
    );
    assert_eq!(db.location(), "memory://located");
    assert_eq!(
        ["orders", "s.t", "t", "sales"].map(|name| db.table(name).unwrap().map(|it| it.is_view())),
        [Some(false), Some(false), None, Some(true)]
    );
}
