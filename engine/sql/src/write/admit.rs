//! From the values that a write gives to whole rows that the table can store: with their defaults
//! and numbers, in their columns' types, and past NOT NULL and CHECK.
//!
//! A few rows stay values and many are arrays, so there is a way in for each.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, new_null_array};
use arrow::compute::max;
use arrow::datatypes::{DataType, Int64Type};
use freshet_storage::data::{Batch, Cells, ColumnBuilder, ColumnarBuffer, Value, conform_array};
use freshet_storage::{Column, Error, Operation, Result};

use super::declare::value_of;
use super::rules::{Fallback, refuse_explicit};
use super::table::Write;

impl Write<'_, '_> {
    /// New rows from their values for the columns in `places`, one row after another. `None` asks
    /// for the default.
    pub fn admit_values(
        &mut self,
        places: &[usize],
        values: impl ExactSizeIterator<Item = Option<Value>>,
    ) -> Result<Batch> {
        let (definition, count) = (self.acceptor(Operation::Insert), values.len() / places.len());
        let width = definition.columns.len();
        let mut cells = Vec::from_iter((0..count * width).map(|_| Value::Null));
        // Which cells were given, if any default could ask.
        let mut given = vec![false; if self.rules.defaults.is_empty() { 0 } else { cells.len() }];
        let targets =
            (0..count).flat_map(|row| places.iter().map(move |place| row * width + place));
        for (at, value) in targets.zip(values) {
            if let Some(value) = value {
                cells[at] = value;
                given.get_mut(at).into_iter().for_each(|is_given| *is_given = true);
            }
        }
        for (place, fallback) in &self.rules.defaults {
            let column = cells.iter_mut().zip(&given).skip(*place).step_by(width);
            let is_counter = matches!(fallback, Fallback::Counter { .. });
            let cells = column.filter(|(_, is_given)| is_counter || !**is_given);
            self.fill(*place, fallback, cells.map(|(cell, _)| cell).collect())?;
        }
        let mut kept = 0;
        for number in 0..count {
            match definition.accept(&mut cells[number * width..][..width]) {
                Err(error) if self.skips_invalid && is_null_error(&error) => continue,
                accepted => accepted.map_err(|error| error.at_row(number))?,
            }
            if kept < number {
                (0..width).for_each(|at| cells.swap(kept * width + at, number * width + at));
            }
            kept += 1;
        }
        cells.truncate(kept * width);
        let rows = ColumnarBuffer::of_fitting(self.table.rows().types().clone(), cells);
        match self.fires(true, Operation::Insert) {
            true => self.admit_triggered(rows.into()),
            false => self.checked(rows.into()),
        }
    }

    /// `count` new rows from an array for each column. `None` asks for the default.
    pub fn admit_arrays(
        &mut self,
        mut given: Vec<Option<ArrayRef>>,
        count: usize,
    ) -> Result<Batch> {
        for (place, fallback) in &self.rules.defaults {
            if let (Fallback::Counter { is_always }, Some(array)) = (fallback, &given[*place]) {
                given[*place] = Some(self.number_array(*place, *is_always, array)?);
            }
        }
        let arrays = self.with_defaults(given, count)?;
        match self.fires(true, Operation::Insert) {
            true => self.admit_triggered(self.acceptor(Operation::Insert).accept_arrays(&arrays)?),
            false => self.admit_whole(arrays, count),
        }
    }

    fn admit_triggered(&mut self, rows: Batch) -> Result<Batch> {
        let (mut parts, mut start) = (Vec::new(), 0);
        for rows in rows.clone().bounded() {
            let part = self.fire_before_insert(rows);
            let part = part.map_err(|it| it.after_rows(start))?;
            start += part.len();
            // As arrays, which take less room than values.
            parts.push(Batch::from_iter(part.columns().cloned()));
        }
        let rows = if parts.is_empty() { rows } else { Batch::concat(&parts)? };
        self.admit_whole(rows.columns().cloned().collect(), rows.len())
    }

    /// `count` new rows from an array for every column.
    fn admit_whole(&self, mut arrays: Vec<ArrayRef>, count: usize) -> Result<Batch> {
        let required = |(column, array): (&Column, &ArrayRef)| {
            array.logical_nulls().filter(|_| !column.is_nullable())
        };
        let columns = &self.table.definition.columns;
        let nulls: Vec<_> = columns.iter().zip(&arrays).filter_map(required).collect();
        let is_whole = |row: usize| nulls.iter().all(|nulls| nulls.is_valid(row));
        if self.skips_invalid {
            let kept: Vec<_> = (0..count as u32).filter(|&row| is_whole(row as usize)).collect();
            arrays = Batch::from_iter(arrays).take(&kept)?.columns().cloned().collect();
        }
        let rows = self.table.definition.accept_arrays(&arrays).map_err(|error| {
            let first = nulls.iter().find_map(|nulls| nulls.iter().position(|is_valid| !is_valid));
            first.filter(|_| is_null_error(&error)).map_or(error.clone(), |row| error.at_row(row))
        });
        self.checked(rows?)
    }

    /// The new versions of `count` rows, for [`Write::update`], from an array for each column.
    /// `None` asks for the default.
    pub(crate) fn revised(&self, given: Vec<Option<ArrayRef>>, count: usize) -> Result<Batch> {
        self.acceptor(Operation::Update).accept_arrays(&self.with_defaults(given, count)?)
    }

    fn with_defaults(&self, given: Vec<Option<ArrayRef>>, count: usize) -> Result<Vec<ArrayRef>> {
        let array = |(place, given): (usize, Option<_>)| {
            given.map_or_else(|| self.default_array(place, count), Ok)
        };
        given.into_iter().enumerate().map(array).collect()
    }

    /// The default of a column, for `count` rows.
    pub(super) fn default_array(&self, place: usize, count: usize) -> Result<ArrayRef> {
        let column = &self.table.definition.columns[place];
        let value = match self.rules.defaults.iter().find(|(at, _)| *at == place) {
            None => return Ok(new_null_array(&DataType::Null, count)),
            Some((_, Fallback::Counter { .. })) => {
                let numbers = self.table.next_numbers(place, count)?;
                return Ok(Arc::new(Int64Array::from_iter_values(numbers)));
            }
            Some((_, Fallback::Computed(formula))) if formula.is_volatile => {
                let no_column = |_| unreachable!("a default is given no column");
                return Ok(
                    conform_array(&formula.evaluate(no_column, count, self.now.get())?[0])?.0
                );
            }
            Some((_, Fallback::Computed(formula))) => &value_of(formula, column, self.now.get())?,
            Some((_, Fallback::Constant(value))) => value,
        };
        let mut builder = ColumnBuilder::new(column.sql_type(), count);
        (0..count).for_each(|_| builder.push(value));
        Ok(builder.finish())
    }

    /// Gives some cells of a column its default. A counter is shown all of them.
    fn fill(&self, place: usize, fallback: &Fallback, cells: Vec<&mut Value>) -> Result<()> {
        let column = &self.table.definition.columns[place];
        let value = match fallback {
            _ if cells.is_empty() => return Ok(()),
            Fallback::Counter { is_always } => {
                let number = |cell: &&mut Value| match cell.is_null() {
                    true => Ok(None),
                    false => match column.accept((**cell).clone()).map_err(|e| self.blame(&e))? {
                        Value::Integer(number) => Ok(Some(number)),
                        _ => unreachable!("a counter's column is an INTEGER"),
                    },
                };
                let mut numbers = cells.iter().map(number).collect::<Result<Vec<_>>>()?;
                self.number(place, *is_always, &mut numbers)?;
                cells.into_iter().zip(numbers).for_each(|(cell, number)| *cell = number.into());
                return Ok(());
            }
            Fallback::Computed(formula) if formula.is_volatile => {
                let array = self.default_array(place, cells.len())?;
                let values = Cells::of(&array);
                cells.into_iter().enumerate().for_each(|(row, cell)| *cell = values.value(row));
                return Ok(());
            }
            Fallback::Computed(formula) => &value_of(formula, column, self.now.get())?,
            Fallback::Constant(value) => value,
        };
        cells.into_iter().for_each(|cell| *cell = value.clone());
        Ok(())
    }

    fn number_array(&self, place: usize, is_always: bool, given: &ArrayRef) -> Result<ArrayRef> {
        let mut column = self.table.definition.columns[place].clone();
        column.allow_null();
        let given = column.accept_array(given).map_err(|error| self.blame(&error))?;
        let mut numbers: Vec<_> = given.as_primitive::<Int64Type>().iter().collect();
        self.number(place, is_always, &mut numbers)?;
        Ok(Arc::new(Int64Array::from(numbers)))
    }

    /// Puts the counter's next number in each gap, and moves it past each number that is given, in
    /// the order of the rows.
    fn number(&self, place: usize, is_always: bool, numbers: &mut [Option<i64>]) -> Result<()> {
        for run in numbers.chunk_by_mut(|a, b| a.is_some() == b.is_some()) {
            match run.iter().flatten().max() {
                Some(_) if is_always && !self.overrides_counters => {
                    return Err(refuse_explicit(&self.table.definition, place));
                }
                Some(&highest) => self.table.pass_number(place, highest),
                None => {
                    let next = self.table.next_numbers(place, run.len())?;
                    run.iter_mut().zip(next).for_each(|(gap, number)| *gap = Some(number));
                }
            }
        }
        Ok(())
    }

    /// Moves each counter among the `assigned` columns past the values that `rows` have there.
    pub(super) fn pass_counters(&self, rows: &Batch, assigned: &[usize]) {
        for (place, fallback) in &self.rules.defaults {
            if matches!(fallback, Fallback::Counter { .. })
                && assigned.contains(place)
                && let Some(highest) = max(rows.column(*place).as_primitive::<Int64Type>())
            {
                self.table.pass_number(*place, highest);
            }
        }
    }

    fn checked(&self, mut rows: Batch) -> Result<Batch> {
        for check in self.rules.checks.iter().filter(|_| !self.is_trusting) {
            if self.skips_invalid {
                let verdicts = check.verdicts(&rows, self.now.get())?;
                let kept = (0..).zip(&verdicts).filter(|(_, verdict)| *verdict != Some(false));
                rows = rows.take(&kept.map(|(row, _)| row).collect::<Vec<_>>())?;
            } else {
                check.enforce(&self.table.definition, &rows, self.now.get())?;
            }
        }
        self.table
            .definition
            .check_event_times(&rows, || self.workspace.snapshot().store().now())?;
        Ok(rows)
    }

    fn blame(&self, error: &Error) -> Error {
        error.within(format_args!("table \"{}\"", self.table.definition.name))
    }
}

fn is_null_error(error: &Error) -> bool {
    error.sqlstate() == "23502"
}
