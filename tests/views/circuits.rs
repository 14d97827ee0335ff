//! Queries of every kind must keep the circuits that the first release gave them.
//!
//! A view that is defined by its history stops if its circuit changes. So where a new optimiser plans
//! one of these in another way, leave out the rule that does it. `circuits.txt` has a fingerprint and
//! a query on each line, and was written with `FRESHET_WRITE_GOLDEN` set.

use std::path::Path;
use std::sync::Arc;

use freshet_storage::disk::{Folder, Manifest, OsVfs};

use super::generator::{Generator, TABLES};
use crate::database;

const VIEWS: u32 = 90;

/// A line for each of the queries that can be a view.
fn fingerprinted(queries: impl Iterator<Item = String>) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    let db = database(format!("{}?sync=none", folder.path().display()), &TABLES.join(";"));
    let views = Vec::from_iter(queries.enumerate().filter(|(view, sql)| {
        db.execute(&format!("CREATE MATERIALIZED VIEW v{view} AS {sql}"), ()).is_ok()
    }));
    for (view, _) in &views {
        db.execute(&format!("SELECT * FROM v{view}"), ()).unwrap();
    }
    db.close().unwrap();
    let files = Folder::new(Arc::new(OsVfs), folder.path().into()).unwrap();
    let relations = Manifest::load(&files).unwrap().unwrap().relations;
    let line = |(view, sql): (usize, String)| {
        let entry = relations.iter().find(|it| *it.definition.name == format!("v{view}"));
        format!("{:08x} {sql}", entry.unwrap().state.as_ref().unwrap().fingerprint)
    };
    views.into_iter().map(line).collect()
}

#[test]
fn each_query_has_the_circuit_that_it_had() {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("views/circuits.txt");
    if std::env::var_os("FRESHET_WRITE_GOLDEN").is_some() {
        let mut generator = Generator::new(1, false);
        let queries = (0..VIEWS).map(|view| generator.query(view % 3).sql.replace('\n', " "));
        std::fs::write(&path, fingerprinted(queries).join("\n") + "\n").unwrap();
    }
    let pinned = std::fs::read_to_string(path).unwrap();
    let now = fingerprinted(pinned.lines().map(|line| line.split_once(' ').unwrap().1.into()));
    assert_eq!(now.len(), pinned.lines().count());
    assert!(now.len() > VIEWS as usize / 2);
    now.iter().zip(pinned.lines()).for_each(|(now, pinned)| assert_eq!(now, pinned));
}
