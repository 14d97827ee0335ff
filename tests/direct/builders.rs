//! Queries that are built, and scans.

use freshetdb::{Database, Expr, Select, SqlType, Value, quote_identifier, quote_literal};

use super::HOSTILE;
use crate::{database, lines, query, run, sqlstate};

fn column(name: &str) -> Expr {
    Expr::column(name)
}

fn shop() -> Database {
    database(
        "memory://",
        "CREATE TABLE orders (id INTEGER PRIMARY KEY, region TEXT, amount INTEGER);
         INSERT INTO orders VALUES (1, 'north', 10), (2, 'north', 30), (3, 'south', 25), (4, NULL, 5);
         CREATE SCHEMA geo;
         CREATE TABLE geo.region (name TEXT, boss TEXT);
         INSERT INTO geo.region VALUES ('north', 'Ada')",
    )
}

#[test]
fn each_operator_means_what_it_does_in_sql() {
    let db = shop();
    let (id, region, amount) = (|| column("id"), || column("region"), || column("amount"));
    let cases: [(Expr, &[i64]); 15] = [
        (amount().eq(10), &[1]),
        (region().ne("north"), &[3]),
        (amount().lt(10).or(amount().ge(30)), &[2, 4]),
        (amount().le(10).and(amount().gt(id() * 2)), &[1]),
        (id().eq(1).or(id().eq(2)).and(amount().gt(10)), &[2]),
        (region().like("s%"), &[3]),
        (region().eq("region"), &[]),
        (region().is_null(), &[4]),
        (!region().is_null().or(id().eq(1)), &[2, 3]),
        (id().is_in([1, 4, 9]), &[1, 4]),
        (!region().is_in([""; 0]), &[1, 2, 3, 4]),
        ((amount() - id() - 1).eq(8), &[1]),
        ((amount() - (id() - 1)).eq(10), &[1]),
        (((amount() + 10) / 2 - -1).eq(11), &[1]),
        (Expr::call("upper", [Expr::call("coalesce", [region(), "x".into()])]).eq("X"), &[4]),
    ];
    for (filter, expected) in cases {
        let select = Select::new("orders").columns(["id"]).filter(filter).order_by(id());
        assert_eq!(db.query_as::<i64>(&select, ()).as_deref(), Ok(expected), "{select:?}");
    }
}

#[test]
fn a_query_joins_groups_orders_and_limits() {
    let db = shop();
    let ordered = Select::new("orders").columns(["id"]).order_by_descending(column("amount"));
    assert_eq!(db.query_as(&ordered, ()), Ok(vec![2, 3, 1, 4]));
    assert_eq!(db.query_as(&ordered.clone().offset(1).limit(2), ()), Ok(vec![3, 1]));
    assert_eq!(db.query_as(&ordered.limit(u64::MAX).offset(3), ()), Ok(vec![4]));
    assert_eq!(lines(db.query(&Select::new("orders").columns(["region"]).distinct(), ())).len(), 3);

    let on = || Expr::column_of("orders", "region").eq(Expr::column_of(("geo", "region"), "name"));
    let totals = |joined: Select| {
        let total = Expr::call("sum", [column("amount")]);
        joined.columns(["boss"]).computed("total", total).group_by(column("boss"))
    };
    let inner = totals(Select::new("orders").join(("geo", "region"), on()));
    assert_eq!(lines(db.query(&inner, ())), ["(Ada, 40)"]);
    let outer = totals(Select::new("orders").left_join(("geo", "region"), on()));
    assert_eq!(lines(db.query(&outer, ())), ["(Ada, 40)", "(NULL, 30)"]);

    let band = column("amount") / 20;
    let bands = Select::new("orders").computed("band", band.clone()).group_by(band);
    assert_eq!(lines(db.query(&bands.having(Expr::count_rows().eq(2)), ())), ["(0)", "(1)"]);
}

#[test]
fn every_handle_runs_and_prepares_it() {
    let db = shop();
    let filter = column("region").eq("north").and(column("amount").gt(Expr::parameter(1)));
    let select = Select::new("orders").columns(["id"]).filter(filter);
    let prepared = db.prepare(&select).unwrap();
    assert_eq!(db.query_one(&prepared, (10,)), Ok(2));
    assert_eq!(db.snapshot().query_opt::<i64>(&prepared, (30,)), Ok(None));
    assert_eq!(db.begin().unwrap().query_one(&select, (10,)), Ok(2));
    assert_eq!(db.session().query_one(&select, (10,)), Ok(2));
    assert_eq!(db.session().describe(&select, &[]).unwrap().parameters().len(), 1);
    let error = db.query(&select, ()).unwrap_err().to_string();
    assert!(error.ends_with("takes 1, and was given 0"), "{error}");

    let by_key = Select::new("orders").columns(["amount"]).filter(column("id").eq(3));
    assert_eq!(db.query_one(&by_key, ()), Ok(25));
    let plan: String =
        db.query_one(&format!("EXPLAIN {}", db.prepare(&by_key).unwrap()), (3,)).unwrap();
    assert!(plan.starts_with("Point plan"), "{plan}");
}

#[test]
fn no_name_and_no_value_becomes_sql() {
    let db =
        database("memory://", "CREATE TABLE victim (n INTEGER); INSERT INTO victim VALUES (1)");
    for text in HOSTILE {
        let (name, literal) = (quote_identifier(text), quote_literal(text));
        let script = format!(
            "CREATE TABLE {name} ({name} TEXT PRIMARY KEY); INSERT INTO {name} VALUES ({literal}), ('other')"
        );
        db.execute_script(&script).unwrap();
        let by_key = Select::new(text).columns([text]).filter(column(text).eq(text));
        let planned = Select::new(text)
            .computed(text, Expr::column_of(text, text))
            .filter(column(text).is_in([text, "nul\0"]))
            .order_by(column(text));
        for select in [by_key, planned] {
            let rows = Vec::from_iter(db.query(&select, ()).unwrap().map(Result::unwrap));
            assert_eq!((rows.len(), rows[0].columns()[0].name()), (1, text));
            assert_eq!(rows[0].values(), [Value::from(text)]);
        }
        let victim = || Select::new("victim");
        assert_eq!(sqlstate(db.query(&victim().columns([text]), ())), "42703");
        assert_eq!(sqlstate(db.query(&victim().filter(Expr::call(text, [])), ())), "42883");
    }
    assert_eq!(query(&db, "SELECT * FROM victim"), ["(1)"]);
}

#[test]
fn a_mistake_is_reported_when_it_is_run() {
    let db = shop();
    let filtered = |filter| Select::new("orders").filter(filter);
    let mistakes = [
        (Select::new("\0target"), "22023"),
        (Select::new("orders").columns(["\0slot"]), "22023"),
        (filtered(column("").is_in([0; 0])), "22023"),
        (filtered(column("id").eq(u128::MAX)), "22003"),
        (filtered(column("id").is_in(0..70_000)), "54000"),
        (Select::new("geo.region"), "42P01"),
    ];
    for (select, code) in mistakes {
        let runs =
            [db.execute(&select, ()), db.execute_script(&select), db.prepare(&select).map(|_| 0)];
        assert_eq!(runs.map(sqlstate), [code; 3]);
    }
}

#[test]
fn absurd_nesting_is_refused_on_a_small_stack() {
    let db = shop();
    let count =
        |filter| db.query_as::<i64>(&Select::new("orders").columns(["id"]).filter(filter), ());
    let nested = |depth| (0..depth).fold(column("id").eq(1), |inner, _| !inner);
    assert_eq!(count(nested(98)), Ok(vec![1]));
    let run = (4..1000).fold(column("id").eq(0), |all, id| column("id").eq(id).or(all));
    assert_eq!(count(run), Ok(vec![4]));

    let build = move || {
        drop((0..100_000).fold(column("id"), |sum, _| sum + 1).clone());
        [nested(100_000), (0..100_000).fold(column("id"), |inner, _| Expr::call("abs", [inner]))]
    };
    let absurd = std::thread::Builder::new().stack_size(128 << 10).spawn(build).unwrap();
    assert_eq!(absurd.join().unwrap().map(|filter| sqlstate(count(filter))), ["54000"; 2]);
}

#[test]
fn a_scan_streams_bounded_batches_of_one_version() {
    let db = database(
        "memory://?memory_limit=64MB",
        "CREATE TABLE t AS SELECT n, n % 2 AS odd, 'unread' AS note FROM generate_series(1, 400000) AS s (n)",
    );
    let scan = Select::new("t").columns(["n"]).filter(column("odd").eq(1));
    let mut batches = db.query(&scan, ()).unwrap().into_batches();
    let mut sizes = vec![batches.next().unwrap().unwrap().num_rows()];
    run(&db, "DROP TABLE t");
    for batch in batches.map(Result::unwrap) {
        assert_eq!(batch.num_columns(), 1);
        sizes.push(batch.num_rows());
    }
    assert_eq!(sizes.iter().sum::<usize>(), 200_000);
    assert!(sizes.iter().all(|&rows| rows <= 16_384));
}

#[test]
fn a_list_of_no_columns_does_not_give_them_all() {
    assert_eq!(sqlstate(shop().query(&Select::new("orders").columns([""; 0]), ())), "22023");
}

#[test]
fn one_is_described_and_followed_with_its_own_values() {
    let db = shop();
    let large = column("amount").gt(Expr::parameter(1)).and(column("region").eq("north"));
    let select = Select::new("orders").columns(["id"]).computed("five", 5.into()).filter(large);
    let found = db.session().describe(&select, &[]).unwrap();
    assert_eq!(
        (found.parameters(), found.columns()[1].sql_type()),
        (&[SqlType::Integer][..], SqlType::Integer)
    );
    let mut live = db.subscribe_query(&select, (20,)).with_snapshot().start().unwrap();
    let rows = live.catch_up().flat_map(|set| Vec::from_iter(set.unwrap().changes()));
    assert_eq!(Vec::from_iter(rows.map(|it| format!("{it:?}"))), ["Snapshot query (2, 5)"]);
}

#[test]
fn a_name_that_was_given_as_a_value_orders_nothing() {
    let select = Select::new("orders").order_by_descending("amount".into());
    assert_eq!(sqlstate(shop().query(&select, ())), "22023");
}
