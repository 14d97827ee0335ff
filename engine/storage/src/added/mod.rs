//! The functions and virtual tables that a program adds while its database is open.
//!
//! None of them is stored. A view records only what it [`Needs`] of them, so that a later open can
//! tell whether it has been given the same again.

mod bodies;
mod evaluate;
mod function;
mod needs;
mod table;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;

pub use self::bodies::{AggregateBody, ScalarBody};
pub use self::function::Function;
pub use self::needs::{NeededFunction, Needs};
pub use self::table::{AddedTable, VirtualScan, VirtualTable};
use crate::{Name, Result, Version};

/// All that has been added, at one moment.
#[derive(Clone, Default)]
pub struct Additions {
    /// The functions, by name.
    pub functions: BTreeMap<String, Function>,
    /// The virtual tables, by name.
    pub tables: BTreeMap<Name, Arc<AddedTable>>,
}

/// A database's [`Additions`]. A change makes new ones, and leaves the old to the plans that have them.
#[derive(Default)]
pub struct Added {
    current: RwLock<Arc<Additions>>,
    changes: AtomicU64,
    last_use: AtomicU64,
    /// With the option `seed`, the state from which SQL draws its random values.
    pub dice: OnceLock<Arc<AtomicU64>>,
}

impl Added {
    /// Those of this moment.
    pub fn get(&self) -> Arc<Additions> {
        self.current.read().clone()
    }

    /// How often they have changed. What was got after reading this is no older.
    pub fn changes(&self) -> u64 {
        self.changes.load(Ordering::SeqCst)
    }

    /// Lets the commit of `version` count on them, if `check` passes. No change comes in between.
    pub(crate) fn admit_use(
        &self,
        version: Version,
        check: impl FnOnce(&Additions) -> Result<()>,
    ) -> Result<()> {
        let current = self.current.read();
        check(&current).map(|()| self.last_use.store(version.0, Ordering::SeqCst))
    }

    /// The last commit that has given a view new needs. It may not be published yet.
    pub fn last_use(&self) -> Version {
        Version(self.last_use.load(Ordering::SeqCst))
    }

    /// Changes them, unless `change` fails.
    pub fn change<T>(&self, change: impl FnOnce(&mut Additions) -> Result<T>) -> Result<T> {
        let mut current = self.current.write();
        let mut next = Additions::clone(&current);
        let outcome = change(&mut next)?;
        // Dropping them runs a user's code, which must not find the lock held.
        let _former = std::mem::replace(&mut *current, next.into());
        self.changes.fetch_add(1, Ordering::SeqCst);
        drop(current);
        Ok(outcome)
    }

    /// Drops them all. One that owns a handle of this database would keep it in memory.
    pub fn clear(&self) {
        _ = self.change(|all| Ok(std::mem::take(all)));
    }
}
