//! From records to batches, in one pass.
//!
//! Only a field that reads in two ways, in a column that is not settled yet, makes it read ahead, and
//! then only as far as the first field that settles the column.

use freshetdb::SqlType;

use super::batch::{Builder, Origins, batch_of};
use super::writer::Writer;
use super::{Import, Imported, survey};
use crate::files::database::{Action, Field};
use crate::files::read::{Kind, Operation, Record, Records};
use crate::files::spelling::{Misread, Reader, Tally};
use crate::files::{Epoch, FileError, Result, names};

/// Rows go to the transaction in batches of this size.
pub const BATCH_ROWS: usize = 16_384;
const BATCH_BYTES: usize = 16 << 20;

/// A column of the table, and the field that fills it.
struct Column<'a> {
    field: Field,
    place: usize,
    is_key: bool,
    reader: Reader<'a>,
    builder: Builder,
    /// Whether the rows in the builder give it. Otherwise it takes its default.
    is_given: bool,
}

pub struct Load<'a, 't> {
    pub writer: Writer<'a>,
    pub records: Records<'t>,
    /// Whether the columns' tallies have seen every record that there is.
    pub has_seen_all: bool,
    options: &'a Import,
    columns: Vec<Column<'a>>,
    has_key: bool,
    /// The bytes that a row takes in the builders even if it is all NULL.
    row_bytes: usize,
    action: Action,
    origins: Origins,
    notes: Vec<String>,
}

impl<'a, 't> Load<'a, 't> {
    /// Creates the table if it has no `fields`.
    pub fn new(
        options: &'a Import,
        mut writer: Writer<'a>,
        mut records: Records<'t>,
        fields: Option<Vec<Field>>,
    ) -> Result<Self> {
        let mut survey = survey::Survey::default();
        let (fields, key) = match fields {
            Some(fields) if records.is_debezium() => (fields, writer.target.key()?),
            Some(fields) => (fields, Vec::new()),
            None => {
                survey = survey::run(options, records.again()?)?;
                (writer.create(&survey.names, &survey.types)?, options.key.clone())
            }
        };
        let key = if records.is_debezium() { names::places(&key, &fields) } else { Vec::new() };
        let epoch = if records.is_debezium() { Epoch::Microseconds } else { Epoch::Milliseconds };
        let places = records.bind(writer.target.name(), &fields, options.skips_unknown_columns)?;
        let column = |(place, at): (usize, Option<usize>)| {
            let field = fields[at?].clone();
            let mut reader = Reader::new(field.sql_type, &options.spelling, epoch);
            if let Some((tally, Some(surveyed))) =
                reader.tally.as_mut().zip(survey.tallies.get(at?))
            {
                tally.clone_from(surveyed);
            }
            let builder = Builder::new(field.sql_type);
            Some(Column {
                field,
                place,
                is_key: key.contains(&at),
                reader,
                builder,
                is_given: true,
            })
        };
        let columns = Vec::from_iter(places.into_iter().enumerate().filter_map(column));
        let bytes = |column: &Column| match column.field.sql_type {
            SqlType::Vector { dimensions, .. } => 4 * usize::from(dimensions),
            _ => 16,
        };
        Ok(Self {
            row_bytes: columns.iter().map(bytes).sum(),
            writer,
            records,
            has_seen_all: false,
            options,
            columns,
            has_key: !key.is_empty(),
            action: Action::Append,
            origins: Origins::default(),
            notes: survey.notes,
        })
    }

    /// Writes up to `most` records, and says whether there may be more.
    pub fn read(&mut self, most: u64) -> Result<bool> {
        let (mut record, mut count) = (Record::default(), 0);
        while count < most && self.records.read(&mut record)? {
            self.take(&record)?;
            count += 1;
            if self.origins.len() >= BATCH_ROWS || self.origins.bytes >= BATCH_BYTES {
                self.flush()?;
            }
            if count % BATCH_ROWS as u64 == 0 {
                self.options.watcher.tell(self.writer.totals.rows, self.records.text.share());
            }
        }
        self.flush().map(|()| count == most)
    }

    pub fn commit(&mut self) -> Result<&Imported> {
        self.writer.commit()?;
        let totals = &mut self.writer.totals;
        totals.blank_rows = self.records.blank_rows;
        totals.notes = [self.records.notes(), self.notes.clone()].concat();
        Ok(totals)
    }

    fn take(&mut self, record: &Record) -> Result<()> {
        if let Some((place, fault)) = &record.fault {
            let mut error = FileError::new(fault).of_bad_row();
            if let Some(column) = self.columns.iter().find(|column| Some(column.place) == *place) {
                error = error.in_column(&column.field.name);
            }
            return self.writer.reject(error, record.line, record.as_written());
        }
        match (record.operation, self.has_key) {
            (Operation::Insert, false) => self.push(Action::Append, record, Record::field),
            (Operation::Insert, true) => self.push(Action::Upsert, record, Record::field),
            (Operation::Delete, true) => self.push(Action::Delete, record, Record::field),
            (Operation::Update, true) => {
                let keys = || {
                    self.columns
                        .iter()
                        .filter(|it| it.is_key)
                        .map(|it| (record.field_before(it.place), record.field(it.place)))
                };
                let has_moved =
                    keys().all(|(old, _)| is_value(old)) && keys().any(|(old, new)| old != new);
                match has_moved {
                    true => self.move_row(record),
                    false => self.push(Action::Upsert, record, Record::field),
                }
            }
            (Operation::Truncate, _) => {
                self.flush()?;
                let sql = format!("DELETE FROM {}", self.writer.target.sql_name());
                self.writer.totals.deleted_rows +=
                    self.writer.target.execute(&sql).map_err(|error| error.at(record.line))?;
                Ok(())
            }
            (Operation::Update | Operation::Delete, false) => {
                let cure = match self.writer.totals.created {
                    Some(_) => "Name its columns with --key",
                    None => "Import it into a table that has one",
                };
                Err(FileError::new(format!(
                    "this change needs a primary key to find its row by. {cure}"
                ))
                .at(record.line))
            }
        }
    }

    /// An update of the key. The old row goes first, since the new one may have its unique values.
    fn move_row(&mut self, record: &Record) -> Result<()> {
        if self.options.rejects.is_none() {
            self.push(Action::Delete, record, Record::field_before)?;
            return self.push(Action::Upsert, record, Record::field);
        }
        // If either half is set aside, the other must not happen.
        self.flush()?;
        let Imported { bad_rows, deleted_rows, .. } = self.writer.totals;
        self.writer.target.execute("SAVEPOINT moved")?;
        self.push(Action::Delete, record, Record::field_before)?;
        self.flush()?;
        if self.writer.totals.bad_rows == bad_rows {
            self.push(Action::Upsert, record, Record::field)?;
            self.flush()?;
        }
        if self.writer.totals.bad_rows > bad_rows {
            self.writer.target.execute("ROLLBACK TO moved")?;
            self.writer.totals.deleted_rows = deleted_rows;
        }
        self.writer.target.execute("RELEASE moved").map(drop)
    }

    /// Adds a row to the batch, or sets it aside.
    #[inline]
    fn push(
        &mut self,
        action: Action,
        record: &Record,
        field: impl Fn(&Record, usize) -> (Kind, &str),
    ) -> Result<()> {
        let is_given = |column: &Column| match action {
            Action::Delete => column.is_key,
            _ => !column.field.has_default || field(record, column.place).0 != Kind::Missing,
        };
        if action != self.action
            || self.columns.iter().any(|column| column.is_given != is_given(column))
        {
            self.flush()?;
            self.action = action;
            self.columns.iter_mut().for_each(|column| column.is_given = is_given(column));
        }
        self.origins.bytes += self.row_bytes + record.as_written().len();
        let mut at = 0;
        while let Some(column) = self.columns.get_mut(at) {
            let pushed = match field(record, column.place) {
                _ if !column.is_given => Ok(()),
                key if action == Action::Delete && !is_value(key) => {
                    Err("the change lacks this part of the key".to_owned().into())
                }
                field => column.builder.push(&mut column.reader, field, record.line),
            };
            match pushed {
                Ok(()) => at += 1,
                Err(Misread::Ambiguous) => self.settle(at, record)?,
                Err(Misread::Refused(error)) => {
                    self.writer.reject(
                        error.in_column(&column.field.name),
                        record.line,
                        record.as_written(),
                    )?;
                    let mut rest = self.columns[at..].iter_mut().filter(|column| column.is_given);
                    rest.try_for_each(|column| column.builder.push_null())?;
                    self.origins.spoiled.push(self.origins.len());
                    return Ok(());
                }
            }
        }
        self.origins.lines.push(record.line);
        if self.options.rejects.is_some() {
            self.origins.texts.push(record.as_written().into());
        }
        Ok(())
    }

    /// Finds the convention of the column `at`, whose field in `record` reads in two ways.
    fn settle(&mut self, at: usize, record: &Record) -> Result<()> {
        let mut observe = |record: &Record| {
            for column in &mut self.columns {
                let (kind, text) = record.field(column.place);
                column.reader.observe(kind, text, record.line);
            }
            self.columns[at].reader.tally.as_ref().is_some_and(Tally::is_settled)
        };
        if !observe(record) && !self.has_seen_all {
            self.has_seen_all =
                survey::read_ahead(self.options, &mut self.records.again()?, observe)?;
        }
        let all =
            Vec::from_iter(self.columns.iter().filter_map(|column| column.reader.tally.clone()));
        let Column { field, reader, .. } = &mut self.columns[at];
        let decide = |tally: &mut Tally| {
            tally.decide(&all, self.records.delimiter(), field.sql_type == SqlType::Integer)
        };
        reader.tally.as_mut().map_or(Ok(()), decide).map_err(|error| error.in_column(&field.name))
    }

    fn flush(&mut self) -> Result<()> {
        let origins = std::mem::take(&mut self.origins);
        if origins.len() == 0 {
            return Ok(());
        }
        let given = self.columns.iter_mut().filter(|column| column.is_given);
        let batch = batch_of(
            given.map(|column| (&*column.field.name, column.builder.finish())),
            origins.len(),
        )?;
        let origin =
            |row: usize| (origins.lines[row], origins.texts.get(row).cloned().unwrap_or_default());
        self.writer.write(self.action, &origins.without_spoiled(batch)?, &origin)
    }
}

fn is_value(field: (Kind, &str)) -> bool {
    !matches!(field, (Kind::Missing, _) | (Kind::Json, "null"))
}
