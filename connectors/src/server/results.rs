//! A result's columns as the client is told of them, and its rows in that form.

use bytes::BytesMut;
use freshetdb::{Column, Rows, SqlType};
use pgwire::messages::data::{DataRow, FieldDescription, NoData, RowDescription};

use super::fault::{Result, refuse};
use super::tag::Tag;
use super::values::{self, Form};
use super::wire::Wire;

pub(super) struct Layout(Vec<(Column, Form)>);

impl Layout {
    pub fn new(columns: &[Column], format_codes: &[i16]) -> Result<Self> {
        let forms = Form::of_codes(format_codes, columns.len())?;
        Ok(Self(columns.iter().cloned().zip(forms).collect()))
    }

    pub fn text(columns: &[Column]) -> Self {
        Self(columns.iter().map(|column| (column.clone(), Form::Text)).collect())
    }

    pub fn describe(&self, wire: &mut Wire) -> Result<()> {
        let field = |(column, form): &(Column, Form)| {
            let (name, sql_type) = (column.name().replace('\0', "\\0"), column.sql_type());
            let (oid, size) = (values::wire_type(sql_type).oid(), values::size(sql_type));
            FieldDescription::new(name, 0, 0, oid, size, values::modifier(sql_type), *form as i16)
        };
        match self.0.is_empty() {
            true => wire.send(NoData::new()),
            false => wire.send(RowDescription::new(self.0.iter().map(field).collect())),
        }
    }

    /// Refuses a result that is not what the client was told, as after an ALTER TABLE. If `converts`,
    /// other types are taken, and their values will be converted.
    pub fn check(&self, columns: &[Column], converts: bool) -> Result<()> {
        let fits = |((told, _), actual): (&(Column, Form), &Column)| {
            is_alike(told.sql_type(), actual.sql_type()) || converts
        };
        if self.0.len() != columns.len() || !self.0.iter().zip(columns).all(fits) {
            // Drivers know these words, and prepare the statement again.
            refuse!("0A000", "cached plan must not change result type");
        }
        Ok(())
    }
}

fn is_alike(one: SqlType, other: SqlType) -> bool {
    one == other || values::wire_type(one) == values::wire_type(other)
}

/// The rows of a statement that are yet to be sent.
pub(super) struct Cursor {
    rows: Rows,
    tag: Tag,
}

impl Cursor {
    pub fn new(rows: Rows, tag: Tag) -> Self {
        Self { rows, tag }
    }

    pub fn columns(&self) -> &[Column] {
        self.rows.columns()
    }

    pub fn into_rows(self) -> Rows {
        self.rows
    }

    /// Sends up to `limit` rows. If there were fewer, it gives the tag.
    pub fn send(&mut self, wire: &mut Wire, layout: &Layout, limit: u64) -> Result<Option<String>> {
        let mut fields = Vec::new();
        for sent in 0..limit {
            let Some(row) = self.rows.next().transpose()? else {
                let count = if self.tag.is_write() { self.rows.changed() } else { sent };
                return Ok(Some(self.tag.with_count(count)));
            };
            fields.clear();
            for ((mut value, actual), (told, form)) in
                row.values().into_iter().zip(row.columns()).zip(&layout.0)
            {
                if !value.is_null() && !is_alike(told.sql_type(), actual.sql_type()) {
                    value = told.sql_type().parse(&value.to_string())?;
                }
                values::write_field(&value, *form, &mut fields);
            }
            wire.send(DataRow::new(BytesMut::from(&fields[..]), layout.0.len() as i16))?;
        }
        Ok(None)
    }
}
