//! A correlated subquery gives, for each outer row, what it gives with that row's values written in.

use fastrand::Rng;

use crate::{database, query, run};

/// A query of one column, `v`. Its expressions may use the columns in `outer`.
fn subquery(random: &mut Rng, outer: &[String], depth: usize) -> String {
    let table = format!("t{depth}");
    let (a, b) = (format!("{table}.a"), format!("{table}.b"));
    let all = [outer, &[a.clone(), b.clone()]].concat();
    let mut compare = |own: &str| {
        let operator = random.choice(["=", "=", "<", "<>", "IS NOT DISTINCT FROM"]).unwrap();
        format!("{own} {operator} {}", random.choice(outer).unwrap())
    };
    let (first, second) = (compare(&a), compare(&b));
    let condition = match random.u8(..4) {
        0 => first,
        1 => format!("({first} OR {second})"),
        _ if depth == 0 => format!("{first} AND {second}"),
        _ => format!("{first} AND {}", test(random, &all, depth - 1)),
    };
    let (from, any) = (format!("FROM t {table} WHERE {condition}"), random.choice(&all).unwrap());
    match random.u8(..7) {
        0 => format!("SELECT {b} + {any} AS v {from}"),
        1 => format!("SELECT count({b}) AS v {from}"),
        2 => format!("SELECT sum({b} + {any}) AS v {from} GROUP BY {a}"),
        3 => format!("SELECT DISTINCT {b} AS v {from} ORDER BY 1 LIMIT 2 OFFSET 1"),
        4 => format!("SELECT rank() OVER (ORDER BY {b}) AS v {from}"),
        5 => format!("SELECT {b} AS v {from} EXCEPT ALL SELECT {}", outer[0]),
        _ => format!("SELECT max({b}) AS v {from} HAVING count(*) < 3"),
    }
}

fn test(random: &mut Rng, outer: &[String], depth: usize) -> String {
    let (rows, value) = (subquery(random, outer, depth), random.choice(outer).unwrap());
    match random.u8(..6) {
        0 => format!("EXISTS ({rows})"),
        1 => format!("NOT EXISTS ({rows})"),
        2 => format!("{value} IN ({rows})"),
        3 => format!("{value} NOT IN ({rows})"),
        4 => format!("{value} >= ALL ({rows})"),
        _ => format!("{value} < (SELECT v FROM ({rows}) s ORDER BY v LIMIT 1)"),
    }
}

#[test]
fn correlated_subqueries_agree_with_each_row_alone() {
    let db = database("memory://", "CREATE TABLE t (a INTEGER, b INTEGER)");
    let rows = [["1", "1"], ["1", "2"], ["2", "NULL"], ["NULL", "0"], ["3", "1"], ["1", "2"]];
    rows.iter().for_each(|[a, b]| run(&db, &format!("INSERT INTO t VALUES ({a}, {b})")));
    for seed in 0..16 {
        let test = test(&mut Rng::with_seed(seed), &["o.a".into(), "o.b".into()], 1);
        let alone = |[a, b]: &[&str; 2]| {
            let test =
                test.replace("o.a", &format!("{a}::int")).replace("o.b", &format!("{b}::int"));
            query(&db, &format!("SELECT {a}::int, {b}::int, {test}")).remove(0)
        };
        let mut expected: Vec<_> = rows.iter().map(alone).collect();
        expected.sort();
        assert_eq!(
            query(&db, &format!("SELECT *, {test} FROM t o")),
            expected,
            "seed {seed}: {test}"
        );
        expected.retain(|row| row.ends_with("true)"));
        let kept = query(&db, &format!("SELECT *, true FROM t o WHERE {test}"));
        assert_eq!(kept, expected, "seed {seed}: {test}");
    }
}
