//! What foreign keys do to the children of rows that go or change.
//!
//! The changes to one table are a *wave*. Each foreign key that refers to that table turns a wave
//! into another, of its child's changes, and waves wait in a queue. So a chain of any length takes
//! no stack. All the children of a wave are found before any of them is updated, so after
//! `SET id = id + 1` those that have moved from 1 to 2 do not move on to 3.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, new_null_array};
use arrow::datatypes::{DataType, Int64Type};
use freshet_storage::data::{Batch, Key, Zeros};
use freshet_storage::store::{Relation, Workspace};
use freshet_storage::{
    Action, ChangeBatch, ForeignKey, PieceWriter, Pieces, RelationId, Result, Slot, bail,
};
use hashbrown::HashSet;

use super::keys::Reference;
use super::table::Write;

/// Takes all the actions that follow from `changes`, and adds the changes that they make to `made`.
/// Those that have triggers after them are also added to `unfired`.
pub(super) fn follow(
    changes: &Pieces,
    made: &mut PieceWriter,
    unfired: &mut Option<Box<PieceWriter>>,
    workspace: &mut Workspace,
    now: i64,
) -> Result<()> {
    let mut waves = Waves { queue: VecDeque::new(), first_moves: HashSet::new(), unfired, now };
    waves.spread(changes, workspace)?;
    while let Some(wave) = waves.queue.pop_front() {
        waves.spread(&wave, workspace)?;
        wave.batches(|_| true).try_for_each(|batch| made.push(batch?.into_owned()))?;
    }
    Ok(())
}

struct Waves<'a> {
    queue: VecDeque<Pieces>,
    /// The first move that each wave of updates has cascaded: the child, its foreign key, and the
    /// old and the new key. Keys that are traded around a cycle of tables would move for ever, and
    /// then one of these comes again.
    first_moves: HashSet<(RelationId, String, Key, Key)>,
    unfired: &'a mut Option<Box<PieceWriter>>,
    now: i64,
}

impl Waves<'_> {
    fn spread(&mut self, wave: &Pieces, workspace: &mut Workspace) -> Result<()> {
        let catalog = workspace.catalog().clone();
        for &parent in wave.relations() {
            let parent = catalog.require(parent)?;
            for (child, name, key) in catalog.references(parent.definition.id) {
                let mut write = Write::new(child, workspace, self.now)?;
                write.unfired = self.unfired.take();
                self.act(wave, Reference { child, name, key, parent }, &mut write)?;
                self.queue.extend(write.take_changes()?);
                *self.unfired = write.unfired;
            }
        }
        Ok(())
    }

    fn act(&mut self, wave: &Pieces, reference: Reference, write: &mut Write) -> Result<()> {
        let Reference { child, key, .. } = reference;
        let (places, referenced) = (reference.places(), reference.referenced_places());
        let mut updates = PieceWriter::new(&write.workspace.snapshot().store().space);
        let mut is_first = true;
        for change in wave.batches(|_| true) {
            let change = change?;
            let (Some(before), action) = (&change.before, action_for(key, &change)) else {
                continue;
            };
            if action == Action::NoAction {
                continue;
            }
            let (rows, keys) = change.leaving_keys(&referenced);
            let mut matches = write.workspace.matches(child, &key.columns, &keys)?;
            while let Some(children) = matches.next(write.workspace)? {
                let (parents, slots): (Vec<_>, Vec<_>) =
                    children.into_iter().map(|(at, slot)| (rows[at] as u32, slot)).unzip();
                let first = *parents.iter().min().expect("a batch has a row");
                match (action, &change.after) {
                    (Action::Restrict, _) => {
                        return Err(reference.still_used(before, first as usize));
                    }
                    (Action::Cascade, None) => {
                        write.delete(&slots).map_err(|error| reference.blame(&error))?;
                        continue;
                    }
                    (Action::Cascade, Some(after)) if std::mem::take(&mut is_first) => {
                        self.note_move(reference, [before, after], first as usize)?;
                    }
                    _ => {}
                }
                for run in child.rows().batches(&slots)? {
                    let (slots, parents) = (&slots[run.clone()], &parents[run]);
                    let values: Vec<ArrayRef> = match (action, &change.after) {
                        (Action::Cascade, Some(after)) => {
                            let keys = referenced.iter().map(|&place| after.column(place).clone());
                            Batch::from_iter(keys).take(parents)?.columns().cloned().collect()
                        }
                        (Action::SetDefault, _) => {
                            let default = |&place| write.default_array(place, slots.len());
                            places.iter().map(default).collect::<Result<_>>()?
                        }
                        _ => vec![new_null_array(&DataType::Null, slots.len()); places.len()],
                    };
                    let staged = stage(child, &places, &values, slots);
                    updates.push(staged.map_err(|error| reference.blame(&error))?)?;
                }
            }
        }
        for staged in updates.finish()?.batches(|_| true) {
            let staged = staged?.into_owned().after.expect("it has rows");
            apply(write, &places, &staged).map_err(|error| reference.blame(&error))?;
        }
        Ok(())
    }

    fn note_move(&mut self, reference: Reference, images: [&Batch; 2], row: usize) -> Result<()> {
        let (child, name) = (&reference.child.definition, reference.name);
        let [old, new] = images.map(|rows| {
            Key::of_batch(&rows.slice(row, 1), &reference.referenced_places(), Zeros::Equal)
                .remove(0)
        });
        if !self.first_moves.insert((child.id, name.into(), old, new)) {
            bail!(
                Forbidden,
                "ON UPDATE CASCADE of the foreign key \"{name}\" of \"{}\" would never end, as rows that refer to one another trade keys. Move them to unused keys first",
                child.name
            );
        }
        Ok(())
    }
}

pub(super) fn action_for(key: &ForeignKey, change: &ChangeBatch) -> Action {
    if change.after.is_some() { key.on_update } else { key.on_delete }
}

/// The new values of some children for the columns in `places`, and last, their slots.
fn stage(
    child: &Relation,
    places: &[usize],
    values: &[ArrayRef],
    slots: &[Slot],
) -> Result<ChangeBatch> {
    let columns = &child.definition.columns;
    let values =
        places.iter().zip(values).map(|(&place, array)| columns[place].accept_array(array));
    let slots = Int64Array::from_iter_values(slots.iter().map(|slot| slot.0.cast_signed()));
    let staged = values.chain([Ok(Arc::new(slots) as ArrayRef)]).collect::<Result<Batch>>()?;
    Ok(ChangeBatch::new(child.definition.id, None, Some(staged)))
}

fn apply(write: &mut Write, places: &[usize], staged: &Batch) -> Result<()> {
    let slots = staged.column(places.len()).as_primitive::<Int64Type>().values();
    let slots: Vec<_> = slots.iter().map(|slot| Slot(slot.cast_unsigned())).collect();
    let mut columns: Vec<_> =
        write.workspace.fetch(write.table, &slots)?.columns().cloned().collect();
    places.iter().zip(staged.columns()).for_each(|(&place, array)| columns[place] = array.clone());
    write.update(&slots, columns.into_iter().collect(), places).map(drop)
}
