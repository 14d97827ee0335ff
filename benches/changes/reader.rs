//! A subscriber that does the least that shows it has missed nothing.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use freshetdb::arrow::array::{AsArray, RecordBatch};
use freshetdb::arrow::datatypes::Int64Type;
use freshetdb::{ChangeSet, Subscription};

/// The sum of the amounts in each of its relations, which is the same in all of them.
#[derive(Default)]
pub struct Reader {
    sums: Vec<(u64, i64)>,
    /// For each commit, the time from its timestamp to its delivery.
    pub delays: Vec<Duration>,
}

/// The third column is an order's amount, and a view's sum.
fn sum(rows: Option<&RecordBatch>) -> i64 {
    rows.map_or(0, |rows| rows.column(2).as_primitive::<Int64Type>().values().iter().sum())
}

impl Reader {
    pub fn of(subscription: &Subscription) -> Self {
        let sums = subscription.schemas().iter().map(|schema| (schema.id(), 0)).collect();
        Self { sums, delays: Vec::new() }
    }

    /// Follows until the database closes.
    pub fn follow(subscription: Subscription, is_timed: bool) -> freshetdb::Result<Self> {
        let mut reader = Self::of(&subscription);
        for set in subscription {
            let set = set?;
            if is_timed && !set.is_heartbeat() {
                let committed = UNIX_EPOCH + Duration::from_micros(set.timestamp() as u64);
                reader.delays.push(SystemTime::now().duration_since(committed).unwrap_or_default());
            }
            reader.take_batches(&set);
        }
        Ok(reader)
    }

    pub fn take_batches(&mut self, set: &ChangeSet) {
        for batch in set.batches() {
            self.add(batch.schema().id(), sum(batch.after()) - sum(batch.before()));
        }
    }

    pub fn take_rows(&mut self, set: &ChangeSet) -> freshetdb::Result<()> {
        for change in set.changes() {
            let [before, after] = [change.before(), change.after()]
                .map(|row| row.map_or(Ok(0), |row| row.get::<i64>(2)));
            self.add(change.schema().id(), after? - before?);
        }
        Ok(())
    }

    fn add(&mut self, relation: u64, amount: i64) {
        self.sums.iter_mut().filter(|(id, _)| *id == relation).for_each(|(_, sum)| *sum += amount);
    }

    pub fn has_total(&self, total: i64) -> bool {
        self.sums.iter().all(|&(_, sum)| sum == total)
    }
}
