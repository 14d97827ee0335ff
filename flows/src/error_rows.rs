//! The rows on which a view's query fails.
//!
//! Such a row is an error with that row's weight. The same row fails in the same way when it is
//! taken back, so the errors cancel. An event of a stream is never taken back, and nor is a closed
//! window. So their errors lapse instead, once the events that raised them have expired.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use freshet_storage::{Error, Result};

use crate::state::{self, Reader, StateWriter};
use crate::time::Time;
use crate::weighted::Weight;

/// About the memory of an error row. A message quotes only the start of a value.
const ERROR_BYTES: usize = 256;

#[derive(Default)]
pub(crate) struct ErrorRows {
    lasting: BTreeMap<Error, i64>,
    /// Each with its weight, and the time at which it lapses.
    lapsing: BTreeMap<Error, (i64, i64)>,
    /// None of those lapses before this.
    first_lapse: i64,
}

impl ErrorRows {
    pub fn first(&self) -> Option<&Error> {
        self.lasting.keys().chain(self.lapsing.keys()).next()
    }

    pub fn bytes(&self) -> usize {
        ERROR_BYTES * (self.lasting.len() + self.lapsing.len())
    }

    pub fn add(&mut self, error: Error, weight: i64) {
        match self.lasting.entry(error) {
            Entry::Occupied(held) if *held.get() == -weight => _ = held.remove(),
            entry => entry.or_default().gain(weight),
        }
    }

    /// Adds an error that may never be taken back.
    pub fn add_lapsing(&mut self, error: Error, weight: i64, time: &Time) {
        let Some(retention) = time.retention else { return self.add(error, weight) };
        let (held, lapse) = self.lapsing.entry(error).or_insert((0, i64::MIN));
        held.gain(weight);
        if weight > 0 {
            *lapse = time.now.saturating_add(retention.as_micros().try_into().unwrap_or(i64::MAX));
        }
        // One that has cancelled goes at the step's end, as does the taking back of one that lapsed.
        self.first_lapse = self.first_lapse.min(if *held > 0 { *lapse } else { i64::MIN });
    }

    /// Ends a step.
    pub fn lapse(&mut self, now: i64) {
        if self.first_lapse <= now {
            self.lapsing.retain(|_, &mut (weight, lapse)| weight > 0 && lapse > now);
            self.first_lapse = self.lapsing.values().map(|held| held.1).min().unwrap_or(i64::MAX);
        }
    }

    /// They are saved whole each time, as the entries of `node`. A nil forgets the earlier ones.
    pub fn save(&self, node: usize, writer: &mut StateWriter) -> Result<()> {
        let lasting = self.lasting.iter().map(|(error, &weight)| (error, weight, None));
        let lapsing = self.lapsing.iter().map(|(error, held)| (error, held.0, Some(held.1)));
        let mut entries = [None].into_iter().chain(lasting.chain(lapsing).map(Some));
        entries.try_for_each(|entry| state::write(writer.block(node)?, &entry))
    }

    pub fn load(&mut self, block: &mut Reader) -> Result<()> {
        while !block.is_empty() {
            match block.read()? {
                Some((error, weight, None)) => _ = self.lasting.insert(error, weight),
                Some((error, weight, Some(lapse))) => {
                    _ = self.lapsing.insert(error, (weight, lapse))
                }
                None => *self = Self { first_lapse: i64::MIN, ..Self::default() },
            }
        }
        Ok(())
    }
}
