//! What a `MutationRecorder` sees, and what a poisoned one does.

use std::sync::{Arc, Mutex};

use freshetdb::{ClosureRecorder, Database, ErrorKind, MutationEvent, MutationRecorder};

use crate::{SALES, database, query, run, sqlstate};

#[test]
fn a_recorder_sees_what_was_applied_in_order_and_nothing_else() {
    let (db, seen) = (database("memory://", SALES), Arc::new(Mutex::new(Vec::new())));
    let events = seen.clone();
    let record = move |event: &MutationEvent| {
        events.lock().unwrap().push(format!("{} {:?}", event.version, event.change))
    };
    let id = db.add_recorder(ClosureRecorder::new(record)).unwrap();

    run(&db, "INSERT INTO orders VALUES (1, 'a', 1); UPDATE orders SET amount = 2");
    db.execute("INSERT INTO orders VALUES (2, 'b', 1), (1, 'c', 1)", ()).unwrap_err();
    db.begin().unwrap().execute("DELETE FROM orders", ()).unwrap();
    run(&db, "DELETE FROM orders");
    assert!(db.remove_recorder(id) && !db.remove_recorder(id));
    run(&db, "INSERT INTO orders VALUES (3, 'a', 1)");
    assert_eq!(
        *seen.lock().unwrap(),
        [
            "3 Insert orders (1, a, 1)",
            "4 Update orders (1, a, 1) -> (1, a, 2)",
            "5 Delete orders (1, a, 2)"
        ]
    );
}

#[test]
fn a_poisoned_or_panicking_recorder_gives_an_unknown_outcome_and_stops_writes() {
    struct Full;

    impl MutationRecorder for Full {
        fn record(&self, _: &MutationEvent) {}

        fn poisoned(&self) -> Option<String> {
            Some("the audit log is full".into())
        }
    }

    let panics = ClosureRecorder::new(|_| panic!("the audit log is full"));
    for recorder in [Arc::new(Full) as Arc<dyn MutationRecorder>, Arc::new(panics)] {
        let folder = tempfile::tempdir().unwrap();
        let db = database(folder.path(), SALES);
        db.add_recorder(recorder).unwrap();
        for (id, kind) in [(1, ErrorKind::UnknownOutcome), (2, ErrorKind::Stopped)] {
            let error = db.execute("INSERT INTO orders VALUES ($1, 'a', 1)", (id,)).unwrap_err();
            assert_eq!(
                (error.kind(), error.to_string().contains("the audit log is full")),
                (kind, true)
            );
        }
        db.close().unwrap();
        let db = Database::open(folder.path()).unwrap();
        run(&db, "INSERT INTO orders VALUES (2, 'a', 10)");
        assert_eq!(query(&db, "SELECT * FROM sales"), ["(a, 11)"]);
    }
}

#[test]
fn a_recorder_can_read_and_is_refused_a_write() {
    let (db, seen) = (database("memory://", SALES), Arc::new(Mutex::new(Vec::new())));
    let (inner, events) = (db.clone(), seen.clone());
    let record = move |_: &MutationEvent| {
        let refusal = sqlstate(inner.execute("INSERT INTO orders VALUES (9, 'z', 9)", ()));
        events.lock().unwrap().push((query(&inner, "SELECT * FROM sales").len(), refusal));
    };
    db.add_recorder(ClosureRecorder::new(record)).unwrap();
    run(&db, "INSERT INTO orders VALUES (1, 'a', 1); INSERT INTO orders VALUES (2, 'b', 1)");
    db.close().unwrap();
    assert_eq!(Arc::into_inner(seen).unwrap().into_inner().unwrap(), [(0, "22023"), (1, "22023")]);
}
