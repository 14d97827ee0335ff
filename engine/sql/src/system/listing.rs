//! Rows that are made from the catalog, as a result or as a table to query.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::catalog::TableProvider;
use datafusion::datasource::MemTable;
use freshet_storage::data::{Batch, ColumnarBuffer, SqlType, Value};
use freshet_storage::{Column, Result};

use crate::{ResultSet, convert_error};

pub(super) struct Listing {
    pub columns: Arc<[Column]>,
    rows: Batch,
}

/// A [`Listing`] with a row for each item, and each column's name and type beside its value.
macro_rules! list {
    ($items:expr, |$item:pat_param| { $($name:ident: $type:ident = $value:expr,)* }) => {{
        use freshet_storage::data::{SqlType, Value};
        $crate::system::listing::Listing::new(
            [$((stringify!($name).trim_start_matches("r#"), SqlType::$type)),*],
            $items.map(|$item| Ok([$(Value::from($value)),*])),
        )
    }};
}
pub(super) use list;

impl Listing {
    pub fn new<const N: usize>(
        columns: [(&str, SqlType); N],
        mut rows: impl Iterator<Item = Result<[Value; N]>>,
    ) -> Result<Self> {
        let mut buffer = ColumnarBuffer::new(columns.map(|(_, sql_type)| sql_type));
        rows.try_for_each(|row| buffer.push(row?))?;
        let column = |(place, (name, sql_type))| Column::new(place, name, sql_type);
        Ok(Self {
            columns: columns.into_iter().enumerate().map(column).collect(),
            rows: buffer.into(),
        })
    }

    pub fn into_result(self) -> ResultSet {
        ResultSet::of_batches(self.columns, self.rows.bounded())
    }

    pub fn into_table(self) -> Result<Arc<dyn TableProvider>> {
        let schema = Column::schema(&self.columns);
        let record =
            |rows: Batch| RecordBatch::try_new(schema.clone(), rows.columns().cloned().collect());
        let batches = self.rows.bounded().map(record).collect::<Result<_, _>>()?;
        Ok(Arc::new(MemTable::try_new(schema, vec![batches]).map_err(convert_error)?))
    }
}
