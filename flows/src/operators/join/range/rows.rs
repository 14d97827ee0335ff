//! The rows of both sides of a range join.
//!
//! Each different row is a key of the state, so a checkpoint writes only the rows that changed,
//! however many share a value of the join's key. The trees are made again as the rows load.

use std::collections::BTreeSet;

use freshet_storage::data::Key;
use freshet_storage::{Result, error};
use hashbrown::HashMap;

use super::forest::{Forest, Point, Tree};
use crate::state::{self, KeyedState, Keys, Reader, key_bytes, vector_bytes};
use crate::weighted::Weight;

/// What a row's bounds, its operands of the inequalities, say about its matches.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Shelf {
    /// They are a point, which a search finds.
    #[default]
    Bounded,
    /// One is NULL, so it has none.
    Null,
    /// Nothing: one fails, or is a NULL that may match. Each pair with it must be tested.
    Unknown,
}

impl Shelf {
    pub const ALL: [Self; 3] = [Self::Bounded, Self::Null, Self::Unknown];
}

#[derive(Clone, Copy, Default)]
pub(super) struct Row {
    pub side: u8,
    pub shelf: Shelf,
    /// Its value of the join's key, by id. A free id has none.
    group: Option<u32>,
    /// It is in a tree unless this is zero.
    pub weight: i64,
    /// The weight of the rows that match it, if that is kept for its side.
    pub matches: i64,
    /// It can be freed once its side's horizon is past this.
    pub until: Option<i64>,
}

#[derive(Default)]
struct Group {
    /// By side and shelf.
    trees: [[Tree; 3]; 2],
    rows: u32,
}

/// What a step does to one row.
pub(super) struct Change {
    pub id: u32,
    pub weight: i64,
    /// Its columns that are in the output, if changes that agree in them may search together.
    pub shown: Key,
}

#[derive(Default)]
pub(super) struct Rows {
    pub keys: Keys,
    pub forest: Forest,
    rows: Vec<Row>,
    group_keys: Keys,
    groups: Vec<Group>,
    /// Each side's rows by `until`.
    mortal: [BTreeSet<(i64, u32)>; 2],
    /// Each side's changes in this step.
    pending: [HashMap<u32, Change>; 2],
    pending_heap_bytes: [usize; 2],
}

impl std::ops::Index<u32> for Rows {
    type Output = Row;

    fn index(&self, id: u32) -> &Row {
        &self.rows[id as usize]
    }
}

impl Rows {
    pub fn is_new(&self, id: u32) -> bool {
        self.rows.get(id as usize).is_none_or(|row| row.group.is_none())
    }

    /// Describes a row that is new. It has no weight yet.
    pub fn admit(&mut self, id: u32, side: usize, key: Key, bounds: (Shelf, Point, Option<i64>)) {
        let ((shelf, point, until), group) = (bounds, self.group_keys.touch(key));
        self.groups.resize_with(self.group_keys.id_bound(), Group::default);
        self.groups[group as usize].rows += 1;
        self.rows.resize(self.keys.id_bound(), Row::default());
        self.rows[id as usize] =
            Row { side: side as u8, shelf, group: Some(group), weight: 0, matches: 0, until };
        self.forest.place(id, point);
        self.mortal[side].extend(until.map(|until| (until, id)));
    }

    pub fn group(&self, id: u32) -> usize {
        self[id].group.expect("the row is held") as usize
    }

    /// The other side's rows on one shelf that have the same key as a row.
    pub fn opposite(&self, id: u32, shelf: Shelf) -> Tree {
        self.groups[self.group(id)].trees[1 - usize::from(self[id].side)][shelf as usize]
    }

    /// Notes a change, which takes effect when the step ends.
    pub fn defer(&mut self, side: usize, change: Change) {
        let weight = change.weight;
        let held = self.pending[side].entry(change.id).or_insert_with(|| {
            self.pending_heap_bytes[side] += key_bytes(&change.shown);
            Change { weight: 0, ..change }
        });
        held.weight.gain(weight);
    }

    pub fn take_changes(&mut self, side: usize) -> Vec<Change> {
        self.pending_heap_bytes[side] = 0;
        std::mem::take(&mut self.pending[side]).into_values().collect()
    }

    pub fn add_weight(&mut self, id: u32, weight: i64) {
        let (group, row) = (self.group(id), &mut self.rows[id as usize]);
        let tree = &mut self.groups[group].trees[usize::from(row.side)][row.shelf as usize];
        let was_held = row.weight != 0;
        row.weight.gain(weight);
        match (was_held, row.weight != 0) {
            (false, true) => *tree = self.forest.insert(*tree, id),
            (true, false) => *tree = self.forest.remove(*tree, id),
            _ => {}
        }
    }

    pub fn add_matches(&mut self, id: u32, weight: i64) {
        self.keys.mark(id);
        self.rows[id as usize].matches.gain(weight);
    }

    /// Frees the rows of a side whose `until` is below `horizon`.
    pub fn expire(&mut self, side: usize, horizon: i64) {
        while let Some(&(until, id)) = self.mortal[side].first()
            && until < horizon
        {
            self.remove(id);
        }
    }

    fn clear(&mut self, id: u32) {
        if self.is_new(id) {
            return;
        }
        self.add_weight(id, -self[id].weight);
        self.forest.place(id, [Key::EMPTY; 2]);
        let (group, row) = (self.group(id), std::mem::take(&mut self.rows[id as usize]));
        if let Some(until) = row.until {
            self.mortal[usize::from(row.side)].remove(&(until, id));
        }
        self.groups[group].rows -= 1;
        if self.groups[group].rows == 0 {
            self.group_keys.remove(group as u32);
        }
    }
}

impl KeyedState for Rows {
    fn keys(&mut self) -> &mut Keys {
        &mut self.keys
    }

    fn bytes(&self) -> usize {
        let side = |side: usize| {
            2 * self.mortal[side].len() * size_of::<(i64, u32)>()
                + self.pending[side].allocation_size()
                + self.pending_heap_bytes[side]
        };
        let rows = self.keys.bytes() + vector_bytes(&self.rows) + self.forest.bytes();
        rows + self.group_keys.bytes() + vector_bytes(&self.groups) + side(0) + side(1)
    }

    fn write(&self, id: u32, block: &mut Vec<u8>) -> Result<()> {
        let Row { side, shelf, weight, matches, until, .. } = self[id];
        let (key, point) = (self.group_keys.key(self.group(id) as u32), self.forest.point(id));
        state::write(block, &(side == 1, key, shelf as u8, point, until, weight, matches))
    }

    fn read(&mut self, id: u32, block: &mut Reader) -> Result<()> {
        let (is_right, key, shelf, point, until, weight, matches): (bool, _, usize, _, _, _, _) =
            block.read()?;
        let shelf = Shelf::ALL.get(shelf).ok_or_else(|| error!(Corrupt, "no shelf {shelf}"))?;
        self.clear(id);
        self.admit(id, is_right.into(), key, (*shelf, point, until));
        self.add_weight(id, weight);
        self.rows[id as usize].matches = matches;
        Ok(())
    }

    fn remove(&mut self, id: u32) {
        self.clear(id);
        self.keys.remove(id);
    }
}
