//! Users, and what the engine lets each of them do.

use std::sync::Arc;

use freshetdb::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use freshetdb::{ClosureRecorder, Database, ErrorKind, Options};

use crate::changes::delivered;
use crate::disk::files;
use crate::{SALES, database, lines, query, run, sqlstate};

const DENIED: &str = "42501";

/// The owner's handle, and that of a user with no right.
fn shop(location: &str) -> (Database, Database) {
    let db = Database::open(location).unwrap();
    run(&db, SALES);
    run(
        &db,
        "INSERT INTO orders VALUES (1, 'north', 40);
         CREATE VIEW north AS SELECT id FROM orders WHERE region = 'north';
         CREATE TABLE notes (id INTEGER PRIMARY KEY, body TEXT);
         CREATE USER app",
    );
    let app = db.as_user("app").unwrap();
    (db, app)
}

fn key(id: i64) -> RecordBatch {
    RecordBatch::try_from_iter([("id", Arc::new(Int64Array::from(vec![id])) as ArrayRef)]).unwrap()
}

#[test]
fn no_way_of_reading_a_table_gets_past_a_missing_select() {
    let (db, app) = shop("memory://?history=1h");
    run(&db, "GRANT ALL ON notes TO app");
    let version = db.version().0;
    let reads = [
        "SELECT * FROM orders".into(),
        "SELECT amount FROM orders WHERE id = 1".into(),
        "SELECT count(*) FROM public.orders".into(),
        "SELECT (SELECT max(amount) FROM orders) FROM notes".into(),
        "WITH notes AS (SELECT * FROM orders) SELECT * FROM notes".into(),
        "SELECT * FROM orders FOR UPDATE".into(),
        format!("SELECT * FROM orders AS OF VERSION {version}"),
        "EXPLAIN ANALYZE SELECT * FROM orders WHERE id = 1".into(),
        "EXPLAIN SELECT * FROM orders".into(),
        "INSERT INTO notes SELECT id, region FROM orders".into(),
        "UPDATE notes SET body = region FROM orders".into(),
        "DELETE FROM notes RETURNING (SELECT min(region) FROM orders)".into(),
        "SELECT * FROM sales WHERE region = 'north'".into(),
        "SELECT * FROM stored_rows(sales)".into(),
        "SELECT * FROM north".into(),
    ];
    for sql in &reads {
        // The owner's result is then in the cache.
        db.execute(sql, ()).unwrap_or_else(|error| panic!("{sql}: {error}"));
        assert_eq!(sqlstate(app.execute(sql, ())), DENIED, "{sql}");
        assert_eq!(sqlstate(app.begin().unwrap().execute(sql, ())), DENIED, "{sql}");
    }
    assert_eq!(sqlstate(app.snapshot().query(&reads[1], ())), DENIED);
    assert_eq!(sqlstate(app.prepare(&reads[0])), DENIED);
    assert_eq!(sqlstate(app.query(&db.prepare(&reads[1]).unwrap(), ())), DENIED);
    run(&db, "GRANT QUERY TO app");
    reads.iter().for_each(|sql| _ = app.execute(sql, ()).unwrap_or_else(|e| panic!("{sql}: {e}")));
}

#[test]
fn a_view_shows_what_its_reader_could_not_read() {
    let (db, app) = shop("memory://");
    run(&db, "GRANT SELECT ON north, sales TO app; GRANT INSERT ON orders TO app");
    assert_eq!(query(&app, "SELECT * FROM north"), ["(1)"]);
    let mut tx = app.begin().unwrap();
    tx.execute("INSERT INTO orders VALUES (2, 'north', 2)", ()).unwrap();
    assert_eq!(lines(tx.query("SELECT * FROM sales", ())), ["(north, 42)"]);
    assert_eq!(sqlstate(tx.query("SELECT * FROM north JOIN orders USING (id)", ())), DENIED);
}

#[test]
fn each_write_needs_just_its_privileges() {
    type Write = fn(&Database) -> freshetdb::Result<u64>;
    let writes: [(&str, Write); 11] = [
        ("INSERT", |db| db.execute("INSERT INTO notes VALUES (1, 'a')", ())),
        ("INSERT", |db| db.execute("INSERT INTO notes VALUES (1) ON CONFLICT DO NOTHING", ())),
        ("INSERT", |db| db.append("notes", &key(2))),
        ("INSERT", |db| db.begin()?.append_json("notes", r#"{"id": 3}"#)),
        ("INSERT SELECT", |db| db.execute("INSERT INTO notes VALUES (4) RETURNING id", ())),
        ("UPDATE SELECT", |db| db.execute("UPDATE notes SET body = 'b' WHERE id = 1", ())),
        ("DELETE SELECT", |db| {
            db.execute("WITH n AS (SELECT 4) DELETE FROM notes WHERE id > 3", ())
        }),
        ("DELETE SELECT", |db| db.delete("notes", &key(2))),
        ("INSERT UPDATE SELECT", |db| db.upsert("notes", &key(1))),
        ("INSERT UPDATE SELECT", |db| {
            db.execute("INSERT INTO notes VALUES (1) ON CONFLICT (id) DO UPDATE SET body = 'c'", ())
        }),
        ("INSERT UPDATE DELETE SELECT", |db| {
            db.execute("INSERT OR REPLACE INTO notes VALUES (1)", ())
        }),
    ];
    let (db, app) = shop("memory://");
    for (place, (needed, write)) in writes.into_iter().enumerate() {
        for lacking in needed.split(' ') {
            run(&db, &format!("GRANT ALL ON notes TO app; REVOKE {lacking} ON notes FROM app"));
            assert_eq!(sqlstate(write(&app)), DENIED, "write {place} without {lacking}");
        }
        let needed = needed.replace(' ', ", ");
        run(&db, &format!("REVOKE ALL ON notes FROM app; GRANT {needed} ON notes TO app"));
        write(&app).unwrap_or_else(|error| panic!("write {place}: {error}"));
    }
}

#[test]
fn only_an_admin_reaches_the_schema_the_settings_and_the_files() {
    let (dir, (db, app)) = (tempfile::tempdir().unwrap(), shop("memory://"));
    run(
        &db,
        "GRANT COMMAND TO app; CREATE SCHEMA freshet; CREATE TABLE freshet.p (n INTEGER PRIMARY KEY)",
    );
    let statements = [
        "INSERT INTO freshet.p VALUES (1)",
        "UPDATE freshet.p SET n = 2 WHERE n = 1",
        "CREATE TABLE t (n INTEGER)",
        "ALTER TABLE t ADD COLUMN m INTEGER",
        "TRUNCATE t",
        "DROP TABLE t",
        "PRAGMA statement_timeout = 0",
        "PRAGMA user_version = 3",
        "CHECKPOINT",
        "VACUUM",
        "CREATE USER other",
        "ALTER USER other PASSWORD 'x'",
        "ALTER USER app PASSWORD 'x' ADMIN",
        "ALTER USER app PASSWORD NULL",
        "GRANT ADMIN TO app",
        "CREATE SOURCE s FROM anything",
        "SELECT * FROM information_schema.connectors",
    ];
    statements.iter().for_each(|sql| assert_eq!(sqlstate(app.execute(sql, ())), DENIED, "{sql}"));
    let calls = [
        sqlstate(app.backup(dir.path().join("backup"))),
        sqlstate(app.checkpoint()),
        sqlstate(app.vacuum()),
        sqlstate(app.set_read_only(true)),
        sqlstate(app.add_recorder(ClosureRecorder::new(|_| ()))),
        sqlstate(app.as_user("app")),
        sqlstate(app.verifier("app")),
        sqlstate(app.connectors()),
        sqlstate(Database::open_replica("memory://", Options::new(), &app)),
    ];
    assert_eq!((calls, files(dir.path(), "").len()), ([DENIED; 9], 0));
    assert_eq!(
        (app.user(), app.is_admin(), db.user(), db.is_admin()),
        (Some("app"), false, None, true)
    );
    run(&app, "ALTER USER app PASSWORD 'mine'; PRAGMA sync; SHOW TABLES");
    run(&db, "GRANT ADMIN TO app");
    statements.iter().for_each(|sql| run(&app, sql));
}

#[test]
fn revoking_reaches_what_is_open_and_a_namesake_inherits_nothing() {
    let (db, app) = shop("memory://");
    assert_eq!(sqlstate(app.subscribe(["sales"]).consumer("app/a").start()), DENIED);
    assert_eq!(db.consumers().unwrap().len(), 0);
    run(&db, "GRANT SELECT ON ALL TABLES IN SCHEMA public TO app");
    assert_eq!(sqlstate(app.subscribe_schema("public").start()), DENIED);
    assert_eq!(sqlstate(app.subscribe(["sales"]).consumer("apple/a").start()), DENIED);
    assert_eq!(sqlstate(app.drop_consumer("theirs")), DENIED);
    let stored = app.subscribe(["sales"]).consumer("app/a").start().unwrap();
    let live = app.subscribe_query("SELECT max(sum) FROM sales", ()).start().unwrap();
    let snapshot = app.snapshot();
    assert_eq!(lines(snapshot.query("SELECT * FROM sales", ())), ["(north, 40)"]);

    run(&db, "REVOKE SELECT ON sales FROM app; UPDATE orders SET amount = 41");
    assert_eq!(sqlstate(snapshot.query("SELECT * FROM sales", ())), DENIED);
    assert_eq!(sqlstate(app.subscribe_query("SELECT * FROM sales", ()).start()), DENIED);
    for subscription in [stored, live] {
        assert_eq!(Vec::from_iter(subscription.map(sqlstate)), [DENIED]);
    }
    run(&db, "DROP USER app; CREATE USER app ADMIN");
    assert_eq!(sqlstate(app.query("SELECT 1", ())), DENIED);

    let again = db.as_user("app").unwrap();
    again.clone().close().unwrap();
    let other = db.as_user("app").unwrap();
    assert_eq!(query(&other, "SELECT 1"), ["(1)"]);
    db.close().unwrap();
    assert_eq!([again, other].map(|it| sqlstate(it.query("SELECT 1", ()))), ["57P01"; 2]);
}

#[test]
fn users_and_grants_are_stored_listed_and_transactional() {
    let dir = tempfile::tempdir().unwrap();
    let db = database(dir.path(), SALES);
    db.execute_script("BEGIN; CREATE USER gone PASSWORD 'x'; ROLLBACK").unwrap();
    assert!(!db.requires_login());
    db.execute("CREATE USER app WITH PASSWORD $1", ("it's sécret",)).unwrap();
    run(
        &db,
        "CREATE USER IF NOT EXISTS app; CREATE USER boss ADMIN; GRANT SELECT, UPDATE ON orders TO app",
    );
    run(&db, "ALTER TABLE orders RENAME TO bought");
    for (sql, state) in [
        ("CREATE USER app", "42710"),
        ("CREATE USER \"a/b\"", "22023"),
        ("CREATE USER c PASSWORD ''", "22023"),
        ("DROP USER gone", "42704"),
        ("GRANT SELECT ON nothing TO app", "42P01"),
        ("GRANT SELECT (id) ON bought TO app", "0A000"),
        ("REVOKE SELECT ON bought FROM boss", "42000"),
    ] {
        assert_eq!(sqlstate(db.execute(sql, ())), state, "{sql}");
    }
    db.close().unwrap();

    let db = database(dir.path(), "CREATE TABLE later (n INTEGER)");
    let refusals = [("app", "secret"), ("boss", ""), ("nobody", "it's sécret")];
    assert_eq!(refusals.map(|(user, password)| sqlstate(db.log_in(user, password))), ["28P01"; 3]);
    assert_eq!(db.verifier("nobody"), db.verifier("nobody"));
    let app = db.log_in("app", "it's sécret").unwrap();
    assert_eq!(
        query(&db, "SELECT * FROM information_schema.users"),
        ["(app, true, NULL)", "(boss, false, ADMIN)"]
    );
    assert_eq!(query(&app, "SELECT name FROM information_schema.users"), ["(app)"]);
    assert_eq!(
        query(&app, "SELECT * FROM information_schema.table_privileges"),
        ["(app, public, bought, SELECT)", "(app, public, bought, UPDATE)"]
    );

    let mut first = db.begin().unwrap();
    first.execute("GRANT INSERT ON later TO app", ()).unwrap();
    run(&db, "REVOKE ALL ON bought FROM app");
    assert_eq!(first.commit().unwrap_err().kind(), ErrorKind::Conflict);
}

#[test]
fn no_error_repeats_a_secret() {
    let (db, _) = shop("memory://");
    for sql in [
        "CREATE USER a PASSWORD hunter2",
        "CREATE USER a 'hunter2'",
        "CREATE USER a PASWORD 'hunter2'",
        "CREATE USER a PASSWORD 'x' 'hunter2'",
        "CREATE USER a PASSWORD 'hunter2",
        "CREATE USER a PASSWORD 'SCRAM-SHA-256$hunter2'",
        "CREATE USER app PASSWORD 'hunter2'",
        "CREATE ROLE a PASSWORD 'hunter2'",
        "ALTER USER nobody PASSWORD 'hunter2'",
        "CREATE SOURCE s FROM k WITH (password 'hunter2')",
        "CREATE SOURCE s FROM k WITH (password = hunter2)",
        "CREATE SOURCE s FROM k WITH (password = 'hunter2', password = 'hunter2')",
        "ALTER SOURCE s SET password = 'hunter2'",
    ] {
        let error = db.execute(sql, ()).expect_err(sql);
        assert!(!format!("{error} {error:?}").to_lowercase().contains("hunter2"), "{sql}: {error}");
    }
}

#[test]
fn the_changes_of_a_dropped_table_are_only_for_those_who_could_read_it() {
    let (db, app) = shop("memory://");
    run(
        &db,
        "CREATE TABLE open (n INTEGER); CREATE TABLE shut (n INTEGER); GRANT SELECT ON open TO app",
    );
    let keeper = db.subscribe(["open", "shut"]).consumer("keeper").start().unwrap();
    run(&db, "INSERT INTO open VALUES (1); INSERT INTO shut VALUES (2); DROP TABLE open, shut");
    let follow = |name| {
        app.subscribe([name])
            .consumer(format!("app/{name}"))
            .after(keeper.position().unwrap())
            .start()
    };
    assert_eq!(sqlstate(follow("shut")), DENIED);
    let first = follow("open").unwrap().next().unwrap().unwrap();
    assert_eq!(format!("{:?}", Vec::from_iter(first.changes())), "[Insert open (1)]");
    assert_eq!(
        Vec::from_iter(app.consumers().unwrap().into_iter().map(|it| it.name)),
        ["app/open"]
    );
    assert_eq!(query(&app, "SELECT name FROM information_schema.consumers"), ["(app/open)"]);
}

#[test]
fn a_delivery_that_was_denied_comes_again() {
    let (db, app) = shop("memory://");
    run(&db, "CREATE TABLE t (n INTEGER); GRANT SELECT ON t TO app");
    let follow = || app.subscribe(["t"]).consumer("app/c").start().unwrap();
    let mut changes = follow();
    let before = changes.position();
    run(&db, "INSERT INTO t VALUES (1); REVOKE SELECT ON t FROM app");
    assert_eq!(sqlstate(changes.next().unwrap()), DENIED);
    assert_eq!((changes.position(), sqlstate(changes.ack())), (before, DENIED));
    drop(changes);
    run(&db, "GRANT SELECT ON t TO app");
    assert_eq!(delivered(&mut follow()), [["Insert t (1)"]]);
}
