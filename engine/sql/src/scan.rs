//! The store's relations as DataFusion's tables.

use std::fmt;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions, UInt64Array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Constraint, Constraints, Result, Statistics};
use datafusion::datasource::source_as_provider;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, TableScan, TableType};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, StatisticsArgs,
};
use freshet_storage::store::{Scan, Scanned};
use freshet_storage::{Column, Definition};

use crate::error::external;

/// The last column of the table that an UPDATE or a DELETE works on. No user's column has the name.
pub(crate) const SLOT_COLUMN: &str = "\0slot";

/// The relation that a scan in one of our plans reads.
pub fn scanned_relation(scan: &TableScan) -> Option<Arc<Definition>> {
    let provider = source_as_provider(&scan.source).ok()?;
    Some(provider.downcast_ref::<Provider>()?.definition.clone())
}

/// A relation in a logical plan. In a view's plan it has no rows.
pub(crate) struct Provider {
    definition: Arc<Definition>,
    schema: SchemaRef,
    constraints: Constraints,
    rows: Option<Scan>,
}

impl Provider {
    pub fn new(definition: Arc<Definition>, rows: Option<Scan>, with_slots: bool) -> Self {
        let mut fields = Column::schema(&definition.columns).fields().to_vec();
        fields
            .extend(with_slots.then(|| Arc::new(Field::new(SLOT_COLUMN, DataType::UInt64, false))));
        let key = definition.key.clone().filter(|_| definition.view.is_none());
        let constraints =
            Constraints::new_unverified(key.map(Constraint::PrimaryKey).into_iter().collect());
        Self { definition, schema: Arc::new(Schema::new(fields)), constraints, rows }
    }
}

impl fmt::Debug for Provider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.definition.name)
    }
}

#[async_trait]
impl TableProvider for Provider {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn constraints(&self) -> Option<&Constraints> {
        Some(&self.constraints)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&[usize]>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let rows = self.rows.clone().expect("a view's plan goes to a flow, and is never run");
        rows.ready().await.map_err(external)?;
        let all = || (0..self.schema.fields().len()).collect();
        let mut columns = projection.map_or_else(all, <[usize]>::to_vec);
        let schema = Arc::new(self.schema.project(&columns)?);
        let slot_place = columns.iter().position(|&column| column == self.definition.columns.len());
        slot_place.map(|place| columns.remove(place));
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        let (name, properties) = (self.definition.name.clone(), Arc::new(properties));
        Ok(Arc::new(ScanExec { name, rows, columns, slot_place, properties }))
    }
}

struct ScanExec {
    name: String,
    rows: Scan,
    columns: Vec<usize>,
    slot_place: Option<usize>,
    properties: Arc<PlanProperties>,
}

impl fmt::Debug for ScanExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let schema = self.schema();
        let columns: Vec<_> = schema.fields().iter().map(|field| field.name().as_str()).collect();
        write!(f, "ScanExec: {} ({})", self.name, columns.join(", "))
    }
}

impl DisplayAs for ScanExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{self:?}")
    }
}

impl ExecutionPlan for ScanExec {
    fn name(&self) -> &str {
        "ScanExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn execute(&self, _: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (schema, slot_place) = (self.schema(), self.slot_place);
        let batches = self.rows.clone().read(self.columns.clone(), slot_place.is_some()).map(
            move |scanned| {
                let Scanned { rows, mut columns, slots } = scanned.map_err(external)?;
                if let Some(place) = slot_place {
                    columns.insert(
                        place,
                        Arc::new(UInt64Array::from_iter_values(slots.iter().map(|s| s.0))),
                    );
                }
                let options = RecordBatchOptions::new().with_row_count(Some(rows));
                Ok(RecordBatch::try_new_with_options(schema.clone(), columns, &options)?)
            },
        );
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), futures::stream::iter(batches))))
    }

    /// The count lets a join build on its smaller side. It is inexact, or `count(*)` would use it.
    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let rows = Precision::Inexact(self.rows.estimate());
        Ok(Arc::new(Statistics::new_unknown(&self.schema()).with_num_rows(rows)))
    }
}
