//! Both views of the orders. A region is a number until it is output.

use std::time::Instant;

use dbsp::algebra::UnimplementedSemigroup;
use dbsp::operator::{Fold, Max};
use dbsp::storage::file::Deserializable;
use dbsp::utils::{Tup2, Tup3};
use dbsp::{DBData, Runtime};
use freshet_workloads::orders::{self, Orders};
use freshet_workloads::{Job, Key, Measure, Meter, Result};

use crate::Output;

pub fn run<K: Key + DBData>(job: &Job, changes: usize, commit: usize) -> Result<Measure>
where
    <K as Deserializable>::ArchivedDeser: Ord,
{
    let (all, meter) = (Orders::<K>::generate(changes, commit), Meter::start()?);
    let output = Output::default();
    let shared = output.clone();
    let (mut circuit, (customers, orders)) = Runtime::init_circuit(job.threads, move |circuit| {
        let (regions, customers) = circuit.add_input_indexed_zset::<K, i64>();
        let (amounts, orders) = circuit.add_input_indexed_zset::<K, i64>();
        let by_region = amounts
            .join_index(&regions, |_, &amount, &region| Some((region, amount)))
            .aggregate_linear(|&amount| Tup2(1_i64, amount));
        shared.add(&by_region, |region, Tup2(n, sum)| (orders::region(region as usize), n, sum));

        let by_customer = if K::IS_WIDE {
            // A fold reads its whole group, which a busy customer makes too slow.
            let totals = amounts.aggregate_linear(|&amount| Tup2(1_i64, amount));
            totals.join_index(&amounts.aggregate(Max), |customer, &Tup2(n, sum), &max| {
                Some((customer.clone(), Tup3(n, sum, max)))
            })
        } else {
            let add = |all: &mut Tup3<i64, i64, i64>, &amount: &i64, copies: i64| {
                *all = Tup3(all.0 + copies, all.1 + amount * copies, amount);
            };
            amounts
                .aggregate(Fold::<_, _, UnimplementedSemigroup<_>, _, _>::new(Tup3(0, 0, 0), add))
        };
        shared.add(&by_customer, |customer, Tup3(n, sum, max)| (customer, n, sum, max));
        Ok((customers, orders))
    })?;
    let customer = |(id, region)| Tup2(id, Tup2(region as i64, 1));
    customers.append(&mut orders::customers::<K>().map(customer).collect());
    circuit.transaction()?;

    let (start, mut batch) = (Instant::now(), Vec::new());
    for commit in all.commits() {
        batch
            .extend(commit.weighted().map(|(it, n)| Tup2(it.customer.clone(), Tup2(it.amount, n))));
        orders.append(&mut batch);
        circuit.transaction()?;
    }
    meter.finish(changes, start.elapsed(), output.digest(), all.expected)
}
