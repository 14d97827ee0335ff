//! The Chinook sample database, as its PostgreSQL script makes it.

use std::io::Write;
use std::path::Path;

use freshetdb::Database;

use crate::{query, sqlstate};

#[test]
fn it_loads_unchanged_and_keeps_its_foreign_keys() {
    let Some(corpus) = std::env::var_os("FRESHET_CORPUS") else {
        assert!(std::env::var_os("FRESHET_SKIP_NOTHING").is_none(), "FRESHET_CORPUS is not set");
        _ = writeln!(std::io::stderr(), "skipped Chinook: FRESHET_CORPUS is not set");
        return;
    };
    let script = std::fs::read_to_string(Path::new(&corpus).join("chinook/chinook.sql")).unwrap();
    let db = Database::open("memory://").unwrap();
    db.execute_script(&script).unwrap();
    assert_eq!(query(&db, "SELECT sum(total) FROM invoice"), ["(2328.60)"]);
    assert_eq!(query(&db, "SELECT sum(unit_price * quantity) FROM invoice_line"), ["(2328.60)"]);
    assert_eq!(query(&db, "SELECT count(*) FROM playlist_track"), ["(8715)"]);
    assert_eq!(sqlstate(db.execute("DELETE FROM artist WHERE name = 'AC/DC'", ())), "23503");
    assert_eq!(sqlstate(db.execute("UPDATE employee SET reports_to = 99", ())), "23503");
}
