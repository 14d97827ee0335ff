//! Runs a [`Function`]: past the rows with NULLs, with its panics caught and its results checked.

use std::fmt;

use arrow::array::{Array, ArrayRef, BooleanArray, UInt32Array, new_null_array};
use arrow::buffer::NullBuffer;
use arrow::compute::{filter, take};

use super::function::{Body, Function};
use crate::data::{Cells, ColumnBuilder, SqlArray, SqlType, Value};
use crate::{Column, Error, Result, bail, error, guarded};

#[doc(hidden)]
impl Function {
    /// Its results for some rows, or an aggregate's one result. `go_on` is asked between rows.
    pub fn evaluate(
        &self,
        arguments: &[ArrayRef],
        rows: usize,
        go_on: fn() -> Result<()>,
    ) -> Result<ArrayRef> {
        let results = guarded(|| self.past_nulls(arguments, rows, go_on));
        results.map_err(|error| error.within(format_args!("{}()", self.name)).at(None))
    }

    fn past_nulls(
        &self,
        arguments: &[ArrayRef],
        rows: usize,
        go_on: fn() -> Result<()>,
    ) -> Result<ArrayRef> {
        let deciding = arguments.iter().filter(|_| !self.takes_nulls);
        let whole = deciding.fold(None, |all, it| NullBuffer::union(all.as_ref(), it.nulls()));
        let Some(whole) = whole.filter(|whole| whole.null_count() > 0) else {
            return self.run(arguments, rows, go_on);
        };
        let kept = BooleanArray::new(whole.inner().clone(), None);
        let arguments = arguments.iter().map(|argument| filter(argument, &kept));
        let results =
            self.run(&arguments.collect::<Result<Vec<_>, _>>()?, kept.true_count(), go_on)?;
        if self.is_aggregate() {
            return Ok(results);
        } else if results.is_empty() {
            return Ok(new_null_array(results.data_type(), rows));
        }
        let mut places = 0..;
        let places = whole.iter().map(|is_whole| is_whole.then(|| places.next()).flatten());
        Ok(take(&results, &UInt32Array::from_iter(places), None)?)
    }

    fn run(
        &self,
        arguments: &[ArrayRef],
        rows: usize,
        go_on: fn() -> Result<()>,
    ) -> Result<ArrayRef> {
        let (column, count) = (Column::new(0, "result", self.result), self.parameters.len());
        let mut results = ColumnBuilder::new(self.result, 0);
        let mut push = |value: Value| -> Result<()> {
            self.check_type(value.sql_type())?;
            column.accept(value).map(|value| results.push(&value))
        };
        match &*self.body {
            Body::Group(_) if rows == 0 => push(Value::Null)?,
            Body::Group(body) => push(body(arguments)?)?,
            Body::Row(body) => {
                let cells = Vec::from_iter(arguments.iter().map(Cells::of));
                let (single, repeated) = cells.split_at(count - usize::from(self.is_variadic));
                for row in 0..rows {
                    go_on()?;
                    let rest = self.is_variadic.then(|| {
                        let values = repeated.iter().map(|cells| cells.value(row));
                        SqlArray::new(self.parameters[count - 1], values).map(Value::Array)
                    });
                    let single = single.iter().map(|cells| cells.value(row));
                    push(body(&mut single.chain(rest.transpose()?))?)?;
                }
            }
            Body::Arrays(_) if rows == 0 => {}
            Body::Arrays(body) => {
                let given = body(arguments, rows)?;
                if given.len() != rows {
                    bail!(DataException, "it must give one result for each row");
                } else if !given.data_type().is_null() {
                    let unknown = || self.wrong_type(given.data_type());
                    self.check_type(Some(
                        SqlType::holding(given.data_type()).ok_or_else(unknown)?,
                    ))?;
                }
                return column.accept_array(&given);
            }
        }
        Ok(results.finish())
    }

    /// A whole number may stand for any number, and a DECIMAL is rounded to the declared scale.
    fn check_type(&self, given: Option<SqlType>) -> Result<()> {
        use SqlType::{Float, Integer, Numeric};
        match (given.map(SqlType::unrounded), self.result.unrounded()) {
            (Some(Integer), Float | Numeric) => Ok(()),
            (Some(given), declared) if given != declared => Err(self.wrong_type(given)),
            _ => Ok(()),
        }
    }

    fn wrong_type(&self, given: impl fmt::Display) -> Error {
        error!(DataException, "it is declared to give {}, and gave {given}", self.result)
    }
}
