//! `freshet tail --format debezium`, and the same against what Debezium itself has written.

use serde_json::{Value, json};

use crate::Desk;

#[test]
fn a_key_is_deleted_before_it_is_created() {
    let desk = Desk::with(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 10), (2, 20)",
    );
    let tail = || desk.tail("t --consumer c --snapshot --format debezium");
    let brief = |event: &Value| {
        let source = &event["source"];
        let (is_last, ids) =
            (source["position"].is_string(), ["before", "after"].map(|it| &event[it]["id"]));
        format!("{} {} {} {} {is_last}", event["op"], ids[0], ids[1], source["snapshot"])
            .replace('"', "")
    };
    assert_eq!(
        Vec::from_iter(tail().iter().map(brief)),
        ["r null 1 true false", "r null 2 last true"]
    );
    desk.sql("UPDATE t SET id = 3 - id; UPDATE t SET n = 0 WHERE id = 1; ALTER TABLE t ADD m INT; TRUNCATE t");
    assert_eq!(
        Vec::from_iter(tail().iter().map(brief)),
        [
            "d 1 null false false",
            "d 2 null false false",
            "c null 2 false false",
            "c null 1 false true",
            "u 1 1 false true",
            "t null null false true",
        ]
    );
}

#[test]
fn each_type_has_the_form_that_its_schema_names() {
    let cases = [
        ("DATE", "'1970-01-03'", json!(2), "int32 io.debezium.time.Date"),
        ("TIME", "'00:00:01'", json!(1_000_000), "int64 io.debezium.time.MicroTime"),
        (
            "TIMESTAMP",
            "'1970-01-01 00:00:01'",
            json!(1_000_000),
            "int64 io.debezium.time.MicroTimestamp",
        ),
        (
            "TIMESTAMPTZ",
            "'2024-01-01 02:00+02'",
            json!("2024-01-01T00:00:00.000000Z"),
            "string io.debezium.time.ZonedTimestamp",
        ),
        (
            "INTERVAL",
            "'14 months 3 days 04:05:10'",
            json!("P1Y2M3DT4H5M10S"),
            "string io.debezium.time.Interval",
        ),
        ("DECIMAL(5,2)", "1.5", json!("1.50"), "string "),
        ("BYTEA", "'\\x6869'", json!("aGk="), "bytes "),
        ("JSON", "'[1]'", json!("[1]"), "string io.debezium.data.Json"),
        ("BOOLEAN", "true", json!(true), "boolean "),
    ];
    let columns =
        Vec::from_iter(cases.iter().enumerate().map(|(n, case)| format!("c{n} {}", case.0)));
    let values = Vec::from_iter(cases.iter().map(|case| case.1));
    let desk = Desk::with(&format!(
        "CREATE TABLE t ({}); INSERT INTO t VALUES ({})",
        columns.join(","),
        values.join(",")
    ));
    let event = desk.tail("t --snapshot --format debezium --envelope").remove(0);
    for (n, (_, _, value, kind)) in cases.iter().enumerate() {
        let field = &event["schema"]["fields"][1]["fields"][n];
        assert_eq!(&event["payload"]["after"][format!("c{n}")], value);
        assert_eq!(
            ["type", "name"].map(|it| field[it].as_str().unwrap_or_default()).join(" "),
            *kind
        );
    }
}

/// The name, type and optionality of each field. Freshet's integers have 64 bits.
fn shape(schema: &Value) -> Vec<Value> {
    let field = |it: &Value| {
        json!([it["field"], it["type"].to_string().replace("int32", "int64"), it["optional"]])
    };
    schema["fields"].as_array().unwrap().iter().map(field).collect()
}

fn members(object: &Value) -> Vec<&String> {
    object.as_object().unwrap().keys().collect()
}

/// Makes the changes that the events in `debezium` of `FRESHET_CORPUS` tell of.
#[test]
fn the_same_changes_give_the_same_events_as_debezium() {
    let Some(corpus) = std::env::var_os("FRESHET_CORPUS") else {
        return eprintln!("skipped: set FRESHET_CORPUS to the folder that holds debezium/");
    };
    for (file, flag) in [("exclude", ""), ("include", " --envelope")] {
        let path =
            std::path::Path::new(&corpus).join(format!("debezium/debezium-data-schema-{file}.txt"));
        // The file with no schemas has been through a tool that prints 1.0 as 1.
        let text =
            std::fs::read_to_string(path).unwrap().replace(r#""weight":1}"#, r#""weight":1.0}"#);
        let theirs =
            Vec::from_iter(text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
        let payload = |event: &Value| event.get("payload").unwrap_or(event).clone();

        let desk = Desk::with(
            "CREATE TABLE products (id INT PRIMARY KEY, name TEXT NOT NULL, description TEXT, weight FLOAT)",
        );
        let tail = || desk.tail(&format!("products --consumer c --format debezium{flag}"));
        tail();
        let statement = |event: Value| {
            let literal = |name: &str| match &event["after"][name] {
                Value::String(text) => format!("'{}'", text.replace('\'', "''")),
                other => other.to_string(),
            };
            let [id, name, description, weight] =
                ["id", "name", "description", "weight"].map(literal);
            match event["op"].as_str().unwrap() {
                "c" => {
                    format!("INSERT INTO products VALUES ({id}, {name}, {description}, {weight});")
                }
                "u" => format!(
                    "UPDATE products SET name = {name}, description = {description}, weight = {weight} WHERE id = {id};"
                ),
                _ => format!("DELETE FROM products WHERE id = {};", event["before"]["id"]),
            }
        };
        desk.sql(&String::from_iter(theirs.iter().map(payload).map(statement)));

        let ours = tail();
        assert_eq!((ours.len(), theirs.len()), (16, 16));
        for (ours, theirs) in ours.iter().zip(&theirs) {
            assert_eq!(members(ours), members(theirs));
            if !flag.is_empty() {
                let [ours, theirs] = [ours, theirs].map(|event| &event["schema"]);
                assert_eq!(shape(ours), shape(theirs));
                [0, 1, 5].iter().for_each(|at| {
                    assert_eq!(shape(&ours["fields"][at]), shape(&theirs["fields"][at]))
                });
                // The members of `source` that all connectors share come first.
                assert_eq!(shape(&ours["fields"][2])[..6], shape(&theirs["fields"][2])[..6]);
            }
            let [ours, theirs] = [ours, theirs].map(payload);
            assert_eq!(members(&ours), members(&theirs));
            for member in ["op", "before", "after", "transaction"] {
                assert_eq!(ours[member], theirs[member], "{member} of {theirs}");
            }
            assert_eq!(ours["source"]["table"], theirs["source"]["table"]);
        }
    }
}

#[test]
fn a_drop_empties_the_copy_and_is_told_of() {
    let desk = Desk::with("CREATE TABLE t (n INT)");
    desk.tail("t --consumer c");
    desk.sql("DROP TABLE t");
    let ran = desk.run("tail db t --consumer c --format debezium", "");
    assert_eq!((ran.code, &*ran.err), (0, "warning: \"t\" was dropped\n"));
    assert_eq!(serde_json::from_str::<Value>(&ran.out).unwrap()["op"], "t");
}
