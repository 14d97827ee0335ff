//! Six queries of the Nexmark benchmark, over events from the `nexmark` crate.
//!
//! An event has the columns that some query reads. Times are in microseconds.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use ::nexmark::EventGenerator;
use ::nexmark::config::NexmarkConfig;
use ::nexmark::event::Event;
use serde::{Deserialize, Serialize};

use crate::Digest;

/// How many events make a commit.
const COMMIT: usize = 10_000;
/// The length of every window.
pub const WINDOW: i64 = 10_000_000;
/// How far apart the windows of q5 start.
pub const HOP: i64 = 2_000_000;

/// A query, by its number in the benchmark.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Query {
    /// Who sells in category 10 in three states.
    Q3,
    /// The mean winning price in each category, rounded down.
    Q4,
    /// The auctions with most bids in each hopping window.
    Q5,
    /// The highest bids of each tumbling window.
    Q7,
    /// The people who opened an auction in the window in which they joined.
    Q8,
    /// Each auction with its winning bid.
    Q9,
}

/// Someone who has joined.
#[allow(missing_docs)]
pub struct Person {
    pub id: i64,
    pub name: String,
    pub city: String,
    pub state: String,
    pub time: i64,
}

/// An auction that has opened.
#[allow(missing_docs)]
pub struct Auction {
    pub id: i64,
    pub item_name: String,
    pub description: String,
    pub initial_bid: i64,
    pub reserve: i64,
    pub time: i64,
    pub expires: i64,
    pub seller: i64,
    pub category: i64,
}

/// A bid in an auction.
#[allow(missing_docs)]
pub struct Bid {
    pub auction: i64,
    pub bidder: i64,
    pub price: i64,
    pub time: i64,
}

/// The events of one commit.
#[derive(Default)]
#[allow(missing_docs)]
pub struct Commit {
    pub people: Vec<Person>,
    pub auctions: Vec<Auction>,
    pub bids: Vec<Bid>,
}

/// The events that one query reads, and the rows that it must give.
pub struct Events {
    /// In order.
    pub commits: Vec<Commit>,
    /// The query's rows.
    pub expected: Digest,
}

impl Person {
    /// Whether q3 asks for them.
    pub fn is_local(&self) -> bool {
        matches!(&*self.state, "or" | "id" | "ca")
    }
}

/// The start of the tumbling window that has a time.
pub fn window(time: i64) -> i64 {
    time - time % WINDOW
}

/// The starts of the hopping windows that have a time.
pub fn hops(time: i64) -> impl Iterator<Item = i64> {
    (0..WINDOW / HOP).map(move |back| time - time % HOP - back * HOP)
}

impl Events {
    /// So many events, less those of the kinds that the query does not read.
    pub fn generate(query: Query, count: usize) -> Self {
        let config = NexmarkConfig {
            base_time: 1_800_000_000_000,
            avg_person_byte_size: 0,
            avg_auction_byte_size: 0,
            avg_bid_byte_size: 0,
            ..NexmarkConfig::default()
        };
        let reads_people = matches!(query, Query::Q3 | Query::Q8);
        let reads_auctions = !matches!(query, Query::Q5 | Query::Q7);
        let mut commits = Vec::from_iter((0..count.div_ceil(COMMIT)).map(|_| Commit::default()));
        for (number, event) in EventGenerator::new(config).take(count).enumerate() {
            let (commit, time) = (&mut commits[number / COMMIT], event.timestamp() as i64 * 1000);
            match event {
                Event::Person(it) if reads_people => {
                    let (id, name, city, state) = (it.id as i64, it.name, it.city, it.state);
                    commit.people.push(Person { id, name, city, state, time });
                }
                Event::Auction(it) if reads_auctions => commit.auctions.push(Auction {
                    id: it.id as i64,
                    item_name: it.item_name,
                    description: it.description,
                    initial_bid: it.initial_bid as i64,
                    reserve: it.reserve as i64,
                    time,
                    expires: it.expires as i64 * 1000,
                    seller: it.seller as i64,
                    category: it.category as i64,
                }),
                Event::Bid(it) if !reads_people => {
                    let [auction, bidder, price] =
                        [it.auction, it.bidder, it.price].map(|n| n as i64);
                    commit.bids.push(Bid { auction, bidder, price, time });
                }
                _ => {}
            }
        }
        let mut events = Self { commits, expected: Digest::default() };
        events.expected = events.answer(query);
        events
    }

    fn people(&self) -> impl Iterator<Item = &Person> {
        self.commits.iter().flat_map(|commit| &commit.people)
    }

    fn auctions(&self) -> impl Iterator<Item = &Auction> {
        self.commits.iter().flat_map(|commit| &commit.auctions)
    }

    fn bids(&self) -> impl Iterator<Item = &Bid> {
        self.commits.iter().flat_map(|commit| &commit.bids)
    }

    /// Each auction that had a bid while it was open, with the highest, and of those the first.
    fn winners(&self) -> impl Iterator<Item = (&Auction, &Bid)> {
        let mut all: HashMap<_, _> =
            self.auctions().map(|it| (it.id, (it, None::<&Bid>))).collect();
        let rank = |bid: &Bid| (Reverse(bid.price), bid.time, bid.bidder);
        for bid in self.bids() {
            if let Some((auction, best)) = all.get_mut(&bid.auction)
                && (auction.time..=auction.expires).contains(&bid.time)
                && best.is_none_or(|best| rank(bid) < rank(best))
            {
                *best = Some(bid);
            }
        }
        all.into_values().filter_map(|(auction, best)| Some((auction, best?)))
    }

    fn answer(&self, query: Query) -> Digest {
        match query {
            Query::Q3 => {
                let local = self.people().filter(|it| it.is_local());
                let local: HashMap<_, _> = local.map(|it| (it.id, it)).collect();
                let sold = self.auctions().filter(|it| it.category == 10);
                let sold = sold.filter_map(|it| Some((local.get(&it.seller)?, it.id)));
                sold.map(|(seller, id)| (&seller.name, &seller.city, &seller.state, id)).collect()
            }
            Query::Q4 => {
                let mut categories = HashMap::<i64, (i64, i64)>::new();
                for (auction, bid) in self.winners() {
                    let (count, sum) = categories.entry(auction.category).or_default();
                    (*count, *sum) = (*count + 1, *sum + bid.price);
                }
                categories.into_iter().map(|(id, (count, sum))| (id, sum / count)).collect()
            }
            Query::Q5 => {
                let counts = totals(
                    self.bids()
                        .flat_map(|bid| hops(bid.time).map(move |start| ((start, bid.auction), 1))),
                    |a, b| a + b,
                );
                let most = totals(counts.iter().map(|(&(start, _), &n)| (start, n)), i64::max);
                let top = counts.into_iter().filter(|((start, _), count)| most[start] == *count);
                top.map(|((_, auction), count)| (auction, count)).collect()
            }
            Query::Q7 => {
                let most = totals(self.bids().map(|bid| (window(bid.time), bid.price)), i64::max);
                // The query takes in both ends of a window.
                let starts = |time| [window(time), time - WINDOW];
                let is_top = |(bid, start): &(&Bid, i64)| most.get(start) == Some(&bid.price);
                let pairs = self.bids().flat_map(|bid| starts(bid.time).map(|start| (bid, start)));
                pairs
                    .filter(is_top)
                    .map(|(it, _)| (it.auction, it.price, it.bidder, it.time))
                    .collect()
            }
            Query::Q8 => {
                let sellers: HashSet<_> =
                    self.auctions().map(|it| (it.seller, window(it.time))).collect();
                let new = self.people().filter(|it| sellers.contains(&(it.id, window(it.time))));
                new.map(|it| (it.id, &it.name, window(it.time))).collect()
            }
            Query::Q9 => {
                let row = |(it, bid): (&Auction, &Bid)| {
                    let texts = (it.id, it.item_name.clone(), it.description.clone());
                    let rest =
                        (it.initial_bid, it.reserve, it.time, it.expires, it.seller, it.category);
                    (texts, rest, (bid.bidder, bid.price, bid.time))
                };
                self.winners().map(row).collect()
            }
        }
    }
}

/// Each key's numbers, folded into one.
fn totals<K: Eq + std::hash::Hash>(
    pairs: impl Iterator<Item = (K, i64)>,
    fold: fn(i64, i64) -> i64,
) -> HashMap<K, i64> {
    let mut totals = HashMap::new();
    for (key, number) in pairs {
        totals.entry(key).and_modify(|total| *total = fold(*total, number)).or_insert(number);
    }
    totals
}
