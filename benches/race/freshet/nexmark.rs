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

const STREAMS: &str = "
    CREATE STREAM person (id INTEGER PRIMARY KEY, name TEXT, city TEXT, state TEXT, at TIMESTAMP);
    CREATE STREAM auction (id INTEGER PRIMARY KEY, item_name TEXT, description TEXT, initial_bid INTEGER,
        reserve INTEGER, at TIMESTAMP, expires TIMESTAMP, seller INTEGER, category INTEGER);
    CREATE STREAM bid (auction INTEGER, bidder INTEGER, price INTEGER, at TIMESTAMP)";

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

pub fn run(query: Query, count: usize) -> Result<Measure> {
    let (events, meter) = (Events::generate(query, count), Meter::start()?);
    let db = Database::open("memory://")?;
    db.execute_script(&format!("{STREAMS}; CREATE MATERIALIZED VIEW q AS {}", sql(query)))?;
    read(&db, "SELECT * FROM q")?;
    let start = Instant::now();
    events.commits.iter().try_for_each(|commit| write(&db, commit))?;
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

fn write(db: &Database, Commit { people, auctions, bids }: &Commit) -> Result<()> {
    let person = RecordBatch::try_from_iter([
        ("id", numbers(people, |it| it.id)),
        ("name", texts(people, |it| &it.name)),
        ("city", texts(people, |it| &it.city)),
        ("state", texts(people, |it| &it.state)),
        ("at", times(people, |it| it.time)),
    ]);
    let auction = RecordBatch::try_from_iter([
        ("id", numbers(auctions, |it| it.id)),
        ("item_name", texts(auctions, |it| &it.item_name)),
        ("description", texts(auctions, |it| &it.description)),
        ("initial_bid", numbers(auctions, |it| it.initial_bid)),
        ("reserve", numbers(auctions, |it| it.reserve)),
        ("at", times(auctions, |it| it.time)),
        ("expires", times(auctions, |it| it.expires)),
        ("seller", numbers(auctions, |it| it.seller)),
        ("category", numbers(auctions, |it| it.category)),
    ]);
    let bid = RecordBatch::try_from_iter([
        ("auction", numbers(bids, |it| it.auction)),
        ("bidder", numbers(bids, |it| it.bidder)),
        ("price", numbers(bids, |it| it.price)),
        ("at", times(bids, |it| it.time)),
    ]);
    let mut tx = db.begin()?;
    for (stream, batch) in [("person", person?), ("auction", auction?), ("bid", bid?)] {
        if batch.num_rows() > 0 {
            tx.append(stream, &batch)?;
        }
    }
    Ok(tx.commit().map(drop)?)
}
