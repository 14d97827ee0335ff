//! The Nexmark queries. Each takes from an event only what it needs, before anything is copied.

use std::sync::Arc;
use std::time::Instant;

use differential_dataflow::input::Input;
use differential_dataflow::operators::ThresholdTotal;
use differential_dataflow::operators::count::CountTotal;
use differential_dataflow::{Data, VecCollection};
use freshet_workloads::nexmark::{Auction, Bid, Commit, Events, Query, WINDOW, hops, window};
use freshet_workloads::{Job, Measure, Meter, Result};
use timely::dataflow::Scope;

use crate::{Output, Time, on_workers};

type Rows<'s, D> = VecCollection<'s, Time, D>;

/// Gives a dataflow one worker's share of a commit, by its index and their number.
type Feed = Box<dyn FnMut(&Commit, [usize; 2], Time)>;

pub fn run(job: &Job, query: Query, count: usize) -> Result<Measure> {
    let (events, meter) = (Arc::new(Events::generate(query, count)), Meter::start()?);
    let given = events.clone();
    let (time, found) = on_workers(job, move |worker, output| {
        let mut feeds = worker.dataflow(|scope| {
            let mut inputs = Inputs { scope, feeds: Vec::new() };
            inputs.build(query, output);
            inputs.feeds
        });
        let start = Instant::now();
        for (time, commit) in (1..).zip(&given.commits) {
            feeds.iter_mut().for_each(|feed| feed(commit, [worker.index(), worker.peers()], time));
            if time % 2 == 0 {
                output.reach(worker, time);
            }
        }
        drop(feeds);
        output.reach(worker, Time::MAX);
        start
    })?;
    meter.finish(count, time, found, events.expected)
}

struct Inputs<'s> {
    scope: Scope<'s, Time>,
    feeds: Vec<Feed>,
}

impl<'s> Inputs<'s> {
    /// The rows that `take` makes of one kind of event.
    fn of<E: 'static, D: Data, I: IntoIterator<Item = D>>(
        &mut self,
        kind: fn(&Commit) -> &[E],
        take: impl Fn(&E) -> I + 'static,
    ) -> Rows<'s, D> {
        let (mut input, rows) = self.scope.new_collection();
        self.feeds.push(Box::new(move |commit, [index, peers], next| {
            let events = kind(commit).iter().skip(index).step_by(peers);
            events.flat_map(&take).for_each(|row| input.insert(row));
            input.advance_to(next);
            input.flush();
        }));
        rows
    }

    /// What `take` makes of each bid that was made while its auction was open, by auction.
    fn valid_bids<D: Data>(&mut self, take: fn(i64, i64, (i64, i64, i64)) -> D) -> Rows<'s, D> {
        let open = |it: &Auction| [(it.id, (it.time, it.expires, it.category))];
        let bid = |it: &Bid| [(it.auction, (it.bidder, it.price, it.time))];
        let auctions = self.of(|it| &it.auctions, open).arrange_by_key();
        let valid = move |&id: &i64, &bid: &(i64, i64, i64), &(from, to, category): &(_, _, _)| {
            (from..=to).contains(&bid.2).then(|| take(id, category, bid))
        };
        self.of(|it| &it.bids, bid).join_core(auctions, valid)
    }

    fn build(&mut self, query: Query, output: &Output) {
        match query {
            Query::Q3 => {
                let people = self.of(
                    |it| &it.people,
                    |it| {
                        let texts = || (it.name.clone(), it.city.clone(), it.state.clone());
                        it.is_local().then(|| (it.id, texts()))
                    },
                );
                let sold = |it: &Auction| (it.category == 10).then_some((it.seller, it.id));
                let auctions = self.of(|it| &it.auctions, sold);
                output.add(people.join_map(auctions, |_, texts, &id| (texts.clone(), id)));
            }
            Query::Q4 => {
                let means = self
                    .valid_bids(|id, category, (_, price, _)| ((id, category), -price))
                    .reduce(|_, prices, best| best.push((-*prices[0].0, 1_isize)))
                    .explode(|((_, category), price)| Some((category, (1_isize, price as isize))))
                    .count_total();
                output.add(means.map(|(category, (n, sum))| (category, (sum / n) as i64)));
            }
            Query::Q5 => {
                // Bids are counted once, for their hop, and each count goes to five windows.
                let in_hop = |it: &Bid| hops(it.time).take(1).zip([it.auction]);
                let top = self
                    .of(|it| &it.bids, in_hop)
                    .consolidate()
                    .flat_map(|(hop, auction)| hops(hop).map(move |start| (start, auction)))
                    .count_total()
                    .map(|((start, auction), count)| (start, (-count as i64, auction)))
                    .reduce(|_, counts, top| {
                        let most = counts.iter().take_while(|(it, _)| it.0 == counts[0].0.0);
                        top.extend(most.map(|&(&(count, auction), _)| ((auction, -count), 1)));
                    });
                output.add(top.map(|(_, row)| row));
            }
            Query::Q7 => {
                // A bid at the very end of a window may equal its maximum, and does not raise it.
                let in_windows = |it: &Bid| {
                    let row = (-it.price, it.auction, it.bidder, it.time);
                    let ended = (window(it.time) == it.time).then_some((it.time - WINDOW, row));
                    [(window(it.time), row)].into_iter().chain(ended)
                };
                let top = self.of(|it| &it.bids, in_windows).reduce(|&start, bids, top| {
                    let Some((best, _)) = bids.iter().find(|(it, _)| it.3 < start + WINDOW) else {
                        return;
                    };
                    let from = bids.iter().skip_while(|(it, _)| it.0 < best.0);
                    top.extend(from.take_while(|(it, _)| it.0 == best.0).map(|&(&it, n)| (it, n)));
                });
                output.add(top.map(|(_, (price, id, bidder, time))| (id, -price, bidder, time)));
            }
            Query::Q8 => {
                let people =
                    self.of(|it| &it.people, |it| [((it.id, window(it.time)), it.name.clone())]);
                let sellers = self.of(|it| &it.auctions, |it| [(it.seller, window(it.time))]);
                let new = people.semijoin(sellers.distinct_total());
                output.add(new.map(|((id, start), name)| (id, name, start)));
            }
            Query::Q9 => {
                let whole = |it: &Auction| {
                    let texts = (it.item_name.clone(), it.description.clone());
                    let terms = (it.initial_bid, it.reserve, it.time, it.expires);
                    [(it.id, (texts, terms, it.seller, it.category))]
                };
                let best = self
                    .valid_bids(|id, _, (bidder, price, time)| (id, (-price, time, bidder)))
                    .reduce(|_, bids, best| best.push((*bids[0].0, 1_isize)));
                let auctions = self.of(|it| &it.auctions, whole);
                output.add(auctions.join_map(best, |&id, auction, &(price, time, bidder)| {
                    (id, auction.clone(), bidder, -price, time)
                }));
            }
        }
    }
}
