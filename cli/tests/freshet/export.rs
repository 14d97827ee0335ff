//! `freshet export`, and the way back in.

use std::fs;

use freshet_connectors::{Export, FileFormat, Import};
use freshetdb::{Database, Value};

use crate::Desk;
use crate::import::database;

const FORMATS: [FileFormat; 6] = [
    FileFormat::Csv,
    FileFormat::Tsv,
    FileFormat::Json,
    FileFormat::JsonLines,
    FileFormat::Parquet,
    FileFormat::Debezium,
];

fn values(db: &Database, table: &str) -> Vec<Vec<Value>> {
    db.query(&format!("SELECT * FROM {table}"), ())
        .unwrap()
        .map(|row| row.unwrap().values())
        .collect()
}

/// Exports `t`, imports that into `table`, and compares them.
#[track_caller]
fn round_trip(db: &Database, export: Export, import: Import, table: &str) {
    let mut file = Vec::new();
    export.run(db, "t", &mut file).unwrap();
    let shown = String::from_utf8_lossy(&file);
    import.run(db, table, &file[..]).unwrap_or_else(|error| panic!("{error}\n{shown}"));
    assert_eq!(values(db, table), values(db, "t"), "{export:?}\n{shown}");
    db.execute(&format!("DROP TABLE {table}"), ()).unwrap();
}

#[test]
fn every_type_comes_back_from_every_format() {
    let columns: [(&str, [&str; 2]); 22] = [
        ("INTEGER", ["-9223372036854775808", "9007199254740993"]),
        ("FLOAT", ["1.234", "-0"]),
        ("FLOAT", ["NaN", "-Infinity"]),
        ("DECIMAL(38,3)", ["1.250", "-99999999999999999999999999999999999.999"]),
        ("DECIMAL", ["100", "0.00000000000000000000000000000000000001"]),
        ("BOOLEAN", ["true", "false"]),
        ("TEXT", ["", "NA"]),
        ("BYTES", ["\\x", "\\x00ff"]),
        ("UUID", ["a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "00000000-0000-0000-0000-000000000000"]),
        ("JSON", [r#"{"a": [1.10, "\n"]}"#, r#""12""#]),
        ("DATE", ["0001-01-01", "9999-12-31"]),
        ("TIME", ["24:00:00", "00:00:00.000001"]),
        ("TIMESTAMP", ["1970-01-01 00:00:00.5", "9999-12-31 23:59:59.999999"]),
        ("TIMESTAMPTZ", ["0001-01-01 00:00:00Z", "2024-01-31 13:45:00+02"]),
        ("INTERVAL", ["1 year -2 days 00:00:00.000001", "-00:00:01.5"]),
        ("VECTOR(2)", ["[0.1,-3e38]", "[0,1]"]),
        ("GEOMETRY", ["POINT(0.1 2)", "LINESTRING(0 0,1 1)"]),
        ("TEXT[]", [r#"{"",NULL,"NULL","a,\"b"}"#, "{}"]),
        ("INTERVAL[]", ["{1 day,NULL}", "{}"]),
        ("TIMESTAMP[]", ["{2024-01-31,NULL}", "{}"]),
        ("DECIMAL[]", ["{1.5,NULL}", "{}"]),
        ("GEOMETRY[]", ["{POINT(1 2)}", "{NULL}"]),
    ];
    let list = Vec::from_iter(
        columns.iter().enumerate().map(|(at, (sql_type, _))| format!("c{at} {sql_type}")),
    )
    .join(", ");
    let row = |row: usize| {
        Vec::from_iter(columns.iter().map(|(_, texts)| format!("'{}'", texts[row]))).join(", ")
    };
    let db = database(&format!(
        "CREATE TABLE t ({list}); INSERT INTO t VALUES ({}), ({}); INSERT INTO t (c0) VALUES (NULL)",
        row(0),
        row(1)
    ));
    for format in FORMATS {
        db.execute(&format!("CREATE TABLE copy ({list})"), ()).unwrap();
        round_trip(&db, Export::new(format).gzip(), Import::new(), "copy");
    }
    round_trip(&db, Export::new(FileFormat::Parquet), Import::new(), "new");
}

#[test]
fn awkward_text_comes_back_in_a_new_table() {
    const PIECES: [&str; 22] = [
        "",
        "NA",
        "007",
        "1",
        ".5",
        "2024-01-31",
        "true",
        " ",
        ",",
        ";",
        "\t",
        "\"",
        "\r",
        "\n",
        "é",
        "\u{feff}",
        "=",
        "'",
        "-",
        "\\.",
        "\0",
        "a",
    ];
    for seed in 0..12 {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let columns = ["a TEXT", "a TEXT, b TEXT"][seed as usize % 2];
        let db =
            database(&format!("CREATE TABLE t ({columns}); INSERT INTO t (a) VALUES (NULL), ('')"));
        for _ in 0..40 {
            let mut text = || {
                String::from_iter(
                    (0..random.usize(1..4)).map(|_| PIECES[random.usize(..PIECES.len())]),
                )
            };
            match seed % 2 {
                0 => db.execute("INSERT INTO t VALUES ($1)", [text()]),
                _ => db.execute("INSERT INTO t VALUES ($1, $2)", [text(), text()]),
            }
            .unwrap();
        }
        FORMATS
            .into_iter()
            .for_each(|format| round_trip(&db, Export::new(format), Import::new(), "new"));
        round_trip(
            &db,
            Export::new(FileFormat::Csv).spreadsheet(),
            Import::new().spreadsheet(),
            "new",
        );
    }
}

#[test]
fn a_new_table_tells_text_from_numbers_as_the_old_one_did() {
    let db = database(
        "CREATE TABLE t (code TEXT, digits TEXT, n INTEGER, x FLOAT, big DECIMAL);
         INSERT INTO t VALUES ('007', '12', 12, 2, 123456789012345678901234567890), (NULL, NULL, NULL, NULL, NULL)",
    );
    for format in [
        FileFormat::Csv,
        FileFormat::Tsv,
        FileFormat::Json,
        FileFormat::JsonLines,
        FileFormat::Parquet,
    ] {
        round_trip(&db, Export::new(format), Import::new(), "new");
    }
}

#[test]
fn a_spreadsheet_gets_no_formula_and_a_terminal_no_control() {
    let db = database("");
    let written = |export: Export, sql: &str| {
        let mut file = Vec::new();
        export
            .run(&db, sql, &mut file)
            .map(|_| String::from_utf8(file).unwrap())
            .map_err(|it| it.to_string())
    };
    let formulas = written(
        Export::new(FileFormat::Csv).spreadsheet(),
        r#"SELECT '=1+1' AS "@a", -2 AS b, '-2' AS c"#,
    );
    assert_eq!(formulas.unwrap(), "\u{feff}'@a,b,c\n'=1+1,-2,\"'-2\"\n");
    for format in FORMATS {
        match written(Export::new(format).for_terminal(), "SELECT '\x1b[2J\u{9b}\r' AS \"\x07\"") {
            Ok(text) => assert!(
                text.contains("[2J") && !text.replace('\n', "").contains(char::is_control),
                "{text:?}"
            ),
            Err(refusal) => assert!(format == FileFormat::Parquet && refusal.contains("terminal")),
        }
    }
}

#[test]
fn the_name_of_a_file_gives_its_format_and_a_failure_leaves_the_old_file() {
    let desk = Desk::with(
        "CREATE SCHEMA shop; CREATE TABLE shop.t (n INTEGER, s TEXT); INSERT INTO shop.t VALUES (0, 'a'), (NULL, NULL)",
    );
    assert_eq!(desk.run("export db Shop.T", "").ok(), "n,s\n0,a\nNA,NA\n");
    for name in ["t.tsv.gz", "t.JSON", "t.ndjson", "t.parquet"] {
        assert_eq!(
            desk.run(&format!("export db shop.t {name}"), "").ok(),
            format!("Exported 2 rows to {name}.\n")
        );
        desk.run(&format!("import db shop.copy {name}"), "").ok();
    }
    assert_eq!(
        desk.run("export db SELECT\tcount(*),count(s)\tAS\ts\tFROM\tshop.copy --format jsonl", "")
            .ok(),
        "{\"count\":8,\"s\":4}\n"
    );
    desk.refuses("export db SELECT\t1/n\tFROM\tshop.t t.JSON", "division by zero");
    desk.refuses("export db DELETE\tFROM\tshop.t\tRETURNING\tn", "cannot be written to");
    desk.refuses("export db shop.t t.xlsx", "--format");
    assert_eq!(
        fs::read_to_string(desk.path("t.JSON")).unwrap(),
        "[\n{\"n\":0,\"s\":\"a\"},\n{\"n\":null,\"s\":null}\n]\n"
    );
    assert_eq!(fs::read_dir(desk.0.path()).unwrap().count(), 5);
}

#[test]
fn a_header_that_needs_all_its_quotes_loses_no_row() {
    for names in [["2023", "2024"], ["true", "NA"], ["a,b", "2024-01-31"], ["-1", "-2"]] {
        let columns = names.map(|name| format!("\"{name}\" TEXT")).join(", ");
        let db = database(&format!(
            "CREATE TABLE t ({columns}); INSERT INTO t VALUES ('a', 'b'), ('', ''), ('', NULL), ('1', ' ')"
        ));
        for format in [FileFormat::Csv, FileFormat::Tsv] {
            db.execute(&format!("CREATE TABLE copy ({columns})"), ()).unwrap();
            round_trip(&db, Export::new(format), Import::new(), "copy");
            round_trip(&db, Export::new(format), Import::new(), "new");
            round_trip(&db, Export::new(format).spreadsheet(), Import::new().spreadsheet(), "new");
        }
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_link_stays_and_its_file_is_replaced_only_by_a_whole_one() {
    let desk = Desk::with("CREATE TABLE t (n INTEGER); INSERT INTO t VALUES (0)");
    fs::create_dir(desk.path("in")).unwrap();
    for (link, target) in [("link", "in/next"), ("in/next", "file"), ("loop", "loop")] {
        std::os::unix::fs::symlink(target, desk.path(link)).unwrap();
    }
    assert_eq!(desk.run("export db t link", "").ok(), "Exported 1 row to link.\n");
    desk.refuses("export db SELECT\t1/n\tFROM\tt link", "division by zero");
    assert_eq!(fs::read_to_string(desk.path("in/file")).unwrap(), "n\n0\n");
    assert!(desk.path("link").is_symlink() && desk.path("in/next").is_symlink());
    desk.refuses("export db t loop", "cannot write loop");

    let out = fs::File::options().append(true).open(desk.path("link")).unwrap();
    let mut export = crate::freshet(&["export", "db", "t", "/dev/stdout"]);
    assert!(export.current_dir(desk.path("")).stdout(out).status().unwrap().success());
    assert_eq!(fs::read_to_string(desk.path("in/file")).unwrap(), "n\n0\nn\n0\n");
}
