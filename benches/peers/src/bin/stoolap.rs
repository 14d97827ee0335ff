//! Stoolap in memory, with prepared statements. Its primary keys are integers only.

use freshet_workloads::keyed::{Items, Keyed};
use freshet_workloads::{Meter, Result, Work};
use stoolap::api::{Database, Statement};

fn main() -> Result<()> {
    freshet_workloads::serve(|job| {
        let (Work::Keyed(operation, count), false) = (job.work, job.is_wide) else {
            return job.refuse();
        };
        let (keyed, meter) = (Keyed::<i64>::generate(count), Meter::start()?);
        let db = Database::open_in_memory()?;
        db.execute(&Keyed::<i64>::table(), ())?;
        let [insert, update, select] = Keyed::<i64>::statements('$').map(|sql| db.prepare(&sql));
        keyed.run(operation, meter, &mut Prepared([insert?, update?, select?]))
    })
}

struct Prepared([Statement; 3]);

impl Items<i64> for Prepared {
    fn insert(&mut self, &id: &i64, name: Option<&str>, amount: i64) -> Result<()> {
        Ok(self.0[0].execute((id, name, amount)).map(drop)?)
    }

    fn update(&mut self, &id: &i64, amount: i64) -> Result<()> {
        Ok(self.0[1].execute((id, amount)).map(drop)?)
    }

    fn select(&mut self, &id: &i64) -> Result<(usize, i64)> {
        let row = self.0[2].query((id,))?.next().ok_or("a row is missing")??;
        Ok((row.get::<Option<String>>(0)?.map_or(0, |name| name.len()), row.get(1)?))
    }
}
