//! DDL in a transaction, and the work on whole tables that goes with it.

use std::sync::Arc;

use super::Workspace;
use crate::store::table::TableScan;
use crate::store::{Precondition, Relation};
use crate::{CatalogChange, ColumnId, Definition, RelationId, Result, bail};

impl Workspace<'_> {
    /// Applies a step of DDL. A relation that it alters must be got from the catalog again.
    pub fn alter(&mut self, change: CatalogChange) -> Result<()> {
        let former = match &change {
            CatalogChange::Alter(next) => self.catalog.get(next.id).map(|r| r.definition.clone()),
            _ => None,
        };
        Arc::make_mut(&mut self.catalog).apply(&change)?;
        match (&change, former) {
            (CatalogChange::Alter(next), Some(former)) => self.reshape(&former, next)?,
            (&CatalogChange::Drop(id), _) => {
                self.draft.overlays.retain(|overlay| overlay.relation != id);
                self.require_unaltered(id);
            }
            (CatalogChange::UserVersion(_), _) => {
                self.draft.preconditions.push(Precondition::UserVersion(self.draft.user_version));
            }
            _ => {}
        }
        self.draft.ddl.push(change);
        self.draft.catalogs = Some((self.snapshot.catalog().clone(), self.catalog.clone()));
        Ok(())
    }

    /// An id for a column that is to be added to a table.
    pub fn new_column_id(&self) -> ColumnId {
        self.snapshot.store().new_column_id()
    }

    /// Removes every row of a table.
    pub fn clear(&mut self, table: &Relation) -> Result<()> {
        let mut scan = TableScan::new(table.rows().clone(), self.snapshot.version());
        scan.with_ids = true;
        self.require_unchanged(table);
        let overlay = self.overlay_mut(table);
        let removed = Arc::make_mut(&mut overlay.removed);
        for visible in scan {
            removed.extend(visible?.slots.iter().map(|slot| slot.0));
        }
        overlay.is_cleared = true;
        overlay.drop_added(table.rows().space(), &table.definition);
        Ok(())
    }

    /// Makes it a conflict if another transaction changes a table before this one commits.
    pub fn require_unchanged(&mut self, table: &Relation) {
        let (id, held) = (table.definition.id, &mut self.draft.preconditions);
        if !held.iter().any(|held| matches!(*held, Precondition::Unchanged(of, _) if of == id)) {
            held.push(Precondition::Unchanged(id, self.snapshot.version()));
        }
    }

    /// Makes it a conflict if another transaction alters a relation before this one commits.
    pub fn require_unaltered(&mut self, id: RelationId) {
        self.draft.preconditions.push(Precondition::Unaltered(id, self.snapshot.version()));
    }

    /// Gives the transaction's own rows of a table its next revision.
    fn reshape(&mut self, former: &Definition, next: &Definition) -> Result<()> {
        let (space, statement) = (&self.snapshot.store().space, self.draft.statement);
        let overlay = self.draft.overlays.iter_mut().find(|overlay| overlay.relation == next.id);
        match (overlay, former.key_ids() == next.key_ids()) {
            (None, true) => {}
            // Its flow writes its rows anew.
            _ if next.is_materialized() => {}
            (Some(overlay), true) => overlay.reshape(space, next, statement),
            (Some(overlay), false) if overlay.is_cleared && overlay.added.live_rows() == 0 => {
                overlay.drop_added(space, next);
            }
            _ => bail!(Internal, "the key of \"{}\" changes while it has rows", next.name),
        }
        Ok(())
    }
}
