//! What a program adds to an open database. None of it is stored.

mod batch_table;
mod clock;
#[cfg(feature = "embed")]
pub(crate) mod embed;
mod functions;
mod interceptors;
mod jobs;
mod listeners;
mod procedures;
mod tables;
mod triggers;

use freshet_sql::extend::Extensions;

pub use self::batch_table::BatchTable;
pub use self::clock::ManualClock;
pub(crate) use self::interceptors::Interceptors;
pub use self::interceptors::PendingCommit;
pub(crate) use self::jobs::Jobs;
pub use self::jobs::{JobStatus, Schedule};
pub use self::listeners::Listener;
use crate::opening::Core;

impl Core {
    pub fn extensions(&self) -> &Extensions {
        Extensions::of(self.engine.store())
    }

    /// Whether a write may run the program's code.
    pub fn has_hooks(&self) -> bool {
        let Extensions { triggers, procedures, .. } = self.extensions();
        !triggers.is_empty() || !procedures.is_empty() || !self.interceptors.is_empty()
    }

    /// Drops the program's code. Any that owns a handle of this database would keep it in memory.
    pub fn drop_extensions(&self) {
        self.engine.clear_recorders();
        self.engine.store().space.added.clear();
        self.results.clear();
        self.extensions().triggers.remove(|_, _| true);
        self.extensions().procedures.remove(|_, _| true);
        self.interceptors.remove(|_, _| true);
    }
}
