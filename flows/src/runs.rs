//! Weighted rows sorted in spill files, and their merge, in which equal rows become one.
//!
//! When a level has as many runs as can be read at once, they merge into one run of the next. So a
//! row is written once for each level, and few files are open at a time.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::sync::Arc;

use freshet_storage::data::Key;
use freshet_storage::disk::{Spill, SpillReader, SpillWriter};
use freshet_storage::{Result, Space};

use crate::state;
use crate::weighted::Weight;

const BLOCK_BYTES: usize = 64 << 10;
/// About the memory that reading one run takes.
const READER_BYTES: usize = 512 << 10;

/// A row's key and the row, and its weight.
pub(crate) type Entry = ((Key, Key), i64);

pub(crate) struct Runs {
    space: Arc<Space>,
    /// The levels never rise from one run to the next.
    finished: Vec<(u32, Spill)>,
    /// The last run and its last row. Rows that come in order make one run, however many they are.
    open: Option<(RunWriter, (Key, Key))>,
}

impl Runs {
    pub fn new(space: &Arc<Space>) -> Self {
        Self { space: space.clone(), finished: Vec::new(), open: None }
    }

    pub fn add(&mut self, mut entries: Vec<Entry>) -> Result<()> {
        entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let (Some((first, _)), Some((last, _))) = (entries.first(), entries.last()) else {
            return Ok(());
        };
        if self.open.as_ref().is_some_and(|(_, end)| end > first) {
            self.end_run()?;
        }
        let mut run =
            self.open.take().map_or_else(|| RunWriter::new(&self.space), |(run, _)| Ok(run))?;
        entries.iter().try_for_each(|entry| run.push(entry))?;
        self.open = Some((run, last.clone()));
        Ok(())
    }

    fn fan_in(&self) -> usize {
        (self.space.memory.buffer_share() / READER_BYTES).clamp(4, 64)
    }

    fn end_run(&mut self) -> Result<()> {
        let Some((run, _)) = self.open.take() else { return Ok(()) };
        self.finished.push((0, run.finish()?));
        while let Some(first) = self.finished.len().checked_sub(self.fan_in())
            && self.finished[first..].iter().all(|(level, _)| *level == self.finished[first].0)
        {
            self.merge_from(first)?;
        }
        Ok(())
    }

    /// Makes one run of the last ones.
    fn merge_from(&mut self, first: usize) -> Result<()> {
        let (level, mut run) = (self.finished[first].0 + 1, RunWriter::new(&self.space)?);
        merge(self.finished.drain(first..), |entry| run.push(&entry))?;
        self.finished.push((level, run.finish()?));
        Ok(())
    }

    /// Gives `take` each row in order, with the sum of its weights, unless that is zero.
    pub fn merge(mut self, take: impl FnMut(Entry) -> Result<()>) -> Result<()> {
        self.end_run()?;
        while let Some(excess @ 1..) = self.finished.len().checked_sub(self.fan_in()) {
            self.merge_from(self.finished.len() - self.fan_in().min(excess + 1))?;
        }
        merge(self.finished.into_iter(), take)
    }
}

fn merge(
    runs: impl Iterator<Item = (u32, Spill)>,
    mut take: impl FnMut(Entry) -> Result<()>,
) -> Result<()> {
    let (mut readers, mut heads) = (Vec::new(), BinaryHeap::new());
    for (place, (_, run)) in runs.enumerate() {
        let reader =
            readers.push_mut(RunReader { file: run.read()?, entries: Vec::new().into_iter() });
        heads.extend(reader.next()?.map(|entry| Reverse((entry, place))));
    }
    let mut held: Option<Entry> = None;
    while let Some(mut head) = heads.peek_mut() {
        let (row, weight) = match readers[head.0.1].next()? {
            Some(next) => std::mem::replace(&mut head.0.0, next),
            None => PeekMut::pop(head).0.0,
        };
        match &mut held {
            Some((same, sum)) if *same == row => sum.gain(weight),
            _ => held
                .replace((row, weight))
                .filter(|(_, sum)| *sum != 0)
                .map_or(Ok(()), &mut take)?,
        }
    }
    held.filter(|(_, sum)| *sum != 0).map_or(Ok(()), take)
}

struct RunWriter {
    file: SpillWriter,
    block: Vec<u8>,
}

impl RunWriter {
    fn new(space: &Space) -> Result<Self> {
        Ok(Self { file: SpillWriter::create(&space.folder)?, block: Vec::new() })
    }

    fn push(&mut self, entry: &Entry) -> Result<()> {
        if self.block.len() >= BLOCK_BYTES {
            self.file.append(&self.block)?;
            self.block.clear();
        }
        state::write(&mut self.block, entry)
    }

    fn finish(mut self) -> Result<Spill> {
        self.file.append(&self.block)?;
        self.file.finish()
    }
}

struct RunReader {
    file: SpillReader,
    entries: std::vec::IntoIter<Entry>,
}

impl RunReader {
    fn next(&mut self) -> Result<Option<Entry>> {
        if self.entries.len() == 0
            && let Some(block) = self.file.next()
        {
            let (block, mut entries) = (block?, Vec::new());
            let mut block = state::Reader::new(&block);
            while !block.is_empty() {
                entries.push(block.read()?);
            }
            self.entries = entries.into_iter();
        }
        Ok(self.entries.next())
    }
}
