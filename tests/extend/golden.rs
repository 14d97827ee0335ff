//! What views need of a program is stored, so every later Freshet must find it met by the same program.

use std::path::Path;

use freshetdb::SqlType::{Float, Integer, Text};
use freshetdb::arrow::array::record_batch;
use freshetdb::{BatchTable, Database, Function};

use crate::disk::files;
use crate::golden::{copy, golden};
use crate::{query, run, sqlstate};

fn extend(db: &Database) {
    let tag = |text: String, n: i64| Ok(format!("{text}{n}"));
    let product = |all: Vec<f64>| Ok(all.iter().product::<f64>());
    db.add_function(
        Function::scalar("tag", &[Text, Integer], Text, tag).deterministic().version(3),
    )
    .unwrap();
    db.add_function(Function::aggregate("product", &[Float], Float, product).deterministic())
        .unwrap();
    let batch = record_batch!(("n", Int64, [1]), ("word", Utf8, ["one"])).unwrap();
    db.add_virtual_table("words", BatchTable::new(batch.schema(), [batch]).unwrap()).unwrap();
}

/// The view is defined by its history, so it goes on only from its saved state.
fn write(folder: &Path) {
    let db = Database::open(folder).unwrap();
    extend(&db);
    run(
        &db,
        "CREATE STREAM event (kind TEXT, odds FLOAT) WITH (retention = '36500 days');
         CREATE MATERIALIZED VIEW odds AS SELECT tag(kind, 1), product(odds) FROM event GROUP BY 1;
         CREATE VIEW spelled AS SELECT tag(word, n) FROM words;
         INSERT INTO event VALUES ('a', 0.5), ('a', 3)",
    );
    assert_eq!(query(&db, "SELECT * FROM odds"), ["(a1, 1.5)"]);
    db.close().unwrap();
    std::fs::remove_file(folder.join("lock")).unwrap();
}

#[test]
fn the_views_of_each_format_go_on_with_their_functions() {
    if let Some(format) = std::env::var_os("FRESHET_WRITE_GOLDEN") {
        write(&golden().join(format).join("functions"));
    }
    let formats = files(&golden(), "");
    assert!(!formats.is_empty());
    for format in formats {
        let folder = copy(&format.join("functions"));
        let db = Database::open(folder.path()).unwrap();
        run(&db, "INSERT INTO event VALUES ('a', 4)");
        assert_eq!(sqlstate(db.query("SELECT * FROM odds", ())), "42883");
        extend(&db);
        assert_eq!(query(&db, "SELECT * FROM odds, spelled"), ["(a1, 6, one1)"]);
    }
}
