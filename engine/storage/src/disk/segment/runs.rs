//! The runs of a segment: making one when it is first needed, and keeping those that are wanted.

use std::sync::Arc;

use parking_lot::Mutex;

use super::index::Pages;
use super::run::{Digest, Run, RunEntry, RunWriter};
use super::sorted::{Entry, Sorted, Stored};
use super::{Order, Segment, Shape};
use crate::data::Batch;
use crate::{Error, Result, Space};

/// All the copies of a segment share these, whatever their deletions.
#[derive(Default)]
pub(super) struct Runs {
    held: Mutex<Vec<Arc<Run>>>,
    /// Held while one is being made, so that two readers do not both make it.
    making: Mutex<()>,
}

impl Runs {
    pub fn open(space: &Arc<Space>, entries: Vec<RunEntry>) -> Self {
        let held = Vec::from_iter(entries.into_iter().map(|entry| Run::open(space, entry).into()));
        Self { held: held.into(), making: Mutex::default() }
    }

    /// The records of those that it has in some orders.
    pub fn entries(&self, orders: &[Order]) -> Vec<RunEntry> {
        orders.iter().filter_map(|order| Some(self.get(order)?.entry.clone())).collect()
    }

    fn get(&self, order: &Order) -> Option<Arc<Run>> {
        self.held.lock().iter().find(|run| run.entry.order == *order).cloned()
    }
}

impl Segment {
    /// The entries of its key index.
    pub fn sorted_by_key(self: &Arc<Self>) -> Result<Sorted> {
        let pages = Pages::new(self.file.clone(), self.read()?.footer.keys.clone());
        let (keys, slots) = (self.entry.keys.clone(), self.entry.slots.clone());
        Ok(Stored { pages, filter: None, keys, slots }.sorted())
    }

    /// Its entries in an order of some columns of `shape`.
    pub fn sorted(self: &Arc<Self>, shape: &Shape, order: &Order) -> Result<Sorted> {
        self.run(shape, order)?.sorted(self.entry.slots.clone())
    }

    /// Makes the runs that `shape` wants and it lacks.
    pub fn make_runs(self: &Arc<Self>, shape: &Shape) -> Result<()> {
        shape.orders.iter().try_for_each(|order| self.run(shape, order).map(drop))
    }

    /// Lets go of the runs that are not wanted. Their readers keep them until they are done.
    pub fn keep_runs(&self, is_wanted: impl Fn(&Order) -> bool) {
        self.runs.held.lock().retain(|run| is_wanted(&run.entry.order));
    }

    /// Reads all of each run, and returns the damage in those whose columns `shape` has.
    pub fn verify_runs(self: &Arc<Self>, shape: &Shape) -> Vec<Error> {
        let verify = |run: Arc<Run>| {
            let (order, mut rows) = (&run.entry.order, Digest::default());
            order.columns().iter().try_for_each(|column| shape.place_of(column.id).map(drop))?;
            let read = self.entries(shape, order, |entry| {
                rows.add(&entry);
                Ok(())
            });
            // Damage to the rows is the segment's own, and leaves nothing to compare with.
            run.verify(&self.entry.slots, read.is_ok().then_some(&rows)).err()
        };
        let runs = self.runs.held.lock().clone();
        runs.into_iter().filter_map(verify).collect()
    }

    fn run(self: &Arc<Self>, shape: &Shape, order: &Order) -> Result<Arc<Run>> {
        if let Some(run) = self.runs.get(order) {
            return Ok(run);
        }
        let _turn = self.runs.making.lock();
        if let Some(run) = self.runs.get(order) {
            return Ok(run);
        }
        let mut writer = RunWriter::new(shape, order);
        self.entries(shape, order, |entry| writer.push(entry))?;
        let run = Arc::new(writer.finish()?);
        self.runs.held.lock().push(run.clone());
        Ok(run)
    }

    /// Gives the entry of each of its rows, as the rows lie.
    fn entries(
        self: &Arc<Self>,
        shape: &Shape,
        order: &Order,
        mut take: impl FnMut(Entry) -> Result<()>,
    ) -> Result<()> {
        let places = shape.places_of(order);
        let all = Vec::from_iter(0..places.len());
        for block in self.read()?.blocks() {
            let columns = places.iter().map(|&place| block.column(shape, place, None));
            let keys = order.keys(&columns.collect::<Result<Batch>>()?, &all);
            let entries = keys.into_iter().zip(block.slots()?);
            entries.filter(|(_, slot)| self.entry.slots.contains(slot)).try_for_each(&mut take)?;
        }
        Ok(())
    }
}
