//! Loading CSV.

use freshet_connectors::Import;

use crate::{database, query};

const TABLE: &str = "CREATE TABLE t (id INTEGER PRIMARY KEY, name VARCHAR(9), day DATE)";

fn import(options: Import, text: &[u8]) -> Result<Vec<String>, String> {
    let db = database("memory://", TABLE);
    let imported = options.run(&db, "t", text).map(|it| it.rows).map_err(|error| error.to_string());
    let rows = query(&db, "SELECT * FROM t");
    assert_eq!(rows.len() as u64, imported.clone().unwrap_or(0));
    imported.map(|_| rows)
}

#[test]
fn only_an_unquoted_field_is_null() {
    let text =
        "\u{feff}Name, id\r\n,1\r\nNA,2\n\n\"\",3\n\"NA\",4\n\"a,\"\"b\"\"\r\nc\",5\n5\" nail,6"
            .as_bytes();
    let rows = |names: [&str; 6]| {
        Ok((1..).zip(names).map(|(id, name)| format!("({id}, {name}, NULL)")).collect())
    };
    let (quoted, nail) = ("a,\"b\"\r\nc", "5\" nail");
    assert_eq!(import(Import::new(), text), rows(["NULL", "NULL", "", "NA", quoted, nail]));
    assert_eq!(
        import(Import::new().nulls([nail]), text),
        rows(["", "NA", "", "NA", quoted, "NULL"])
    );
}

#[test]
fn an_error_names_the_line_and_the_column_and_nothing_is_imported() {
    let many: String = (0..20_000).chain([5]).map(|id| format!("{id}\n")).collect();
    let many = format!("id\n{many}");
    let cases: [(&[u8], &str); 14] = [
        (b"id,name\n1,\"a\nb\"\n12 kg,c\n", "line 4, column \"id\": \"12 kg\" is not an INTEGER"),
        (b"id,day\n1,2023-02-29\n", "line 2, column \"day\": \"2023-02-29\" is not a DATE"),
        (b"id,name\nNA,a\n", "line 2: table \"t\": column \"id\": NULL is not allowed"),
        (
            b"id,name\n1,far too long\n",
            "line 2: table \"t\": column \"name\": the text is longer than the limit of 9",
        ),
        (b"id,name\n1,\xcc\xee\xf1\xea\xe2\xe0\n", "line 2: the text is not UTF-8"),
        (b"id,name\n1,a\n2,\"b\n3,c\n", "line 3, column \"name\": a quote is never closed"),
        (b"id,name\n1,\"a\"b\n", "line 2, column \"name\": text follows a closing quote"),
        (b"id,name\n1\n", "line 2, column \"name\": wrong number of fields: the row has 1,"),
        (b"id,name\n1,a,b\n", "line 2: wrong number of fields: the row has 3,"),
        (many.as_bytes(), "line 20002: \"t\" already has a row with the key (id) = (5)"),
        (b"id,nmae\n", "line 1: \"t\" has no column \"nmae\""),
        (b"name\na\n", "line 1, column \"id\": the header lacks it"),
        (b"id,id\n", "line 1, column \"id\": the file names it twice"),
        (b"", "line 1: the file is empty"),
    ];
    for (text, start) in cases {
        let message = import(Import::new(), text).unwrap_err();
        assert!(message.starts_with(start), "{message}");
    }
}

#[test]
fn a_missing_column_takes_its_default_and_a_broken_constraint_names_its_line() {
    let db = database(
        "memory://",
        "CREATE TABLE t (id SERIAL, name TEXT UNIQUE CHECK (name <> 'x'), n INTEGER NOT NULL DEFAULT 5)",
    );
    let import = |text: &str| Import::new().run(&db, "t", text.as_bytes()).map(|it| it.rows);
    assert_eq!(import("name\na\n").unwrap(), 1);
    assert_eq!(import("id,name\n7,b\n,c\n").unwrap(), 2);
    assert_eq!(query(&db, "SELECT * FROM t"), ["(1, a, 5)", "(7, b, 5)", "(8, c, 5)"]);
    for (text, code) in
        [("name\nd\na\n", "23505"), ("name\nd\nx\n", "23514"), ("n\n1\nNA\n", "23502")]
    {
        let error = import(text).unwrap_err();
        assert_eq!((error.line(), error.database_error().unwrap().sqlstate()), (Some(3), code));
    }
}
