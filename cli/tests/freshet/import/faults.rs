//! Input that must be refused, and must leave the table as it was.

use std::fs;

use freshet_connectors::{Export, FileFormat, Import};
use serde_json::json;

use super::{database, loaded, rows};
use crate::Desk;

#[test]
fn debeziums_placeholder_is_known_in_each_form() {
    let text = "__debezium_unavailable_value";
    let (base64, bytes) = ("X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ==", text.as_bytes());
    let hexadecimal = String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}")));
    let update = |sql_type: &str, value| {
        let event = json!({"op": "u", "after": {"id": 1, "x": value}}).to_string();
        loaded(&format!("CREATE TABLE t (id INT PRIMARY KEY, x {sql_type})"), Import::new(), event)
    };
    for (sql_type, value) in [
        ("BYTES", json!(base64)),
        ("TEXT", json!(hexadecimal)),
        ("TEXT[]", json!([text])),
        ("BYTES[]", json!([base64])),
        ("UUID[]", json!(["b68a35a7-17ad-35b3-af2a-ae46edb4545a"])),
        ("INTEGER[]", json!(bytes)),
        ("DATE[]", json!(bytes)),
        ("FLOAT[]", bytes.iter().map(|&byte| f64::from(byte)).collect()),
        ("JSON", json!({text: text})),
        ("JSON", json!(json!({text: text}).to_string())),
    ] {
        assert!(update(sql_type, value).contains("REPLICA IDENTITY FULL"), "{sql_type}");
    }
    assert_eq!(update("TEXT[]", json!([text, "a"])), format!("(1, {{{text},a}})"));
}

#[test]
fn an_update_of_a_key_is_set_aside_whole() {
    let db = database(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT UNIQUE CHECK (n > 0)); CREATE TABLE child (id INT REFERENCES t);
         INSERT INTO t VALUES (1, 1), (2, 2), (3, 3), (4, 4); INSERT INTO child VALUES (3)",
    );
    let moves = [(1, json!("x")), (2, json!(-1)), (3, json!(30)), (4, json!(4))].map(|(id, n)| {
        json!({"op": "u", "before": {"id": id}, "after": {"id": id * 10, "n": n}}).to_string()
    });
    let desk = Desk::new();
    let import = Import::new().skip_bad_rows(desk.path("bad"));
    let imported = import.run(&db, "t", moves.join("\n").as_bytes()).unwrap();
    assert_eq!((imported.rows, imported.deleted_rows, imported.bad_rows), (1, 1, 3));
    assert_eq!(rows(&db, "SELECT * FROM t ORDER BY id").concat(), "(1, 1)(2, 2)(3, 3)(40, 4)");
}

#[test]
fn a_name_with_a_dot_is_not_taken_for_another() {
    let db = database(r#"CREATE TABLE "public.t" (other INT); CREATE TABLE t (n INT)"#);
    Import::new().run(&db, "t", &b"n\n1\n"[..]).unwrap();
    Import::new().run(&db, "public.t", &b"other\n2\n"[..]).unwrap();
    assert_eq!(rows(&db, r#"SELECT * FROM t, "public.t""#), ["(1, 2)"]);
}

#[test]
fn a_damaged_footer_of_parquet_gives_an_error_and_no_panic() {
    let (db, mut whole) = (database("CREATE TABLE t (n INTEGER, s TEXT)"), Vec::new());
    Export::new(FileFormat::Parquet).run(&db, "SELECT 1 AS n, 'a' AS s", &mut whole).unwrap();
    let end = whole.len() - 8;
    let footer = u32::from_le_bytes(whole[end..end + 4].try_into().unwrap()) as usize;
    let mut caught = None;
    for at in end - footer..end {
        let mut file = whole.clone();
        file[at] ^= 1;
        match Import::new().run(&db, "t", &file[..]).map_err(|error| error.to_string()) {
            Ok(imported) => assert_eq!(imported.rows, 1, "byte {at}"),
            Err(error) if error.contains("damaged") && !error.contains("lists") => {
                caught = Some(file)
            }
            Err(_) => {}
        }
    }
    let desk = Desk::new();
    fs::write(desk.path("t.parquet"), caught.expect("some byte makes the reader panic")).unwrap();
    let ran = desk.run("import db t t.parquet", "");
    assert!(ran.code == 1 && ran.err.starts_with("error: the file cannot be read"), "{ran:?}");
}

#[test]
fn an_error_names_a_column_only_if_one_is_to_blame() {
    let error = |file| loaded("CREATE TABLE t (a INT, b INT)", Import::new(), file);
    assert!(error("").starts_with("line 1: the file is empty"));
    assert!(error("a,b\n1,2\n1,2,3\n").starts_with("line 3: wrong number of fields"));
    assert!(error("a,b\n1,2\n1\n").starts_with("line 3, column \"b\": wrong number of fields"));
}
