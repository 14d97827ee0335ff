//! Prepared statements by key, in memory.

use freshet_workloads::keyed::{Items, Keyed, Operation};
use freshet_workloads::{Measure, Meter, Result};
use freshetdb::{Database, Statement};

use super::views::SqlKey;

pub fn run<K: SqlKey>(operation: Operation, count: usize) -> Result<Measure> {
    let (keyed, meter) = (Keyed::<K>::generate(count), Meter::start()?);
    let db = Database::open("memory://")?;
    db.execute(&Keyed::<K>::table(), ())?;
    let [insert, update, select] = Keyed::<K>::statements('$').map(|sql| db.prepare(&sql));
    keyed.run(operation, meter, &mut Prepared(db, [insert?, update?, select?]))
}

struct Prepared(Database, [Statement; 3]);

impl<K: SqlKey> Items<K> for Prepared {
    fn insert(&mut self, id: &K, name: Option<&str>, amount: i64) -> Result<()> {
        Ok(self.0.execute(&self.1[0], (id, name, amount)).map(drop)?)
    }

    fn update(&mut self, id: &K, amount: i64) -> Result<()> {
        Ok(self.0.execute(&self.1[1], (id, amount)).map(drop)?)
    }

    fn select(&mut self, id: &K) -> Result<(usize, i64)> {
        let (name, amount): (Option<String>, _) = self.0.query_one(&self.1[2], (id,))?;
        Ok((name.map_or(0, |name| name.len()), amount))
    }
}
