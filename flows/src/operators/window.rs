//! Window functions, computed by the code that queries use, over the stretch that a change can alter.
//!
//! Each call has a [`Reach`] to either side. The rows within reach of a change are computed as they
//! were and taken back, and then computed as they are:
//!
//! ```text
//! lag(x)    state a b d e f    change c +1    reads b d, then b c d    output (d, b) -1, (c, b) +1, (d, c) +1
//! ```
//!
//! No value is kept. A row on which a call fails is an error row. If the order is that of a bounded
//! time, all changes come after the horizon, and the rows that are out of their reach can go.

mod call;
mod fold;
mod reach;

use std::collections::BTreeMap;
use std::ops::Range;

use arrow::array::{BooleanArray, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::SchemaRef;
use datafusion::common::ScalarValue;
use freshet_sql::convert_error;
use freshet_storage::data::{Key, MAX_BATCH_BYTES, MAX_BATCH_ROWS, rows_per_batch};
use freshet_storage::{Result, bail};

use self::call::Stretch;
pub(crate) use self::call::WindowCall;
use self::fold::Marks;
use self::reach::Site;
use super::expressions::planned_type;
use super::{Operator, of_rows};
use crate::circuit::Output;
use crate::state::KeyedState;
use crate::state::ordered::{Change, Decoded, Layout, Partition, Partitions};
use crate::time::{Horizon, Time};
use crate::weighted::Weighted;

/// A stretch is computed at once, with each copy of a row written out.
const MAX_STRETCH_BYTES: usize = 1 << 30;
/// What a row takes for each call while that is computed.
const RESULT_BYTES: usize = size_of::<ScalarValue>();
/// Stretches are computed once they take this part of the room for all views' state.
const BATCHES_IN_STATE_LIMIT: usize = 32;
/// Room is found for so many rows of a stretch at a time.
const ROWS_PER_CLAIM: usize = 64;

/// Calls that share a partition and an order.
pub(crate) struct WindowCalls {
    pub layout: Layout,
    /// The input's columns, in the types that the calls take.
    pub schema: SchemaRef,
    pub calls: Vec<WindowCall>,
    /// The places among the input's columns of those that come before the calls' in the output.
    pub kept: Vec<usize>,
}

pub(crate) struct Window {
    calls: WindowCalls,
    partitions: Partitions<Marks>,
    /// That of the first key of the order, if it rises and every call is local.
    horizon: Option<Horizon>,
}

impl Window {
    pub fn new(calls: WindowCalls, horizon: Option<Horizon>) -> Self {
        let partitions =
            if horizon.is_some() { Partitions::trimmed() } else { Partitions::default() };
        Self { calls, partitions, horizon }
    }
}

impl Operator for Window {
    fn push(&mut self, _: usize, rows: Weighted, _: &mut Output) -> Result<()> {
        self.partitions.push(&self.calls.layout, rows);
        Ok(())
    }

    fn finish(&mut self, output: &mut Output) -> Result<()> {
        let (calls, changes) = (&self.calls, self.partitions.take_changes());
        let mut batch = Batch { calls, rows: Decoded::new(&calls.layout), stretches: Vec::new() };
        let most_bytes = MAX_BATCH_BYTES.min(output.state_limit() / BATCHES_IN_STATE_LIMIT);
        for changes in changes.chunk_by(|a, b| a.partition == b.partition) {
            let id = changes[0].partition;
            self.partitions.change(id, |key, partition| {
                let (altered, first) = calls.altered(changes, key, partition);
                for (old, _) in &altered {
                    batch.add(id, key, partition, old.clone(), -1, output)?;
                }
                changes.iter().try_for_each(|change| partition.add(&change.row, change.weight))?;
                partition.notes.keep_before(first);
                altered
                    .into_iter()
                    .try_for_each(|(_, new)| batch.add(id, key, partition, new, 1, output))
            })?;
            if batch.rows.len >= MAX_BATCH_ROWS || batch.bytes() >= most_bytes {
                batch.flush(&mut self.partitions, output)?;
            }
        }
        batch.flush(&mut self.partitions, output)
    }

    fn expire(&mut self, time: &Time) -> Result<()> {
        let Some(horizon) = self.horizon.as_ref().and_then(|it| it.at(time)) else { return Ok(()) };
        let horizon = self.calls.layout.keys_from(horizon);
        self.partitions.trim(&horizon, |key, rows, place| self.calls.first_needed(key, rows, place))
    }

    fn state(&mut self) -> Option<&mut dyn KeyedState> {
        Some(&mut self.partitions)
    }
}

/// The places of some rows before a step's changes, and after.
type Altered = (Range<i64>, Range<i64>);

impl WindowCalls {
    fn site<'a>(&'a self, key: &'a Key, partition: &'a Partition<Marks>) -> Site<'a> {
        Site { layout: &self.layout, schema: &self.schema, key, rows: &partition.rows }
    }

    /// The first place that is read for any change at the place `from` or after it.
    fn first_needed(&self, key: &Key, partition: &Partition<Marks>, from: i64) -> i64 {
        let (site, peers) = (self.site(key, partition), &partition.rows.at(from).0.peers);
        let altered =
            self.calls.iter().map(|call| call.altered(&site, peers, &(from..from), 0..from));
        let first = altered.fold(from, |first, places| first.min(places.start));
        let read = self.calls.iter().map(|call| call.read(&site, &(first..first + 1)));
        read.fold(first, |first, places| first.min(places.start))
    }

    /// The places that changes may alter, and the first that one of them is at.
    ///
    /// Whatever a change reaches beyond the next, the next reaches too. So each looks no further,
    /// and sees only rows that stay.
    fn altered(
        &self,
        changes: &[Change],
        key: &Key,
        old: &Partition<Marks>,
    ) -> (Vec<Altered>, i64) {
        let site = self.site(key, old);
        // Copies come and go at the end of a row's places.
        let leaving = |change: &Change| {
            let end = old.rows.end_of(&change.row);
            end + change.weight.min(0)..end
        };
        let leaving: Vec<_> = changes.iter().map(leaving).collect();
        let mut heads = self.calls.iter().filter_map(|call| call.head(&site));
        let alters_head = heads.any(|end| leaving[0].start <= end);
        let (mut altered, mut shift) = (Vec::<Altered>::new(), 0);
        for (at, (change, own)) in changes.iter().zip(&leaving).enumerate() {
            let floor = altered.last().map_or(0, |(old, _)| old.end);
            let ceiling = leaving.get(at + 1).map_or(old.rows.copies(), |next| next.start);
            let (mut start, mut end) = (own.start, own.end);
            for call in &self.calls {
                let reached = call.altered(&site, &change.row.peers, own, floor..ceiling);
                (start, end) = (start.min(reached.start), end.max(reached.end));
            }
            if alters_head {
                end = ceiling;
            }
            let (old_start, new_start) = match altered.pop_if(|(old, _)| old.end == start) {
                Some((old, new)) => (old.start, new.start),
                None => (start, start + shift),
            };
            shift += change.weight;
            altered.push((old_start..end, new_start..end + shift));
        }
        (altered, leaving[0].start)
    }
}

/// The stretches of any number of partitions, which become columns together.
struct Batch<'a> {
    calls: &'a WindowCalls,
    rows: Decoded<'a>,
    stretches: Vec<Stretch>,
}

impl Batch<'_> {
    /// About the memory that it takes to compute them.
    fn bytes(&self) -> usize {
        self.rows.bytes + RESULT_BYTES * self.calls.calls.len() * self.rows.len
    }

    /// Adds the rows at some places, and those that their calls read.
    fn add(
        &mut self,
        id: u32,
        key: &Key,
        partition: &Partition<Marks>,
        places: Range<i64>,
        weight: i64,
        output: &mut Output,
    ) -> Result<()> {
        if places.is_empty() {
            return Ok(());
        }
        let site = self.calls.site(key, partition);
        let (mut read, mut head, mut seeds) = (places.clone(), 0, Vec::new());
        for (number, call) in self.calls.calls.iter().enumerate() {
            let mut own = call.read(&site, &places);
            if call.is_running() {
                let seed = partition.notes.last_before(number, own.start);
                own.start = seed.place;
                seeds.push((number, seed));
            }
            read = read.start.min(own.start)..read.end.max(own.end);
            head = head.max(call.head(&site).unwrap_or(0));
        }
        let (head, first) = (head.min(read.start), self.rows.len);
        for (row, copies) in partition.rows.range(0..head).chain(partition.rows.range(read.clone()))
        {
            for _ in copies {
                self.rows.push(key, row);
                if self.rows.len.is_multiple_of(ROWS_PER_CLAIM) {
                    output.work_with(self.bytes())?;
                }
                if self.rows.bytes + size_of::<usize>() * self.rows.len > MAX_STRETCH_BYTES {
                    bail!(
                        Limit,
                        "a window function would read over 1 GiB of one partition at once. Partition it more finely"
                    );
                }
            }
        }
        let (rows, head, start) = (first..self.rows.len, head as usize, read.start);
        self.stretches.push(Stretch { partition: id, weight, rows, head, start, places, seeds });
        Ok(())
    }

    fn flush(&mut self, partitions: &mut Partitions<Marks>, output: &mut Output) -> Result<()> {
        let Self { calls: WindowCalls { schema, calls, kept, .. }, rows, stretches } = self;
        if stretches.is_empty() {
            return Ok(());
        }
        let options = RecordBatchOptions::new().with_row_count(Some(rows.len));
        let batch_rows = rows_per_batch(rows.bytes / rows.len);
        let stored = rows.take();
        let planned = stored.iter().zip(schema.fields());
        let planned = planned.map(|(column, field)| planned_type(column, field.data_type()));
        let planned = planned.collect::<Result<_>>()?;
        let batch = RecordBatch::try_new_with_options(schema.clone(), planned, &options)?;

        let (mut shown, mut weights) = (Vec::new(), Vec::new());
        for stretch in stretches.iter() {
            shown.extend(stretch.shown().map(|row| row as u32));
            weights.resize(shown.len(), stretch.weight);
        }
        let shown = UInt32Array::from(shown);
        let columns = kept.iter().map(|&place| take(&stored[place], &shown, None));
        let (mut columns, mut failures) =
            (columns.collect::<Result<Vec<_>, _>>()?, BTreeMap::new());
        for (number, call) in calls.iter().enumerate() {
            let mut mark = |id, mark| partitions.change(id, |_, it| it.notes.add(number, mark));
            let values = call.evaluate(number, &batch, stretches, &mut failures, &mut mark);
            columns.push(values.map_err(convert_error)?);
        }
        stretches.clear();

        let mut rows = Weighted { columns, weights };
        if !failures.is_empty() {
            let sound = (0..rows.len()).map(|row| Some(!failures.contains_key(&row)));
            let sound = BooleanArray::from_iter(sound);
            for (row, error) in failures {
                if let Err(error) = of_rows::<()>(Err(error))? {
                    output.fail_row(error, rows.weights[row], &stored, shown.value(row) as usize);
                }
            }
            rows = rows.filter(&sound)?;
        }
        let mut starts = (0..rows.len()).step_by(batch_rows);
        starts.try_for_each(|start| {
            output.emit(rows.slice(start, batch_rows.min(rows.len() - start)))
        })?;
        output.work_with(0)
    }
}
