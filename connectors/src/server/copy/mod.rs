//! COPY from and to the client. The server's own files are out of its reach.

mod format;
mod load;
mod records;
mod whole;

use freshetdb::quote_identifier as identifier;
use pgwire::messages::copy::{CopyData, CopyDone, CopyOutResponse};
use sqlparser::tokenizer::Token;

pub(super) use self::format::Format;
use self::load::{Action, Target};
use super::command::Sql;
use super::connection::Connection;
use super::fault::{Result, refuse};
use super::name::Name;
use super::perform::Answer;
use super::values::Form;
use super::wire::Wire;
use super::words::Words;

pub(super) struct Copy {
    direction: Direction,
    format: Format,
}

enum Direction {
    In(Target),
    Out(Sql),
}

impl Copy {
    /// Reads what follows COPY, and if `is_query`, a parenthesis.
    pub fn parse(words: &mut Words, is_query: bool, user: &str) -> Result<Self> {
        let mut direction = if is_query {
            let query = Sql::derived(words.enclosed()?.into(), user)?;
            let is_returning = query.tag.is_write()
                && query.statement.sql().to_ascii_uppercase().contains("RETURNING");
            if query.tag.name() != "SELECT" && !is_returning {
                refuse!("0A000", "COPY takes a query, or a write with RETURNING");
            }
            words.expect("TO").map(|()| Direction::Out(query))?
        } else {
            let (table, mut columns) = (Name::parse(words)?, None);
            if words.take("(") {
                columns = Some(words.list(",", Words::name)?);
                words.expect(")")?;
            }
            if words.take("FROM") {
                Direction::In(Target { table, columns, action: Action::Append })
            } else {
                words.expect("TO")?;
                let columns = columns.map_or("*".into(), |columns| listed(&columns));
                let query = format!("SELECT {columns} FROM {}", table.sql());
                Direction::Out(Sql::derived(query, user)?)
            }
        };
        Self::expect_client(words)?;
        let mut choices = format::choices(words)?;
        if let Direction::In(target) = &mut direction {
            for choice in choices.extract_if(.., |choice| choice.name == "action") {
                target.action = Action::named(choice.text()?)?;
            }
        }
        Ok(Self { direction, format: Format::new(&choices)? })
    }

    pub fn expect_client(words: &mut Words) -> Result<()> {
        if words.take("STDIN") || words.take("STDOUT") {
            return Ok(());
        } else if words.take("PROGRAM") || matches!(words.peek(), Token::SingleQuotedString(_)) {
            refuse!(
                "0A000",
                "COPY reaches no file or program of the server. Use STDIN or STDOUT, or \\copy in psql"
            );
        }
        Err(words.expected("STDIN or STDOUT"))
    }

    pub fn writes(&self) -> bool {
        match &self.direction {
            Direction::In(_) => true,
            Direction::Out(sql) => sql.tag.is_write(),
        }
    }
}

fn listed(names: &[String]) -> String {
    Vec::from_iter(names.iter().map(|name| identifier(name))).join(", ")
}

pub(super) fn begin_output(wire: &mut Wire, form: Form, columns: usize) -> Result<()> {
    wire.send(CopyOutResponse::new(form as i8, columns as i16, vec![form as i16; columns]))
}

/// Sends a row, and empties its buffer.
pub(super) fn send(wire: &mut Wire, row: &mut Vec<u8>) -> Result<()> {
    wire.send(CopyData::new(std::mem::take(row).into()))
}

impl Connection<'_> {
    /// Gives the number of rows.
    pub fn copy(&mut self, Copy { direction, format }: &Copy) -> Result<u64> {
        match direction {
            Direction::In(target) => self.load(target, format),
            Direction::Out(query) => self.unload(query, format),
        }
    }

    fn unload(&mut self, query: &Sql, format: &Format) -> Result<u64> {
        let Answer::Rows(cursor) = self.run_sql(query, Vec::new())? else {
            refuse!("0A000", "the statement in COPY has run, and gives no rows");
        };
        let (rows, mut line, mut count) = (cursor.into_rows(), Vec::new(), 0);
        begin_output(self.wire, format.form(), rows.columns().len())?;
        format.write_start(rows.columns(), &mut line);
        // Drivers look for the binary signature in the message of the first row.
        if format.has_header {
            send(self.wire, &mut line)?;
        }
        for row in rows {
            format.write_row(&row?.values(), &mut line);
            send(self.wire, &mut line)?;
            count += 1;
        }
        if format.form() == Form::Binary {
            line.extend((-1_i16).to_be_bytes());
            send(self.wire, &mut line)?;
        }
        self.wire.send(CopyDone::new()).map(|()| count)
    }
}
