//! Both views of the orders, which share one arrangement. A region is a number until it is output.

use std::sync::Arc;
use std::time::Instant;

use differential_dataflow::input::Input;
use differential_dataflow::operators::count::CountTotal;
use differential_dataflow::trace::implementations::{ValBuilder, ValSpine};
use differential_dataflow::{ExchangeData, VecCollection};
use freshet_workloads::orders::{self, Orders};
use freshet_workloads::{Job, Key, Measure, Meter, Result};

use crate::{Output, Time, on_workers, share};

/// The workers are waited for after so many changes.
const IN_FLIGHT: usize = 20_000;

/// A count, a sum and a maximum.
type Totals = (i64, i64, i64);

pub fn run<K: Key + ExchangeData>(job: &Job, changes: usize, commit: usize) -> Result<Measure> {
    let (all, meter) = (Arc::new(Orders::<K>::generate(changes, commit)), Meter::start()?);
    let (given, round) = (all.clone(), IN_FLIGHT.div_ceil(commit) as Time);
    let (time, found) = on_workers(job, move |worker, output| {
        let (mut customers, mut orders) = worker.dataflow(|scope| {
            let ((customers, regions), (orders, amounts)) =
                (scope.new_collection(), scope.new_collection());
            views::<K>(regions, amounts, output);
            (customers, orders)
        });
        share(worker, orders::customers::<K>()).for_each(|customer| customers.insert(customer));
        customers.close();
        orders.advance_to(1);
        orders.flush();
        output.reach(worker, 1);

        let start = Instant::now();
        let timed = (1..).zip(given.commits());
        let changes = timed.flat_map(|(time, commit)| commit.weighted().map(move |it| (time, it)));
        let mut end = 1 + round;
        for (time, (order, weight)) in share(worker, changes) {
            while time >= end {
                orders.advance_to(end);
                orders.flush();
                output.reach(worker, end);
                end += round;
            }
            orders.update_at((order.customer.clone(), order.amount), time, weight as isize);
        }
        orders.close();
        output.reach(worker, Time::MAX);
        start
    })?;
    meter.finish(changes, time, found, all.expected)
}

fn views<'s, K: Key + ExchangeData>(
    customers: VecCollection<'s, Time, (K, usize)>,
    orders: VecCollection<'s, Time, (K, i64)>,
    output: &Output,
) {
    let arranged = orders.clone().arrange_by_key();
    let regions = arranged
        .clone()
        .join_core(customers.arrange_by_key(), |_, &amount, &region| Some((region, amount)))
        .explode(|(region, amount)| Some((region, (1_isize, amount as isize))))
        .count_total();
    output.add(regions.map(|(region, (n, sum))| (orders::region(region), n as i64, sum as i64)));

    output.add(if K::IS_WIDE {
        // A reduction reads its whole group, so a busy customer's amounts are taken in two levels.
        orders
            .map(|(customer, amount)| ((customer, amount / 100), amount))
            .reduce(|_, amounts, totals| totals.push((of_amounts(amounts), 1_isize)))
            .map(|((customer, _), totals)| (customer, totals))
            .reduce(|_, parts, totals| totals.push((of_parts(parts), 1)))
    } else {
        arranged
            .reduce_abelian::<_, ValBuilder<_, _, _, _>, ValSpine<K, Totals, _, isize>, _, _>(
                "by_customer",
                |_, amounts, totals| totals.push((of_amounts(amounts), 1)),
                |rows, key, changes| {
                    rows.clear();
                    rows.extend(changes.drain(..).map(|(v, t, r)| ((key.clone(), v), t, r)));
                },
            )
            .as_collection(|customer, totals| (customer.clone(), *totals))
    });
}

fn of_amounts(amounts: &[(&i64, isize)]) -> Totals {
    let add = |(n, sum, _), &(&amount, copies): &(&i64, isize)| {
        (n + copies as i64, sum + amount * copies as i64, amount)
    };
    amounts.iter().fold((0, 0, 0), add)
}

fn of_parts(parts: &[(&Totals, isize)]) -> Totals {
    parts
        .iter()
        .fold((0, 0, 0), |all, (part, _)| (all.0 + part.0, all.1 + part.1, all.2.max(part.2)))
}
