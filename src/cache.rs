//! The result cache, as the API shows it.

pub use freshet_sql::cache::CacheStats;
use freshet_storage::Result;

use crate::Database;

impl Database {
    /// What the result cache holds, and how many queries it has answered.
    pub fn cache_stats(&self) -> Result<CacheStats> {
        Ok(self.opening.core()?.results.stats())
    }

    /// Empties the result cache, to free its memory. It is never stale, so no query needs this.
    pub fn clear_cache(&self) -> Result<()> {
        self.opening.admin("clear the cache").map(|core| core.results.clear())
    }
}
