//! The table or stream that a source fills, and what each message does to it.
//!
//! Messages are written in runs, each one batch. A run that is refused is halved until the message
//! to blame is alone.

use freshetdb::arrow::array::{RecordBatch, RecordBatchOptions};
use freshetdb::arrow::datatypes::Schema;
use freshetdb::{ColumnarBuffer, Database, ErrorKind, TableSchema, Transaction, quote_identifier};

use super::options::Options;
use crate::files::{Cells, Decoder, Event};
use crate::host::Failure;
use crate::kafka::Result;
use crate::kafka::client::Message;
use crate::kafka::options::Format;

const SAVEPOINT: &str = "messages";

pub struct Target {
    schema: TableSchema,
    /// Whether rows are replaced and deleted by key. Otherwise they are appended.
    is_keyed: bool,
    is_debezium: bool,
    decoder: Decoder,
}

/// What one message asks for.
pub struct Steps(Vec<Step>);

enum Step {
    Put(Cells),
    Delete(Cells),
    Truncate,
}

impl Target {
    /// The table as it is now. `former` is kept if nothing has changed.
    pub fn find(database: &Database, options: &Options, former: Option<Self>) -> Result<Self> {
        let Some(schema) = database.table(&options.table)?.filter(|it| !it.is_view()) else {
            return Err(Failure::Passing(format!(
                "there is no table or stream \"{}\". Create it, with a column for each field that you want",
                options.table
            )));
        };
        let is_same = |was: &TableSchema| {
            (was.id(), was.columns(), was.key()) == (schema.id(), schema.columns(), schema.key())
        };
        if let Some(same) = former.filter(|former| is_same(&former.schema)) {
            return Ok(same);
        }
        let kind: String = database.query_one(
            "SELECT table_type FROM information_schema.tables WHERE table_schema = $1 AND table_name = $2",
            schema.name_parts(),
        )?;
        let key = schema.key().filter(|_| kind != "STREAM");
        let (is_keyed, is_debezium) = (key.is_some(), options.format == Format::Debezium);
        let decoder =
            Decoder::new(schema.columns(), key.unwrap_or(&[]), is_debezium, options.epoch);
        Ok(Self { schema, is_keyed, is_debezium, decoder })
    }

    /// What a message asks for, or what makes it a bad one.
    pub fn read(&mut self, message: &Message, partitions: usize) -> Result<Steps, String> {
        let event = match (&message.value, &message.key) {
            (Some(value), _) => self.decoder.event(value)?,
            (None, Some(key)) if self.is_keyed => self.decoder.tombstone(key)?,
            (None, _) if self.is_debezium => Event::Other,
            (None, None) => return Err("it has neither a key nor a value".into()),
            (None, Some(_)) => Event::Delete(Vec::new()),
        };
        Ok(Steps(match event {
            Event::Other => Vec::new(),
            Event::Truncate if partitions > 1 => {
                return Err(
                    "it is a truncate, which has no order among the messages of other partitions"
                        .into(),
                );
            }
            Event::Truncate => vec![Step::Truncate],
            Event::Delete(_) | Event::Put { is_update: true, .. } if !self.is_keyed => {
                return Err(
                    "it updates or deletes a row, which needs a table with a primary key".into()
                );
            }
            Event::Delete(key) => vec![Step::Delete(key)],
            Event::Put { row, former, .. } => {
                let is_moved =
                    |key: &Cells| key.iter().zip(&row).any(|(was, is)| was.is_some() && was != is);
                former
                    .filter(is_moved)
                    .map(Step::Delete)
                    .into_iter()
                    .chain([Step::Put(row)])
                    .collect()
            }
        }))
    }

    /// Writes the messages that come before the first that the table refuses. It gives that one's
    /// place, and the reason.
    pub fn write(
        &self,
        transaction: &mut Transaction,
        messages: &[Steps],
    ) -> Result<Option<(usize, String)>> {
        transaction.savepoint(SAVEPOINT)?;
        let refusal = match self.write_all(transaction, messages) {
            Ok(()) => None,
            Err(error) if is_of_a_row(&error) => Some(error),
            Err(error) => return Err(error.into()),
        };
        refusal.iter().try_for_each(|_| transaction.rollback_to(SAVEPOINT))?;
        transaction.release(SAVEPOINT)?;
        match (refusal, messages.split_at(messages.len() / 2)) {
            (None, _) => Ok(None),
            (Some(refusal), ([], _)) => Ok(Some((0, refusal.to_string()))),
            (Some(_), (first, second)) => match self.write(transaction, first)? {
                None => {
                    Ok(self.write(transaction, second)?.map(|(at, why)| (first.len() + at, why)))
                }
                refused => Ok(refused),
            },
        }
    }

    fn write_all(
        &self,
        transaction: &mut Transaction,
        messages: &[Steps],
    ) -> freshetdb::Result<()> {
        let steps = Vec::from_iter(messages.iter().flat_map(|steps| &steps.0));
        for run in steps.chunk_by(|a, b| a.is_like(b)) {
            let (table, batch) = (self.schema.name(), || self.batch(run));
            match run[0] {
                Step::Put(_) if self.is_keyed => transaction.upsert(table, &batch()?),
                Step::Put(_) => transaction.append(table, &batch()?),
                Step::Delete(_) => transaction.delete(table, &batch()?),
                Step::Truncate => {
                    let (schema, bare) = self.schema.name_parts();
                    let name = [schema, bare].map(quote_identifier).join(".");
                    transaction.execute(&format!("DELETE FROM {name}"), ())
                }
            }?;
        }
        Ok(())
    }

    /// It has the columns that the steps have cells for. The others take their defaults.
    fn batch(&self, run: &[&Step]) -> freshetdb::Result<RecordBatch> {
        let given = self.schema.columns().iter().zip(run[0].cells());
        let given =
            Vec::from_iter(given.filter_map(|(column, cell)| cell.as_ref().and(Some(column))));
        if given.is_empty() {
            let count = RecordBatchOptions::new().with_row_count(Some(run.len()));
            return Ok(RecordBatch::try_new_with_options(
                Schema::empty().into(),
                Vec::new(),
                &count,
            )?);
        }
        let mut rows = ColumnarBuffer::new(Vec::from_iter(given.iter().map(|it| it.sql_type())));
        run.iter().try_for_each(|step| rows.push(step.cells().iter().flatten().cloned()))?;
        rows.to_batch(given.iter().map(|column| column.name()))
    }
}

impl Step {
    fn cells(&self) -> &[Option<freshetdb::Value>] {
        match self {
            Self::Put(cells) | Self::Delete(cells) => cells,
            Self::Truncate => &[],
        }
    }

    /// Whether the two can be in one batch, where each row has the same columns.
    fn is_like(&self, other: &Self) -> bool {
        let mut pairs = self.cells().iter().zip(other.cells());
        std::mem::discriminant(self) == std::mem::discriminant(other)
            && pairs.all(|(a, b)| a.is_some() == b.is_some())
    }
}

fn is_of_a_row(error: &freshetdb::Error) -> bool {
    matches!(error.kind(), ErrorKind::Data | ErrorKind::Constraint | ErrorKind::Refused)
}
