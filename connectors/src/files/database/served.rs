//! A database on a Freshet server. Rows travel as text, by COPY and by plain queries.

use std::fmt::Write;
use std::time::Duration;

use freshetdb::arrow::array::RecordBatch;
use freshetdb::arrow::compute::{CastOptions, cast_with_options};
use freshetdb::{
    ColumnarBuffer, SqlType, Value, quote_identifier as identifier, quote_literal as literal,
};

use super::{Action, Batches, Diverted, Field, Link, Name, Reachable};
use crate::client::{self, Client, Reply, malformed};
use crate::files::export::cells::value;
use crate::files::{FileError, Result};
use crate::quoting::csv_field;

const BATCH_ROWS: usize = 8192;
/// About the most that is held for a batch, or sent in one message.
const BATCH_BYTES: usize = 512 << 10;
/// How long a query that is no longer wanted may be silent before it is left to itself.
const PATIENCE: Duration = Duration::from_secs(3);

struct Served<'a> {
    client: &'a mut Client,
    /// Whether a statement has replies that have not been read.
    is_busy: bool,
}

impl<'a> Reachable<'a> for &'a mut Client {
    fn link(self) -> Box<dyn Link + 'a> {
        Box::new(Served { client: self, is_busy: false })
    }
}

impl From<client::Error> for FileError {
    fn from(error: client::Error) -> Self {
        Self::new(error)
    }
}

/// The type of a column that is declared so. The limit in `VARCHAR(9)` or `TIME(3)` is the column's,
/// and no part of its type.
fn declared(text: &str) -> freshetdb::Result<SqlType> {
    match text.split_once('(') {
        Some(("VARCHAR", _)) => Ok(SqlType::Text),
        Some((time, _)) if time.starts_with("TIME") || time == "INTERVAL" => time.parse(),
        _ => text.parse(),
    }
}

/// Whether the server takes another statement after this.
fn is_last(reply: Result<&Reply, &client::Error>) -> bool {
    match reply {
        Err(client::Error::Server(report)) => report.severity == "ERROR",
        other => matches!(other, Ok(Reply::Ready)),
    }
}

impl Drop for Served<'_> {
    fn drop(&mut self) {
        self.roll_back();
    }
}

impl Served<'_> {
    fn start(&mut self, sql: &str) -> client::Result<()> {
        self.client.start(sql).inspect(|()| self.is_busy = true)
    }

    fn next(&mut self) -> client::Result<Reply> {
        let reply = self.client.next();
        self.is_busy = !is_last(reply.as_ref());
        reply
    }

    /// Runs a statement that gives no rows.
    fn run(&mut self, sql: &str) -> Result<u64> {
        self.start(sql)?;
        Ok(self.finish()?.0)
    }

    fn begin(&mut self) -> Result<()> {
        if self.client.in_transaction() { Ok(()) } else { self.run("BEGIN").map(drop) }
    }

    /// Ends the statement that is under way, unless the server is out of reach.
    fn abandon(&mut self) {
        if self.client.canceler().is_none_or(|it| it.cancel().is_err()) {
            return;
        }
        while self.is_busy
            && let Some(reply) = self.client.next_within(PATIENCE).transpose()
        {
            self.is_busy = !is_last(reply.as_ref());
            if reply.is_err() {
                return;
            }
        }
    }

    /// Reads a statement's replies to their end, and gives the number in its tag and the rows that streams did not take.
    fn finish(&mut self) -> client::Result<(u64, Diverted)> {
        let (mut count, mut diverted) = (0, Diverted::default());
        loop {
            match self.next()? {
                Reply::Done(tag) => count = client::changed_rows(&tag),
                Reply::Notice(report) => {
                    diverted.late_rows += report.late_rows;
                    diverted.duplicates += report.duplicates;
                }
                Reply::Ready => return Ok((count, diverted)),
                _ => return Err(malformed()),
            }
        }
    }

    fn send(&mut self, batch: &RecordBatch) -> Result<()> {
        let (exactly, mut columns) =
            (CastOptions { safe: false, ..Default::default() }, Vec::new());
        for array in batch.columns() {
            let unknown = || FileError::new(format!("no column can hold {}", array.data_type()));
            let sql_type = SqlType::holding(array.data_type()).ok_or_else(unknown)?;
            columns.push((cast_with_options(array, &sql_type.arrow_type(), &exactly)?, sql_type));
        }
        let mut text = String::new();
        for row in 0..batch.num_rows() {
            for (place, (array, sql_type)) in columns.iter().enumerate() {
                text.extend((place > 0).then_some(','));
                match value(array, *sql_type, row).map_err(FileError::of_bad_row)? {
                    Value::Null => {}
                    Value::Integer(number) => _ = write!(text, "{number}"),
                    other => text += &csv_field(&other.to_string()),
                }
            }
            text.push('\n');
            if text.len() >= BATCH_BYTES || row + 1 == batch.num_rows() {
                text.as_bytes()
                    .chunks(BATCH_BYTES)
                    .try_for_each(|part| self.client.write_copy(part))?;
                text.clear();
            }
        }
        Ok(())
    }
}

impl Link for Served<'_> {
    fn columns(&mut self, schema: &str, name: &str) -> Result<Option<Vec<Field>>> {
        let columns = self.rows(&format!(
            "SELECT column_name, declared_type, is_nullable, column_default IS NOT NULL OR is_identity = 'YES'
             FROM information_schema.columns WHERE table_schema = {} AND table_name = {} ORDER BY ordinal_position",
            literal(schema),
            literal(name)
        ))?;
        let field = |row: Vec<Value>| {
            let [name, sql_type, is_nullable, has_default] =
                <[Value; 4]>::try_from(row).map_err(|_| malformed())?.map(|it| it.to_string());
            let sql_type = declared(&sql_type).map_err(|cause| {
                FileError::new(format!(
                    "column \"{name}\": {cause}. Use the server's release of Freshet"
                ))
            })?;
            Ok(Field {
                name,
                sql_type,
                is_nullable: is_nullable == "YES",
                has_default: has_default == "t",
            })
        };
        let fields: Vec<_> = columns.into_iter().map(field).collect::<Result<_>>()?;
        Ok(Some(fields).filter(|it| !it.is_empty()))
    }

    fn rows(&mut self, sql: &str) -> Result<Vec<Vec<Value>>> {
        let mut rows = Vec::new();
        self.start(sql)?;
        loop {
            match self.next()? {
                Reply::Row(cells) => {
                    rows.push(client::values(&cells, &vec![SqlType::Text; cells.len()])?);
                }
                Reply::Ready => return Ok(rows),
                _ => {}
            }
        }
    }

    fn batches(
        &mut self,
        sql: &str,
        known: Option<Vec<Field>>,
    ) -> Result<(Vec<Field>, Batches<'_>)> {
        let mut splitter = freshetdb::Splitter::default();
        if splitter.push(&format!("{sql}\n")).into_iter().chain(splitter.finish()).count() > 1 {
            return Err(FileError::new("give one query, and not several statements"));
        }
        self.run("BEGIN READ ONLY")?;
        self.start(sql)?;
        let first = self.next()?;
        let Reply::Columns(sent) = first else {
            if matches!(first, Reply::CopyIn) {
                self.client.end_copy(Some("an export sends no rows"))?;
            }
            return Err(FileError::new("the statement gives no rows"));
        };
        let field = |it: &client::Column| Field {
            name: it.name.clone(),
            sql_type: it.sql_type(),
            is_nullable: true,
            has_default: false,
        };
        // The protocol has no type for a vector or a geometry.
        let is_same =
            |known: &Vec<Field>| known.iter().map(|it| &it.name).eq(sent.iter().map(|it| &it.name));
        let columns = known.filter(is_same).unwrap_or_else(|| sent.iter().map(field).collect());
        let (names, types): (Vec<_>, Vec<_>) =
            columns.iter().map(|it| (it.name.clone(), it.sql_type)).unzip();
        let mut has_ended = false;
        let mut next = move || {
            let mut rows = ColumnarBuffer::new(types.clone());
            while !has_ended && rows.len() < BATCH_ROWS && rows.bytes() < BATCH_BYTES {
                has_ended = true;
                match self.next()? {
                    Reply::Row(cells) => rows.push(client::values(&cells, &types)?)?,
                    Reply::Ready => break,
                    _ => {}
                }
                has_ended = false;
            }
            Ok((!rows.is_empty()).then(|| rows.to_batch(&names)).transpose()?)
        };
        Ok((columns, Box::new(std::iter::from_fn(move || next().transpose()))))
    }

    fn execute(&mut self, sql: &str) -> Result<u64> {
        self.begin()?;
        self.run(sql)
    }

    fn write(&mut self, table: &Name, action: Action, batch: &RecordBatch) -> Result<u64> {
        let table = table.sql();
        if batch.num_columns() == 0 {
            let sql = format!("INSERT INTO {table} DEFAULT VALUES");
            return (0..batch.num_rows()).map(|_| self.execute(&sql)).sum();
        }
        let names =
            Vec::from_iter(batch.schema_ref().fields().iter().map(|it| identifier(it.name())))
                .join(", ");
        self.begin()?;
        self.start(&format!("COPY {table} ({names}) FROM STDIN (FORMAT csv, ACTION {action:?})"))?;
        let Reply::CopyIn = self.next()? else { return Err(malformed().into()) };
        let sent = self.send(batch);
        self.client.end_copy(sent.is_err().then_some("a value has no text"))?;
        let outcome = self.finish().map_err(|error| match &error {
            // These are the classes of faults in data, and of broken constraints.
            client::Error::Server(it)
                if ["22", "23", "P0001"].iter().any(|class| it.sqlstate.starts_with(class)) =>
            {
                FileError::from(error).of_bad_row()
            }
            _ => error.into(),
        });
        Ok(sent.and(outcome)?.0)
    }

    fn commit(&mut self) -> Result<Diverted> {
        if !self.client.in_transaction() {
            return Ok(Diverted::default());
        }
        self.start("COMMIT")?;
        let (_, diverted) = self.finish().map_err(|error| match error {
            client::Error::Server(ref it) if it.sqlstate != "08007" => error.into(),
            _ => FileError::from(error).of_unknown_outcome(),
        })?;
        Ok(diverted)
    }

    fn roll_back(&mut self) {
        if self.is_busy {
            self.abandon();
        }
        if !self.is_busy && self.client.in_transaction() {
            _ = self.run("ROLLBACK");
        }
    }
}
