//! MIN and MAX under deletion.
//!
//! A group keeps a weight for each different value, so deleting the extreme uncovers the next. Where
//! no row can leave, as in a stream, it keeps the extreme alone.
//!
//! ```text
//! state {3: 1, 9: 2}    change (9, -2)    max was 9, and is 3
//! ```

use std::cmp::Ordering;

use arrow::array::ArrayRef;
use freshet_storage::Error;
use freshet_storage::data::{Key, SqlType, Value, Zeros};
use serde::{Deserialize, Serialize};

use super::{Function, present};
use crate::state::{Bag, key_bytes};

pub(super) struct Extreme {
    max: bool,
    sql_type: SqlType,
    is_append_only: bool,
    widest: usize,
}

impl Extreme {
    pub fn new(max: bool, sql_type: SqlType, is_append_only: bool) -> Self {
        Self { max, sql_type, is_append_only, widest: 0 }
    }
}

/// A group's values, with the extreme at hand so that adding one need not read the others.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Values {
    extreme: Option<Key>,
    #[serde(skip)]
    all: Bag,
}

impl Function for Extreme {
    type State = Values;

    fn add(
        &mut self,
        groups: &mut [Values],
        ids: &[u32],
        arguments: &[ArrayRef],
        weights: &[i64],
        heap_bytes: &mut usize,
    ) {
        let mut keys = Key::of_arrays(arguments, ids.len(), Zeros::Distinct);
        self.widest = keys.iter().map(Key::heap_bytes).fold(self.widest, usize::max);
        let beyond = if self.max { Ordering::Greater } else { Ordering::Less };
        let mut fetched = if self.is_append_only { ids.len() } else { 0 };
        for (row, id, weight) in present(ids, arguments, weights) {
            if row >= fetched {
                fetched = ids.len().min(row + Bag::FETCHED);
                Bag::fetch(ids[row..fetched].iter().map(|&id| &groups[id as usize].all));
            }
            let (Values { extreme, all }, value) =
                (&mut groups[id], std::mem::replace(&mut keys[row], Key::EMPTY));
            *heap_bytes -= extreme.as_ref().map_or(0, key_bytes);
            let order = extreme.as_ref().map_or(beyond, |extreme| value.cmp(extreme));
            if order == beyond {
                *extreme = Some(value.clone());
            }
            // Within a step a weight may be below zero, and then adding the value removes it.
            let may_go = order.is_eq() && (weight < 0 || all.owes());
            if !self.is_append_only {
                all.add(value, weight, heap_bytes);
            }
            if may_go {
                *extreme = all.extreme(self.max, heap_bytes);
            }
            *heap_bytes += extreme.as_ref().map_or(0, key_bytes);
        }
    }

    fn results<'a>(
        &self,
        groups: impl ExactSizeIterator<Item = &'a Values>,
        _: &mut Vec<(usize, Error)>,
    ) -> ArrayRef {
        let null = Key::of(&[Value::Null], Zeros::Distinct);
        Key::decode(groups.map(|group| group.extreme.as_ref().unwrap_or(&null)), &[self.sql_type])
            .remove(0)
    }

    fn widest(&self) -> usize {
        self.widest.max(self.sql_type.fixed_bytes())
    }

    fn heap_bytes(group: &Values) -> usize {
        group.all.heap_bytes() + group.extreme.as_ref().map_or(0, key_bytes)
    }

    fn bag(group: &Values) -> Option<&Bag> {
        Some(&group.all)
    }

    fn refill(
        &mut self,
        group: &mut Values,
        values: Vec<(Key, i64)>,
        heap_bytes: &mut usize,
    ) -> Option<()> {
        for (value, weight) in values {
            self.widest = self.widest.max(value.heap_bytes());
            group.all.add(value, weight, heap_bytes);
        }
        Some(())
    }
}
