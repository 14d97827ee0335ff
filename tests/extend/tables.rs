//! Virtual tables, and Arrow batches as one of them.

use std::sync::{Arc, Mutex};

use freshetdb::arrow::array::{ArrayRef, Int32Array, Int64Array, LargeStringArray, RecordBatch};
use freshetdb::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use freshetdb::{BatchTable, Database, Error, Result, VirtualScan, VirtualTable};

use super::functions::{assert_says, refusal};
use crate::{query, run, sqlstate};

type Batches = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;
type Next = Arc<dyn Fn() -> Result<RecordBatch> + Send + Sync>;

/// A table of the INTEGERs `a` and `b`, whose scan is a closure.
struct Made<F>(F);

impl<F: Fn(&VirtualScan) -> Result<Batches> + Send + Sync + 'static> VirtualTable for Made<F> {
    fn schema(&self) -> SchemaRef {
        Arc::new(Schema::new(
            ["a", "b"].map(|name| Field::new(name, DataType::Int64, false)).to_vec(),
        ))
    }

    fn scan(&self, scan: &VirtualScan) -> Result<Batches> {
        self.0(scan)
    }
}

fn batch<const N: usize>(columns: [(&str, ArrayRef); N]) -> RecordBatch {
    RecordBatch::try_from_iter(columns).unwrap()
}

fn integers(values: impl IntoIterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values))
}

/// Its types are not quite those of SQL.
fn rates(rows: &[(i32, &str)]) -> RecordBatch {
    let ids = Int32Array::from_iter_values(rows.iter().map(|row| row.0));
    let names = LargeStringArray::from_iter_values(rows.iter().map(|row| row.1));
    batch([("id", Arc::new(ids) as ArrayRef), ("name", Arc::new(names))])
}

/// A database that caches results, with the table `orders` and the virtual table `ext.rates`.
fn setting() -> (Database, BatchTable) {
    let (db, first) = (Database::open("memory://").unwrap(), rates(&[(1, "low"), (2, "high")]));
    run(
        &db,
        "CREATE TABLE orders (id INTEGER PRIMARY KEY, rate INTEGER); INSERT INTO orders VALUES (7, 2), (8, 3)",
    );
    let table = BatchTable::new(first.schema(), [first]).unwrap();
    db.add_virtual_table("ext.rates", table.clone()).unwrap();
    (db, table)
}

#[test]
fn batches_are_joined_appended_to_and_replaced() {
    let (db, table) = setting();
    let joined = "SELECT orders.id, name FROM orders LEFT JOIN ext.rates ON rate = rates.id";
    assert_eq!(query(&db, joined), ["(7, high)", "(8, NULL)"]);
    table.append(rates(&[(3, "new")])).unwrap();
    assert_eq!(query(&db, joined), ["(7, high)", "(8, new)"]);
    assert_eq!(query(&db, "SELECT count(*) FROM ext.rates"), ["(3)"]);
    assert_eq!(query(&db, "SELECT upper(name) FROM ext.rates WHERE id = 1"), ["(LOW)"]);
    run(
        &db,
        "CREATE TABLE copy AS SELECT * FROM ext.rates; DELETE FROM orders WHERE rate IN (SELECT id - 1 FROM ext.rates)",
    );
    assert_eq!(query(&db, "SELECT count(*) FROM copy, orders"), ["(3)"]);

    let wrong = batch([("id", integers([1]))]);
    assert_says(
        table.append(wrong.clone()).unwrap_err(),
        "the batch has the columns (\"id\" Int64)",
    );
    assert_eq!(sqlstate(table.replace([rates(&[]), wrong.clone()])), "42804");
    assert_eq!(query(&db, joined), ["(8, new)"]);
    table.replace([]).unwrap();
    assert_eq!(query(&db, joined), ["(8, NULL)"]);

    db.add_virtual_table("ext.rates", BatchTable::new(wrong.schema(), [wrong]).unwrap()).unwrap();
    assert_eq!(query(&db, "SELECT * FROM ext.rates"), ["(1)"]);
    assert!(
        db.remove_virtual_table("ext.rates").unwrap()
            && !db.remove_virtual_table("ext.rates").unwrap()
    );
    assert_says(refusal(&db, "SELECT * FROM ext.rates"), "42P01");
}

#[test]
fn a_scan_is_told_its_columns_and_its_limit_and_is_read_only_as_far_as_needed() {
    let (db, asked) = (setting().0, Arc::new(Mutex::new(Vec::new())));
    let noted = asked.clone();
    let endless = Made(move |scan: &VirtualScan| -> Result<Batches> {
        let columns = scan.columns().to_vec();
        noted.lock().unwrap().push((columns.clone(), scan.limit()));
        Ok(Box::new((0..).step_by(1000).map(move |first| {
            let numbers = first..first + 1000;
            let both =
                batch([("a", integers(numbers.clone())), ("b", integers(numbers.map(|n| -n)))]);
            Ok(both.project(&columns)?)
        })))
    });
    db.add_virtual_table("numbers", endless).unwrap();
    assert_eq!(query(&db, "SELECT b FROM numbers LIMIT 2 OFFSET 1"), ["(-1)", "(-2)"]);
    assert_eq!(query(&db, "SELECT b FROM public.numbers WHERE a > 5000 LIMIT 1"), ["(-5001)"]);
    assert_eq!(db.query("SELECT a FROM numbers", ()).unwrap().take(3).count(), 3);
    run(&db, "EXPLAIN SELECT * FROM numbers");
    assert_eq!(*asked.lock().unwrap(), [(vec![1], Some(3)), (vec![0, 1], None), (vec![0], None)]);
    run(&db, "PRAGMA statement_timeout = 200");
    assert_says(refusal(&db, "SELECT count(*) FROM numbers"), "57014");
}

#[test]
fn an_error_a_panic_or_a_wrong_batch_fails_only_its_query() {
    let (db, _) = setting();
    let giving = |batch: RecordBatch| move || Ok(batch.clone());
    let cases: [(Next, _); 6] = [
        (Arc::new(|| Err(Error::refused("the line is down"))), "the line is down"),
        (Arc::new(|| panic!("on fire")), "panic: on fire"),
        (Arc::new(giving(rates(&[]))), "a batch has 2 columns, and the scan asked for 1"),
        (
            Arc::new(giving(batch([("a", integers([1]))]))),
            "a batch has \"a\" Int64 where the scan asked for \"b\" Int64",
        ),
        (
            Arc::new(giving(batch([("b", Arc::new(Int32Array::from(vec![1])))]))),
            "a batch has \"b\" Int32 where",
        ),
        (
            Arc::new(giving(batch([("b", Arc::new(Int64Array::from(vec![None])))]))),
            "column \"b\": NULL is not allowed",
        ),
    ];
    for (next, message) in cases {
        let scan = move |_: &VirtualScan| -> Result<Batches> {
            let (sound, next) = (Ok(batch([("b", integers([1]))])), next.clone());
            Ok(Box::new([sound].into_iter().chain(std::iter::once_with(move || next()))))
        };
        db.add_virtual_table("bad", Made(scan)).unwrap();
        assert_says(
            refusal(&db, "SELECT b FROM bad"),
            &format!("virtual table \"bad\": {message}"),
        );
    }
    db.add_virtual_table("bad", Made(|_: &VirtualScan| -> Result<Batches> { panic!("at once") }))
        .unwrap();
    assert_says(refusal(&db, "INSERT INTO orders SELECT * FROM bad"), "panic: at once");
    assert_eq!(query(&db, "SELECT count(*) FROM orders"), ["(2)"]);
}

#[test]
fn it_shares_no_name_with_a_relation_and_has_columns_that_sql_can_read() {
    let (db, table) = setting();
    assert_eq!(sqlstate(db.add_virtual_table("orders", table.clone())), "42P07");
    for name in ["", "ext.", ".rates", "a\0b", "information_schema.x", "pg_catalog.x", "freshet.x"]
    {
        assert_eq!((name, sqlstate(db.add_virtual_table(name, table.clone()))), (name, "22023"));
    }
    db.add_virtual_table("rates", table).unwrap();
    run(&db, "CREATE SCHEMA ext");
    for sql in [
        "CREATE TABLE ext.rates (n INTEGER)",
        "CREATE VIEW rates AS SELECT 1",
        "CREATE STREAM rates (n INTEGER)",
        "ALTER TABLE orders RENAME TO rates",
    ] {
        assert_says(refusal(&db, sql), "42P07: a virtual table named");
    }
    let field = |data_type| Field::new("a", data_type, true);
    for (fields, code) in [
        (vec![], "42P16"),
        (vec![field(DataType::Int64); 2], "42701"),
        (vec![field(DataType::Struct(vec![field(DataType::Int64)].into()))], "0A000"),
    ] {
        let table = BatchTable::new(Schema::new(fields).into(), []).unwrap();
        assert_eq!(sqlstate(db.add_virtual_table("odd", table)), code);
    }
    assert_eq!(db.virtual_tables().unwrap(), ["ext.rates", "rates"]);
}

#[test]
fn nothing_can_write_follow_or_maintain_a_view_of_it() {
    let (db, _) = setting();
    run(&db, "CREATE VIEW plain AS SELECT * FROM ext.rates");
    let reason = "\"ext.rates\" is a virtual table";
    for sql in [
        "INSERT INTO ext.rates VALUES (1, 'x')",
        "UPDATE ext.rates SET id = 1",
        "DELETE FROM ext.rates",
        "TRUNCATE ext.rates",
        "DROP TABLE ext.rates",
        "CREATE INDEX ON ext.rates (id)",
    ] {
        assert_says(refusal(&db, sql), &format!("42809: {reason}"));
    }
    assert_says(db.append("ext.rates", &rates(&[])).unwrap_err(), reason);
    assert_says(db.subscribe(["ext.rates"]).start().unwrap_err(), reason);
    for sql in ["SELECT * FROM ext.rates", "SELECT * FROM plain"] {
        assert_says(
            refusal(&db, &format!("CREATE MATERIALIZED VIEW v AS {sql}")),
            "changes with no commit",
        );
        assert_says(db.subscribe_query(sql, ()).start().unwrap_err(), "changes with no commit");
    }
}

#[test]
fn it_is_listed_with_the_other_tables() {
    let (db, table) = setting();
    let tables = "SELECT table_schema, table_name, table_type, is_insertable_into FROM information_schema.tables";
    assert_eq!(
        query(&db, tables),
        ["(ext, rates, VIRTUAL TABLE, NO)", "(public, orders, BASE TABLE, YES)"]
    );
    assert_eq!(query(&db, "SHOW TABLES"), ["(ext.rates)", "(orders)"]);
    assert_eq!(query(&db, "SHOW TABLES FROM ext"), ["(rates)"]);
    assert_eq!(query(&db, "SHOW SCHEMAS"), ["(ext)", "(public)"]);
    assert_eq!(
        query(&db, "DESCRIBE ext.rates"),
        ["(id, INTEGER, false, NULL, NULL)", "(name, TEXT, false, NULL, NULL)"]
    );
    let columns =
        "SELECT column_name, data_type FROM information_schema.columns WHERE table_name = 'rates'";
    assert_eq!(query(&db, columns), ["(id, integer)", "(name, text)"]);
    db.add_virtual_table("more", table).unwrap();
    assert_eq!(query(&db, tables).len(), 3);
}

#[test]
fn others_than_admins_read_it_through_a_view_which_notices_other_columns() {
    let (db, table) = setting();
    run(
        &db,
        "CREATE USER ann PASSWORD 'a long password'; CREATE VIEW plain AS SELECT * FROM ext.rates; GRANT SELECT ON plain TO ann",
    );
    let ann = db.as_user("ann").unwrap();
    assert_says(refusal(&ann, "SELECT * FROM ext.rates"), "42501");
    assert_eq!(sqlstate(ann.add_virtual_table("mine", table.clone())), "42501");
    assert_eq!(sqlstate(ann.remove_virtual_table("ext.rates")), "42501");
    assert_eq!(query(&ann, "SELECT count(*) FROM plain"), ["(2)"]);
    table.append(rates(&[(3, "new")])).unwrap();
    assert_eq!(query(&ann, "SELECT count(*) FROM plain"), ["(3)"]);

    let swapped = rates(&[]).project(&[1, 0]).unwrap().schema();
    db.add_virtual_table("ext.rates", BatchTable::new(swapped, []).unwrap()).unwrap();
    assert_says(
        refusal(&ann, "SELECT * FROM plain"),
        "it needs the virtual table ext.rates (\"id\" INTEGER, \"name\" TEXT)",
    );
}

#[test]
fn it_has_no_past_even_through_a_view() {
    let (db, first) = (Database::open("memory://?history=1h").unwrap(), rates(&[(1, "low")]));
    db.add_virtual_table("rates", BatchTable::new(first.schema(), [first]).unwrap()).unwrap();
    run(&db, "CREATE VIEW plain AS SELECT * FROM rates");
    let version = db.version().0;
    run(&db, "CREATE TABLE later (n INTEGER)");
    for name in ["rates", "plain"] {
        let refusal = refusal(&db, &format!("SELECT * FROM {name} AS OF VERSION {version}"));
        assert_says(&refusal, "0A000");
        assert_says(&refusal, "the virtual table \"rates\" has no versions");
    }
}
