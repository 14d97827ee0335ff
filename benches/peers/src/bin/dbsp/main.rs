//! Hand-written circuits on `dbsp`, in memory.
//!
//! Each commit is a transaction. The output is not kept: its changes are added to a checksum.

mod nexmark;
mod orders;

use std::hash::Hash;
use std::sync::{Arc, Mutex};

use dbsp::typed_batch::IndexedZSetReader;
use dbsp::{RootCircuit, Stream};
use freshet_workloads::{Digest, Result, Work};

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

/// Where the workers' results go.
#[derive(Clone, Default)]
struct Output(Arc<Mutex<Digest>>);

impl Output {
    fn add<B: IndexedZSetReader + Clone + 'static, R: Hash + 'static>(
        &self,
        changes: &Stream<RootCircuit, B>,
        row: fn(B::Key, B::Val) -> R,
    ) {
        let sum = self.0.clone();
        changes.inspect(move |batch| {
            let mut part = Digest::default();
            batch.iter().for_each(|(key, value, weight)| part.add(row(key, value), weight));
            let mut sum = sum.lock().expect("no worker has panicked");
            *sum = [*sum, part].into_iter().sum();
        });
    }

    fn digest(&self) -> Digest {
        *self.0.lock().expect("no worker has panicked")
    }
}
