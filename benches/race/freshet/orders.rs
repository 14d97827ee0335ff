//! Taking changes to the orders.

use std::fs::{DirEntry, File};
use std::hash::BuildHasher;
use std::io::Write;
use std::time::{Duration, Instant};

use cpu_time::ProcessTime;
use foldhash::quality::FixedState;
use freshet_workloads::orders::{self, Commit, Order, Orders};
use freshet_workloads::{Digest, Job, Measure, Meter, Result, Work};
use freshetdb::{Database, Statement};

use super::views::{SqlKey, create, read_both, write_batches};

/// A run of so many changes is to show their cost with checkpoints under way.
const SURE_OF_CHECKPOINTS: usize = 5_000_000;

/// Runs a statement for each change of a commit, on a database or a transaction.
macro_rules! write_statements {
    ($handle:expr, $statements:expr, $commit:expr) => {{
        let [insert, update, delete] = $statements;
        for order in $commit.deletes {
            $handle.execute(delete, (&order.id,))?;
        }
        let updates = $commit.updates.iter().map(|[_, after]| (update, after));
        for (statement, it) in updates.chain($commit.inserts.iter().map(|order| (insert, order))) {
            match K::IS_WIDE {
                true => {
                    $handle.execute(statement, (&it.id, &it.customer, it.sql_amount(), it.note()))
                }
                false => $handle.execute(statement, (&it.id, &it.customer, it.amount)),
            }?;
        }
    }};
}

fn prepare<K: SqlKey>(db: &Database) -> Result<[Statement; 3]> {
    let [insert, update, delete] = orders::statements::<K>('$').map(|sql| db.prepare(&sql));
    Ok([insert?, update?, delete?])
}

/// Makes a commit of one change.
fn write_one<K: SqlKey>(
    db: &Database,
    statements: &[Statement; 3],
    commit: &Commit<K>,
) -> Result<()> {
    write_statements!(db, statements, commit);
    Ok(())
}

fn write_each<K: SqlKey>(
    db: &Database,
    statements: &[Statement; 3],
    commit: &Commit<K>,
) -> Result<()> {
    let mut tx = db.begin()?;
    write_statements!(tx, statements, commit);
    Ok(tx.commit().map(drop)?)
}

pub fn ingest<K: SqlKey>(job: &Job) -> Result<Measure> {
    let Work::Orders { changes, commit: size, is_synced, by_statement, bystanders } = job.work
    else {
        return job.refuse();
    };
    let (all, meter) = (Orders::<K>::generate(changes, size), Meter::start()?);
    let db = create::<K>(match job.folder.display() {
        _ if !is_synced => "memory://".into(),
        // By default, these changes are over before their log or the time brings a checkpoint.
        folder if changes >= SURE_OF_CHECKPOINTS && !K::IS_WIDE => {
            format!("{folder}?wal_file_size=16MB")
        }
        folder => folder.to_string(),
    })?;
    for number in 0..bystanders {
        db.execute_script(&format!(
            "CREATE TABLE t{number} (id INTEGER PRIMARY KEY, kind TEXT);
             CREATE MATERIALIZED VIEW v{number} AS SELECT kind, count(*) FROM t{number} GROUP BY kind;
             SELECT * FROM v{number}"
        ))?;
    }
    let statements = prepare::<K>(&db)?;
    // One thread makes all the changes of an order, so that they keep their sequence.
    let lane = |order: &Order<K>| FixedState::default().hash_one(&order.id);
    let write_lane = |thread: u64| {
        let is_own = |commit: &Commit<K>| {
            let is_own = |(order, _)| lane(order) % job.threads as u64 == thread;
            job.threads == 1 || commit.weighted().any(is_own)
        };
        let mut times = Vec::new();
        for commit in all.commits().filter(is_own) {
            let start = is_synced.then(Instant::now);
            match (size, by_statement) {
                (1, _) => write_one(&db, &statements, &commit),
                (_, true) => write_each(&db, &statements, &commit),
                (_, false) => write_batches(&db, &commit),
            }?;
            times.extend(start.map(|start| start.elapsed()));
        }
        Result::Ok(times)
    };

    let start = Instant::now();
    let times = std::thread::scope(|scope| {
        let others = (1..job.threads as u64).map(|thread| scope.spawn(move || write_lane(thread)));
        let (others, first) = (Vec::from_iter(others), write_lane(0));
        let others = others.into_iter().map(|thread| thread.join().expect("no writer panics"));
        others.chain([first]).collect::<Result<Vec<_>>>()
    });
    let (mut times, found) = (times?.concat(), read_both(&db)?);
    let measure = meter.finish(changes, start.elapsed(), found, all.expected)?;
    let is_segment = |file: DirEntry| file.path().extension().is_some_and(|it| it == "segment");
    if changes >= SURE_OF_CHECKPOINTS && !job.folder.read_dir()?.flatten().any(is_segment) {
        return Err("no checkpoint has run".into());
    }
    times.sort_unstable();
    let commit_times = times.last().map(|&worst| [times[times.len() * 99 / 100], worst]);
    Ok(Measure { commit_times, ..measure })
}

/// Appends to a file and syncs it, as many bytes at a time as a single change adds to the WAL.
pub fn bare_syncs<K: SqlKey>(job: &Job, commits: usize) -> Result<Measure> {
    const SAMPLE: usize = 1000;
    let (folder, sample) = (job.folder.join("sample"), Orders::<K>::generate(SAMPLE, 1));
    let db = create::<K>(&folder)?;
    db.checkpoint()?;
    let size = || -> Result<u64> { folder.read_dir()?.map(|it| Ok(it?.metadata()?.len())).sum() };
    let (statements, before) = (prepare::<K>(&db)?, size()?);
    sample.commits().try_for_each(|commit| write_one(&db, &statements, &commit))?;
    let bytes = vec![1; (size()? - before) as usize / SAMPLE];
    db.close()?;
    if bytes.is_empty() {
        return Err("the commits have added nothing to the log".into());
    }

    let (meter, mut file) = (Meter::start()?, File::create(job.folder.join("log"))?);
    let start = Instant::now();
    (0..commits).try_for_each(|_| file.write_all(&bytes).and_then(|()| file.sync_data()))?;
    let time = start.elapsed();
    let [found, expected] = [file.metadata()?.len(), (commits * bytes.len()) as u64];
    meter.finish(commits, time, Digest::from_iter([found]), Digest::from_iter([expected]))
}

/// Its rate is the inverse of the time for which it idled.
pub fn idle<K: SqlKey>(job: &Job, seconds: u64) -> Result<Measure> {
    let (all, meter) = (Orders::<K>::generate(10_000, 100), Meter::start()?);
    let db = create::<K>(&job.folder)?;
    all.commits().try_for_each(|commit| write_batches(&db, &commit))?;
    let (found, subscription) = (read_both(&db)?, db.subscribe(["by_region"]).start()?);
    let subscriber = std::thread::spawn(move || subscription.count());
    let (time, before) = (Duration::from_secs(seconds), ProcessTime::try_now()?);
    std::thread::sleep(time);
    let idle_time = Some(before.try_elapsed()?);
    db.close()?;
    subscriber.join().expect("it only counts");
    Ok(Measure { idle_time, ..meter.finish(1, time, found, all.expected)? })
}
