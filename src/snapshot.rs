//! Reading one version for as long as need be.

use std::fmt;
use std::sync::Arc;

use freshet_storage::store::{self, Catalog, Draft, Workspace};
use freshet_storage::{Isolation, Result, Version, bail};

use crate::methods::reading_methods;
use crate::opening::Opening;
use crate::statement::{Source, Wanted};
use crate::work::Work;
use crate::{Arguments, Outcome};

/// Every table and view as of one version. Clone it to share it between threads.
///
/// The rows that it can see are kept until it is dropped, however old they become.
#[derive(Clone)]
pub struct Snapshot {
    pinned: store::Snapshot,
    opening: Arc<Opening>,
}

reading_methods!(Snapshot: &);

impl Snapshot {
    pub(crate) fn new(pinned: store::Snapshot, opening: Arc<Opening>) -> Self {
        Self { pinned, opening }
    }

    /// Its version.
    pub fn version(&self) -> Version {
        self.pinned.version()
    }

    /// Reads what it sees, without SQL.
    pub(crate) fn look<T>(
        &self,
        read: impl FnOnce(&Arc<Opening>, &Workspace) -> Result<T>,
    ) -> Result<T> {
        let user = self.opening.core().and_then(|_| self.opening.restriction())?;
        let draft = &mut Draft::default();
        read(&self.opening, &Workspace::new(self.pinned.clone(), draft)?.restricted(user))
    }

    pub(crate) fn catalog(&self) -> Result<Arc<Catalog>> {
        self.opening.for_listing().map(|_| self.pinned.catalog().clone())
    }

    async fn dispatch(
        &self,
        source: Source<'_>,
        arguments: Arguments,
        wanted: Wanted,
    ) -> Result<Outcome> {
        let core = self.opening.core()?;
        let call = source.call(&self.opening, arguments, wanted)?;
        if call.statement.control().is_some() {
            return Outcome::of_isolation(Isolation::Snapshot);
        } else if !call.statement.is_query() {
            bail!(ReadOnly, "a snapshot cannot be written to");
        }
        let (work, draft) = (Work::Statement(call), &mut Draft::default());
        Ok(core.perform(&work, self.pinned.clone(), draft, None).await?.tied_to(&self.opening))
    }

    fn validate<'a>(&self, source: Source<'a>) -> Result<freshet_sql::Statement<'a>> {
        self.opening.validate(source, self.pinned.clone(), &mut Draft::default())
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Snapshot").field(&self.version()).finish()
    }
}
