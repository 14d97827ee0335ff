//! Whether a change of a table's definition can be followed without copying its rows again.
//!
//! The log has no DDL. It gives only the names and types of the columns, as of each row. The catalog
//! has the columns' numbers and defaults, but as of now, which may be several statements later:
//!
//! ```text
//! mirror (1 id, 2 a)    log (id, b, c)    catalog (1 id, 2 x, 3 c DEFAULT 7, 4 d)
//! ```
//!
//! Here nothing has been dropped, so the log's columns are 1, 2 and 3: `a` became `b`, and `c` was
//! added with 7. Had columns been both added and dropped, `b` might be a new one. Whatever is not
//! certain is answered with a copy, which is always right.

use super::catalog::{Column, Table};
use super::pgoutput::Shape;
use super::types::print_alike;

/// The table as of `shape`, which lies between `old` and `now`, if its rows need no copy.
pub fn evolve(old: &Table, shape: &Shape, now: &Table) -> Option<Table> {
    // VACUUM FULL and TRUNCATE change the file alone. With a column altered, values may have changed.
    let is_rewritten = old.file != now.file && old.stamp != now.stamp;
    if is_rewritten || old.key != now.key || !old.facts.is_subset(&now.facts) {
        return None;
    }
    let mut columns = Vec::new();
    for (known, logged) in candidates(old, shape.columns.len(), now)?.iter().zip(&shape.columns) {
        let former = old.column(known.number).unwrap_or(known);
        let latest = now.column(known.number).unwrap_or(known);
        let keeps_values = former.base.sql_type() == latest.base.sql_type()
            && print_alike(former.type_oid, latest.type_oid)
            && print_alike(former.type_oid, logged.type_oid);
        if !keeps_values {
            return None;
        }
        columns.push(Column { name: logged.name.clone(), ..latest.clone() });
    }
    let has_key = shape.columns.iter().any(|logged| logged.is_key);
    let mut pairs = columns.iter().zip(&shape.columns);
    if has_key && pairs.any(|(column, logged)| logged.is_key != old.key.contains(&column.number)) {
        return None;
    }
    let last_number = columns.iter().map(|column| column.number).fold(old.last_number, i16::max);
    Some(Table { name: shape.name.clone(), columns, last_number, ..now.clone() })
}

/// The only `count` columns that the table can have had between `old` and `now`.
fn candidates<'a>(old: &'a Table, count: usize, now: &'a Table) -> Option<&'a [Column]> {
    let added = now.columns.iter().filter(|column| old.column(column.number).is_none());
    let (has_added, has_dropped) = (
        now.last_number > old.last_number,
        old.columns.iter().any(|column| now.column(column.number).is_none()),
    );
    // Otherwise a column has come and gone, or one that was there has begun to be published.
    let sees_all = added.map(|column| column.number).eq(old.last_number + 1..=now.last_number);
    match (has_added, has_dropped) {
        _ if !sees_all => None,
        (true, true) => None,
        // Each partition has its own value for the rows that were there.
        (true, false) if now.is_partitioned => None,
        (_, false) => now.columns.get(..count).filter(|_| count >= old.columns.len()),
        (false, true) => [&old.columns[..], &now.columns].into_iter().find(|it| it.len() == count),
    }
}
