//! What keeps the versions of a flow's waiting commits readable, so that it can restart at any.

use std::collections::VecDeque;
use std::sync::Arc;

use freshet_storage::Version;
use freshet_storage::store::{Applied, Catalog, Edition, Snapshot, Store};

use crate::cdc::Hold;

#[derive(Default)]
pub(super) struct Trail {
    /// No commit that waits is older.
    kept: Option<Snapshot>,
    /// Each catalog that those have, from the first of them that has it.
    catalogs: VecDeque<(Version, Arc<Catalog>)>,
    /// Commits up to this version were replayed, and may have left their rows in the log.
    replayed: Option<(Version, Arc<Hold>)>,
}

impl Trail {
    /// Adds a commit that is about to be published.
    pub fn extend(&mut self, store: &Arc<Store>, applied: &Applied, log: Option<&Arc<Hold>>) {
        let Applied { commit, catalog, .. } = applied;
        self.kept.get_or_insert_with(|| store.keep(store.latest()));
        if self.catalogs.back().is_none_or(|(_, last)| !Arc::ptr_eq(last, catalog)) {
            self.catalogs.push_back((commit.version, catalog.clone()));
        }
        if let Some(log) = log {
            self.replayed = Some((commit.version, log.clone()));
        }
    }

    /// The database as of one of its commits.
    pub fn snapshot(&self, store: &Arc<Store>, version: Version, timestamp: i64) -> Snapshot {
        let place = self.catalogs.partition_point(|(since, _)| *since <= version).saturating_sub(1);
        store.keep(Edition { version, timestamp, catalog: self.catalogs[place].1.clone() })
    }

    /// Lets go of what only the commits up to `version` needed.
    pub fn pass(&mut self, store: &Arc<Store>, version: Version) {
        self.replayed.take_if(|(last, _)| *last <= version);
        while self.catalogs.get(1).is_some_and(|(since, _)| *since <= version) {
            self.catalogs.pop_front();
        }
        if let Some(kept) = self.kept.as_mut().filter(|kept| kept.version() < version) {
            let catalog = store.latest().catalog;
            *kept = store.keep(Edition { version, catalog, ..kept.edition() });
        }
    }
}
