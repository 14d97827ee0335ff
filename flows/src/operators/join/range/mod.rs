//! A join of any kind whose condition is more than equal keys.
//!
//! A row's operands of the condition's inequalities make it a point, and each key's rows are in a
//! search tree by their points. When a step ends, the net change of one side searches the other's
//! trees and is added to its own, and then the other side does the same. What a search finds is
//! tested with the whole condition, unless the inequalities are all of it.
//!
//! Changes that look the same in the output search together, so they touch only the rows where
//! they differ:
//!
//! ```text
//! amount > average    amounts {1, 4, 6, 9}    change average 3 -1, 5 +1    output 4 -1
//! ```
//!
//! For an outer, semi or anti join, each row also has the weight of its matches.

mod forest;
mod rows;
mod side;

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray};
use freshet_storage::Result;
use freshet_storage::data::{Key, MAX_BATCH_ROWS, SqlType, Zeros, cast_array, rows_per_batch};
use hashbrown::HashMap;

pub(crate) use self::forest::Reach;
use self::rows::{Change, Rows, Shelf};
use self::side::in_parts;
pub(crate) use self::side::{Lone, Side};
use super::{JoinKey, padded, product};
use crate::circuit::Output;
use crate::operators::{Expressions, Operator};
use crate::state::KeyedState;
use crate::time::Time;
use crate::weighted::Weighted;

/// When two rows match.
pub(crate) struct Matching {
    pub key: JoinKey,
    /// For each of up to two inequalities, the right rows that a left row finds.
    pub reaches: Vec<Reach>,
    /// All but the key, over both payloads.
    pub condition: Expressions,
    /// Whether the condition is no more than those inequalities.
    pub is_exact: bool,
}

/// A change to one side, and a row of the other that may match it.
#[derive(Clone, Copy)]
struct Pair {
    changed: u32,
    weight: i64,
    other: u32,
}

/// The output has the shown columns of both sides.
pub(crate) struct RangeJoin {
    matching: Matching,
    sides: [Side; 2],
    /// Whether pairs are in the output, as they are but for a semi or an anti join.
    shows_pairs: bool,
    rows: Rows,
    /// While a step ends, the weight by themselves that its rows had in the output.
    were_lone: [HashMap<u32, i64>; 2],
}

impl RangeJoin {
    pub fn new(matching: Matching, sides: [Side; 2], shows_pairs: bool) -> Self {
        Self { matching, sides, shows_pairs, rows: Rows::default(), were_lone: Default::default() }
    }

    /// A row whose own matches are counted has to search alone.
    fn searches_together(&self, side: usize) -> bool {
        self.matching.is_exact && self.sides[side].lone.is_none()
    }

    fn touch(&mut self, side: usize, id: u32) {
        if self.sides[side].lone.is_some() {
            let weight = self.sides[side].lone_weight(&self.rows[id]);
            self.were_lone[side].entry(id).or_insert(weight);
        }
    }

    /// Finds the matches of a side's changes, which are in the order of their keys.
    fn meet(&mut self, side: usize, changes: &[Change], output: &mut Output) -> Result<()> {
        let turned = |reach: &Reach| Reach { below: reach.below != (side == 1), ..*reach };
        let reaches: Vec<_> = self.matching.reaches.iter().map(turned).collect();
        let (mut found, mut doubtful, mut probes) = (Vec::new(), Vec::new(), Vec::new());
        let mut rest = changes;
        while let Some(first @ &Change { id: changed, .. }) = rest.first() {
            let is_alike = |change: &&Change| {
                self.searches_together(side)
                    && self.rows.group(change.id) == self.rows.group(changed)
                    && change.shown == first.shown
            };
            let alike;
            (alike, rest) = rest.split_at(1 + rest[1..].iter().take_while(is_alike).count());

            let bounded = alike.iter().filter(|c| self.rows[c.id].shelf == Shelf::Bounded);
            probes.splice(.., bounded.map(|change| (change.id, change.weight)));
            let pairs = if self.matching.is_exact { &mut found } else { &mut doubtful };
            let mut add = |other, weight| pairs.push(Pair { changed, weight, other });
            let tree = self.rows.opposite(changed, Shelf::Bounded);
            self.rows.forest.search(tree, &reaches, &mut probes, &mut add);

            for change in alike {
                self.pair_with_unknown(change, &mut doubtful);
                if found.len() + doubtful.len() >= MAX_BATCH_ROWS {
                    self.settle(side, &mut found, &mut doubtful, output)?;
                }
            }
        }
        self.settle(side, &mut found, &mut doubtful, output)
    }

    /// Adds a change's pairs that no search can rule out.
    fn pair_with_unknown(&self, change: &Change, pairs: &mut Vec<Pair>) {
        let (changed, own) = (change.id, self.rows[change.id].shelf);
        let mut add = |other, weight| pairs.push(Pair { changed, weight, other });
        for shelf in Shelf::ALL.into_iter().filter(|&shelf| [own, shelf].contains(&Shelf::Unknown))
        {
            let tree = self.rows.opposite(changed, shelf);
            self.rows.forest.search(tree, &[], &mut [(changed, change.weight)], &mut add);
        }
    }

    /// Counts and emits the pairs that were `found`, and the `doubtful` ones that pass the test.
    fn settle(
        &mut self,
        side: usize,
        found: &mut Vec<Pair>,
        doubtful: &mut Vec<Pair>,
        output: &mut Output,
    ) -> Result<()> {
        for pairs in doubtful.chunks(self.batch_rows(doubtful)) {
            let (rows, mut passes) = (self.decode(side, pairs)?, Vec::new());
            let test = |rows: &Weighted| {
                cast_array(&self.matching.condition.evaluate(rows)?[0], SqlType::Boolean)
            };
            in_parts(&rows, &test, &mut |rows, tested| match tested {
                Ok(tested) => passes.extend(tested.as_boolean().iter().map(|is| is == Some(true))),
                Err(error) => {
                    passes.push(false);
                    output.fail_row(error, rows.weights[0], &rows.columns, 0);
                }
            })?;
            pairs.iter().zip(&passes).filter(|(_, passes)| **passes).for_each(|(pair, _)| {
                self.count(side, pair);
            });
            if self.shows_pairs {
                output.emit(self.shown(rows).filter(&passes.into())?)?;
            }
        }
        found.iter().for_each(|pair| self.count(side, pair));
        if self.shows_pairs {
            for pairs in found.chunks(self.batch_rows(found)) {
                output.emit(self.shown(self.decode(side, pairs)?))?;
            }
        }
        found.clear();
        doubtful.clear();
        Ok(())
    }

    fn count(&mut self, side: usize, pair: &Pair) {
        // A row that has a weight has been counting its matches.
        if self.sides[side].lone.is_some() && self.rows[pair.changed].weight == 0 {
            self.rows.add_matches(pair.changed, self.rows[pair.other].weight);
        }
        if self.sides[1 - side].lone.is_some() {
            self.touch(1 - side, pair.other);
            self.rows.add_matches(pair.other, pair.weight);
        }
    }

    fn batch_rows(&self, pairs: &[Pair]) -> usize {
        let bytes = |id| self.rows.keys.key(id).heap_bytes();
        rows_per_batch(pairs.iter().map(|p| bytes(p.changed) + bytes(p.other)).max().unwrap_or(0))
    }

    /// Both payloads of each pair.
    fn decode(&self, side: usize, pairs: &[Pair]) -> Result<Weighted> {
        let columns = self.sides.iter().enumerate().flat_map(|(place, Side { types, .. })| {
            let ids =
                pairs.iter().map(|pair| if place == side { pair.changed } else { pair.other });
            Key::decode(ids.map(|id| self.rows.keys.key(id)), types)
        });
        let weights = pairs.iter().map(|pair| product(pair.weight, self.rows[pair.other].weight));
        Ok(Weighted { columns: columns.collect(), weights: weights.collect::<Result<_>>()? })
    }

    fn shown(&self, pairs: Weighted) -> Weighted {
        let (left, right) = pairs.columns.split_at(self.sides[0].types.len());
        let columns = [self.sides[0].shown_columns(left), self.sides[1].shown_columns(right)];
        Weighted { columns: columns.concat(), weights: pairs.weights }
    }

    fn emit_lone(&self, side: usize, payloads: Weighted, output: &mut Output) -> Result<()> {
        let columns = self.sides[side].shown_columns(&payloads.columns);
        let missing = self.sides[1 - side].shown_types();
        output.emit(padded(Weighted { columns, ..payloads }, side, &missing))
    }
}

impl Operator for RangeJoin {
    fn push(&mut self, side: usize, rows: Weighted, output: &mut Output) -> Result<()> {
        let (rows, loners) = self.matching.key.split(rows)?;
        if let Some(loners) = loners.filter(|_| self.sides[side].lone == Some(Lone::Unmatched)) {
            self.emit_lone(side, loners, output)?;
        }
        let ((key, payload), len) = (rows.columns.split_at(self.matching.key.width()), rows.len());
        // The payload comes first, since only that is decoded.
        let is_right: ArrayRef = Arc::new(BooleanArray::from(vec![side == 1; len]));
        let whole = Key::of_arrays(&[payload, key, &[is_right]].concat(), len, Zeros::Distinct);
        let ids = self.rows.keys.touch_all(whole);

        let located = self.sides[side].locate(&self.matching.key.payloads(&rows))?;
        for ((&id, key), bounds) in
            ids.iter().zip(Key::of_arrays(key, len, Zeros::Equal)).zip(located)
        {
            if self.rows.is_new(id) {
                self.rows.admit(id, side, key, bounds);
            }
        }
        let shown = self.searches_together(side).then(|| self.sides[side].shown_columns(payload));
        let shown = Key::of_arrays(&shown.unwrap_or_default(), len, Zeros::Distinct);
        for ((id, shown), &weight) in ids.into_iter().zip(shown).zip(&rows.weights) {
            self.rows.defer(side, Change { id, weight, shown });
        }
        Ok(())
    }

    fn finish(&mut self, output: &mut Output) -> Result<()> {
        let mut gone = Vec::new();
        for side in [0, 1] {
            let mut changes = self.rows.take_changes(side);
            let leaves = |change: &&Change| self.rows[change.id].weight == -change.weight;
            gone.extend(changes.iter().filter(leaves).map(|change| change.id));
            changes.retain(|change| change.weight != 0);
            let place = |change: &Change| (self.rows.group(change.id), change.id);
            changes.sort_unstable_by(|a, b| {
                let ((a_group, a_id), (b_group, b_id)) = (place(a), place(b));
                (a_group, &a.shown, a_id).cmp(&(b_group, &b.shown, b_id))
            });
            changes.iter().for_each(|change| self.touch(side, change.id));
            self.meet(side, &changes, output)?;
            changes.iter().for_each(|change| self.rows.add_weight(change.id, change.weight));
        }
        for (side, were_lone) in std::mem::take(&mut self.were_lone).into_iter().enumerate() {
            let turned = were_lone.into_iter().map(|(id, was)| {
                (self.rows.keys.key(id), self.sides[side].lone_weight(&self.rows[id]) - was)
            });
            Weighted::decode(turned, &self.sides[side].types)
                .try_for_each(|payloads| self.emit_lone(side, payloads, output))?;
        }
        gone.into_iter().for_each(|id| self.rows.remove(id));
        Ok(())
    }

    fn expire(&mut self, time: &Time) -> Result<()> {
        for side in [0, 1] {
            if let Some(horizon) = self.sides[side].horizon(time) {
                self.rows.expire(side, horizon);
            }
        }
        Ok(())
    }

    fn state(&mut self) -> Option<&mut dyn KeyedState> {
        Some(&mut self.rows)
    }
}
