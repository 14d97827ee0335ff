//! The Nexmark queries as views over streams in memory, which keep every event.

use std::sync::Arc;
use std::time::Instant;

use freshet_workloads::nexmark::{Commit, Events, Query};
use freshet_workloads::{Measure, Meter, Result};
use freshetdb::Database;
use freshetdb::arrow::array::{
    ArrayRef, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
};

use super::views::read;

/// A column: its name, its type, and its values in a commit.
type Column = (&'static str, &'static str, fn(&Commit) -> ArrayRef);

const KEY: &str = "INTEGER PRIMARY KEY";

const STREAMS: [(&str, &[Column]); 3] = [
    (
        "person",
        &[
            ("id", KEY, |all| numbers(&all.people, |it| it.id)),
            ("name", "TEXT", |all| texts(&all.people, |it| &it.name)),
            ("city", "TEXT", |all| texts(&all.people, |it| &it.city)),
            ("state", "TEXT", |all| texts(&all.people, |it| &it.state)),
            ("at", "TIMESTAMP", |all| times(&all.people, |it| it.time)),
        ],
    ),
    (
        "auction",
        &[
            ("id", KEY, |all| numbers(&all.auctions, |it| it.id)),
            ("item_name", "TEXT", |all| texts(&all.auctions, |it| &it.item_name)),
            ("description", "TEXT", |all| texts(&all.auctions, |it| &it.description)),
            ("initial_bid", "INTEGER", |all| numbers(&all.auctions, |it| it.initial_bid)),
            ("reserve", "INTEGER", |all| numbers(&all.auctions, |it| it.reserve)),
            ("at", "TIMESTAMP", |all| times(&all.auctions, |it| it.time)),
            ("expires", "TIMESTAMP", |all| times(&all.auctions, |it| it.expires)),
            ("seller", "INTEGER", |all| numbers(&all.auctions, |it| it.seller)),
            ("category", "INTEGER", |all| numbers(&all.auctions, |it| it.category)),
        ],
    ),
    (
        "bid",
        &[
            ("auction", "INTEGER", |all| numbers(&all.bids, |it| it.auction)),
            ("bidder", "INTEGER", |all| numbers(&all.bids, |it| it.bidder)),
            ("price", "INTEGER", |all| numbers(&all.bids, |it| it.price)),
            ("at", "TIMESTAMP", |all| times(&all.bids, |it| it.time)),
        ],
    ),
];

fn sql(query: Query) -> &'static str {
    match query {
        Query::Q3 => {
            "SELECT name, city, state, auction.id FROM auction JOIN person ON seller = person.id
             WHERE category = 10 AND state IN ('or', 'id', 'ca')"
        }
        Query::Q4 => {
            "SELECT category, CAST(floor(avg(final)) AS INTEGER) AS mean FROM (
                 SELECT category, max(price) AS final
                 FROM auction AS a JOIN bid AS b ON a.id = b.auction AND b.at BETWEEN a.at AND expires
                 GROUP BY a.id, category
             ) AS closed GROUP BY category"
        }
        Query::Q5 => {
            "SELECT auction, n FROM (
                 SELECT auction, n, rank() OVER (PARTITION BY window_start ORDER BY n DESC) AS place
                 FROM (
                     SELECT window_start, auction, count(*) AS n
                     FROM HOP(bid, at, INTERVAL '2' SECOND, INTERVAL '10' SECOND)
                     GROUP BY window_start, auction
                 ) AS counts
             ) AS ranked WHERE place = 1"
        }
        Query::Q7 => {
            "SELECT auction, price, bidder, at FROM bid JOIN (
                 SELECT max(price) AS most, window_end AS ends
                 FROM TUMBLE(bid, at, INTERVAL '10' SECOND) GROUP BY window_end
             ) AS windows ON price = most AND at BETWEEN ends - INTERVAL '10' SECOND AND ends"
        }
        Query::Q8 => {
            "SELECT id, name, p.window_start FROM TUMBLE(person, at, INTERVAL '10' SECOND) AS p JOIN (
                 SELECT DISTINCT seller, window_start FROM TUMBLE(auction, at, INTERVAL '10' SECOND)
             ) AS sellers ON id = seller AND p.window_start = sellers.window_start"
        }
        Query::Q9 => {
            "SELECT id, item_name, description, initial_bid, reserve, at, expires, seller, category,
                 bidder, price, bid_at
             FROM (
                 SELECT a.*, bidder, price, b.at AS bid_at,
                     row_number() OVER (PARTITION BY a.id ORDER BY price DESC, b.at, bidder) AS place
                 FROM auction AS a JOIN bid AS b ON a.id = b.auction AND b.at BETWEEN a.at AND expires
             ) AS ranked WHERE place = 1"
        }
    }
}

/// The streams with their keys and the columns that a query names, as the peers have them.
fn streams(query: Query) -> Vec<(&'static str, Vec<Column>)> {
    let words = Vec::from_iter(sql(query).split(|c: char| !c.is_alphanumeric() && c != '_'));
    let is_read = |(name, kind, _): &Column| *kind == KEY || words.contains(name);
    let read = |(name, all): (_, &[Column])| (name, all.iter().copied().filter(is_read).collect());
    STREAMS.into_iter().filter(|(name, _)| words.contains(name)).map(read).collect()
}

pub fn run(query: Query, count: usize) -> Result<Measure> {
    let (events, meter) = (Events::generate(query, count), Meter::start()?);
    let (db, streams) = (Database::open("memory://")?, streams(query));
    for (stream, columns) in &streams {
        let columns =
            Vec::from_iter(columns.iter().map(|(name, kind, _)| format!("{name} {kind}")));
        db.execute(&format!("CREATE STREAM {stream} ({})", columns.join(", ")), ())?;
    }
    db.execute(&format!("CREATE MATERIALIZED VIEW q AS {}", sql(query)), ())?;
    read(&db, "SELECT * FROM q")?;
    let start = Instant::now();
    for commit in &events.commits {
        let mut tx = db.begin()?;
        for (stream, columns) in &streams {
            let columns = columns.iter().map(|(name, _, values)| (name, values(commit)));
            let batch = RecordBatch::try_from_iter(columns)?;
            if batch.num_rows() > 0 {
                tx.append(stream, &batch)?;
            }
        }
        tx.commit()?;
    }
    let found = read(&db, "SELECT * FROM q")?;
    meter.finish(count, start.elapsed(), found, events.expected)
}

fn numbers<E>(events: &[E], field: impl Fn(&E) -> i64) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(events.iter().map(field)))
}

fn times<E>(events: &[E], field: impl Fn(&E) -> i64) -> ArrayRef {
    Arc::new(TimestampMicrosecondArray::from_iter_values(events.iter().map(field)))
}

fn texts<E>(events: &[E], field: impl Fn(&E) -> &String) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(events.iter().map(field)))
}
