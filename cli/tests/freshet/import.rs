//! `freshet import`, of files as people save them.

mod corpus;
mod faults;

use std::fs;
use std::io::Write;

use freshet_connectors::{DateOrder, DecimalMark, Epoch, FileFormat, Import};
use freshetdb::Database;
use serde_json::{Value, json};

use crate::Desk;

const SALES: &str = "CREATE TABLE t (id INTEGER, city TEXT, amount FLOAT, day DATE)";
const CLEAN: &str = "id,city,amount,day\n1,Zürich,1234.5,2024-02-01\n2000,Oslo,-0.25,2024-01-31\n";

pub fn database(schema: &str) -> Database {
    let db = Database::open("memory://").unwrap();
    db.execute_script(schema).unwrap();
    db
}

pub fn rows(db: &Database, sql: &str) -> Vec<String> {
    db.query(sql, ()).unwrap().map(|row| format!("{:?}", row.unwrap())).collect()
}

/// The rows that a file gives the table `t`, or the error.
fn loaded(schema: &str, import: Import, file: impl AsRef<[u8]>) -> String {
    let db = database(schema);
    match import.run(&db, "t", file.as_ref()) {
        Ok(_) => rows(&db, "SELECT * FROM t").concat(),
        Err(error) => error.to_string(),
    }
}

fn gzipped(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

impl Desk {
    #[track_caller]
    pub fn json(&self, sql: &str) -> Value {
        serde_json::from_str(&self.run("sql db --format json", sql).ok()).unwrap()
    }
}

#[test]
fn a_file_as_people_save_it_gives_the_rows_of_a_clean_one() {
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(bytes));
    let marked = format!("\u{feff}{CLEAN}");
    let mut files = vec![
        utf16(&marked.replace(',', "\t"), u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        CLEAN.chars().map(|c| c as u8).collect(),
        gzipped(&utf16(&marked, u16::to_le_bytes)),
    ];
    let texts = [
        &marked,
        &CLEAN.replace('\n', "\r\n"),
        &CLEAN.replace('\n', "\r"),
        &CLEAN.replace('\n', ",\n"),
        &CLEAN.replace('\n', "\n\n,,,\n  \n"),
        &CLEAN.replace(',', ", "),
        &CLEAN.replace(',', "|"),
        &format!("sep=;\n{}", CLEAN.replace(',', ";")),
        &format!("Sales, by city\nExported:,2024-03-01,,\n\n{CLEAN}"),
        "id;city;amount;day\n1;Zürich;1.234,5;01.02.2024\n2.000;Oslo;-0,25;31.01.2024\n",
        "id;city;amount;day\n1;Zürich;1 234,50;01/02/2024\n2\u{a0}000;Oslo;0,25-;31/01/2024",
        "id,city,amount,day\n1,Zürich,\"1,234.5\",2/1/24\n\"2,000\",Oslo,(0.25),1/31/24\n",
        " Day ,AMOUNT,City, ID\n\"Feb 1, 2024\",1.2345E+03,Zürich,1\n31-Jan-2024,\u{2212}.25,Oslo,2000\n",
        "\"id\",\"city\",\"amount\",\"day\"\n\"1\",\"Zürich\",\"1234.5\",\"2024/02/01\"\n\"\",\"\",\"\",\"\"\n\"2000\",\"Oslo\",\"-0.25\",\"2024/01/31\"\n",
        r#"[{"ID": 1, "city": "Z\u00fcrich", "amount": 1234.5, "day": "01/02/2024"},
            {"day": "31/01/2024", "ID": 2000, "city": "Oslo", "amount": -25e-2}]"#,
    ];
    files.extend(texts.map(|text| text.as_bytes().to_vec()));
    for (file, schema) in files.iter().flat_map(|file| [(file, SALES), (file, "")]) {
        let (db, shown) = (database(schema), String::from_utf8_lossy(file));
        Import::new().run(&db, "t", &file[..]).unwrap_or_else(|error| panic!("{shown}: {error}"));
        let found = rows(&db, "SELECT id + 0, city, amount + 0, day + INTERVAL '1 hour' FROM t");
        assert_eq!(
            found,
            [
                "(1, Zürich, 1234.5, 2024-02-01 01:00:00)",
                "(2000, Oslo, -0.25, 2024-01-31 01:00:00)"
            ],
            "{shown}"
        );
    }
}

#[test]
fn what_stays_ambiguous_is_refused_with_the_flag_that_settles_it() {
    let new = Import::new;
    let cases = [
        (
            SALES,
            "day\n01/02/2024\n",
            "line 2, column \"day\": \"01/02/2024\" may be 2024-02-01 or 2024-01-02",
            "--dates",
            new().dates(DateOrder::MonthFirst),
            "2024-01-02",
        ),
        (
            "",
            "day,n\n01/02/2024,1\n",
            "line 2, column \"day\"",
            "--dates",
            new().dates(DateOrder::DayFirst),
            "(2024-02-01, 1)",
        ),
        (
            SALES,
            "id;amount\n1;1.234\n",
            "may be 1.234 or 1234",
            "--decimal",
            new().decimal(DecimalMark::Comma),
            " 1234,",
        ),
        (
            "",
            "id,amount\n1,\"1,234\"\n",
            "may be 1234 or 1.234",
            "--decimal",
            new().decimal(DecimalMark::Point),
            "(1, 1234)",
        ),
        (
            SALES,
            "day\n45322\n",
            "the number 45322",
            "--epoch",
            new().epoch(Epoch::Spreadsheet),
            "2024-01-31",
        ),
        (
            "CREATE TABLE t (at TIMESTAMP)",
            "{\"at\": 1706708700}",
            "the number 1706708700",
            "--epoch",
            new().epoch(Epoch::Seconds),
            "(2024-01-31 13:45:00)",
        ),
        (
            "",
            "1,Oslo\n2,Rome\n",
            "line 1: the header looks like a row",
            "--no-header",
            new().no_header(),
            "(1, Oslo)(2, Rome)",
        ),
        (
            "",
            "city,2023\nOslo,5\n",
            "line 1: the header looks like a row",
            "--header-line 1",
            new().header_line(1),
            "(Oslo, 5)",
        ),
        (
            SALES,
            "1,Oslo\n2,Rome\n",
            "has no column \"1\"",
            "--no-header",
            new().no_header(),
            "(2, Rome, NULL, NULL)",
        ),
        (
            SALES,
            "id,amuont\n1,2\n",
            "has no column \"amuont\"",
            "--skip-unknown-columns",
            new().skip_unknown_columns(),
            "(1, NULL, NULL, NULL)",
        ),
    ];
    for (schema, file, why, flag, settled, row) in cases {
        let (refusal, found) = (loaded(schema, new(), file), loaded(schema, settled, file));
        assert!(refusal.contains(why) && refusal.contains(flag), "{file}: {refusal}");
        assert!(found.contains(row), "{file}: {found}");
    }
    let mixed = loaded(SALES, new(), "id;amount\n1;1.5\n2;2,5\n");
    assert!(
        mixed.starts_with(
            "line 3, column \"amount\": \"2,5\" has a decimal comma, and \"1.5\" in line 2"
        ),
        "{mixed}"
    );
    let russian = b"city\n\xcc\xee\xf1\xea\xe2\xe0\n";
    assert!(loaded("", new(), russian).contains("--encoding"));
    assert_eq!(loaded("", new().encoding("windows-1251"), russian), "(Москва)");
    assert!(loaded(SALES, new(), "id\n2.000\n").contains("--decimal"));
    assert!(loaded(SALES, new(), "id\tamount\n2.000\t0,5\n").starts_with("(2000, NULL, 0.5"));
    assert!(loaded(SALES, new(), "id\nn/a\n").contains("--null 'n/a'"));
    assert!(loaded(SALES, new().format(FileFormat::Json), "").contains("the file is empty"));
    assert!(loaded(SALES, new(), "id\n1.23457E+17\n").contains("digits may be lost"));
    assert_eq!(loaded("", new(), "a,b\n1.234,x\n"), "(1.234, x)");
}

#[test]
fn the_last_row_of_a_long_file_or_pipe_settles_its_first() {
    let note = "x".repeat(300);
    let file = format!(
        "city;amount;day\n{}z;0,5;01/13/2024\n",
        format!("{note};1.250;01/02/2024\n").repeat(2000)
    );
    let desk = Desk::with(SALES);
    fs::write(desk.path("t.tsv"), &file).unwrap();
    fs::write(desk.path("t.gz"), gzipped(file.as_bytes())).unwrap();
    for source in ["t t.tsv", "t t.gz", "t -", "new -"] {
        assert!(
            desk.run(&format!("import db {source}"), &file).ok().contains("Imported 2001 rows")
        );
    }
    assert_eq!(
        desk.json("SELECT day, sum(amount) FROM (SELECT day, amount FROM t UNION ALL SELECT day, amount FROM new) GROUP BY day ORDER BY day"),
        json!([{"day": "2024-01-02", "sum": 10_000_000}, {"day": "2024-01-13", "sum": 2}])
    );
}

#[test]
fn a_new_table_gets_the_types_that_lose_nothing() {
    let columns = [
        ("INTEGER", "1", "-9223372036854775808"),
        ("DECIMAL", "1", "9223372036854775808"),
        ("DECIMAL", "0.5", "0.12345678901234567890"),
        ("DECIMAL", "0.5", "9007199254740993"),
        ("TEXT", "1", "1234567890123456789012345678901234567890"),
        ("FLOAT", "1", "0.30000000000000004"),
        ("FLOAT", "NaN", "1e300"),
        ("TEXT", "1", "007"),
        ("TEXT", "1", "+4712345678"),
        ("TEXT", "1", "\"2\""),
        ("TEXT", "1.2.10", "1.3.11"),
        ("TEXT", "NA", ""),
        ("BOOLEAN", "TRUE", "false"),
        ("DATE", "2024-01-31", "NA"),
        ("TIME", "13:45:00", "00:00:00.5"),
        ("TIMESTAMP", "2024-01-31", "2024-01-31 1:45 PM"),
        ("TIMESTAMPTZ", "2024-01-31T13:45:00Z", "2024-01-31 13:45:00+02"),
        ("UUID", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", ""),
    ];
    for (sql_type, first, second) in columns {
        let file = format!("Row Id,x\n1,{first}\n2,{second}\n");
        let created =
            Import::new().key(["row id"]).run(&database(""), "T", file.as_bytes()).unwrap().created;
        assert_eq!(
            created.unwrap(),
            format!(
                r#"CREATE TABLE "t" ("row_id" INTEGER, "x" {sql_type}, PRIMARY KEY ("row_id"))"#
            ),
            "{file}"
        );
    }
}

#[test]
fn the_command_says_what_it_made_of_a_file() {
    let desk = Desk::with("");
    let ran =
        desk.run("import db sales -", "Sales\nid,\"a\"\"); --\x1b\"\n1,2\n\n,\n2,3\nTotal,5\n");
    assert_eq!(
        ran.out,
        "CREATE TABLE \"sales\" (\"id\" TEXT, \"a\"\");_--\\u{1b}\" INTEGER);\nImported 3 rows into sales.\nSkipped 2 blank rows.\n"
    );
    for warning in [
        "line 2 was taken for the header",
        "line 7 looks like a total",
        "\"id\" is TEXT because of \"Total\" in line 7",
    ] {
        assert!(ran.err.contains(warning), "{ran:?}");
    }
    assert!(desk.run("import db failed - --key id", "id,x\n1,a\n1,b\n").err.contains("line 3"));
    assert_eq!(desk.json("SHOW TABLES"), json!([{"table_name": "sales"}]));
}

#[test]
fn bad_rows_go_to_their_file_and_the_rest_are_imported() {
    let desk = Desk::with(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, name VARCHAR(3), n INTEGER CHECK (n > 0))",
    );
    let file = "id,name,n\n1,a,1\n2,b,x\n1,c,1\n3,long,1\n4,d\n5,\"e,1\n6,f,0\n7,g,7\n";
    assert_eq!(
        desk.run("import db t - --skip-bad-rows bad.csv", file).ok(),
        "Imported 2 rows into t.\nWrote 6 bad rows to bad.csv.\n"
    );
    let lines = "{\"id\": 8}\n{\"id\": 9, \"name\n[1]\n{\"id\": 1.5}\n{\"id\": 10}\n";
    desk.run("import db t - --skip-bad-rows worse.csv", lines).ok();
    assert_eq!(
        desk.json("SELECT array_agg(id ORDER BY id) AS ids FROM t"),
        json!([{"ids": [1, 7, 8, 10]}])
    );
    for file in ["bad", "worse"] {
        desk.run(&format!("import db {file} {file}.csv"), "").ok();
    }
    assert_eq!(
        desk.json("SELECT string_agg(line || ' ' || text, '|' ORDER BY line) AS rows FROM bad"),
        json!([{"rows": "3 2,b,x|4 1,c,1|5 3,long,1|6 4,d|7 5,\"e,1|8 6,f,0"}])
    );
    assert_eq!(desk.json("SELECT line FROM worse"), json!([{"line": 2}, {"line": 3}, {"line": 4}]));
    desk.refuses(
        "import db bad bad.csv --skip-bad-rows ./bad.csv",
        "the file that is being imported",
    );
}

#[test]
fn json_fills_defaults_and_dotted_columns_and_a_cut_file_is_refused() {
    let schema = r#"CREATE TABLE t (id SERIAL, n INTEGER DEFAULT 5, "place.city" TEXT, at TIMESTAMP, tags TEXT[])"#;
    let file = "{\n  \"place\": {\"City\": \"Oslo\"},\n  \"at\": 1706708700000\n}\n{\"n\": null, \"at\": \"2024-01-31T13:45:00+01:00\", \"tags\": [\"a\"]} {}";
    assert_eq!(
        loaded(schema, Import::new(), file),
        "(1, 5, Oslo, 2024-01-31 13:45:00, NULL)(2, NULL, NULL, 2024-01-31 12:45:00, {a})(3, 5, NULL, NULL, NULL)"
    );
    let deep = format!("{{\"n\": {}}}", "[".repeat(100_000));
    let cut = gzipped(b"n\n1\n2\n");
    for (file, why) in [
        (&b"[{\"n\": 1},\n{\"n\": 2}"[..], "line 2: the array is never closed"),
        (b"{\"n\": 1}\n{\"m\": 2}\n", "line 2: none of its fields"),
        (deep.as_bytes(), "line 1: the JSON is malformed"),
        (&cut[..cut.len() - 4], "cut short"),
        (b"PAR1\x15 and no more", "cannot be read as Parquet"),
        (b"PK\x03\x04", "workbook"),
    ] {
        let refusal = loaded(schema, Import::new(), file);
        assert!(refusal.contains(why), "{refusal}");
    }
}

#[test]
fn the_changes_that_tail_prints_make_a_copy() {
    let columns = "(id INTEGER PRIMARY KEY, day DATE, at TIMESTAMP, price DECIMAL(8,2), doc JSON, data BYTES)";
    let desk = Desk::with(&format!(
        "CREATE TABLE t {columns}; CREATE TABLE copy {columns}; INSERT INTO t (id) VALUES (9)"
    ));
    let tail = |name: &str, flag: &str| {
        desk.run(&format!("tail db t --snapshot --format debezium --consumer {name}{flag}"), "")
            .ok()
    };
    let (bare, wrapped) = (tail("a", ""), tail("b", " --envelope"));
    let changes = r#"TRUNCATE t;
        INSERT INTO t SELECT n, '2024-01-31', '1970-01-02 03:04:05.678', 12.5, '"a"', '\x00ff' FROM (VALUES (1), (2), (3)) v(n);
        UPDATE t SET id = 7 WHERE id = 1; UPDATE t SET price = -1 WHERE id = 2; DELETE FROM t WHERE id = 3"#;
    desk.run("sql db", changes).ok();
    let (bare, wrapped) = (bare + &tail("a", ""), wrapped + &tail("b", " --envelope"));
    assert!(desk.run("import db new -", &wrapped).err.contains("--key"));
    assert_eq!(
        desk.run("import db copy -", &bare).ok(),
        "Imported 6 rows into copy.\nDeleted 3 rows.\n"
    );
    desk.run("import db new - --key id", &wrapped).ok();
    let all = |table: &str| {
        desk.json(&format!(
            "SELECT id, day, at, price::FLOAT AS price, doc, data FROM {table} ORDER BY id"
        ))
    };
    assert_eq!([all("copy"), all("new")], [all("t"), all("t")]);
}

#[test]
fn debezium_has_a_schema_tombstones_and_keys_that_move() {
    let fields = r#"[{"field":"id","type":"int32"}, {"field":"at","type":"int64","name":"io.debezium.time.Timestamp"},
        {"field":"price","type":"bytes","name":"org.apache.kafka.connect.data.Decimal","parameters":{"scale":"2","connect.decimal.precision":"6"}}]"#;
    let event = |payload: &str| {
        format!(r#"{{"schema":{{"fields":[{{"field":"after","fields":{fields}}}]}},"payload":{payload}}}"#).replace('\n', "")
    };
    let file = [
        event(r#"{"op":"c","after":{"id":1,"at":0,"price":"BOI="}}"#),
        "null".into(),
        event("null"),
        r#"{"schema": null, "payload": null}"#.into(),
        event(r#"{"op":"u","before":{"id":1},"after":{"id":2,"at":1706708700000,"price":"+x4="}}"#),
    ];
    assert_eq!(
        loaded("", Import::new().key(["id"]), file.join("\n")),
        "(2, 2024-01-31 13:45:00, -12.50)"
    );
    let change = |table: &str, city: &str| {
        format!(r#"{{"op":"c","after":{{"city":"{city}"}},"source":{{"table":"{table}"}}}}"#)
    };
    assert!(
        loaded(SALES, Import::new(), change("a", "") + &change("b", ""))
            .contains("an import of its own")
    );
    assert!(
        loaded(SALES, Import::new(), change("a", "__debezium_unavailable_value"))
            .contains("REPLICA IDENTITY FULL")
    );
}
