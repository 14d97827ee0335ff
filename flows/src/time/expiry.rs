//! An operator's keys in the order of the times that they hold.
//!
//! No change reaches a key once a horizon has passed one of its times. Finding those keys costs
//! what is found.

use std::collections::BTreeSet;

use freshet_storage::data::{Key, SqlType};

use super::{Horizon, Time, micros};

/// About what an entry takes in a tree whose nodes are a little over half full.
const ENTRY_BYTES: usize = 2 * size_of::<(i64, u32)>();

pub(crate) struct Expiry {
    /// The types of a key's values, as far as the last that has a horizon.
    types: Vec<SqlType>,
    columns: Vec<Column>,
}

struct Column {
    place: usize,
    horizon: Horizon,
    ids: BTreeSet<(i64, u32)>,
}

impl Expiry {
    /// For keys that begin with values of these types and horizons, if any has one.
    pub fn new(values: impl IntoIterator<Item = (SqlType, Option<Horizon>)>) -> Option<Self> {
        let (mut types, horizons): (Vec<_>, Vec<_>) = values.into_iter().unzip();
        let column = |(place, horizon): (usize, Option<Horizon>)| {
            Some(Column { place, horizon: horizon?, ids: BTreeSet::new() })
        };
        let columns: Vec<_> = horizons.into_iter().enumerate().filter_map(column).collect();
        types.truncate(columns.last()?.place + 1);
        Some(Self { types, columns })
    }

    pub fn bytes(&self) -> usize {
        self.columns.iter().map(|column| ENTRY_BYTES * column.ids.len()).sum()
    }

    pub fn insert(&mut self, key: &Key, id: u32) {
        self.each_time(key, |ids, time| _ = ids.insert((time, id)));
    }

    pub fn remove(&mut self, key: &Key, id: u32) {
        self.each_time(key, |ids, time| _ = ids.remove(&(time, id)));
    }

    fn each_time(&mut self, key: &Key, change: impl Fn(&mut BTreeSet<(i64, u32)>, i64)) {
        let values = key.values(&self.types);
        for column in &mut self.columns {
            if let Some(time) = values.get(column.place).and_then(micros) {
                change(&mut column.ids, time);
            }
        }
    }

    /// The ids of the keys that a horizon has passed, each once.
    pub fn passed(&self, time: &Time) -> Vec<u32> {
        let mut passed = Vec::new();
        for Column { horizon, ids, .. } in &self.columns {
            let below = horizon.at(time).into_iter().flat_map(|horizon| ids.range(..(horizon, 0)));
            passed.extend(below.map(|&(_, id)| id));
        }
        passed.sort_unstable();
        passed.dedup();
        passed
    }
}
