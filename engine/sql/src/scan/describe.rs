//! What EXPLAIN says of a scan.

use std::fmt::{Formatter, Result};
use std::sync::atomic::{AtomicU64, Ordering};

use freshet_storage::Definition;
use freshet_storage::store::{Condition, RouteSource, Scan};

use crate::pushdown::describe;

/// Its index with the range of that, and the conditions that it tests.
pub(super) fn write_way(
    f: &mut Formatter,
    scan: &Scan,
    conditions: &[Condition],
    relation: &Definition,
) -> Result {
    let route = scan.walk().map(|walk| &walk.route).or(scan.route().map(|(route, _)| route));
    match route.map(|route| &route.source) {
        Some(RouteSource::Key) => f.write_str(" USING PRIMARY KEY")?,
        Some(RouteSource::Index(name)) => write!(f, " USING INDEX {name}")?,
        Some(RouteSource::ForeignKey(name)) => write!(f, " USING FOREIGN KEY {name}")?,
        None => {}
    }
    let list = |places: &[usize]| {
        Vec::from_iter(places.iter().map(|&it| describe(&conditions[it], relation))).join(" AND ")
    };
    let range = route.map_or(&[][..], |route| route.conditions());
    if !range.is_empty() {
        write!(f, " ({})", list(range))?;
    }
    if let Some(walk) = scan.walk() {
        f.write_str(if walk.is_reversed { " IN REVERSE ORDER" } else { " IN ORDER" })?;
    }
    let tested = Vec::from_iter((0..conditions.len()).filter(|place| !range.contains(place)));
    if tested.is_empty() { Ok(()) } else { write!(f, " WHERE {}", list(&tested)) }
}

/// What it has read.
pub(super) fn write_counts(f: &mut Formatter, scan: &Scan) -> Result {
    let (counts, now) = (scan.counts(), |count: &AtomicU64| count.load(Ordering::Relaxed));
    let has_left_order = counts.has_left_order.load(Ordering::Relaxed);
    if scan.walk().is_some() || scan.route().is_some() {
        let (entries, fetched) = (now(&counts.entries), now(&counts.fetched));
        write!(f, "; index entries: {entries} read; rows: {fetched} fetched")?;
    }
    if has_left_order {
        f.write_str("; too few passed, so the rest were read in no order")?;
    }
    if scan.route().is_some() || scan.walk().is_some() && !has_left_order {
        return Ok(());
    }
    write!(
        f,
        "; blocks: {} read, {} skipped by statistics, {} skipped as deleted; column blocks: {} decoded",
        now(&counts.read),
        now(&counts.skipped_by_statistics),
        now(&counts.skipped_as_deleted),
        now(&counts.columns_decoded),
    )
}
