//! Options, formats, exit codes and the lock.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use crate::{Ran, freshet, run};

#[test]
fn each_format_prints_a_result() {
    let sql = "CREATE TABLE t (n INT, s TEXT, x FLOAT, b BOOL);
               INSERT INTO t VALUES (10, E'é\\x1b\"', 1e20, true), (NULL, '', 'NaN', false);
               SELECT * FROM t; SELECT n FROM t WHERE false";
    let print =
        |format| run(&mut freshet(&["sql", "memory://", "--format", format, "-c", sql]), "").ok();
    assert_eq!(print("csv"), "n,s,x,b\n10,\"é\x1b\"\"\",1e+20,t\n,,NaN,f\nn\n");
    let json =
        r#"[{"n":10,"s":"é\u001b\"","x":1e+20,"b":true},{"n":null,"s":"","x":"NaN","b":false}]"#;
    assert_eq!(print("json"), format!("{json}\n[]\n"));
    let table = r#"2 rows changed
  n | s        |     x | b
----+----------+-------+---
 10 | é\u{1b}" | 1e+20 | t
    |          |   NaN | f
(2 rows)

 n
---
(0 rows)

"#;
    assert_eq!(print("table"), table);
}

#[test]
fn an_error_stops_the_script_unless_it_is_to_keep_going() {
    let script = "SELECT 1 AS a;\nSELECT 1 / 0;\nSELECT 2 AS b";
    let failed = |out: &str| Ran {
        out: out.into(),
        err: "error: line 2: division by zero\n".into(),
        code: 1,
    };
    let mut command = freshet(&["sql", "memory://", "--format", "csv"]);
    assert_eq!(run(&mut command, script), failed("a\n1\n"));
    assert_eq!(run(command.arg("--keep-going"), script), failed("a\n1\nb\n2\n"));

    let refused = run(&mut freshet(&["sql", "memory://?speed=high"]), "");
    assert!(
        refused.code == 1 && refused.err.contains("there is no option \"speed\""),
        "{refused:?}"
    );
}

#[test]
fn an_error_gives_its_line_and_column_in_the_script() {
    let script = "CREATE TABLE t (n INT);\n-- é\nSELECT 'é' AS e; SELECT m\nFROM t;\nSELECT n\n  FROM t t t;";
    let ran = run(&mut freshet(&["sql", "memory://", "--format", "csv", "--keep-going"]), script);
    let errors = Vec::from_iter(ran.err.lines());
    assert!(errors[0].starts_with("error: line 3, column 25: column \"m\""), "{ran:?}");
    assert!(errors[1].starts_with("error: line 6, column 12: syntax error"), "{ran:?}");
}

#[test]
fn a_write_prints_its_returning_and_a_late_error_does_not_end_the_script() {
    let script = "CREATE TABLE t (n INT); INSERT INTO t VALUES (1), (2) RETURNING n * 2 AS twice;
                  SELECT repeat('x', 300), 1 / (i - 30000) FROM generate_series(1, 30000) AS s (i);
                  SELECT 3 AS last";
    let ran = run(&mut freshet(&["sql", "memory://", "--format", "csv", "--keep-going"]), script);
    assert!(ran.out.starts_with("twice\n2\n4\n") && ran.out.ends_with("last\n3\n"));
    assert_eq!((&*ran.err, ran.code), ("error: line 2: division by zero\n", 1));
}

#[test]
fn output_is_flushed_after_each_statement_and_a_second_process_may_wait_for_the_lock() {
    let folder = tempfile::tempdir().unwrap();
    let db = folder.path().to_str().unwrap();
    let mut first = freshet(&["sql", db, "--format", "json"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut input, mut output) =
        (first.stdin.take().unwrap(), BufReader::new(first.stdout.take().unwrap()).lines());
    writeln!(input, "CREATE TABLE t (n INT); SELECT * FROM t;").unwrap();
    assert_eq!(output.next().unwrap().unwrap(), "[]");

    let refused = run(&mut freshet(&["sql", db]), "");
    assert!(refused.code == 1 && refused.err.contains("locked by another process"), "{refused:?}");

    let mut patient = freshet(&[
        "sql",
        &format!("{db}?lock_timeout=120"),
        "--format",
        "csv",
        "-c",
        "SELECT * FROM t",
    ]);
    let patient = patient.stdout(Stdio::piped()).spawn().unwrap();
    writeln!(input, "{} INSERT INTO t VALUES (7);", "SELECT count(*) FROM t;".repeat(50)).unwrap();
    drop(input);
    assert_eq!(String::from_utf8(patient.wait_with_output().unwrap().stdout).unwrap(), "n\n7\n");
    assert!(first.wait().unwrap().success());
}

#[test]
fn an_import_is_all_or_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let run_here =
        |arguments: &[&str], input| run(freshet(arguments).current_dir(folder.path()), input);
    std::fs::write(
        folder.path().join("setup.sql"),
        "CREATE TABLE Orders (id INT PRIMARY KEY, amount INT)",
    )
    .unwrap();
    std::fs::write(folder.path().join("orders.csv"), "id,amount\n1,5\n2,12 kg\n").unwrap();
    run_here(&["sql", "db", "-f", "setup.sql"], "").ok();

    let message = "error: orders.csv, line 3, column \"amount\": \"12 kg\" is not an INTEGER. Nothing was imported.\n  Fix the row, or pass --skip-bad-rows rejects.csv.\n";
    assert_eq!(
        run_here(&["import", "db", "Orders", "orders.csv"], ""),
        Ran { out: "".into(), err: message.into(), code: 1 }
    );
    assert_eq!(
        run_here(&["import", "db", "orders", "orders.csv", "--null", "12 kg"], "").ok(),
        "Imported 2 rows into orders.\n"
    );
    run_here(&["import", "db", "orders", "-"], "amount,id\nNA,3").ok();
    assert_eq!(
        run_here(&["sql", "db", "--format", "csv"], "SELECT * FROM orders ORDER BY id").ok(),
        "id,amount\n1,5\n2,\n3,\n"
    );
}

#[test]
fn an_import_and_a_check_say_what_is_special_about_a_stream() {
    let folder = tempfile::tempdir().unwrap();
    let db = folder.path().to_str().unwrap();
    let sql = "CREATE STREAM s (id INT PRIMARY KEY, at TIMESTAMP, WATERMARK FOR at AS at) WITH (retention = '1 day');
               CREATE MATERIALIZED VIEW v AS SELECT count(*) FROM s; INSERT INTO s VALUES (1, '2024-01-02')";
    run(&mut freshet(&["sql", db, "-c", sql]), "").ok();
    let csv = "id,at\n1,2024-01-02\n2,2024-01-01\n3,2024-01-01\n4,2024-01-03\n";
    assert_eq!(
        run(&mut freshet(&["import", db, "s", "-"]), csv).ok(),
        "Imported 1 row into s.\n2 rows came late, and went to s_late.\nDropped 1 row whose key was taken.\n"
    );
    assert_eq!(
        run(&mut freshet(&["check", db]), "").ok(),
        "note: 1 view is defined by its history, so only its files were verified\nNo damage in 2 tables and 1 view.\n"
    );
}
