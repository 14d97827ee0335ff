//! The suite's queries as materialized views.
//!
//! Some queries at a time become views while the tables are empty. The rows then come back, a table
//! at a time, and the file's own writes follow. Each query's record reads its view.

use freshetdb::Database;
use sqllogictest::{DefaultColumnType, QueryExpect, Record};

const VIEWS_AT_A_TIME: usize = 50;

/// Makes views for the records at the front, in place of the last ones, and says how many records
/// it has provided for. A query whose view is refused is left as that CREATE, to fail again.
pub(super) fn create(db: &Database, records: &mut [Record<DefaultColumnType>]) -> usize {
    crate::run(db, "DROP SCHEMA IF EXISTS made CASCADE");
    if !matches!(records[0], Record::Query { .. }) {
        return 1;
    }
    let listing = "SELECT table_name FROM information_schema.tables \
                   WHERE table_schema = 'public' AND table_type = 'BASE TABLE'";
    let tables = db.query(listing, ()).unwrap().map(|row| row.unwrap().get(0).unwrap());
    let tables: Vec<String> = tables.collect();
    crate::run(db, "CREATE SCHEMA made");
    for table in &tables {
        crate::run(
            db,
            &format!("CREATE TABLE made.{table} AS SELECT * FROM {table}; DELETE FROM {table}"),
        );
    }
    let (mut views, mut count) = (0, 0);
    for record in records {
        match record {
            Record::Query { sql, expected: QueryExpect::Results { types, .. }, .. }
                if views < VIEWS_AT_A_TIME =>
            {
                views += 1;
                let columns =
                    Vec::from_iter((0..types.len()).map(|place| format!("c{place}"))).join(", ");
                let create = format!("CREATE MATERIALIZED VIEW made.v{views} ({columns}) AS {sql}");
                *sql = match db.execute(&create, ()) {
                    Ok(_) => format!("SELECT * FROM made.v{views} {}", order(sql)),
                    Err(_) => create,
                };
            }
            Record::Statement { sql, .. }
                if ["INSERT", "UPDATE", "DELETE"].iter().any(|verb| sql.starts_with(verb)) => {}
            _ => break,
        }
        count += 1;
    }
    for table in &tables {
        crate::run(db, &format!("INSERT INTO {table} SELECT * FROM made.{table}"));
    }
    count.max(1)
}

/// A view has no order, so its reader takes the query's. The suite sorts by places.
fn order(sql: &str) -> &str {
    sql.rfind("ORDER BY").map_or("", |start| &sql[start..])
}
