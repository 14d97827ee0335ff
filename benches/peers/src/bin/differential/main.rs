//! Hand-written dataflows on `differential-dataflow`.
//!
//! Each commit is a timestamp. The workers are given many before they are waited for, as Freshet's
//! flows are, and each worker feeds its share of the changes. The output is not kept: its changes are
//! added to a checksum.

mod nexmark;
mod orders;

use std::cell::Cell;
use std::hash::Hash;
use std::rc::Rc;
use std::time::{Duration, Instant};

use differential_dataflow::{Data, VecCollection};
use freshet_workloads::{Digest, Job, Result, Work};
use timely::dataflow::ProbeHandle;
use timely::worker::Worker;

type Time = u32;

fn main() -> Result<()> {
    freshet_workloads::serve(|job| match job.work {
        Work::Orders { changes, commit, .. } if job.is_wide => {
            orders::run::<String>(job, changes, commit)
        }
        Work::Orders { changes, commit, .. } => orders::run::<i64>(job, changes, commit),
        Work::Nexmark(query, events) => nexmark::run(job, query, events),
        _ => job.refuse(),
    })
}

/// Where one worker's results go.
#[derive(Default)]
struct Output {
    probe: ProbeHandle<Time>,
    digest: Rc<Cell<Digest>>,
}

impl Output {
    fn add<D: Data + Hash>(&self, rows: VecCollection<'_, Time, D>) {
        let digest = self.digest.clone();
        let add = move |(row, _, weight): &(D, Time, isize)| {
            let mut sum = digest.get();
            sum.add(row, *weight as i64);
            digest.set(sum);
        };
        rows.inspect(add).probe_with(&self.probe);
    }

    /// Works until it has the results of all times before `time`.
    fn reach(&self, worker: &mut Worker, time: Time) {
        worker.step_while(|| self.probe.less_than(&time));
    }
}

/// Runs `work` on each worker, and returns the longest time that one gave and the sum of their rows.
fn on_workers(
    job: &Job,
    work: impl Fn(&mut Worker, &Output) -> Instant + Send + Sync + 'static,
) -> Result<(Duration, Digest)> {
    let config = match job.threads {
        1 => timely::Config::thread(),
        workers => timely::Config::process(workers),
    };
    let workers = timely::execute(config, move |worker| {
        let output = Output::default();
        let time = work(worker, &output).elapsed();
        (time, output.digest.get())
    })?;
    let ends = workers.join().into_iter().collect::<std::result::Result<Vec<_>, _>>()?;
    let time = ends.iter().map(|(time, _)| *time).max().unwrap_or_default();
    Ok((time, ends.into_iter().map(|(_, digest)| digest).sum()))
}

/// A worker's share of some items.
fn share<I: Iterator>(worker: &Worker, items: I) -> impl Iterator<Item = I::Item> + use<I> {
    items.skip(worker.index()).step_by(worker.peers())
}
