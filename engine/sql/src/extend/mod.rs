//! What a program adds to SQL while its database is open. None of it is stored.

use freshet_storage::store::Store;

/// A database's extensions. All its opens share them.
#[derive(Default)]
pub struct Extensions {}

impl Extensions {
    /// Those of a store.
    #[inline]
    pub fn of(store: &Store) -> &Self {
        store.extensions()
    }
}
