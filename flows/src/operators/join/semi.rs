//! EXISTS, IN and their negations, on equal keys alone.
//!
//! A key has its left rows, and only a count of its right rows. The left rows come and go when a
//! step has taken the count to or from zero:
//!
//! ```text
//! EXISTS    state 7: {a, b}, 2    right change -1    output nothing
//!           state 7: {a, b}, 1    right change -1    output a -1, b -1
//! ```

use std::collections::BTreeSet;

use freshet_storage::Result;
use freshet_storage::data::{Key, SqlType, Value, Zeros};

use super::JoinKey;
use crate::circuit::Output;
use crate::operators::Operator;
use crate::state::{self, Bag, KeyedState, Keys, Reader, vector_bytes};
use crate::weighted::{Weight, Weighted};

/// Which left rows pass.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Semi {
    Exists,
    NotExists,
    /// As `NotExists`, but a NULL may equal anything. The key is one column, and NULL is a key.
    NotIn,
}

/// Counts of all right rows, which NOT IN depends on.
#[derive(Clone, Copy, Default)]
struct Totals {
    rows: i64,
    nulls: i64,
}

#[derive(Default)]
struct Group {
    rows: Bag,
    matches: i64,
    /// If this step has touched it, whether its rows are in the output.
    was_shown: Option<bool>,
}

/// The output is the left payload.
pub(crate) struct SemiJoin {
    kind: Semi,
    key: JoinKey,
    payload_types: Vec<SqlType>,
    null: Key,
    keys: Keys,
    groups: Vec<Group>,
    /// That of all the bags.
    heap_bytes: usize,
    touched: Vec<u32>,
    /// As they were when the last step ended.
    totals: Totals,
    /// What this step adds to those.
    gained: Totals,
    /// For NOT IN, the keys with no match, whose rows the first NULL on the right hides.
    unmatched: BTreeSet<u32>,
}

impl SemiJoin {
    pub fn new(kind: Semi, key: JoinKey, mut left_types: Vec<SqlType>) -> Self {
        Self {
            kind,
            payload_types: left_types.split_off(key.width()),
            key,
            null: Key::of([&Value::Null], Zeros::Equal),
            keys: Keys::default(),
            groups: Vec::new(),
            heap_bytes: 0,
            touched: Vec::new(),
            totals: Totals::default(),
            gained: Totals::default(),
            unmatched: BTreeSet::new(),
        }
    }

    fn grow(&mut self) {
        self.groups.resize_with(self.keys.id_bound(), Group::default);
    }

    fn is_shown(&self, id: u32) -> bool {
        let Group { rows, matches, .. } = &self.groups[id as usize];
        rows.len() > 0
            && match self.kind {
                Semi::Exists => *matches != 0,
                Semi::NotExists => *matches == 0,
                Semi::NotIn if *self.keys.key(id) == self.null => self.totals.rows == 0,
                Semi::NotIn => *matches == 0 && self.totals.nulls == 0,
            }
    }

    /// Whether a key's rows are in the output until the step ends.
    fn touch(&mut self, id: u32) -> bool {
        self.groups[id as usize].was_shown.unwrap_or_else(|| {
            self.touched.push(id);
            let is_shown = self.is_shown(id);
            *self.groups[id as usize].was_shown.insert(is_shown)
        })
    }

    /// Adds right rows to a key, and to `totals`.
    fn count(&mut self, id: u32, weight: i64, totals: fn(&mut Self) -> &mut Totals) {
        self.groups[id as usize].matches.gain(weight);
        if self.kind == Semi::NotIn {
            let is_null = *self.keys.key(id) == self.null;
            totals(self).rows.gain(weight);
            totals(self).nulls.gain(if is_null { weight } else { 0 });
        }
    }

    /// Takes in the step's totals, and touches the keys that they show or hide.
    fn settle_totals(&mut self) {
        let (old, gained) = (self.totals, std::mem::take(&mut self.gained));
        let new = Totals { rows: old.rows + gained.rows, nulls: old.nulls + gained.nulls };
        if (old.nulls == 0) != (new.nulls == 0) {
            Vec::from_iter(self.unmatched.iter().copied()).into_iter().for_each(|id| {
                self.touch(id);
            });
        }
        if (old.rows == 0) != (new.rows == 0) {
            let id = self.keys.touch(self.null.clone());
            self.grow();
            self.touch(id);
        }
        self.totals = new;
    }

    fn note_unmatched(&mut self, id: u32) {
        match self.groups[id as usize].matches {
            _ if self.kind != Semi::NotIn => false,
            0 => self.unmatched.insert(id),
            _ => self.unmatched.remove(&id),
        };
    }

    fn clear(&mut self, id: u32) {
        self.count(id, -self.groups[id as usize].matches, |join| &mut join.totals);
        self.heap_bytes -= std::mem::take(&mut self.groups[id as usize]).rows.heap_bytes();
        self.unmatched.remove(&id);
    }
}

impl Operator for SemiJoin {
    fn push(&mut self, side: usize, rows: Weighted, output: &mut Output) -> Result<()> {
        let (rows, loners) = self.key.split(rows)?;
        if let Some(loners) = loners.filter(|_| side == 0 && self.kind == Semi::NotExists) {
            output.emit(loners)?;
        }
        let (key, payload) = rows.columns.split_at(self.key.width());
        let ids = self.keys.touch_all(Key::of_arrays(key, rows.len(), Zeros::Equal));
        self.grow();
        let are_shown: Vec<_> = ids.iter().map(|&id| self.touch(id)).collect();
        let changes = ids.iter().zip(&rows.weights);
        if side == 1 {
            changes.for_each(|(&id, &weight)| self.count(id, weight, |join| &mut join.gained));
            return Ok(());
        }
        let values = Key::of_arrays(payload, rows.len(), Zeros::Distinct);
        for ((&id, &weight), value) in changes.zip(values) {
            self.groups[id as usize].rows.add(value, weight, &mut self.heap_bytes);
        }
        output.emit(self.key.payloads(&rows).filter(&are_shown.into())?)
    }

    fn finish(&mut self, output: &mut Output) -> Result<()> {
        self.settle_totals();
        let touched = std::mem::take(&mut self.touched);
        let turned = touched.iter().filter_map(|&id| {
            let Group { rows, was_shown, .. } = &self.groups[id as usize];
            let sign = i64::from(self.is_shown(id)) - i64::from((*was_shown)?);
            (sign != 0).then(|| rows.iter().map(move |(row, weight)| (row, sign * weight)))
        });
        Weighted::decode(turned.flatten(), &self.payload_types)
            .try_for_each(|rows| output.emit(rows))?;
        for id in touched {
            let group = &mut self.groups[id as usize];
            group.was_shown = None;
            if group.rows.len() == 0 && group.matches == 0 {
                self.remove(id);
            } else {
                self.note_unmatched(id);
            }
        }
        Ok(())
    }

    fn state(&mut self) -> Option<&mut dyn KeyedState> {
        Some(self)
    }
}

impl KeyedState for SemiJoin {
    fn keys(&mut self) -> &mut Keys {
        &mut self.keys
    }

    fn bytes(&self) -> usize {
        let ids = vector_bytes(&self.touched) + 2 * self.unmatched.len() * size_of::<u32>();
        self.keys.bytes() + vector_bytes(&self.groups) + ids + self.heap_bytes
    }

    fn write(&self, id: u32, block: &mut Vec<u8>) -> Result<()> {
        state::write(block, &self.groups[id as usize].matches)
    }

    fn read(&mut self, id: u32, block: &mut Reader) -> Result<()> {
        self.grow();
        self.clear(id);
        self.count(id, block.read()?, |join| &mut join.totals);
        self.note_unmatched(id);
        Ok(())
    }

    fn bags(&self, id: u32, take: &mut dyn FnMut(usize, &Bag) -> Result<()>) -> Result<()> {
        take(0, &self.groups[id as usize].rows)
    }

    fn refill(&mut self, id: u32, _: usize, values: Vec<(Key, i64)>) -> Option<()> {
        let bag = &mut self.groups[id as usize].rows;
        values.into_iter().for_each(|(value, weight)| bag.add(value, weight, &mut self.heap_bytes));
        Some(())
    }

    fn remove(&mut self, id: u32) {
        self.clear(id);
        self.keys.remove(id);
    }
}
