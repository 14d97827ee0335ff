//! The Nexmark queries. Each takes from an event only what it needs, before anything is copied.
//! No event is taken back, so a maximum over events keeps none of them.

use std::time::Instant;

use dbsp::operator::Max;
use dbsp::utils::{Tup2, Tup3, Tup4};
use dbsp::{DBData, OrdIndexedZSet, RootCircuit, Runtime, Stream};
use freshet_workloads::nexmark::{Auction, Bid, Commit, Events, Query, WINDOW, hops, window};
use freshet_workloads::{Job, Measure, Meter, Result};

use crate::Output;

type Rows<K, V> = Stream<RootCircuit, OrdIndexedZSet<K, V>>;
type Feed = Box<dyn Fn(&Commit) + Send>;

pub fn run(job: &Job, query: Query, count: usize) -> Result<Measure> {
    let (events, meter) = (Events::generate(query, count), Meter::start()?);
    let output = Output::default();
    let shared = output.clone();
    let (mut circuit, feeds) = Runtime::init_circuit(job.threads, move |circuit| {
        let mut inputs = Inputs { circuit, feeds: Vec::new() };
        inputs.build(query, &shared);
        Ok(inputs.feeds)
    })?;
    let start = Instant::now();
    for commit in &events.commits {
        feeds.iter().for_each(|feed| feed(commit));
        circuit.transaction()?;
    }
    meter.finish(count, start.elapsed(), output.digest(), events.expected)
}

struct Inputs<'a> {
    circuit: &'a RootCircuit,
    feeds: Vec<Feed>,
}

impl Inputs<'_> {
    /// The rows that `take` makes of one kind of event.
    fn of<E: 'static, K: DBData, V: DBData>(
        &mut self,
        kind: fn(&Commit) -> &[E],
        take: fn(&E) -> Option<(K, V)>,
    ) -> Rows<K, V> {
        let (rows, input) = self.circuit.add_input_indexed_zset();
        self.feeds.push(Box::new(move |commit| {
            let rows = kind(commit).iter().filter_map(take);
            input.append(&mut rows.map(|(key, value)| Tup2(key, Tup2(value, 1))).collect());
        }));
        rows
    }

    /// For each auction and its category, the price, time and bidder of the winning bid. The last
    /// two are negated.
    fn winners(&mut self) -> Rows<Tup2<i64, i64>, Tup3<i64, i64, i64>> {
        let open = |it: &Auction| Some((it.id, Tup3(it.time, it.expires, it.category)));
        let bid = |it: &Bid| Some((it.auction, Tup3(it.price, -it.time, -it.bidder)));
        let auctions = self.of(|it| &it.auctions, open);
        self.of(|it| &it.bids, bid)
            .join_index(&auctions, |&id, &bid, &Tup3(from, to, category)| {
                (from..=to).contains(&-bid.1).then_some((Tup2(id, category), bid))
            })
            .chain_aggregate(|&bid, _| bid, |best, &bid, _| best.max(bid))
    }

    fn build(&mut self, query: Query, output: &Output) {
        match query {
            Query::Q3 => {
                let people = self.of(
                    |it| &it.people,
                    |it| {
                        let texts = || Tup3(it.name.clone(), it.city.clone(), it.state.clone());
                        it.is_local().then(|| (it.id, texts()))
                    },
                );
                let sold = |it: &Auction| (it.category == 10).then_some((it.seller, it.id));
                let auctions = self.of(|it| &it.auctions, sold);
                let rows = people.join_index(&auctions, |_, texts, &id| Some((id, texts.clone())));
                output.add(&rows, |id, Tup3(name, city, state)| (name, city, state, id));
            }
            Query::Q4 => {
                let prices = self.winners().map_index(|(auction, bid)| (auction.1, bid.0));
                let totals = prices.aggregate_linear(|&price| Tup2(1_i64, price));
                output.add(&totals, |category, Tup2(n, sum)| (category, sum / n));
            }
            Query::Q5 => {
                // Bids are added up once, for their hop, and each sum goes to five windows.
                let in_hop = |it: &Bid| Some((hops(it.time).next()?, it.auction));
                let counts = self
                    .of(|it| &it.bids, in_hop)
                    .flat_map_index(|(&hop, &id)| hops(hop).map(move |start| (Tup2(start, id), ())))
                    .weighted_count();
                let most = counts.map_index(|(key, &count)| (key.0, count)).aggregate(Max);
                let most = most.map_index(|(&start, &count)| (Tup2(start, count), ()));
                let top = counts
                    .map_index(|(&Tup2(start, id), &count)| (Tup2(start, count), id))
                    .join_index(&most, |key, &id, ()| Some((id, key.1)));
                output.add(&top, |id, count| (id, count));
            }
            Query::Q7 => {
                let priced = |it: &Bid| Some((it.price, Tup3(it.auction, it.bidder, it.time)));
                let bids = self.of(|it| &it.bids, priced);
                let most = bids
                    .map_index(|(&price, bid)| (window(bid.2), price))
                    .chain_aggregate(|&price, _| price, |most, &price, _| most.max(price))
                    .map_index(|(&start, &price)| (price, start));
                let top = bids.join_index(&most, |&price, &bid, &start| {
                    (start..=start + WINDOW).contains(&bid.2).then_some((price, bid))
                });
                output.add(&top, |price, Tup3(id, bidder, time)| (id, price, bidder, time));
            }
            Query::Q8 => {
                let people = self.of(
                    |it| &it.people,
                    |it| Some((Tup2(it.id, window(it.time)), it.name.clone())),
                );
                let seller = |it: &Auction| Some((Tup2(it.seller, window(it.time)), ()));
                let sellers = self.of(|it| &it.auctions, seller).distinct();
                let new = people.join_index(&sellers, |&key, name, ()| Some((key, name.clone())));
                output.add(&new, |Tup2(id, start), name| (id, name, start));
            }
            Query::Q9 => {
                let whole = |it: &Auction| {
                    let (name, description) = (it.item_name.clone(), it.description.clone());
                    let terms = Tup4(it.initial_bid, it.reserve, it.time, it.expires);
                    Some((Tup2(it.id, it.category), Tup4(name, description, terms, it.seller)))
                };
                let winners = self.winners();
                let rows = self
                    .of(|it| &it.auctions, whole)
                    .join_index(&winners, |&key, it, &bid| Some((key, Tup2(it.clone(), bid))));
                output.add(
                    &rows,
                    |Tup2(id, category), Tup2(auction, Tup3(price, time, bidder))| {
                        (id, auction, category, -bidder, price, -time)
                    },
                );
            }
        }
    }
}
