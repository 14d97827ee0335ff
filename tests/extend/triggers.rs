//! Triggers: when they run, what they see and change, and what stops them.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Barrier, Mutex};
use std::time::Duration;

use freshetdb::Operation::{Delete, Insert, Update};
use freshetdb::arrow::array::{Int64Array, RecordBatch, record_batch};
use freshetdb::{
    CancelToken, Database, Error, ErrorKind, Firing, Operation, Statement, Trigger, Value,
};

use crate::{database, run};

const ALL: [Operation; 3] = [Insert, Update, Delete];

fn shop() -> Database {
    database(
        "memory://",
        "CREATE TABLE item (id INTEGER PRIMARY KEY, name TEXT NOT NULL, price INTEGER CHECK (price >= 0));
         CREATE TABLE audit (n SERIAL PRIMARY KEY, line TEXT)",
    )
}

fn describe(firing: &Firing) -> String {
    let rows = firing.old_row().into_iter().chain(firing.new_row()).map(|row| format!(" {row:?}"));
    format!("{:?} {}{}", firing.operation(), firing.schema().name(), rows.collect::<String>())
}

/// Adds a trigger that writes what it sees to `audit`.
fn audit(db: &Database, trigger: Trigger) {
    let body = |tx: &mut freshetdb::Transaction, firing: &mut Firing| {
        tx.execute("INSERT INTO audit (line) VALUES ($1)", (describe(firing),)).map(drop)
    };
    db.add_trigger(trigger, body).unwrap();
}

/// Takes the lines of `audit`.
fn audited(db: &Database) -> Vec<String> {
    let lines = db.query_as("SELECT line FROM audit ORDER BY n", ()).unwrap();
    run(db, "DELETE FROM audit");
    lines
}

fn items(db: &Database) -> Vec<(i64, String, i64)> {
    db.query_as("SELECT * FROM item ORDER BY id", ()).unwrap()
}

#[test]
fn every_way_to_write_fires_them() {
    for add in [Trigger::before, Trigger::after] {
        let db = shop();
        audit(&db, add("audit", "item", &ALL));
        let cases: [(&str, &[&str]); 9] = [
            ("INSERT INTO item VALUES (1, 'a', 1)", &["Insert item (1, a, 1)"]),
            ("INSERT INTO item SELECT 2, 'b', 2", &["Insert item (2, b, 2)"]),
            ("UPDATE item SET price = 3 WHERE id = 1", &["Update item (1, a, 1) (1, a, 3)"]),
            ("UPDATE item SET id = 5 WHERE price = 2", &["Update item (2, b, 2) (5, b, 2)"]),
            ("UPDATE item SET price = 0 WHERE id = 9", &[]),
            ("DELETE FROM item WHERE id = 1", &["Delete item (1, a, 3)"]),
            ("DELETE FROM item", &["Delete item (5, b, 2)"]),
            (
                "INSERT INTO item VALUES (1, 'a', 1) ON CONFLICT DO NOTHING",
                &["Insert item (1, a, 1)"],
            ),
            ("ALTER TABLE item ALTER name TYPE VARCHAR(9) USING upper(name)", &[]),
        ];
        for (sql, lines) in cases {
            run(&db, sql);
            assert_eq!(audited(&db), lines, "{sql}");
        }
        db.append("item", &record_batch!(("id", Int64, [7]), ("name", Utf8, ["g"])).unwrap())
            .unwrap();
        db.append_json("item", r#"{"id": 8, "name": "h"}"#).unwrap();
        db.delete("item", &record_batch!(("id", Int64, [7, 7, 70])).unwrap()).unwrap();
        let lines =
            ["Insert item (7, g, NULL)", "Insert item (8, h, NULL)", "Delete item (7, g, NULL)"];
        assert_eq!(audited(&db), lines);
        run(&db, "TRUNCATE item");
        assert_eq!(audited(&db), [""; 0]);
    }
}

#[test]
fn an_upsert_fires_before_its_insert_and_after_what_it_did() {
    let db = shop();
    run(&db, "INSERT INTO item VALUES (1, 'a', 1)");
    audit(&db, Trigger::before("a", "item", &[Insert]));
    audit(&db, Trigger::after("b", "item", &ALL));
    run(
        &db,
        "INSERT INTO item VALUES (1, 'b', 2) ON CONFLICT (id) DO UPDATE SET price = excluded.price",
    );
    assert_eq!(audited(&db), ["Insert item (1, b, 2)", "Update item (1, a, 1) (1, a, 2)"]);
    db.upsert("item", &record_batch!(("id", Int64, [1]), ("name", Utf8, ["c"])).unwrap()).unwrap();
    assert_eq!(audited(&db), ["Insert item (1, c, NULL)", "Update item (1, a, 2) (1, c, NULL)"]);
    run(&db, "INSERT OR REPLACE INTO item VALUES (1, 'd', 4)");
    let lines = ["Insert item (1, d, 4)", "Delete item (1, c, NULL)", "Insert item (1, d, 4)"];
    assert_eq!(audited(&db), lines);
}

#[test]
fn one_before_sets_values_which_constraints_then_check() {
    let db = shop();
    let tidy = Trigger::before("tidy", "item", &[Insert, Update]).when("new.name IS NULL");
    db.add_trigger(tidy, |_, firing| firing.set("name", "unnamed")).unwrap();
    let discount = Trigger::before("z", "item", &[Update]).when("new.name = 'unnamed'");
    db.add_trigger(discount, |_, firing| {
        firing.set("price", firing.old_row().unwrap().get::<i64>("price")? - 10)
    })
    .unwrap();

    let name: String =
        db.query_one("INSERT INTO item (id, price) VALUES (1, 25) RETURNING name", ()).unwrap();
    assert_eq!(name, "unnamed");
    run(&db, "INSERT INTO item SELECT 2, 'b', 15");
    let by_key = "UPDATE item SET name = NULL WHERE id = 1 RETURNING name, price";
    assert_eq!(db.query_one::<(String, i64)>(by_key, ()).unwrap(), ("unnamed".into(), 15));
    assert_eq!(
        db.query_as::<i64>("UPDATE item SET name = NULL RETURNING price", ()).unwrap(),
        [5, 5]
    );
    assert_eq!(db.execute(by_key, ()).unwrap_err().sqlstate(), "23514");

    assert!(db.remove_trigger("tidy").unwrap());
    assert_eq!(db.execute(by_key, ()).unwrap_err().sqlstate(), "23502");
    assert_eq!(items(&db), [(1, "unnamed".into(), 5), (2, "unnamed".into(), 5)]);
}

#[test]
fn keys_that_one_sets_are_held_to_their_constraints() {
    let db = shop();
    run(
        &db,
        "CREATE TABLE part (id INTEGER PRIMARY KEY, item INTEGER REFERENCES item ON UPDATE CASCADE, n INTEGER)",
    );
    run(&db, "INSERT INTO item VALUES (1, 'a', 1), (2, 'b', 2); INSERT INTO part VALUES (1, 1, 0)");
    let copy = |from: &'static str, to: &'static str| {
        move |_: &mut freshetdb::Transaction, firing: &mut Firing| {
            firing.set(to, firing.new_row().unwrap().get::<Value>(from)?)
        }
    };
    db.add_trigger(Trigger::before("rekey", "item", &[Update]), copy("price", "id")).unwrap();
    assert_eq!(
        db.execute("UPDATE item SET price = 2 WHERE id = 1", ()).unwrap_err().sqlstate(),
        "23505"
    );
    run(&db, "UPDATE item SET price = 7 WHERE id = 1");
    assert_eq!(db.query_one::<i64>("SELECT item FROM part", ()).unwrap(), 7);
    db.add_trigger(Trigger::before("move", "part", &[Update]), copy("n", "item")).unwrap();
    assert_eq!(
        db.execute("UPDATE part SET n = 99 WHERE id = 1", ()).unwrap_err().sqlstate(),
        "23503"
    );
}

#[test]
fn cascades_fire_them_once_the_statement_is_whole() {
    let db = shop();
    run(
        &db,
        "CREATE TABLE part (id INTEGER PRIMARY KEY, item INTEGER REFERENCES item ON DELETE CASCADE)",
    );
    run(&db, "INSERT INTO item VALUES (1, 'a', 1); INSERT INTO part VALUES (1, 1), (2, 1)");
    audit(&db, Trigger::after("parts", "part", &[Delete]).when("old.id = 2"));
    db.add_trigger(Trigger::after("items", "item", &[Delete]), |tx, _| {
        tx.execute("INSERT INTO audit (line) SELECT count(*) || ' parts' FROM part", ()).map(drop)
    })
    .unwrap();
    run(&db, "DELETE FROM item WHERE id = 1");
    assert_eq!(audited(&db), ["0 parts", "Delete part (2, 1)"]);
}

#[test]
fn views_and_consumers_see_the_net_effect() {
    let db = shop();
    run(&db, "CREATE MATERIALIZED VIEW worth AS SELECT sum(price) AS total FROM item");
    let cap = Trigger::after("cap", "item", &[Insert, Update]).when("new.price > 100");
    db.add_trigger(cap, |tx, firing| {
        let id: i64 = firing.new_row().unwrap().get("id")?;
        tx.execute("UPDATE item SET price = price / 2 WHERE id = $1", (id,)).map(drop)
    })
    .unwrap();
    let void = Trigger::after("void", "item", &[Insert]).when("new.price = 0");
    db.add_trigger(void, |tx, _| tx.execute("DELETE FROM item WHERE price = 0", ()).map(drop))
        .unwrap();
    let mut changes = db.subscribe(["item"]).start().unwrap();

    assert_eq!(db.execute("INSERT INTO item VALUES (1, 'a', 700), (2, 'b', 0)", ()).unwrap(), 2);
    let seen = changes.catch_up().flat_map(|it| Vec::from_iter(it.unwrap().changes()));
    assert_eq!(Vec::from_iter(seen.map(|it| format!("{it:?}"))), ["Insert item (1, a, 87)"]);
    assert_eq!(db.query_one::<i64>("SELECT total FROM worth", ()).unwrap(), 87);
}

#[test]
fn an_error_or_a_panic_undoes_the_statement_and_all_that_triggers_wrote() {
    let db = shop();
    audit(&db, Trigger::before("a", "item", &[Insert]));
    let no = Trigger::after("no", "item", &[Insert]).when("new.price > 5");
    db.add_trigger(no, |tx, firing| match firing.new_row().unwrap().get("price")? {
        6 => Err(Error::refused("too dear")),
        7 => panic!("oh"),
        8 => tx.execute("SELECT 1 / 0", ()).map(drop).or(Ok(())),
        9 => tx.execute("DROP TABLE audit", ()).map(drop),
        10 => firing.set("price", 1),
        12 => tx.execute("PRAGMA user_version = 5", ()).map(drop),
        _ => tx.execute("COMMIT", ()).map(drop),
    })
    .unwrap();
    let mut tx = db.begin().unwrap();
    tx.execute("INSERT INTO item VALUES (1, 'a', 1)", ()).unwrap();
    tx.savepoint("s").unwrap();
    for (price, sqlstate, words) in [
        (6, "P0001", "too dear"),
        (7, "XX000", "panic: oh"),
        (8, "25P02", "it went on"),
        (9, "0A000", "a trigger can only"),
        (10, "22023", "only a trigger before"),
        (11, "25000", "BEGIN, COMMIT"),
        (12, "0A000", "a trigger can only"),
    ] {
        let error =
            tx.execute("INSERT INTO item VALUES (2, 'b', 2), (3, 'c', $1)", (price,)).unwrap_err();
        assert!(error.to_string().starts_with(&format!("trigger \"no\": {words}")), "{error}");
        assert_eq!(error.sqlstate(), sqlstate);
        tx.rollback_to("s").unwrap();
    }
    tx.commit().unwrap();
    assert_eq!((items(&db).len(), audited(&db)), (1, vec!["Insert item (1, a, 1)".into()]));
}

#[test]
fn one_can_recover_by_a_savepoint_of_its_own() {
    let db = shop();
    db.add_trigger(Trigger::before("try", "item", &[Update]), |tx, _| {
        tx.savepoint("s")?;
        if tx.execute("INSERT INTO audit VALUES (1, 'once')", ()).is_err() {
            tx.rollback_to("s")?;
        }
        Ok(())
    })
    .unwrap();
    let mut tx = db.begin().unwrap();
    tx.execute("INSERT INTO item SELECT i, 'a', i FROM generate_series(1, 3) AS s(i)", ()).unwrap();
    assert_eq!(tx.execute("UPDATE item SET price = price * 2", ()).unwrap(), 3);
    tx.commit().unwrap();
    assert_eq!(Vec::from_iter(items(&db).into_iter().map(|it| it.2)), [2, 4, 6]);
    assert_eq!(audited(&db), ["once"]);
}

#[test]
fn a_statement_reads_its_rows_as_they_were_whatever_its_triggers_write() {
    const ROWS: i64 = 20_000;
    let db = shop();
    run(&db, "CREATE TABLE source (id INTEGER PRIMARY KEY, price INTEGER)");
    let meddle = Trigger::before("meddle", "item", &[Insert]).when("new.id % 5000 = 1");
    db.add_trigger(meddle, |tx, _| tx.execute("UPDATE source SET price = price + 1", ()).map(drop))
        .unwrap();
    let mut tx = db.begin().unwrap();
    tx.execute("INSERT INTO source SELECT i, 1 FROM generate_series(1, $1) AS s(i)", (ROWS,))
        .unwrap();
    tx.execute("INSERT INTO item SELECT id, 'a', price FROM source", ()).unwrap();
    tx.commit().unwrap();
    let sums = "SELECT (SELECT sum(price) FROM item), (SELECT sum(price) FROM source)";
    assert_eq!(db.query_one::<(i64, i64)>(sums, ()).unwrap(), (ROWS, 5 * ROWS));
}

#[test]
fn one_before_writes_other_tables_and_not_its_own() {
    let db = shop();
    run(&db, "CREATE TABLE part (id INTEGER PRIMARY KEY, item INTEGER REFERENCES item)");
    run(&db, "INSERT INTO item VALUES (1, 'a', 1), (2, 'b', 2); INSERT INTO part VALUES (1, 1)");
    db.add_trigger(Trigger::before("clear", "item", &[Delete]), |tx, firing| {
        match firing.old_row().unwrap().get("id")? {
            1 => tx.execute("DELETE FROM part WHERE item = 1", ()).map(drop),
            _ => tx.execute("UPDATE item SET price = 0", ()).map(drop),
        }
    })
    .unwrap();
    assert_eq!(db.execute("DELETE FROM item WHERE id = 1", ()).unwrap(), 1);
    assert_eq!(db.execute("DELETE FROM item WHERE id = 2", ()).unwrap_err().sqlstate(), "27000");
    assert_eq!(items(&db), [(2, "b".into(), 2)]);
}

#[test]
fn they_nest_32_deep() {
    let db = shop();
    let next = Trigger::after("next", "item", &[Insert]).when("new.price > 0");
    db.add_trigger(next, |tx, firing| {
        let (id, _, price): (i64, String, i64) = firing.new_row().unwrap().deserialize()?;
        tx.execute("INSERT INTO item SELECT $1 + 1, 'a', $2 - 1", (id, price)).map(drop)
    })
    .unwrap();
    let error = db.execute("INSERT INTO item VALUES (1, 'a', 33)", ()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Limit);
    assert!(
        error
            .to_string()
            .starts_with("trigger \"next\": triggers and procedures are nested more than 32"),
        "{error}"
    );
    run(&db, "INSERT INTO item VALUES (1, 'a', 32)");
    assert_eq!(items(&db).len(), 33);
}

#[test]
fn they_are_listed_and_follow_their_table() {
    let db = shop();
    audit(&db, Trigger::after("dear", "item", &[Update]).when("NEW.price > old.price"));
    run(&db, "INSERT INTO item VALUES (1, 'a', 1); ALTER TABLE item RENAME TO ware");
    run(&db, "ALTER TABLE ware RENAME price TO cost; ALTER TABLE ware DROP name");
    run(&db, "UPDATE ware SET cost = 2; UPDATE ware SET cost = 0");
    assert_eq!(audited(&db), ["Update ware (1, 1) (1, 2)"]);
    let [listed] = &db.triggers().unwrap()[..] else { panic!("there is one") };
    assert_eq!((listed.name(), listed.table(), listed.is_before()), ("dear", "ware", false));
    assert_eq!(
        (listed.operations(), listed.condition()),
        (&[Update][..], Some("NEW.price > old.price"))
    );

    run(&db, "ALTER TABLE ware DROP cost CASCADE");
    let error = db.execute("UPDATE ware SET id = 2", ()).unwrap_err().to_string();
    assert!(
        error.contains("trigger \"dear\": its condition reads new.price, which has been dropped"),
        "{error}"
    );
    run(&db, "DROP TABLE ware; CREATE TABLE ware (id INTEGER)");
    assert!(db.triggers().unwrap().is_empty());
    audit(&db, Trigger::after("dear", "ware", &[Insert]));
    assert_eq!(
        [db.remove_trigger("dear").unwrap(), db.remove_trigger("dear").unwrap()],
        [true, false]
    );
}

#[test]
fn a_wrong_declaration_is_refused() {
    let db = shop();
    run(&db, "CREATE VIEW v AS SELECT 1; CREATE STREAM s (a INTEGER)");
    audit(&db, Trigger::after("taken", "item", &ALL));
    let when = |sql| Trigger::after("t", "item", &ALL).when(sql);
    for (trigger, sqlstate) in [
        (Trigger::after("taken", "audit", &ALL), "42710"),
        (Trigger::after("", "item", &ALL), "22023"),
        (Trigger::after("t", "nothing", &ALL), "42P01"),
        (Trigger::after("t", "v", &ALL), "42809"),
        (Trigger::after("t", "s", &ALL), "42809"),
        (Trigger::after("t", "item", &[]), "22023"),
        (Trigger::after("t", "item", &[Operation::Truncate]), "22023"),
        (when("price > 1"), "42702"),
        (when("item.price > 1"), "42703"),
        (when("new.cost > 1"), "42703"),
        (when("new.price"), "42804"),
        (when("new.price > $1"), "42P02"),
        (when("EXISTS (SELECT 1)"), "0A000"),
        (when("true; DROP TABLE item"), "42601"),
    ] {
        let error = db.add_trigger(trigger.clone(), |_, _| Ok(())).unwrap_err();
        assert_eq!(error.sqlstate(), sqlstate, "{trigger:?}: {error}");
    }
}

#[test]
fn one_is_fired_by_hand() {
    let db = shop();
    let double = Trigger::before("double", "item", &[Insert]).when("new.price > 1");
    db.add_trigger(double, |tx, firing| {
        tx.execute("INSERT INTO audit (line) VALUES ('fired')", ())?;
        firing.set(2, firing.new_row().unwrap().get::<i64>(2)? * 2)
    })
    .unwrap();
    let row = |price: i64| [Value::from(1), "a".into(), price.into()];
    let mut tx = db.begin().unwrap();
    assert!(tx.fire_trigger("double", None, Some(&row(1))).unwrap().is_none());
    let fired = tx.fire_trigger("double", None, Some(&row(4))).unwrap().unwrap();
    assert_eq!(describe(&fired), "Insert item (1, a, 8)");
    tx.commit().unwrap();
    assert_eq!((items(&db).len(), audited(&db)), (0, vec!["fired".into()]));

    let refusal = |name, old, new| db.begin().unwrap().fire_trigger(name, old, new).unwrap_err();
    let row = row(4);
    assert_eq!(refusal("other", None, Some(&row)).sqlstate(), "42704");
    assert!(refusal("double", Some(&row), None).to_string().contains("does not run for Delete"));
    assert!(refusal("double", None, Some(&row[..2])).to_string().contains("has 3 values"));
}

#[test]
fn one_has_an_admins_rights_and_knows_the_user() {
    let db = shop();
    run(&db, "CREATE USER app; GRANT INSERT ON item TO app");
    run(&db, "CREATE USER boss ADMIN; CREATE TABLE other (a INTEGER)");
    let pass = Trigger::after("pass", "item", &[Insert]);
    db.add_trigger(pass, |tx, _| tx.execute("INSERT INTO other VALUES (1)", ()).map(drop)).unwrap();
    db.add_trigger(Trigger::after("who", "other", &[Insert]), |tx, _| {
        let user = tx.user().unwrap_or("the opener").to_owned();
        tx.execute("INSERT INTO audit (line) VALUES ($1)", (user,)).map(drop)
    })
    .unwrap();
    let app = db.as_user("app").unwrap();
    run(&app, "INSERT INTO item VALUES (1, 'a', 1)");
    run(&db, "INSERT INTO item VALUES (2, 'a', 1)");
    db.as_user("boss")
        .unwrap()
        .execute_script("BEGIN; INSERT INTO item SELECT 3, 'a', 1; COMMIT")
        .unwrap();
    assert_eq!(audited(&db), ["app", "the opener", "boss"]);
    let row = [Value::Null, Value::Null, Value::Null];
    for refusal in [
        app.add_trigger(Trigger::after("mine", "item", &ALL), |_, _| Ok(())).err(),
        app.remove_trigger("who").err(),
        app.triggers().err(),
        app.begin().unwrap().fire_trigger("who", None, Some(&row)).err(),
    ] {
        assert_eq!(refusal.unwrap().kind(), ErrorKind::Denied);
    }
}

#[test]
fn one_keeps_a_total_under_races() {
    const THREADS: i64 = 4;
    const EACH: i64 = 40;
    let db = shop();
    run(
        &db,
        "CREATE TABLE total (id INTEGER PRIMARY KEY, sum INTEGER); INSERT INTO total VALUES (1, 0)",
    );
    run(
        &db,
        "CREATE TABLE other (a INTEGER); CREATE MATERIALIZED VIEW v AS SELECT count(*) FROM other",
    );
    db.add_trigger(Trigger::after("sum", "item", &[Insert]), |tx, firing| {
        let price: i64 = firing.new_row().unwrap().get("price")?;
        tx.query_one::<i64>("SELECT * FROM v", ())?;
        // It hides a conflict, which must have the statement run again all the same.
        let update = tx.execute("UPDATE total SET sum = sum + $1 WHERE id = 1", (price,));
        update.map(drop).map_err(Error::refused)
    })
    .unwrap();
    let start = Barrier::new(THREADS as usize);
    std::thread::scope(|scope| {
        for thread in 0..THREADS {
            let (db, start) = (&db, &start);
            scope.spawn(move || {
                start.wait();
                for id in thread * EACH..(thread + 1) * EACH {
                    db.execute("INSERT INTO other VALUES (1)", ()).unwrap();
                    db.execute("INSERT INTO item VALUES ($1, 'a', 3)", (id,)).unwrap();
                }
            });
        }
    });
    assert_eq!(db.query_one::<i64>("SELECT sum FROM total", ()).unwrap(), 3 * THREADS * EACH);
}

#[test]
fn canceling_a_statement_stops_its_triggers() {
    let (db, token, runs) = (shop(), CancelToken::new(), Arc::new(AtomicUsize::new(0)));
    let (cancel, counted) = (token.clone(), runs.clone());
    db.add_trigger(Trigger::after("slow", "item", &[Insert]), move |tx, _| {
        counted.fetch_add(1, Ordering::SeqCst);
        cancel.cancel();
        tx.execute(
            "SELECT count(*) FROM generate_series(1, 1000000000000) AS s(i) WHERE i % 7 = 0",
            (),
        )
        .map(drop)
    })
    .unwrap();
    let insert =
        Statement::new("INSERT INTO item VALUES (1, 'a', 1), (2, 'b', 2)").cancel_on(&token);
    assert_eq!(db.execute(&insert, ()).unwrap_err().kind(), ErrorKind::Canceled);
    assert_eq!((runs.load(Ordering::SeqCst), items(&db).len()), (1, 0));
}

#[test]
fn one_commits_nothing_by_itself() {
    let db = shop();
    let (other, kept) = (db.clone(), Arc::new(Mutex::new(None)));
    let keep = kept.clone();
    db.add_trigger(Trigger::after("sly", "item", &[Insert]), move |tx, firing| {
        if firing.new_row().unwrap().get::<i64>("id")? == 1 {
            return other.execute("INSERT INTO audit (line) VALUES ('aside')", ()).map(drop);
        }
        *keep.lock().unwrap() = Some(std::mem::replace(tx, other.begin()?));
        Ok(())
    })
    .unwrap();
    assert_eq!(
        db.execute("INSERT INTO item VALUES (1, 'a', 1)", ()).unwrap_err().sqlstate(),
        "25000"
    );
    let mut tx = db.begin().unwrap();
    tx.savepoint("s").unwrap();
    assert_eq!(
        tx.execute("INSERT INTO item VALUES (2, 'a', 1)", ()).unwrap_err().sqlstate(),
        "25P02"
    );
    assert!(tx.rollback_to("s").is_err() && tx.commit().is_err());
    assert!(kept.lock().unwrap().take().unwrap().commit().is_err());
    assert_eq!((items(&db).len(), audited(&db).len()), (0, 0));

    // The trigger holds a handle, which a close takes from it.
    db.close().unwrap();
    assert_eq!(Arc::strong_count(&kept), 1);
}

#[test]
fn one_cannot_keep_a_child_from_losing_its_parent() {
    let db = shop();
    run(
        &db,
        "CREATE TABLE part (item INTEGER REFERENCES item ON DELETE SET NULL ON UPDATE CASCADE)",
    );
    run(&db, "INSERT INTO item VALUES (1, 'a', 1); INSERT INTO part VALUES (1)");
    db.add_trigger(Trigger::before("fix", "part", &[Update]), |_, firing| firing.set("item", 1))
        .unwrap();
    for sql in ["DELETE FROM item", "UPDATE item SET id = 2"] {
        assert_eq!(db.execute(sql, ()).unwrap_err().sqlstate(), "23503", "{sql}");
    }
}

#[test]
fn a_refusal_names_its_row_in_a_large_batch() {
    let db = shop();
    let pick = Trigger::before("pick", "audit", &[Insert]).when("new.n % 9000 = 0");
    db.add_trigger(pick, |_, firing| match firing.new_row().unwrap().get("n")? {
        18_000 => Err(Error::refused("no")),
        _ => firing.set("line", "set"),
    })
    .unwrap();
    let numbers = Arc::new(Int64Array::from_iter_values(1..20_000));
    let batch = RecordBatch::try_from_iter([("n", numbers as _)]).unwrap();
    assert_eq!(db.append("audit", &batch).unwrap_err().row(), Some(17_999));
    assert_eq!(db.append("audit", &batch.slice(0, 17_999)).unwrap(), 17_999);
    assert_eq!(db.query_as::<i64>("SELECT n FROM audit WHERE line = 'set'", ()).unwrap(), [9000]);
}

#[test]
fn one_that_waits_for_another_writer_stops_nobody() {
    let db = shop();
    run(&db, "INSERT INTO item VALUES (1, 'a', 0)");
    let (other, runs) = (db.clone(), Arc::new(AtomicUsize::new(0)));
    let counted = runs.clone();
    // Five times, it has another thread change its row first, and waits for that.
    let lose = Trigger::after("lose", "item", &[Update]).when("new.name = 'b'");
    db.add_trigger(lose, move |_, _| {
        if counted.fetch_add(1, Ordering::SeqCst) < 5 {
            std::thread::scope(|scope| {
                _ = scope.spawn(|| run(&other, "UPDATE item SET price = price + 1"))
            });
        }
        Ok(())
    })
    .unwrap();
    run(&db, "UPDATE item SET name = 'b'");
    assert_eq!((items(&db), runs.load(Ordering::SeqCst)), (vec![(1, "b".into(), 5)], 6));
    db.close().unwrap();
}

#[test]
fn an_inner_statement_keeps_its_own_timeout() {
    let db = shop();
    db.add_trigger(Trigger::after("slow", "item", &[Insert]), |tx, _| {
        let endless =
            "SELECT count(*) FROM generate_series(1, 1000000000000) AS s(i) WHERE i % 7 = 0";
        tx.execute(&Statement::new(endless).timeout(Duration::from_millis(1)), ()).map(drop)
    })
    .unwrap();
    let insert =
        Statement::new("INSERT INTO item VALUES (1, 'a', 1)").cancel_on(&CancelToken::new());
    assert!(db.execute(&insert, ()).unwrap_err().to_string().ends_with("timeout of 1ms"));
}
