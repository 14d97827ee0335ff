//! `$1`, `?` and `:name`.

use freshetdb::{Arguments, Database, Params, Value, named_params, params};

use crate::{database, lines};

fn people() -> Database {
    database(
        "memory://",
        "CREATE TABLE person (id INTEGER PRIMARY KEY, name TEXT, version JSON, tags TEXT[]);
         INSERT INTO person VALUES (1, 'Ada', '{\"a\": 1}', '{x,y,z}'), (2, 'Bo', '{\"b\": 1}', '{}')",
    )
}

#[track_caller]
fn check(db: &Database, sql: &str, params: impl Params, expected: &str) {
    assert_eq!(lines(db.query(sql, params)).concat(), expected, "{sql}");
}

#[test]
fn each_style_writes_and_reads() {
    let db = people();
    let name = String::from("it's ? or :name or $1");
    db.execute("INSERT INTO person (id, name) VALUES ($2, $1)", params![name, 3]).unwrap();
    db.execute("INSERT INTO person (id, name) VALUES (?, ?)", (4, &name)).unwrap();
    db.execute("INSERT INTO person (id, name) VALUES (?2, ?1)", [Value::from(&name), 5.into()])
        .unwrap();
    db.execute(
        "INSERT INTO person (id, name) VALUES (:id, :type)",
        named_params! { type: name, id: 6 },
    )
    .unwrap();
    let built = Arguments::new().named("n", &name).named("least", 3);
    check(
        &db,
        "SELECT id FROM person WHERE name = :n AND id >= :least AND :least > 0",
        built,
        "(3)(4)(5)(6)",
    );
    check(&db, "SELECT name FROM person WHERE id = :id", named_params! { id: 2 }, "(Bo)");
    check(&db, "SELECT 1", params![], "(1)");
    check(&db, "SELECT 1", named_params! {}, "(1)");
}

#[test]
fn a_question_mark_is_a_parameter_beside_any_sign_or_keyword() {
    let db = people();
    check(
        &db,
        "SELECT ?+?,?-1,-?,?*?,?/?,?::text",
        (1, 2, 3, 4, 5, 6, 8, 2, 9),
        "(3, 2, -4, 30, 4, 9)",
    );
    check(&db, "SELECT id FROM person WHERE id=? OR id>? OR id<=? OR ?<>?", (2, 5, 0, 1, 1), "(2)");
    check(
        &db,
        "SELECT id FROM person WHERE name LIKE '%'||?||'%' AND ?||'a'='da'",
        ("d", "d"),
        "(1)",
    );
    check(
        &db,
        "SELECT id FROM person WHERE id BETWEEN ? AND ? AND id IN (?,?)",
        (1, 2, 2, 3),
        "(2)",
    );
    check(&db, "SELECT CASE ? WHEN ? THEN ? ELSE ? END", (1, 1, "y", "n"), "(y)");
    check(&db, "SELECT id FROM person ORDER BY id LIMIT ? OFFSET ?", (1, 1), "(2)");
    check(&db, "SELECT 'é?', ? AS \"?\", $$?$$ /* ? */, -- ?\n ?", (1, 2), "(é?, 1, ?, 2)");
    let now = db.version().0;
    check(&db, "SELECT id FROM person AS OF VERSION ? WHERE id = ?", (now, 1), "(1)");
}

#[test]
fn a_question_mark_after_an_operand_is_the_json_operator() {
    let db = people();
    check(&db, "SELECT id FROM person WHERE version ? 'a'", (), "(1)");
    check(&db, "SELECT id FROM person WHERE version ? ?", ("b",), "(2)");
    check(&db, "SELECT id FROM person p WHERE p.version ? :key", named_params! { key: "b" }, "(2)");
    check(&db, "SELECT id FROM person WHERE (version) ?| ?", (vec!["a", "c"],), "(1)");
    check(&db, "SELECT id FROM person WHERE version ?& ARRAY[$1]", ("a",), "(1)");
    check(
        &db,
        "SELECT ?::json ? ?, ?::json->>?",
        ("{\"k\":7}", "k", "{\"k\":7}", "k"),
        "(true, 7)",
    );
}

#[test]
fn a_colon_in_a_string_a_cast_or_a_slice_is_no_parameter() {
    let db = people();
    check(
        &db,
        "SELECT ':a', :a::text, 1=:a, ARRAY[:a,:a]",
        named_params! { a: 1 },
        "(:a, 1, true, {1,1})",
    );
    check(
        &db,
        "SELECT tags[(:n)], tags[1+:n] FROM person WHERE id=1 LIMIT :n",
        named_params! { n: 2 },
        "(y, z)",
    );
    for slice in ["tags[1:id]", "tags[1 :id]", "tags[:id]"] {
        let sql = format!("SELECT {slice} FROM person");
        let error = db.query(&sql, named_params! { id: 2 }).unwrap_err();
        assert_eq!(error.to_string(), "the statement has no parameter named \"id\"");
    }
}

#[test]
fn wrong_parameters_are_named() {
    let db = people();
    let refusals = [
        ("SELECT $1, ?", params![1, 2], "42601", "like $1 and like ?"),
        ("SELECT :a, $1", params![1], "42601", "like :name and like $1"),
        ("SELECT ?, :a", params![1], "42601", "like ? and like :name"),
        ("SELECT ?, ?1", params![1], "42601", "like ? and like ?1"),
        ("SELECT $0", params![], "42601", "$0 is not a parameter"),
        ("SELECT $a", params![], "42601", "$a is not a parameter"),
        ("SELECT ?, ?", params![1], "22023", "takes 2, and was given 1"),
        ("SELECT :a, :b", named_params! { a: 1 }, "42P02", ":b was given no value"),
        ("SELECT :a", params![], "42P02", ":a was given no value"),
        ("SELECT :a", named_params! { b: 1 }, "42P02", "no parameter named \"b\""),
        ("SELECT $1", named_params! { b: 1 }, "42P02", "no parameter named \"b\""),
        ("SELECT :a", named_params! { a: 1, a: 2 }, "22023", ":a is given twice"),
        ("SELECT :a", params![1], "22023", "by name"),
        ("SELECT ?, ?", params![1, u128::MAX], "22003", "parameter 2: "),
    ];
    for (sql, arguments, state, words) in refusals {
        let error = db.query(sql, arguments).expect_err(sql);
        assert!(error.sqlstate() == state && error.to_string().contains(words), "{sql}: {error:?}");
    }
}
