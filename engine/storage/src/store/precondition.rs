//! What a transaction saw, and what the Writer makes sure is still so. A failure is a conflict.

use roaring::RoaringTreemap;

use super::cursors::Cursors;
use super::reads::Reads;
use super::{Applied, Relation, Table, integrity};
use crate::data::Batch;
use crate::{Cursor, RelationId, Result, Slot, Version, bail};

/// Something that must hold for a write set to be applied. Where it names a version, it was so then.
pub enum Precondition {
    /// The table has its definition, the rows that the write set removes are unchanged, and those
    /// that it adds and removes break no key.
    WritesFit(RelationId, Version),
    /// The relation has its definition.
    Unaltered(RelationId, Version),
    /// The table has its definition and its rows.
    Unchanged(RelationId, Version),
    /// The user's version number is this one, so no other migration has run meanwhile.
    UserVersion(i64),
    /// Each read would give the same rows.
    ReadsHold(Box<Reads>),
    /// Nothing has been committed since.
    Follows(Version),
    /// The named consumer exists, and has not acknowledged this version.
    Unacknowledged(String, Version),
    /// The named consumer has this cursor, but for being behind it. So it has not been reset.
    Precedes(String, Box<Cursor>),
}

impl Precondition {
    /// Checks it against everything applied, for the commit that is to come next.
    pub(super) fn check(&self, next: &Applied, cursors: &Cursors) -> Result<()> {
        match *self {
            Self::WritesFit(id, checked) => {
                let table = next.catalog.require(id)?;
                check_unaltered(table, checked)?;
                if table.rows().unchanged_since(Table::LATEST) > checked {
                    check_rows(table, next)?;
                }
                integrity::check(next, id, checked)
            }
            // What this commit creates has no past, and the DDL of one that is gone fails anyway.
            Self::Unaltered(id, checked) => {
                next.former.get(id).map_or(Ok(()), |relation| check_unaltered(relation, checked))
            }
            Self::Unchanged(id, checked) => match next.former.get(id) {
                Some(table) if table.has_changed_since(checked) => bail!(
                    Conflict,
                    "another transaction changed \"{}\" while this one worked on all its rows",
                    table.definition.name
                ),
                _ => Ok(()),
            },
            Self::UserVersion(seen) if seen != next.former.user_version() => {
                bail!(Conflict, "another transaction changed user_version first")
            }
            Self::UserVersion(_) => Ok(()),
            Self::ReadsHold(ref reads) => reads.check(&next.former),
            Self::Follows(seen) if seen.next() != next.commit.version => {
                bail!(Conflict, "another transaction committed first")
            }
            Self::Follows(_) => Ok(()),
            Self::Unacknowledged(ref name, version) => cursors.check_unacknowledged(name, version),
            Self::Precedes(ref name, ref cursor) => cursors.check_precedes(name, cursor),
        }
    }
}

fn check_rows(table: &Relation, next: &Applied) -> Result<()> {
    // A relation's inserts come last, when every row that it removes is known.
    let mut removed = RoaringTreemap::new();
    for batch in next.commit.pieces.batches(|id| id == table.definition.id) {
        let batch = batch?;
        check_live(table, Table::LATEST, &batch.slots)?;
        removed.extend(batch.slots.iter().map(|slot| slot.0));
        if let (None, Some(inserts)) = (&batch.before, &batch.after) {
            check_absent(table, Table::LATEST, inserts, &removed)?;
        }
    }
    Ok(())
}

/// Checks that no commit after `version` has altered a relation.
pub(super) fn check_unaltered(relation: &Relation, version: Version) -> Result<()> {
    if relation.life.is_altered_since(version) {
        bail!(Conflict, "another transaction altered \"{}\" first", relation.definition.name);
    }
    Ok(())
}

/// Checks that the rows in `slots` are live at `version`.
pub(super) fn check_live(table: &Relation, version: Version, slots: &[Slot]) -> Result<()> {
    if table.rows().are_live(slots, version)?.contains(&false) {
        bail!(
            Conflict,
            "another transaction changed the same row of \"{}\" first",
            table.definition.name
        );
    }
    Ok(())
}

/// Checks that at `version` no row but a `removed` one has the key of an `added` one.
pub(super) fn check_absent(
    table: &Relation,
    version: Version,
    added: &Batch,
    removed: &RoaringTreemap,
) -> Result<()> {
    let held = table.rows().find_all(&table.rows().keys(added), version)?;
    if held.into_iter().flatten().any(|slot| !removed.contains(slot.0)) {
        bail!(
            Conflict,
            "another transaction added the same key to \"{}\" first",
            table.definition.name
        );
    }
    Ok(())
}
