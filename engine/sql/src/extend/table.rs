//! A virtual table as one of DataFusion's. Its scan runs on the thread that polls the query.

use std::fmt;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::datasource::provider_as_source;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, TableSource, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use freshet_storage::Column;
use freshet_storage::added::AddedTable;
use futures::stream;

use crate::error::external;

/// Some columns of a table.
struct Provider {
    table: Arc<AddedTable>,
    columns: Vec<usize>,
    schema: SchemaRef,
    limit: Option<usize>,
}

pub(crate) fn source(table: Arc<AddedTable>) -> Arc<dyn TableSource> {
    let schema = Column::schema(&table.definition.columns);
    let columns = (0..schema.fields().len()).collect();
    provider_as_source(Arc::new(Provider { table, columns, schema, limit: None }))
}

impl fmt::Debug for Provider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.table.definition.name)
    }
}

#[async_trait]
impl TableProvider for Provider {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    /// It takes no filter, so it is given a limit only where any rows will do.
    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&[usize]>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let columns = projection.unwrap_or(&self.columns).to_vec();
        let schema = SchemaRef::from(self.schema.project(&columns)?);
        let rows = Self { table: self.table.clone(), columns, schema: schema.clone(), limit };
        let rows: Vec<Arc<dyn PartitionStream>> = vec![Arc::new(rows)];
        Ok(Arc::new(StreamingTableExec::try_new(schema, rows, None, [], false, limit)?))
    }
}

impl PartitionStream for Provider {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        // A batch with no column is awkward to make, so a count reads the first.
        let read = if self.columns.is_empty() { vec![0] } else { self.columns.clone() };
        let schema = self.schema.clone();
        let batches = self.table.clone().scan(read, self.limit).map(move |batch| {
            let batch = batch.map_err(external)?;
            let columns = batch.columns().take(schema.fields().len()).cloned().collect();
            let options = RecordBatchOptions::new().with_row_count(Some(batch.len()));
            Ok(RecordBatch::try_new_with_options(schema.clone(), columns, &options)?)
        });
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), stream::iter(batches)))
    }
}
