//! COPY FROM STDIN: writes the client's rows to a table, in batches of one transaction.

use freshetdb::{ColumnarBuffer, Session, SqlType, Value, quote_identifier as identifier};
use pgwire::messages::copy::CopyInResponse;

use super::records::Records;
use super::{Format, listed};
use crate::server::connection::Connection;
use crate::server::fault::{Fault, Result, fault, refuse};
use crate::server::name::Name;
use crate::server::values::{self, Form};

const BATCH_ROWS: usize = 16_384;
const BATCH_BYTES: usize = 16 << 20;

pub(super) struct Target {
    pub table: Name,
    /// With none, it is all of them.
    pub columns: Option<Vec<String>>,
    pub action: Action,
}

/// What is done with the rows.
#[derive(Clone, Copy)]
pub(super) enum Action {
    Append,
    Upsert,
    Delete,
}

impl Action {
    pub fn named(name: &str) -> Result<Self> {
        Ok(match &*name.to_ascii_lowercase() {
            "append" => Self::Append,
            "upsert" => Self::Upsert,
            "delete" => Self::Delete,
            _ => refuse!("22023", "action is append, upsert or delete"),
        })
    }
}

struct Load {
    table: String,
    action: Action,
    names: Vec<String>,
    types: Vec<SqlType>,
    form: Form,
    rows: ColumnarBuffer,
    /// The number of the first of those rows, from 1, with any header counted.
    first_line: usize,
}

impl Connection<'_> {
    pub(super) fn load(&mut self, target: &Target, format: &Format) -> Result<u64> {
        let is_alone = self.begin_implicit()?;
        let mut load = Load::new(&mut self.session, target, format).map_err(Fault::unplaced)?;
        let (width, form) = (load.names.len(), format.form());
        self.limit_silence()?;
        self.wire.send(CopyInResponse::new(form as i8, width as i16, vec![form as i16; width]))?;
        let (mut records, mut count) = (Records::new(self.wire, format), 0);
        records.start()?;
        while records.advance().map_err(|fault| load.blame(fault, load.rows.len(), None))? {
            load.push(&records)?;
            if self.token.is_canceled() {
                return Err(Fault::canceled());
            } else if load.rows.len() >= BATCH_ROWS || load.rows.bytes() >= BATCH_BYTES {
                count += load.write(&mut self.session)?;
            }
        }
        count += load.write(&mut self.session)?;
        // A driver may take the tag for the outcome, and not wait for the end of the batch.
        if is_alone {
            self.commit_implicit()?;
        }
        Ok(count)
    }
}

impl Load {
    fn new(session: &mut Session, target: &Target, format: &Format) -> Result<Self> {
        let table = target.table.sql();
        let names = match &target.columns {
            Some(names) => names.clone(),
            None => {
                let columns = session.query(&format!("SHOW COLUMNS FROM {table}"), ())?;
                columns.map(|row| row?.get("column_name")).collect::<Result<_, _>>()?
            }
        };
        // The same work in SQL needs the same rights, and sees a table that the transaction made.
        let places = names.iter().zip(1..);
        let alike = match target.action {
            Action::Append | Action::Upsert => {
                let values = Vec::from_iter(places.map(|(_, n)| format!("${n}"))).join(", ");
                format!("INSERT INTO {table} ({}) VALUES ({values})", listed(&names))
            }
            Action::Delete => {
                let terms = places.map(|(name, n)| format!("{} = ${n}", identifier(name)));
                format!("DELETE FROM {table} WHERE {}", Vec::from_iter(terms).join(" AND "))
            }
        };
        let types = session.describe(&alike, &[])?.parameters().to_vec();
        Ok(Self {
            table: target.table.spelled(session)?,
            action: target.action,
            names,
            rows: ColumnarBuffer::new(types.clone()),
            types,
            form: format.form(),
            first_line: 1 + usize::from(format.has_header),
        })
    }

    fn blame(&self, fault: Fault, row: usize, column: Option<usize>) -> Fault {
        let column = column.map(|place| format!(", column {}", self.names[place]));
        let line = self.first_line + row;
        fault.within(format!("COPY {}, line {line}{}", self.table, column.unwrap_or_default()))
    }

    fn push(&mut self, records: &Records) -> Result<()> {
        let (given, wanted, row) = (records.fields().len(), self.names.len(), self.rows.len());
        if given != wanted {
            let fault = fault!("22P04", "the row has {given} fields, and should have {wanted}");
            return Err(self.blame(fault, row, None));
        }
        let value = |(place, field): (usize, Option<&[u8]>)| {
            let value = field.map_or(Ok(Value::Null), |bytes| {
                values::read_as(bytes, self.types[place], self.form)
            });
            value.map_err(|fault| self.blame(fault, row, Some(place)))
        };
        let values: Vec<_> = records.fields().enumerate().map(value).collect::<Result<_>>()?;
        Ok(self.rows.push(values)?)
    }

    fn write(&mut self, session: &mut Session) -> Result<u64> {
        let Some(transaction) = session.transaction() else {
            refuse!("XX000", "COPY has lost its transaction");
        };
        let rows = self.rows.drain_front(usize::MAX);
        let batch = rows.to_batch(&self.names)?;
        let written = match self.action {
            Action::Append => transaction.append(&self.table, &batch),
            Action::Upsert => transaction.upsert(&self.table, &batch),
            Action::Delete => transaction.delete(&self.table, &batch),
        };
        let count = written.map_err(|error| match error.row() {
            Some(row) => self.blame(error.into(), row, None),
            None => error.into(),
        })?;
        self.first_line += rows.len();
        Ok(count)
    }
}
