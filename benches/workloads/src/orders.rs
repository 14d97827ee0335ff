//! Changes to orders, under a view by region and a view by customer.

use std::collections::HashSet;
use std::sync::LazyLock;

use crate::{Digest, Key, prose};

/// How many customers there are.
pub const CUSTOMERS: i64 = 100_000;
const REGIONS: usize = 50;

/// The query of the view `by_region`.
pub const BY_REGION: &str = "SELECT region, count(*) AS n, sum(amount) AS total
    FROM orders JOIN customers ON customer = customers.id GROUP BY region";
/// The query of the view `by_customer`.
pub const BY_CUSTOMER: &str = "SELECT customer, count(*) AS n, sum(amount) AS total,
    max(amount) AS top FROM orders GROUP BY customer";

/// A row of `orders`.
#[derive(Clone)]
pub struct Order<K> {
    /// Its key.
    pub id: K,
    /// The key of its customer.
    pub customer: K,
    /// Above zero, or 0 for NULL. So a sum or a maximum is 0 just where SQL's is NULL.
    pub amount: i64,
}

impl<K> Order<K> {
    /// Its amount as SQL has it.
    pub fn sql_amount(&self) -> Option<i64> {
        (self.amount != 0).then_some(self.amount)
    }

    /// The column that a wide order has besides.
    pub fn note(&self) -> Option<&'static str> {
        prose(self.amount)
    }
}

/// One commit. No order appears in it twice, so its three lists can be taken in any order.
pub struct Commit<'a, K> {
    /// New orders.
    pub inserts: &'a [Order<K>],
    /// Orders as they were, and with another customer and another amount.
    pub updates: &'a [[Order<K>; 2]],
    /// Orders as they were.
    pub deletes: &'a [Order<K>],
}

impl<'a, K> Commit<'a, K> {
    /// Its before images with the weight -1, and its after images with 1.
    pub fn weighted(&self) -> impl Iterator<Item = (&'a Order<K>, i64)> + use<'a, K> {
        let updates = self.updates.iter().flat_map(|[before, after]| [(before, -1), (after, 1)]);
        let deletes = self.deletes.iter().map(|order| (order, -1));
        deletes.chain(updates).chain(self.inserts.iter().map(|order| (order, 1)))
    }
}

/// A history of commits, and what the views must hold after it.
pub struct Orders<K> {
    inserts: Vec<Order<K>>,
    updates: Vec<[Order<K>; 2]>,
    deletes: Vec<Order<K>>,
    /// The lengths of those three before each commit, and after the last.
    bounds: Vec<[u32; 3]>,
    /// The rows of `by_region`.
    pub by_region: Digest,
    /// The rows of both views.
    pub expected: Digest,
    /// The sum of all amounts.
    pub total: i64,
}

/// The statements that make the tables.
pub fn tables<K: Key>() -> [String; 2] {
    let key = K::SQL;
    let rest = if K::IS_WIDE { "amount INTEGER, note TEXT" } else { "amount INTEGER NOT NULL" };
    [
        format!("CREATE TABLE customers (id {key} PRIMARY KEY, region TEXT NOT NULL)"),
        format!("CREATE TABLE orders (id {key} PRIMARY KEY, customer {key} NOT NULL, {rest})"),
    ]
}

/// The statements that insert, update and delete an order. A parameter is `sign` and its column's number.
pub fn statements<K: Key>(sign: char) -> [String; 3] {
    let (value, set) = if K::IS_WIDE { (", $4", ", note = $4") } else { ("", "") };
    [
        format!("INSERT INTO orders VALUES ($1, $2, $3{value})"),
        format!("UPDATE orders SET customer = $2, amount = $3{set} WHERE id = $1"),
        "DELETE FROM orders WHERE id = $1".into(),
    ]
    .map(|sql| sql.replace('$', &sign.to_string()))
}

/// Each customer's key, and the number of its region.
pub fn customers<K: Key>() -> impl Iterator<Item = (K, usize)> {
    (0..CUSTOMERS).map(|number| (K::customer(number), number as usize % REGIONS))
}

/// The name of a region.
pub fn region(number: usize) -> &'static str {
    static NAMES: LazyLock<[String; REGIONS]> =
        LazyLock::new(|| std::array::from_fn(|number| format!("region {number}")));
    &NAMES[number]
}

impl<K: Key> Orders<K> {
    /// 80% inserts, 10% updates and 10% deletes, each of any order that exists. Until there is an
    /// order that its commit has not touched, every change is an insert.
    pub fn generate(changes: usize, commit_size: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(2013);
        let (inserts, updates, deletes, by_region, expected) = Default::default();
        let bounds = vec![[0; 3]];
        let mut all = Self { inserts, updates, deletes, bounds, by_region, expected, total: 0 };
        let order = |[id, customer, amount]: [i64; 3]| Order {
            id: K::row(id),
            customer: K::customer(customer),
            amount,
        };
        let (mut live, mut added) = (Vec::<[i64; 3]>::new(), Vec::new());
        for _ in 0..changes / commit_size {
            let (mut touched, updated_before) = (HashSet::new(), all.updates.len());
            for _ in 0..commit_size {
                let (kind, customer) = (random.u8(..10), K::choose(&mut random, CUSTOMERS));
                let is_null = K::IS_WIDE && random.u8(..10) == 0;
                let amount = if is_null { 0 } else { random.i64(1..10_000) };
                let mut untouched = || loop {
                    let place = random.usize(..live.len());
                    if touched.insert(live[place][0]) {
                        break place;
                    }
                };
                if kind >= 2 || live.len() <= all.updates.len() - updated_before {
                    let row = [all.inserts.len() as i64 + 1, customer, amount];
                    all.inserts.push(order(row));
                    added.push(row);
                } else if kind == 0 {
                    let place = untouched();
                    let row = [live[place][0], customer, amount];
                    all.updates.push([std::mem::replace(&mut live[place], row), row].map(order));
                } else {
                    let place = untouched();
                    all.deletes.push(order(live.swap_remove(place)));
                }
            }
            live.append(&mut added);
            let lengths = [all.inserts.len(), all.updates.len(), all.deletes.len()];
            all.bounds.push(lengths.map(|length| length as u32));
        }
        all.answer(&live);
        all
    }

    /// One commit of so many new orders.
    pub fn new_orders(count: usize) -> Self {
        Self::generate(count, count)
    }

    fn answer(&mut self, orders: &[[i64; 3]]) {
        let (mut regions, mut customers) = ([(0, 0); REGIONS], vec![[0; 3]; CUSTOMERS as usize]);
        for &[_, customer, amount] in orders {
            let (count, sum) = &mut regions[customer as usize % REGIONS];
            (*count, *sum) = (*count + 1_i64, *sum + amount);
            let [count, sum, max] = &mut customers[customer as usize];
            (*count, *sum, *max) = (*count + 1, *sum + amount, amount.max(*max));
        }
        self.total = regions.iter().map(|(_, sum)| sum).sum();
        let regions = regions.into_iter().enumerate().filter(|(_, (count, _))| *count > 0);
        self.by_region = regions.map(|(number, totals)| (region(number), totals)).collect();
        let customers = (0..).zip(customers).filter(|(_, [count, ..])| *count > 0);
        self.expected = self.by_region;
        self.expected
            .extend(customers.map(|(n, [count, sum, max])| (K::customer(n), count, sum, max)));
    }

    /// How many changes it has.
    pub fn changes(&self) -> usize {
        self.inserts.len() + self.updates.len() + self.deletes.len()
    }

    /// Its commits, in order.
    pub fn commits(&self) -> impl Iterator<Item = Commit<'_, K>> {
        self.bounds.array_windows().map(|[from, to]| {
            let range = |list: usize| from[list] as usize..to[list] as usize;
            Commit {
                inserts: &self.inserts[range(0)],
                updates: &self.updates[range(1)],
                deletes: &self.deletes[range(2)],
            }
        })
    }
}
