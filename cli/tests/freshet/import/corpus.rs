//! Files that others have written, against what another reader finds in them.

use std::fs;
use std::io::{Read, Write};
use std::path::PathBuf;

use freshet_connectors::Import;
use freshetdb::Database;
use serde_json::Value;

use super::database;
use crate::Desk;

fn corpus(name: &str) -> Option<PathBuf> {
    let folder = std::env::var_os("FRESHET_CORPUS").map(|it| PathBuf::from(it).join(name));
    if folder.is_none() {
        assert!(std::env::var_os("FRESHET_SKIP_NOTHING").is_none(), "FRESHET_CORPUS is not set");
        _ = writeln!(std::io::stderr(), "skipped the import of {name}: FRESHET_CORPUS is not set");
    }
    folder
}

#[test]
fn csv_spectrum_gives_its_expected_values() {
    let Some(folder) = corpus("csv-spectrum") else { return };
    let files =
        Vec::from_iter(fs::read_dir(folder.join("csvs")).unwrap().map(|it| it.unwrap().path()));
    assert!(files.len() >= 11);
    for file in files {
        let expected = folder.join("json").join(file.file_name().unwrap()).with_extension("json");
        let expected: Value = serde_json::from_slice(&fs::read(expected).unwrap()).unwrap();
        let db = database("");
        Import::new().run_file(&db, "t", &file).unwrap();
        let object = |row: freshetdb::Row| {
            let texts = row.values().into_iter().map(|value| value.to_string());
            Value::from_iter(row.columns().iter().map(|column| column.name()).zip(texts))
        };
        let found = Value::from_iter(
            db.query("SELECT * FROM t", ()).unwrap().map(|row| object(row.unwrap())),
        );
        assert_eq!(found, expected, "{file:?}");
    }
}

#[test]
fn the_earthquakes_are_what_a_json_reader_finds() {
    let Some(folder) = corpus("earthquakes") else { return };
    let (file, mut text) = (folder.join("earthquakes.jsonl.gz"), String::new());
    flate2::read::MultiGzDecoder::new(fs::File::open(&file).unwrap())
        .read_to_string(&mut text)
        .unwrap();
    let events =
        Vec::from_iter(text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    let desk = Desk::with(
        r#"CREATE TABLE flat (id TEXT, "properties.mag" FLOAT, "properties.time" TIMESTAMPTZ, geometry GEOMETRY)"#,
    );
    for table in ["whole", "flat"] {
        let ran = desk.run(&format!("import db {table} {}", file.display()), "");
        assert!(ran.out.contains("Imported 5425 rows"), "{ran:?}");
    }
    assert!(desk.json("SELECT * FROM whole").as_array().unwrap() == &events);
    let db = Database::open(desk.path("db")).unwrap();
    let found = db.query_as(
        r#"SELECT id, "properties.mag", "properties.time", ST_X(geometry) FROM flat"#,
        (),
    );
    let expected = events.iter().map(|event| {
        let (id, properties) = (event["id"].as_str().unwrap().to_owned(), &event["properties"]);
        let time = chrono::DateTime::from_timestamp_millis(properties["time"].as_i64().unwrap());
        (id, properties["mag"].as_f64(), time, event["geometry"]["coordinates"][0].as_f64())
    });
    // serde_json may be off in a float's last bit.
    let rounded = |(id, mag, time, x): (String, Option<f64>, Option<_>, Option<f64>)| {
        (id, time, [mag, x].map(|it| it.map(|it| it as f32)))
    };
    assert!(expected.map(rounded).eq(found.unwrap().into_iter().map(rounded)));
}

#[test]
fn debeziums_own_files_end_as_a_json_reader_replays_them() {
    let Some(folder) = corpus("debezium") else { return };
    for name in ["include", "exclude"] {
        let (file, db) = (folder.join(format!("debezium-data-schema-{name}.txt")), database(""));
        let mut expected = std::collections::BTreeMap::new();
        for line in fs::read_to_string(&file).unwrap().lines() {
            let event: Value = serde_json::from_str(line).unwrap();
            let Value::Object(event) = event.get("payload").unwrap_or(&event) else {
                panic!("{line}")
            };
            expected.remove(&event["before"]["id"].as_i64());
            if let Some(row) = event["after"].as_object() {
                let text = |name: &str| row[name].as_str().map(String::from);
                // serde_json may be off in a float's last bit.
                let weight = row["weight"].as_f64().map(|it| it as f32);
                expected.insert(
                    row["id"].as_i64(),
                    (row["id"].as_i64(), text("name"), text("description"), weight),
                );
            }
        }
        Import::new().key(["id"]).run_file(&db, "t", &file).unwrap();
        let found: Vec<(_, _, _, Option<f64>)> =
            db.query_as("SELECT * FROM t ORDER BY id", ()).unwrap();
        let found = found
            .into_iter()
            .map(|(id, name, about, weight)| (id, name, about, weight.map(|it| it as f32)));
        assert_eq!(
            (expected.len(), Vec::from_iter(found)),
            (10, Vec::from_iter(expected.into_values()))
        );
    }
}
