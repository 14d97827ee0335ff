//! Keeping the tails of all relations within their share of memory.
//!
//! From half of the share on, a checkpoint is due, and frees them in the background. Only when
//! writers outrun that do they seal tails themselves, and so wait.

use std::cmp::Reverse;
use std::sync::Arc;

use super::{Relation, Store};
use crate::Result;

impl Store {
    /// The published relations, and the dropped ones that history keeps.
    pub fn relations(&self) -> Vec<Arc<Relation>> {
        let catalog = self.latest().catalog;
        let dropped = self.history.iter().flat_map(|history| history.dropped());
        let dropped = dropped.filter(|relation| catalog.get(relation.definition.id).is_none());
        catalog.relations().cloned().chain(dropped).collect()
    }

    /// Whether a checkpoint is due for the memory that it would free.
    pub fn is_crowded(&self) -> bool {
        let (memory, enough) = (&self.space.memory, self.space.memory.tail_share() / 2);
        // The account also has dropped tables that only a snapshot holds, which nothing can free.
        memory.tail_bytes() > enough
            && self.relations().iter().map(|r| r.rows().held_bytes()).sum::<usize>() > enough
    }

    /// If the tails are over their share, seals the largest until they are at half of it.
    pub(super) fn make_room(&self) -> Result<()> {
        let share = self.space.memory.tail_share();
        if self.space.memory.tail_bytes() <= share {
            return Ok(());
        }
        let mut tails: Vec<_> =
            self.relations().into_iter().map(|r| (r.rows().tail_bytes(), r)).collect();
        tails.sort_unstable_by_key(|(bytes, _)| Reverse(*bytes));
        let mut held: usize = tails.iter().map(|(bytes, _)| bytes).sum();
        for (bytes, relation) in tails {
            if held <= share / 2 {
                break;
            }
            let sealed = relation.rows().seal(self.horizon_of(&relation), bytes / 2);
            sealed.map_err(|cause| {
                cause.within("rows fill their share of memory_limit, and cannot be moved to disk")
            })?;
            held -= bytes;
        }
        Ok(())
    }
}
