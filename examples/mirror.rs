//! Keeps a copy of a table and a view in SQLite, exactly once. The position is stored in the same
//! SQLite transaction as the changes that it follows, so the copier may die at any moment.
//!
//!     cargo run --example mirror             in a temporary folder
//!     cargo run --example mirror -- FOLDER   there. Kill it and run it again, as often as you like

use std::path::PathBuf;

use freshetdb::{Change, Database, ErrorKind, Operation, Row, Value};
use rusqlite::types::Value as Cell;
use rusqlite::{Connection, OptionalExtension, params_from_iter};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const SOURCE: [&str; 2] = [
    "CREATE TABLE IF NOT EXISTS orders (id SERIAL PRIMARY KEY, region TEXT, amount INTEGER)",
    "CREATE MATERIALIZED VIEW IF NOT EXISTS sales AS
     SELECT region, count(*) AS orders, sum(amount) AS amount FROM orders GROUP BY region",
];

const COPY: &str = "
    CREATE TABLE IF NOT EXISTS orders (id INTEGER PRIMARY KEY, region TEXT, amount INTEGER);
    CREATE TABLE IF NOT EXISTS sales (region TEXT PRIMARY KEY, orders INTEGER, amount INTEGER);
    CREATE TABLE IF NOT EXISTS position (id INTEGER PRIMARY KEY, token TEXT)";

/// Each relation, and the column that is its key.
const RELATIONS: [(&str, &str); 2] = [("orders", "id"), ("sales", "region")];

/// Where the copier dies, in place of a crash: after so many commits, and at what stage.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Death {
    BeforeStoring(usize),
    BeforeAcknowledging(usize),
    Never,
}

/// Brings the copy up to date, from wherever it stands.
fn copy(db: &Database, sqlite: &mut Connection, death: Death) -> Result<()> {
    let start = || db.subscribe(RELATIONS.map(|(name, _)| name)).consumer("sqlite").with_snapshot();
    let token: Option<String> =
        sqlite.query_row("SELECT token FROM position", (), |row| row.get(0)).optional()?;
    let resumed = match token {
        Some(token) => start().after(token.parse()?).start(),
        None => start().start(),
    };
    let mut subscription = match resumed {
        Err(lost) if lost.kind() == ErrorKind::PositionLost => {
            db.reset_consumer("sqlite")?;
            start().start()?
        }
        resumed => resumed?,
    };

    let (mut tx, mut commits) = (sqlite.transaction()?, 0);
    for part in subscription.catch_up() {
        let part = part?;
        if part.begins_snapshot() {
            tx.execute_batch("DELETE FROM orders; DELETE FROM sales")?;
        }
        part.changes().try_for_each(|change| apply(&tx, &change))?;
        // A large commit comes in parts, and only the last has a position.
        let Some(position) = part.position() else { continue };
        tx.execute("REPLACE INTO position VALUES (1, ?)", [position.to_string()])?;
        if death == Death::BeforeStoring(commits) {
            return Ok(());
        }
        tx.commit()?;
        if death == Death::BeforeAcknowledging(commits) {
            return Ok(());
        }
        // This only lets Freshet free its log.
        part.ack()?;
        (tx, commits) = (sqlite.transaction()?, commits + 1);
    }
    Ok(())
}

/// A change that came twice, or after a gap, would break a key or find no row.
fn apply(sqlite: &Connection, change: &Change) -> Result<()> {
    let known = RELATIONS.iter().find(|(name, _)| *name == change.relation());
    let (table, key) = known.ok_or("a relation has been renamed")?;
    if change.operation() == Operation::Truncate {
        sqlite.execute(&format!("DELETE FROM {table}"), ())?;
    }
    if let Some(row) = change.before() {
        let mut delete = sqlite.prepare(&format!("DELETE FROM {table} WHERE {key} = ?"))?;
        if delete.execute([&cells(row)[0]])? != 1 {
            return Err(format!("the copy has no row for {change:?}").into());
        }
    }
    if let Some(row) = change.after() {
        let mut insert = sqlite.prepare(&format!("INSERT INTO {table} VALUES (?, ?, ?)"))?;
        insert.execute(params_from_iter(cells(row)))?;
    }
    Ok(())
}

fn cells(row: &Row) -> Vec<Cell> {
    let cell = |value| match value {
        Value::Null => Cell::Null,
        Value::Integer(n) => Cell::Integer(n),
        other => Cell::Text(other.to_string()),
    };
    row.values().into_iter().map(cell).collect()
}

fn trade(db: &Database, round: i64) -> Result<()> {
    for (n, region) in (1..=20).zip(["north", "east", "south"].into_iter().cycle()) {
        db.execute("INSERT INTO orders (region, amount) VALUES ($1, $2)", (region, n * 10))?;
    }
    db.execute("UPDATE orders SET amount = amount + 1 WHERE id % 5 = $1", (round % 5,))?;
    db.execute("DELETE FROM orders WHERE id % 7 = $1", (round % 7,))?;
    Ok(())
}

/// The number of rows in a relation, if both sides have the same.
fn compare(db: &Database, sqlite: &Connection, (table, key): (&str, &str)) -> Result<usize> {
    let sql = format!("SELECT * FROM {table} ORDER BY {key}");
    let source = db.query(&sql, ())?.map(|row| Ok(cells(&row?))).collect::<Result<Vec<_>>>()?;
    let mut select = sqlite.prepare(&sql)?;
    let copied = select.query_map((), |row| (0..3).map(|place| row.get(place)).collect())?;
    if copied.collect::<rusqlite::Result<Vec<Vec<Cell>>>>()? != source {
        return Err(format!("the copy of {table} differs").into());
    }
    Ok(source.len())
}

fn main() -> Result<()> {
    let temporary = tempfile::tempdir()?;
    let folder = std::env::args_os().nth(1).map_or(temporary.path().into(), PathBuf::from);
    std::fs::create_dir_all(&folder)?;
    let deaths = [
        Death::BeforeStoring(0),
        Death::BeforeAcknowledging(0),
        Death::BeforeStoring(7),
        Death::BeforeAcknowledging(12),
        Death::Never,
    ];
    for (round, death) in (0..).zip(deaths) {
        let db = Database::open(folder.join("shop.db"))?;
        let mut sqlite = Connection::open(folder.join("copy.sqlite"))?;
        SOURCE.iter().try_for_each(|sql| db.execute(sql, ()).map(drop))?;
        sqlite.execute_batch(COPY)?;

        trade(&db, round)?;
        copy(&db, &mut sqlite, death)?;
        match death {
            Death::BeforeStoring(n) => {
                println!("The copier died before it stored commit {}.", n + 1)
            }
            Death::BeforeAcknowledging(n) => {
                println!("The copier stored commit {}, and died before it acknowledged it.", n + 1)
            }
            Death::Never => {
                let [orders, sales] = RELATIONS.map(|relation| compare(&db, &sqlite, relation));
                println!("The copy is exact: {} orders, in {} regions.", orders?, sales?);
            }
        }
        db.close()?;
    }
    Ok(())
}
