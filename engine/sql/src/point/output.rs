//! The columns that a point plan gives, for a SELECT or for RETURNING.

use std::sync::Arc;

use datafusion::sql::sqlparser::ast::SelectItem;
use freshet_storage::Column;
use freshet_storage::data::{ColumnarBuffer, SqlType, Value};

use super::scalar::Scope;
use crate::ResultSet;
use crate::text::{ident, output_name};

pub(super) struct Output {
    places: Vec<usize>,
    columns: Arc<[Column]>,
    types: Arc<[SqlType]>,
}

impl Output {
    /// Compiles items that are all columns.
    pub fn compile(items: &[SelectItem], scope: Scope) -> Option<Self> {
        let (all, mut named) = (&scope.relation.columns, Vec::new());
        for item in items {
            match item {
                SelectItem::Wildcard(options) if options.to_string().is_empty() => {
                    named.extend(all.iter().map(|column| column.name().to_owned()).enumerate());
                }
                SelectItem::UnnamedExpr(expr) => {
                    named.push((scope.column(expr)?, output_name(expr)))
                }
                SelectItem::ExprWithAlias { expr, alias } => {
                    named.push((scope.column(expr)?, ident(alias)))
                }
                _ => return None,
            }
        }
        let column = |(at, (place, name)): (usize, &(usize, String))| {
            Column::new(at, name, all[*place].sql_type())
        };
        let columns: Arc<[Column]> = named.iter().enumerate().map(column).collect();
        let types = columns.iter().map(Column::sql_type).collect();
        Some(Self { places: named.iter().map(|(place, _)| *place).collect(), columns, types })
    }

    /// Its columns of `count` rows, whose values `cell` has by row and place.
    pub fn result(&self, count: usize, cell: impl Fn(usize, usize) -> Value) -> ResultSet {
        let mut values = Vec::with_capacity(count * self.places.len());
        (0..count).for_each(|row| values.extend(self.places.iter().map(|&place| cell(row, place))));
        let rows = ColumnarBuffer::of_fitting(self.types.clone(), values);
        ResultSet::of_batch(self.columns.clone(), rows.into())
    }
}
