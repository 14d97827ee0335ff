//! The changes that both engines take, and the answers that they must give.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

pub const CUSTOMERS: i64 = 100_000;
const REGIONS: i64 = 50;

/// An order's id, customer and amount.
pub type Order = [i64; 3];

/// One commit. No order appears in it twice, so its three lists can be taken in any order.
#[derive(Default)]
pub struct Commit {
    pub inserts: Vec<Order>,
    /// Each gives an order another customer and another amount.
    pub updates: Vec<Order>,
    pub deletes: Vec<i64>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Answers {
    /// A region, its count and its sum.
    pub by_region: Vec<(String, i64, i64)>,
    /// A customer, its count, its sum and its maximum.
    pub by_customer: Vec<[i64; 4]>,
}

pub struct Workload {
    pub commits: Vec<Commit>,
    pub changes: usize,
    pub expected: Answers,
}

pub fn region(customer: i64) -> String {
    format!("region {}", customer % REGIONS)
}

impl Workload {
    /// 80% inserts with rising ids, 10% updates and 10% deletes, each of any order that exists.
    /// Until there is an order that its commit has not touched, every change is an insert.
    pub fn generate(changes: usize, commit_size: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(2013);
        let (mut live, mut commits, mut next_id) = (Vec::<Order>::new(), Vec::new(), 0);
        for _ in 0..changes / commit_size {
            let (mut commit, mut touched) = (Commit::default(), HashSet::new());
            for _ in 0..commit_size {
                let (kind, customer, amount) =
                    (random.u8(..10), random.i64(0..CUSTOMERS), random.i64(1..10_000));
                let mut untouched = || loop {
                    let place = random.usize(..live.len());
                    if touched.insert(live[place][0]) {
                        break place;
                    }
                };
                if kind >= 2 || live.len() <= commit.updates.len() {
                    next_id += 1;
                    commit.inserts.push([next_id, customer, amount]);
                } else if kind == 0 {
                    let place = untouched();
                    live[place] = [live[place][0], customer, amount];
                    commit.updates.push(live[place]);
                } else {
                    let place = untouched();
                    commit.deletes.push(live.swap_remove(place)[0]);
                }
            }
            live.extend(&commit.inserts);
            commits.push(commit);
        }
        Self { commits, changes, expected: answers(&live) }
    }

    /// The changes a second of a run, if its answers are right.
    pub fn rate(&self, time: Duration, mut answers: Answers) -> Option<f64> {
        answers.by_region.sort();
        answers.by_customer.sort();
        (answers == self.expected).then(|| self.changes as f64 / time.as_secs_f64())
    }
}

fn answers(orders: &[Order]) -> Answers {
    let (mut regions, mut customers) = (BTreeMap::new(), BTreeMap::new());
    for &[_, customer, amount] in orders {
        let (count, sum) = regions.entry(region(customer)).or_insert((0, 0));
        (*count, *sum) = (*count + 1, *sum + amount);
        let [_, count, sum, max] = customers.entry(customer).or_insert([customer, 0, 0, 0]);
        (*count, *sum, *max) = (*count + 1, *sum + amount, amount.max(*max));
    }
    let by_region =
        regions.into_iter().map(|(region, (count, sum))| (region, count, sum)).collect();
    Answers { by_region, by_customer: customers.into_values().collect() }
}
