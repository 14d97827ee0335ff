//! From a step's weighted rows to changes of the view's stored rows.
//!
//! In a view with a key, a row that enters under a key that is held is an update. A view with no
//! key stores each different row once with its count, so a step updates counts:
//!
//! ```text
//! keyed      (north, 100) -1, (north, 115) +1    update north
//! counted    (a) -2, where (a) is held 3 times   update its count to 1; consumers get 2 deletes
//! ```

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Int64Array};
use arrow::compute::kernels::cmp::distinct;
use arrow::compute::or;
use arrow::datatypes::Int64Type;
use freshet_storage::data::{Batch, Key, Zeros};
use freshet_storage::store::{Relation, Table};
use freshet_storage::{
    ChangeBatch, PieceWriter, Pieces, RelationId, Result, Slot, Space, Version, bail,
};
use hashbrown::HashSet;

use crate::weighted::{Weight, Weighted};

/// A step's changes for consumers. All its deletes come first, then its updates, then its inserts.
pub(crate) struct Shown([PieceWriter; 3]);

impl Shown {
    pub fn new(space: &Arc<Space>) -> Self {
        Self(std::array::from_fn(|_| PieceWriter::new(space)))
    }

    /// Adds each row as a delete or an insert, as often as its weight says.
    pub fn push_copies(&mut self, view: RelationId, rows: &Batch, weights: &[i64]) -> Result<()> {
        let copies = |sign: i64| {
            rows.clone().repeat(weights.iter().map(|weight| (sign * weight).max(0)).collect())
        };
        copies(-1).try_for_each(|before| self.push(view, Some(before?), None))?;
        copies(1).try_for_each(|after| self.push(view, None, Some(after?)))
    }

    fn push(
        &mut self,
        view: RelationId,
        before: Option<Batch>,
        after: Option<Batch>,
    ) -> Result<()> {
        let [deletes, updates, inserts] = &mut self.0;
        let writer = match (&before, &after) {
            (_, None) => deletes,
            (None, _) => inserts,
            _ => updates,
        };
        let change = ChangeBatch::new(view, before, after);
        if change.rows() > 0 { writer.push(change) } else { Ok(()) }
    }

    pub fn finish(self) -> Result<Pieces> {
        let mut all = Pieces::default();
        self.0.into_iter().try_for_each(|writer| writer.finish().map(|part| all.append(part)))?;
        Ok(all)
    }
}

/// Applies a part of a step's change to a view at `version`, and says whether that changed a row.
pub(crate) fn write(
    view: &Relation,
    version: Version,
    horizon: Version,
    parts: Vec<Weighted>,
    shown: Option<&mut Shown>,
) -> Result<bool> {
    let sink = if view.definition.is_counted() { counted } else { keyed };
    let mut changes = sink(view.definition.id, view.rows(), parts, shown)?;
    changes.retain(|change| change.rows() > 0);
    changes.iter().try_for_each(|change| view.apply(version, change, horizon))?;
    Ok(!changes.is_empty())
}

/// The places of the rows that pass a test.
fn places<T>(items: &[T], test: impl Fn(&T) -> bool) -> Vec<u32> {
    (0..).zip(items).filter(|(_, item)| test(item)).map(|(place, _)| place).collect()
}

/// The changes to a view with a key. `parts` has at most one row out and one in for each key.
fn keyed(
    view: RelationId,
    table: &Table,
    parts: Vec<Weighted>,
    shown: Option<&mut Shown>,
) -> Result<Vec<ChangeBatch>> {
    let (mut leaving, mut updates, mut inserts) = (Vec::new(), Vec::new(), Vec::new());
    for Weighted { columns, weights } in parts {
        if weights.iter().any(|weight| weight.abs() != 1) {
            bail!(Internal, "two of its rows have one key");
        }
        let rows = Batch::from_iter(columns);
        leaving.push(rows.take(&places(&weights, |&weight| weight < 0))?);
        for entering in rows.take(&places(&weights, |&weight| weight > 0))?.bounded() {
            let held = table.find_all(&table.keys(&entering), Table::LATEST)?;
            inserts.push(ChangeBatch::new(
                view,
                None,
                Some(entering.take(&places(&held, Option::is_none))?),
            ));
            let after = Some(entering.take(&places(&held, Option::is_some))?);
            updates.push(ChangeBatch {
                slots: held.into_iter().flatten().collect(),
                ..ChangeBatch::new(view, None, after)
            });
        }
    }

    // Each update accounts for one row that leaves. Only if others leave need they be looked up.
    let mut stored = Vec::new();
    let updated = || updates.iter().flat_map(|update| update.slots.iter().copied());
    let deleted = leaving.iter().map(Batch::len).sum::<usize>().checked_sub(updated().count());
    if deleted != Some(0) {
        let updated: HashSet<Slot> = updated().collect();
        for rows in leaving {
            let mut held = table.find_all(&table.keys(&rows), Table::LATEST)?;
            held.iter_mut().for_each(|slot| _ = slot.take_if(|slot| updated.contains(slot)));
            let before = Some(rows.take(&places(&held, Option::is_some))?);
            stored.push(ChangeBatch {
                slots: held.into_iter().flatten().collect(),
                ..ChangeBatch::new(view, before, None)
            });
        }
        if deleted != Some(stored.iter().map(ChangeBatch::rows).sum()) {
            bail!(Internal, "its rows do not match its flow's state");
        }
    }

    if let Some(shown) = shown {
        stored.iter().try_for_each(|delete| shown.push(view, delete.before.clone(), None))?;
        updates.iter().try_for_each(|update| show_updates(table, update, shown))?;
        inserts.iter().try_for_each(|insert| shown.push(view, None, insert.after.clone()))?;
    }
    stored.extend(updates.into_iter().chain(inserts));
    Ok(stored)
}

/// Adds the updates that change something, with their before images.
fn show_updates(table: &Table, update: &ChangeBatch, shown: &mut Shown) -> Result<()> {
    let Some(after) = &update.after else { return Ok(()) };
    for run in table.batches(&update.slots)? {
        let (before, after) =
            (table.fetch(&update.slots[run.clone()])?.0, after.slice(run.start, run.len()));
        let mut differs = BooleanArray::from(vec![false; run.len()]);
        for (old, new) in before.columns().zip(after.columns()) {
            differs = or(&differs, &differences(old, new)?)?;
        }
        let rows: Vec<_> = differs.values().set_indices_u32().collect();
        shown.push(update.relation, Some(before.take(&rows)?), Some(after.take(&rows)?))?;
    }
    Ok(())
}

/// Whether the values in each row of two columns differ.
fn differences(old: &ArrayRef, new: &ArrayRef) -> Result<BooleanArray> {
    if !old.data_type().is_nested() {
        return Ok(distinct(old, new)?);
    }
    let [old, new] = [old, new]
        .map(|column| Key::of_arrays(std::slice::from_ref(column), column.len(), Zeros::Distinct));
    Ok(old.iter().zip(&new).map(|(old, new)| Some(old != new)).collect())
}

/// The changes to a view with no key. `parts` has each row once.
fn counted(
    view: RelationId,
    table: &Table,
    parts: Vec<Weighted>,
    mut shown: Option<&mut Shown>,
) -> Result<Vec<ChangeBatch>> {
    let mut changes = Vec::new();
    for Weighted { columns, weights } in parts {
        let rows = Batch::from_iter(columns);
        let held = table.find_all(&table.keys(&rows), Table::LATEST)?;
        let mut counts = weights.clone();
        let (known, slots): (Vec<_>, Vec<_>) =
            (0..held.len()).filter_map(|row| Some((row, held[row]?))).unzip();
        let stored = table.fetch(&slots)?.0;
        let old_counts = stored.column(rows.width()).as_primitive::<Int64Type>();
        known.iter().zip(old_counts.values()).for_each(|(&row, &old)| counts[row].gain(old));
        if counts.iter().any(|&count| count < 0) {
            bail!(Internal, "its rows do not match its flow's state");
        }

        let count_column: ArrayRef = Arc::new(Int64Array::from(counts.clone()));
        let with_counts: Batch = rows.columns().cloned().chain([count_column]).collect();
        let part = |chosen: Vec<u32>| {
            let slots = chosen.iter().filter_map(|&row| held[row as usize]).collect();
            with_counts.take(&chosen).map(|rows| {
                (Some(rows), ChangeBatch { relation: view, slots, ..Default::default() })
            })
        };
        let ((before, gone), (after, kept)) =
            (part(places(&counts, |&n| n == 0))?, part(places(&counts, |&n| n > 0))?);
        changes.extend([ChangeBatch { before, ..gone }, ChangeBatch { after, ..kept }]);

        if let Some(shown) = &mut shown {
            shown.push_copies(view, &rows, &weights)?;
        }
    }
    Ok(changes)
}
