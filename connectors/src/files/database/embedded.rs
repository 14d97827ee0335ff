//! A database in this process.

use freshetdb::arrow::array::RecordBatch;
use freshetdb::{Database, ErrorKind, Transaction, Value};

use super::{Action, Batches, Diverted, Field, Link, Name, Reachable, fields};
use crate::files::{FileError, Result};
use crate::relation::{rival, spelled};

struct Embedded<'a> {
    database: &'a Database,
    transaction: Option<Transaction>,
}

impl<'a> Reachable<'a> for &'a Database {
    fn link(self) -> Box<dyn Link + 'a> {
        Box::new(Embedded { database: self, transaction: None })
    }
}

impl Embedded<'_> {
    fn transaction(&mut self) -> Result<&mut Transaction> {
        let open = self.transaction.take().map_or_else(|| self.database.begin(), Ok)?;
        Ok(self.transaction.insert(open))
    }
}

impl Link for Embedded<'_> {
    fn columns(&mut self, schema: &str, name: &str) -> Result<Option<Vec<Field>>> {
        match self.database.table(&spelled(schema, name))? {
            Some(_) if rival(schema, name, |sql| self.database.query(sql, ()))?.is_some() => {
                Ok(None)
            }
            found => Ok(found.map(|table| fields(table.columns()))),
        }
    }

    fn rows(&mut self, sql: &str) -> Result<Vec<Vec<Value>>> {
        self.database.query(sql, ())?.map(|row| Ok(row?.values())).collect()
    }

    fn batches(&mut self, sql: &str, _: Option<Vec<Field>>) -> Result<(Vec<Field>, Batches<'_>)> {
        let rows = self.database.snapshot().query(sql, ())?;
        Ok((fields(rows.columns()), Box::new(rows.into_batches().map(|batch| Ok(batch?)))))
    }

    fn execute(&mut self, sql: &str) -> Result<u64> {
        Ok(self.transaction()?.execute(sql, ())?)
    }

    fn write(&mut self, table: &Name, action: Action, batch: &RecordBatch) -> Result<u64> {
        let transaction = self.transaction()?;
        let written = match action {
            Action::Append => transaction.append(&table.whole, batch),
            Action::Upsert => transaction.upsert(&table.whole, batch),
            Action::Delete => transaction.delete(&table.whole, batch),
        };
        written.map_err(|error| match error.kind() {
            ErrorKind::Data | ErrorKind::Constraint | ErrorKind::Refused => {
                FileError::from(error).of_bad_row()
            }
            _ => error.into(),
        })
    }

    fn commit(&mut self) -> Result<Diverted> {
        let Some(transaction) = self.transaction.take() else { return Ok(Diverted::default()) };
        let receipt = transaction.commit_with_receipt()?;
        Ok(Diverted { late_rows: receipt.late_rows, duplicates: receipt.duplicates })
    }

    fn roll_back(&mut self) {
        self.transaction = None;
    }
}
