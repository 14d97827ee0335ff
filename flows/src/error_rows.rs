//! The rows on which a view's query fails.
//!
//! Such a row is an error with that row's weight. The same row fails in the same way when it is
//! taken back, so the errors cancel. An event of a stream is never taken back, and nor is a closed
//! window: their errors are *final*. One of those lapses once its streams have let go of every event
//! that they had when it became final, and so of all that went into it:
//!
//! ```text
//! 6 / sum(n), retention 60    at 3 a sum is 0    at 12 its window closes    at 72 the error lapses
//! ```

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use freshet_storage::{Error, Result, stored};
use serde::{Deserialize, Serialize};

use crate::state::{self, Reader, StateWriter};
use crate::time::{Finality, Time, moment};
use crate::weighted::Weight;

/// About the memory of an error row. A message quotes only the start of a value.
const ERROR_BYTES: usize = 256;

/// What a horizon must pass for an error to be final: a node, one of its columns, and the value.
type Deadline = (usize, usize, i64);

#[derive(Default)]
pub(crate) struct ErrorRows {
    /// The weights of those that can be taken back. Only the bounds of a range have no error.
    open: BTreeMap<(Option<Deadline>, Option<Error>), i64>,
    /// The others, by their nodes.
    settled: BTreeMap<usize, Settled>,
}

struct Settled {
    /// The last moment at which each became final.
    moments: BTreeMap<Error, i64>,
    /// None is earlier than this.
    earliest: i64,
}

#[derive(Serialize, Deserialize)]
enum Saved {
    /// It forgets all that were saved before.
    Reset,
    Open(#[serde(with = "stored")] Error, i64, Option<Deadline>),
    Final(#[serde(with = "stored")] Error, usize, i64),
}

impl ErrorRows {
    pub fn first(&self) -> Option<&Error> {
        let settled = self.settled.values().flat_map(|own| own.moments.keys());
        self.open.keys().flat_map(|(_, error)| error).chain(settled).next()
    }

    pub fn bytes(&self) -> usize {
        let settled: usize = self.settled.values().map(|own| own.moments.len()).sum();
        ERROR_BYTES * (self.open.len() + settled)
    }

    /// Adds an error that stays until it is taken back, or until its deadline makes it final.
    pub fn add_open(&mut self, error: Error, weight: i64, deadline: Option<Deadline>) {
        match self.open.entry((deadline, Some(error))) {
            Entry::Occupied(held) if *held.get() == -weight => _ = held.remove(),
            entry => entry.or_default().gain(weight),
        }
    }

    pub fn add_final(&mut self, error: Error, node: usize, moment: i64) {
        let none = || Settled { moments: BTreeMap::new(), earliest: moment };
        let Settled { moments, earliest } = self.settled.entry(node).or_insert_with(none);
        let held = moments.entry(error).or_insert(moment);
        (*held, *earliest) = (moment.max(*held), moment.min(*earliest));
    }

    /// Makes final those of a node's errors whose horizons had passed them at a time in this step.
    pub fn settle(&mut self, node: usize, finality: &Finality, time: &Time) {
        for (place, horizon) in &finality.times {
            let Some(horizon) = horizon.at(time).filter(|_| !self.open.is_empty()) else {
                continue;
            };
            let [first, end] = [i64::MIN, horizon].map(|value| (Some((node, *place, value)), None));
            let passed = Vec::from_iter(self.open.extract_if(first..end, |_, _| true));
            for error in passed.into_iter().flat_map(|((_, error), _)| error) {
                self.add_final(error, node, moment(time.now));
            }
        }
    }

    /// Drops the final errors of each node that date from before `kept_since` of that node.
    pub fn lapse(&mut self, kept_since: impl Fn(usize) -> Result<i64>) -> Result<()> {
        for (&node, Settled { moments, earliest }) in &mut self.settled {
            let since = kept_since(node)?;
            if *earliest < since {
                moments.retain(|_, moment| *moment >= since);
                *earliest = since;
            }
        }
        self.settled.retain(|_, own| !own.moments.is_empty());
        Ok(())
    }

    /// They are saved whole each time, as the entries of `node`.
    pub fn save(&self, node: usize, writer: &mut StateWriter) -> Result<()> {
        let open = self.open.iter().filter_map(|((deadline, error), &weight)| {
            Some(Saved::Open(error.clone()?, weight, *deadline))
        });
        let settled = self.settled.iter().flat_map(|(&node, own)| {
            own.moments
                .iter()
                .map(move |(error, &moment)| Saved::Final(error.clone(), node, moment))
        });
        let mut entries = [Saved::Reset].into_iter().chain(open).chain(settled);
        entries.try_for_each(|entry| state::write(writer.block(node)?, &entry))
    }

    pub fn load(&mut self, block: &mut Reader) -> Result<()> {
        while !block.is_empty() {
            match block.read()? {
                Saved::Reset => *self = Self::default(),
                Saved::Open(error, weight, deadline) => self.add_open(error, weight, deadline),
                Saved::Final(error, node, moment) => self.add_final(error, node, moment),
            }
        }
        Ok(())
    }
}
