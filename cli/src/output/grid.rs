//! Rows in aligned columns.

use freshetdb::{SqlType, Value};
use unicode_width::UnicodeWidthStr;

use super::{cell, printable};
use crate::connection::Table;

pub struct Grid {
    names: Vec<String>,
    /// Each column's width, and whether it is aligned to the right.
    layout: Vec<(usize, bool)>,
}

impl Grid {
    /// The names of a table's columns as they are shown, and whether each holds numbers.
    pub fn columns(table: &Table) -> Vec<(String, bool)> {
        use SqlType::{Decimal, Float, Integer, Numeric};
        let shown = |(name, sql_type): &(String, SqlType)| {
            (printable(name).into(), matches!(sql_type, Integer | Float | Decimal { .. } | Numeric))
        };
        table.columns.iter().map(shown).collect()
    }

    /// A row as it is shown.
    pub fn cells(row: &[Value]) -> Vec<String> {
        row.iter().map(|value| printable(&cell(value)).into()).collect()
    }

    /// One that is wide enough for these rows.
    pub fn new<'a>(columns: &[(String, bool)], rows: impl Iterator<Item = &'a [String]>) -> Self {
        let mut layout = Vec::from_iter(columns.iter().map(|(name, right)| (name.width(), *right)));
        for row in rows {
            layout.iter_mut().zip(row).for_each(|((width, _), it)| *width = it.width().max(*width));
        }
        Self { names: columns.iter().map(|(name, _)| name.clone()).collect(), layout }
    }

    /// The names, and a rule.
    pub fn header(&self) -> [String; 2] {
        let rule = self.layout.iter().map(|(width, _)| "-".repeat(width + 2));
        [self.line(&self.names, |_, name| name), Vec::from_iter(rule).join("+")]
    }

    /// `paint` may colour the cell of a column.
    pub fn line(&self, row: &[String], paint: impl Fn(usize, String) -> String) -> String {
        let pad = |(column, (cell, &(width, right))): (usize, (&String, &(usize, bool)))| {
            let gap = " ".repeat(width.saturating_sub(cell.width()));
            let cell = paint(column, cell.clone());
            if right { format!(" {gap}{cell} ") } else { format!(" {cell}{gap} ") }
        };
        Vec::from_iter(row.iter().zip(&self.layout).enumerate().map(pad))
            .join("|")
            .trim_end()
            .into()
    }
}
