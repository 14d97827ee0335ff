//! Reading one version for as long as need be.

use std::fmt;
use std::sync::Arc;

use freshet_actors::block_on;
use freshet_storage::store::{self, Draft};
use freshet_storage::{Result, Version, bail};

use crate::opening::Opening;
use crate::work::Work;
use crate::{Params, Rows};

/// Every table and view as of one version. Clone it to share it between threads.
///
/// The rows that it can see are kept until it is dropped, however old they become.
#[derive(Clone)]
pub struct Snapshot {
    pinned: store::Snapshot,
    opening: Arc<Opening>,
}

impl Snapshot {
    pub(crate) fn new(pinned: store::Snapshot, opening: Arc<Opening>) -> Self {
        Self { pinned, opening }
    }

    /// Its version.
    pub fn version(&self) -> Version {
        self.pinned.version()
    }

    /// Runs a query on it.
    pub fn query(&self, sql: &str, params: impl Params) -> Result<Rows> {
        block_on(self.query_async(sql, params))
    }

    /// [`Snapshot::query`] as a future.
    pub async fn query_async(&self, sql: &str, params: impl Params) -> Result<Rows> {
        let core = self.opening.core()?;
        let (statement, arguments) = (core.prepare_query(sql)?, params.into_values());
        if !statement.is_query() {
            bail!(ReadOnly, "a snapshot cannot be written to");
        }
        core.perform(
            Work::Statement(&statement, &arguments),
            self.pinned.clone(),
            &mut Draft::default(),
        )
        .await?
        .rows()
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Snapshot").field(&self.version()).finish()
    }
}
