//! Sources and sinks in the catalog, and what their host is told.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use freshetdb::{Connector, ConnectorHost, ConnectorStatus, Database, Options};

use crate::{SALES, database, query, run, sqlstate};

#[derive(Default)]
struct Host(AtomicUsize);

impl ConnectorHost for Host {
    fn check(&self, connector: &Connector) -> Result<(), String> {
        if connector.options.contains_key("host") { Ok(()) } else { Err("it needs a host".into()) }
    }

    fn changed(&self) {
        self.0.fetch_add(1, Ordering::SeqCst);
    }

    fn status(&self, _: u64) -> Option<ConnectorStatus> {
        let mut status = ConnectorStatus::default();
        (status.state, status.last_error) = ("retrying".into(), Some("refused".into()));
        Some(status)
    }
}

const LISTED: &str = "SELECT name, role, kind, relations, options, status, last_error FROM information_schema.connectors";

#[test]
fn they_are_stored_with_their_secrets_and_listed_without() {
    let dir = tempfile::tempdir().unwrap();
    let db = database(dir.path().join("db"), SALES);
    let create = "CREATE SOURCE shop FROM Postgres WITH (host = 'h', port = 5432, sasl.password = $1, database = 'pg://u:hunter2@h', user = 'u password=hunter2')";
    db.execute(create, ("hunter2",)).unwrap();
    run(
        &db,
        "CREATE SINK out FROM sales, orders INTO kafka WITH (tls = true, \"pass.phrase\" = 'hunter2'); ALTER SINK out PAUSE",
    );
    run(
        &db,
        "ALTER SOURCE shop SET (host = 'other'); ALTER SOURCE shop RESET (port); ALTER TABLE orders RENAME TO o",
    );
    db.close().unwrap();

    let db = database(dir.path().join("db"), "CREATE SOURCE IF NOT EXISTS shop FROM nothing");
    assert_eq!(
        query(&db, LISTED),
        [
            r#"(out, sink, kafka, sales, o, {"tls":"true"}, paused, NULL)"#,
            r#"(shop, source, postgres, NULL, {"host":"other"}, unhosted, NULL)"#
        ]
    );
    let all = db.connectors().unwrap();
    assert_eq!(all[0].options["sasl.password"], "hunter2");
    assert!(!format!("{all:?}").contains("hunter2"));
    for (sql, state) in [
        ("CREATE SINK shop FROM o INTO kafka", "42710"),
        ("DROP SINK shop", "42704"),
        ("DROP MATERIALIZED VIEW sales", "2BP01"),
        ("CREATE SINK s FROM nothing INTO kafka", "42P01"),
    ] {
        assert_eq!(sqlstate(db.execute(sql, ())), state, "{sql}");
    }

    db.backup(dir.path().join("backup")).unwrap();
    let copy = Database::restore(dir.path().join("backup"), "memory://", Options::new()).unwrap();
    assert!(copy.connectors().unwrap().iter().all(|connector| connector.is_paused));
    // Only what the copy has taken over is left for a host to clean up after.
    run(&copy, "ALTER SINK out RESUME; DROP SINK out; DROP SOURCE shop");
    assert_eq!(
        query(&copy, "SELECT name, status FROM information_schema.connectors"),
        ["(out, dropping)"]
    );
}

#[test]
fn a_host_checks_them_hears_of_them_and_cleans_up_after_them() {
    let (db, host) = (database("memory://", SALES), Arc::new(Host::default()));
    db.host_connectors(&host).unwrap();
    assert_eq!(sqlstate(db.host_connectors(&Arc::new(Host::default()))), "55P03");
    let refusal = db.execute("CREATE SOURCE s FROM k", ()).unwrap_err();
    assert_eq!(refusal.to_string(), "source \"s\": it needs a host");
    run(
        &db,
        "CREATE SOURCE s FROM k WITH (host = 'h'); CREATE TABLE t (n INTEGER); ALTER SOURCE s RESUME",
    );
    assert_eq!(host.0.load(Ordering::SeqCst), 2);
    assert_eq!(query(&db, LISTED), [r#"(s, source, k, NULL, {"host":"h"}, retrying, refused)"#]);

    let first = db.connectors().unwrap()[0].id;
    assert_eq!(sqlstate(db.forget_connector(first)), "22023");
    run(&db, "DROP SOURCE s; CREATE SOURCE s FROM k WITH (host = 'h')");
    let states = || {
        Vec::from_iter(db.connectors().unwrap().iter().map(|it| (it.id == first, it.is_dropped)))
    };
    assert_eq!(states(), [(true, true), (false, false)]);
    db.forget_connector(first).unwrap();
    assert_eq!(states(), [(false, false)]);
    run(&db, "DROP SOURCE s; DROP SOURCE s FORCE");
    assert_eq!(states(), []);
    drop(host);
    db.host_connectors(&Arc::new(Host::default())).unwrap();
}

#[test]
fn a_promoted_replica_has_them_paused() {
    let primary = database("memory://", "CREATE SOURCE early FROM postgres");
    let replica = Database::open_replica("memory://", Options::new(), &primary).unwrap();
    run(&primary, "CREATE SOURCE late FROM postgres");
    crate::eventually(|| replica.connectors().unwrap().len() == 2);
    replica.promote().unwrap();
    assert!(replica.connectors().unwrap().iter().all(|it| it.is_paused && it.is_inherited));
}
