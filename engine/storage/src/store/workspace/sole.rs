//! A transaction that is one change to one row.
//!
//! Nothing will read such a change back, or add to it. So it needs no overlay, which would cost more
//! than the rest of its commit.

use super::{Workspace, duplicate};
use crate::data::Batch;
use crate::store::Relation;
use crate::{ChangeBatch, Result, Slot};

impl Workspace<'_> {
    /// Whether the draft is empty and will be committed after this statement, and so can take
    /// [`Workspace::change_sole_row`].
    pub fn takes_sole_change(&self) -> bool {
        self.draft.is_brief && self.reads_only_committed()
    }

    /// Deletes the row of a table in `slot`, adds one row, or updates the first to the second under
    /// the same key. The statement must then neither read nor write anything more.
    pub fn change_sole_row(
        &mut self,
        table: &Relation,
        slot: Option<Slot>,
        after: Option<Batch>,
    ) -> Result<()> {
        debug_assert!(self.takes_sole_change() && self.draft.sole.is_none());
        let (rows, version) = (table.rows(), self.snapshot.version());
        let mut change = ChangeBatch::new(table.definition.id, None, after);
        if let Some(slot) = slot {
            let (before, id) = rows.fetch_one(slot)?;
            (change.before, change.slots, change.row_ids) = (Some(before), vec![slot], vec![id]);
        } else if let Some(added) = &change.after
            && let Some(key) = rows.shape().few_keys(added).first()
            && rows.find(key, version)?.is_some()
        {
            return Err(duplicate(&table.definition, added, 0));
        }
        self.draft.sole = Some((change, version));
        Ok(())
    }
}
