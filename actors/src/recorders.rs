//! The [`MutationRecorder`]s of a database, and calling them.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use freshet_storage::store::Applied;
use freshet_storage::{Changes, Error, MutationEvent, MutationRecorder, TableSchema};
use parking_lot::Mutex;

thread_local!(static IN_RECORDER: Cell<bool> = const { Cell::new(false) });

/// Whether this thread is inside a recorder, and so is the Writer that a commit would wait for.
pub fn in_recorder() -> bool {
    IN_RECORDER.get()
}

/// Names a recorder that was added to a database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RecorderId(u64);

type Entry = (RecorderId, Arc<dyn MutationRecorder>);

#[derive(Default)]
pub(crate) struct Recorders(Mutex<Vec<Entry>>);

impl Recorders {
    pub fn add(&self, recorder: Arc<dyn MutationRecorder>) -> RecorderId {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let id = RecorderId(NEXT.fetch_add(1, Ordering::Relaxed));
        self.0.lock().push((id, recorder));
        id
    }

    pub fn remove(&self, id: RecorderId) -> bool {
        // Dropped outside the lock, since it may own the last handle of the database.
        let removed: Vec<_> = self.0.lock().extract_if(.., |(held, _)| *held == id).collect();
        !removed.is_empty()
    }

    pub fn clear(&self) {
        let _removed = std::mem::take(&mut *self.0.lock());
    }

    /// Shows a commit to every recorder, and returns why the first that is poisoned says it is.
    pub fn record(&self, applied: &Applied) -> Option<String> {
        let recorders = Some(self.0.lock().clone()).filter(|all| !all.is_empty())?;
        IN_RECORDER.set(true);
        let poison = |(_, recorder): Entry| {
            catch_unwind(AssertUnwindSafe(|| show(&*recorder, applied)))
                .unwrap_or_else(|panic| Some(Error::from_panic(&*panic).to_string()))
        };
        let poisoned = recorders.into_iter().map(poison).fold(None, Option::or);
        IN_RECORDER.set(false);
        poisoned
    }
}

fn show(recorder: &dyn MutationRecorder, applied: &Applied) -> Option<String> {
    let commit = &applied.commit;
    commit.pieces.relations().first()?;
    for batch in commit.pieces.batches(|_| true) {
        let batch = match batch {
            Ok(batch) => batch,
            Err(cause) => return Some(format!("it could not be shown a commit: {cause}")),
        };
        let schema = TableSchema::new(applied.relation(&batch)?.definition.clone());
        for change in Changes::of(schema, &batch).iter() {
            recorder.record(&MutationEvent::new(commit.version, commit.timestamp, change));
        }
    }
    recorder.poisoned()
}
