//! Deep and long statements of every recursive form, on a small stack. Each is answered within the
//! limits, and refused past them. One that took exponential time would never end.

use crate::{database, lines, sqlstate};

const STACK_BYTES: usize = 2 << 20;

/// A statement, what is nested at its `@`, the innermost part, and the answer at 40 levels.
/// A `#` is the number of the level.
const NESTED: &[[&str; 4]] = &[
    ["SELECT @ FROM t", "(@)", "a", "(1)"],
    ["SELECT @ FROM t", "(1 + @)", "a", "(41)"],
    ["SELECT @ FROM t", "- @", "a", "(1)"],
    ["SELECT @ FROM t", "NOT @", "yes", "(true)"],
    ["SELECT @ FROM t", "abs(@)", "a", "(1)"],
    ["SELECT @ FROM t", "CAST(@ AS TEXT)", "a", "(1)"],
    ["SELECT @ FROM t", "coalesce(@, b)", "a", "(1)"],
    ["SELECT @ FROM t", "coalesce(b, @)", "a", "(2)"],
    ["SELECT @ FROM t", "coalesce(@ + 1, 0)", "a", "(41)"],
    ["SELECT @ FROM t", "nullif(@, 0)", "a", "(1)"],
    ["SELECT @ FROM t", "(ARRAY[@])[1]", "a", "(1)"],
    ["SELECT @ FROM t", "CASE WHEN a = 0 THEN b ELSE @ END", "a", "(1)"],
    ["SELECT @ FROM t", "CASE WHEN a > 0 THEN @ END", "a", "(1)"],
    ["SELECT @ FROM t", "(@ AND a / b = 0 OR b < #)", "yes", "(true)"],
    ["SELECT a FROM t WHERE @", "(a = -# OR b > -# AND @)", "yes", "(1)"],
    ["SELECT @ FROM t", "(SELECT @)", "a", "(1)"],
    ["SELECT @ FROM t", "(SELECT count(*) FROM t x# WHERE x#.a <= t.a AND x#.b > @)", "0", "(1)"],
    ["SELECT a FROM t WHERE @", "EXISTS (SELECT 1 FROM t x# WHERE x#.a = t.a AND @)", "yes", "(1)"],
    ["@", "SELECT a FROM t WHERE a IN (@)", "SELECT 1", "(1)"],
    ["@", "SELECT a FROM t WHERE a NOT IN (@)", "SELECT 1", "(1)"],
    ["@", "SELECT a + 1 AS a FROM (@) s WHERE a > 0", "SELECT a FROM t", "(41)"],
    ["@", "SELECT a - a AS a FROM (@) s", "SELECT a FROM t", "(0)"],
    ["SELECT sum(a) FROM (@) s", "SELECT a - a AS a FROM (@) s", "SELECT a FROM t", "(0)"],
    ["@", "SELECT max(a) AS a FROM (@) s GROUP BY a", "SELECT a FROM t", "(1)"],
    ["@", "WITH w AS (@) SELECT * FROM w", "SELECT 1", "(1)"],
    ["@", "(@)", "SELECT 1", "(1)"],
    ["SELECT a FROM @", "(@ JOIN t x# USING (a))", "t", "(1)"],
];

/// Forms whose plan, or the time to make it, would double at each level. They work at 4 levels.
const DOUBLING: &[[&str; 4]] = &[
    ["SELECT @ FROM t", "(@ BETWEEN yes AND yes)", "yes", "(true)"],
    ["SELECT @ FROM t", "coalesce(@ + 1, a / b)", "a", "(5)"],
    ["SELECT @ FROM t", "coalesce(b, abs(@))", "a", "(2)"],
    ["SELECT @ FROM t", "CASE WHEN a > 0 THEN @ + 1 END", "a", "(5)"],
    ["SELECT @ FROM t", "CASE WHEN @ > 0 THEN b ELSE a END", "a", "(2)"],
    ["SELECT @ FROM t", "((@, a) <= (yes, b))", "yes", "(true)"],
    ["@", "SELECT a FROM t WHERE (a IN (@)) IS NOT NULL", "SELECT 1", "(1)"],
    ["@ WHERE a = 0", "SELECT a - a AS a FROM (@) s", "SELECT a FROM t", "(0)"],
    ["@", "WITH w AS (@) SELECT x.a FROM w x, w y", "SELECT a FROM t", "(1)"],
];

/// A statement, a term, what joins the terms, a number of them that is answered, and the answer.
const RUNS: &[(&str, &str, &str, usize, &str)] = &[
    ("SELECT a FROM t WHERE @", "a = #", " OR ", 3000, "(1)"),
    ("SELECT a FROM t WHERE @", "(a = # AND b > #)", " OR ", 1200, "(1)"),
    ("SELECT a FROM t WHERE @", "a + b > -#", " AND ", 1100, "(1)"),
    ("SELECT a FROM t WHERE (a, b) IN (@)", "(#, 2)", ", ", 1200, "(1)"),
    ("SELECT @ FROM t", "a", " + ", 300, "(300)"),
    ("SELECT CASE @ END FROM t", "WHEN a = # THEN #", " ", 1200, "(1)"),
    ("SELECT count(*) FROM (@) s", "SELECT #", " UNION ", 300, "(300)"),
    ("@", "SELECT #", " EXCEPT ", 50, "(0)"),
    ("SELECT t.a FROM t @", "LEFT JOIN t x# ON x#.a = t.a", " ", 70, "(1)"),
    ("WITH @ SELECT a FROM w0", "w# AS (SELECT a FROM t)", ", ", 300, "(1)"),
];

fn nested([whole, level, innermost, _]: &[&str; 4], levels: usize) -> String {
    let (before, after) = level.split_once('@').unwrap();
    let numbered = |text: &str, level: usize| text.replace('#', &level.to_string());
    let before: String = (0..levels).rev().map(|level| numbered(before, level)).collect();
    let after: String = (0..levels).map(|level| numbered(after, level)).collect();
    whole.replace('@', &format!("{before}{innermost}{after}"))
}

fn run_of(whole: &str, term: &str, joint: &str, count: usize) -> String {
    let terms: Vec<_> = (0..count).map(|number| term.replace('#', &number.to_string())).collect();
    whole.replace('@', &terms.join(joint))
}

/// Each statement gives its answer, or else is past a limit.
fn check(statements: Vec<(String, Option<&'static str>)>) {
    let work = move || {
        let db = database(
            "memory://",
            "CREATE TABLE t (a INTEGER, b INTEGER, yes BOOLEAN); INSERT INTO t VALUES (1, 2, true)",
        );
        for (sql, answer) in statements {
            let result = db.query(&sql, ());
            let about = format!("{sql:.200}: {:?}", result.as_ref().err());
            assert_eq!(result.is_ok(), answer.is_some(), "{about}");
            match answer {
                Some(answer) => assert_eq!(lines(result), [answer], "{about}"),
                None => assert_eq!(sqlstate(result), "54000", "{about}"),
            }
        }
    };
    std::thread::Builder::new().stack_size(STACK_BYTES).spawn(work).unwrap().join().unwrap();
}

#[test]
fn deep_nesting_is_answered() {
    check(NESTED.iter().map(|form| (nested(form, 40), Some(form[3]))).collect());
    check(vec![(nested(&NESTED[1], 200), Some("(201)")), (nested(&NESTED[1], 201), None)]);
}

#[test]
fn nesting_past_the_limits_is_refused() {
    check(NESTED.iter().chain(DOUBLING).map(|form| (nested(form, 2000), None)).collect());
}

#[test]
fn what_doubles_at_each_level_is_refused_before_it_grows() {
    let both = |form| [(nested(form, 4), Some(form[3])), (nested(form, 60), None)];
    check(DOUBLING.iter().flat_map(both).collect());
}

#[test]
fn long_runs_are_answered() {
    let run =
        |&(whole, term, joint, count, answer)| (run_of(whole, term, joint, count), Some(answer));
    check(RUNS.iter().map(run).collect());
    check(vec![(run_of("SELECT a FROM t WHERE a IN (@)", "#", ", ", 30_000), Some("(1)"))]);
}

#[test]
fn runs_past_the_limits_are_refused() {
    check(
        RUNS.iter()
            .map(|(whole, term, joint, ..)| (run_of(whole, term, joint, 50_002), None))
            .collect(),
    );
    // These get as far as the parser, whose tree is then as deep as they are long.
    check(vec![(run_of("SELECT @ FROM t", "a", " + ", 49_000), None)]);
    check(vec![(run_of("@", "SELECT #", " EXCEPT ", 4000), None)]);
    check(vec![(run_of("SELECT 1 FROM @", "t x#", ", ", 257), None)]);
}

#[test]
fn what_nests_without_parentheses_is_refused() {
    let forms = [
        ("@SELECT 1", "EXPLAIN "),
        ("@SELECT 1", "EXPLAIN (ANALYZE) "),
        ("@SELECT 1", "DESCRIBE "),
        ("@SELECT 1", "PREPARE a AS "),
        ("EXPLAIN ANALYZE @SELECT 1", "PREPARE a AS "),
        ("SELECT 1; @SELECT 1", "IF true THEN "),
        ("@SELECT 1", "IF true THEN "),
        ("@SELECT 1", "WHILE true "),
        ("@SELECT 1", "CASE WHEN true THEN "),
        ("@SELECT 1", "INSERT INTO t "),
        ("CREATE VIEW v AS @SELECT 1", "PREPARE a AS "),
        ("SELECT 1::@INT", "ARRAY<"),
        ("SELECT * FROM t @", "PIVOT (sum(a) FOR a IN (1)) "),
    ];
    let work = move || {
        let db = database("memory://", "CREATE TABLE t (a INTEGER)");
        for (whole, level) in forms {
            for levels in [200, 20_000] {
                let state = sqlstate(db.query(&whole.replace('@', &level.repeat(levels)), ()));
                assert!(["0A000", "42601", "54000"].contains(&state), "{level}: {state}");
            }
        }
    };
    std::thread::Builder::new().stack_size(STACK_BYTES).spawn(work).unwrap().join().unwrap();
}

#[test]
fn wide_rows_are_compared() {
    let row = run_of("@", "# AS c#", ", ", 250);
    let values = run_of("(@)", "a", ", ", 100);
    check(vec![
        (format!("SELECT count(*) FROM (SELECT {row} INTERSECT SELECT {row}) s"), Some("(1)")),
        (
            format!("SELECT count(*) FROM (SELECT {row}) x NATURAL JOIN (SELECT {row}) y"),
            Some("(1)"),
        ),
        (format!("SELECT {values} <= {values} FROM t"), Some("(true)")),
    ]);
}

#[test]
fn choices_over_many_columns_are_nested() {
    let from =
        format!("SELECT @ FROM (SELECT {} FROM t LIMIT 5) s", run_of("@", "a + # AS c#", ", ", 40));
    let at = |level| nested(&[&from, level, "1", ""], 40);
    check(vec![
        (at("CASE WHEN c# = 0 THEN 0 ELSE @ END"), Some("(1)")),
        (at("(1 / c# = 2 OR c# > 0 AND @ = 1)::int"), Some("(1)")),
        (at("CASE WHEN c# > 0 THEN @ END"), None),
    ]);
}

#[test]
fn what_would_never_end_is_stopped() {
    let endless = "WITH RECURSIVE n AS (SELECT 1 UNION ALL SELECT * FROM n) SELECT count(*) FROM n";
    let vast = "SELECT count(*) FROM generate_series(1, 9223372036854775807)";
    check(vec![(endless.into(), None), (vast.into(), None)]);
}
