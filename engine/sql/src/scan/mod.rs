//! The store's relations as DataFusion's tables.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use arrow::array::{RecordBatch, RecordBatchOptions, UInt64Array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Constraint, Constraints, Result, Statistics, internal_datafusion_err};
use datafusion::datasource::source_as_provider;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableScan, TableType};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::coop::cooperative;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, StatisticsArgs,
};
use freshet_storage::store::{Condition, Scan, Scanned};
use freshet_storage::{Column, Definition};

use crate::error::external;
use crate::pushdown::{condition, describe};

/// The last column of the table that an UPDATE or a DELETE works on. No user's column has the name.
pub(crate) const SLOT_COLUMN: &str = "\0slot";

/// One row in this many is taken to pass a scan's conditions, as DataFusion takes it for a filter.
const SELECTIVITY: usize = 5;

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

    /// A flow takes changes and not a scan, so a view's plan keeps all its filters.
    fn supports_filters_pushdown(
        &self,
        terms: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let support = |term: &&Expr| match self.rows.as_ref().and(condition(term, &self.definition))
        {
            Some(_) => TableProviderFilterPushDown::Exact,
            None => TableProviderFilterPushDown::Unsupported,
        };
        Ok(terms.iter().map(support).collect())
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&[usize]>,
        terms: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let rows = self.rows.clone().expect("a view's plan goes to a flow, and is never run");
        rows.ready().await.map_err(external)?;
        let conditions = terms.iter().map(|term| {
            let condition = condition(term, &self.definition);
            condition.ok_or_else(|| internal_datafusion_err!("a scan cannot test {term}"))
        });
        let conditions = conditions.collect::<Result<Vec<_>>>()?;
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
        Ok(Arc::new(ScanExec {
            definition: self.definition.clone(),
            rows: rows.filter(conditions.clone()),
            conditions,
            columns,
            slot_place,
            properties: properties.with_scheduling_type(SchedulingType::Cooperative).into(),
            has_run: false.into(),
        }))
    }
}

struct ScanExec {
    definition: Arc<Definition>,
    rows: Scan,
    conditions: Vec<Condition>,
    columns: Vec<usize>,
    slot_place: Option<usize>,
    properties: Arc<PlanProperties>,
    has_run: AtomicBool,
}

/// Its line in EXPLAIN.
impl fmt::Debug for ScanExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let schema = self.schema();
        let columns: Vec<_> = schema.fields().iter().map(|field| field.name().as_str()).collect();
        write!(f, "ScanExec: {} ({})", self.definition.name, columns.join(", "))?;
        for (place, condition) in self.conditions.iter().enumerate() {
            let word = if place == 0 { "WHERE" } else { "AND" };
            write!(f, " {word} {}", describe(condition, &self.definition))?;
        }
        if !self.has_run.load(Ordering::Relaxed) {
            return Ok(());
        }
        let (counts, now) = (self.rows.counts(), |count: &AtomicU64| count.load(Ordering::Relaxed));
        write!(
            f,
            "; blocks: {} read, {} skipped by statistics, {} skipped as deleted; column blocks: {} decoded",
            now(&counts.read),
            now(&counts.skipped_by_statistics),
            now(&counts.skipped_as_deleted),
            now(&counts.columns_decoded),
        )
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
        self.has_run.store(true, Ordering::Relaxed);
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
        let batches = RecordBatchStreamAdapter::new(self.schema(), futures::stream::iter(batches));
        Ok(Box::pin(cooperative(batches)))
    }

    /// The count lets a join build on its smaller side. It is inexact, or `count(*)` would use it.
    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let passing = if self.conditions.is_empty() { 1 } else { SELECTIVITY };
        let rows = Precision::Inexact(self.rows.estimate().div_ceil(passing));
        Ok(Arc::new(Statistics::new_unknown(&self.schema()).with_num_rows(rows)))
    }
}
