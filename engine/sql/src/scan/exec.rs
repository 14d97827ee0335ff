//! The operator that reads a relation, and its line in EXPLAIN.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use arrow::array::{RecordBatch, RecordBatchOptions, UInt64Array};
use arrow::datatypes::SchemaRef;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::coop::cooperative;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, StatisticsArgs,
};
use freshet_storage::Definition;
use freshet_storage::store::{Condition, RouteSource, Scan, Scanned, SortColumn};

use crate::error::external;
use crate::pushdown::describe;

/// One row in this many is taken to pass a scan's conditions, as DataFusion takes it for a filter.
const SELECTIVITY: usize = 5;

#[derive(Clone)]
pub(super) struct ScanExec {
    definition: Arc<Definition>,
    pub rows: Scan,
    conditions: Vec<Condition>,
    /// The place in the relation of each of its columns. That of the slots is past the last.
    columns: Vec<usize>,
    properties: Arc<PlanProperties>,
    has_run: Arc<AtomicBool>,
}

impl ScanExec {
    /// A scan of the rows that pass `conditions`, through an index if one narrows them enough.
    pub fn new(
        definition: Arc<Definition>,
        rows: Scan,
        conditions: Vec<Condition>,
        columns: Vec<usize>,
        schema: SchemaRef,
    ) -> Result<Self> {
        let rows = rows.filter(conditions.clone()).narrowed().map_err(external)?;
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        let properties = properties.with_scheduling_type(SchedulingType::Cooperative).into();
        Ok(Self { definition, rows, conditions, columns, properties, has_run: Arc::default() })
    }

    /// [`Scan::in_order`], for an order of its own columns.
    pub fn in_order(&self, wanted: &[SortColumn], rows: usize) -> Result<Option<Self>> {
        let wanted =
            wanted.iter().map(|sort| SortColumn { column: self.columns[sort.column], ..*sort });
        let wanted: Vec<_> = wanted.take_while(|sort| sort.column < self.slot_column()).collect();
        let ordered = self.rows.in_order(&wanted, rows).map_err(external)?;
        Ok(ordered.map(|rows| Self { rows, ..self.clone() }))
    }

    fn slot_column(&self) -> usize {
        self.definition.columns.len()
    }

    fn list(&self, conditions: impl Iterator<Item = usize>) -> String {
        let shown = conditions.map(|place| describe(&self.conditions[place], &self.definition));
        Vec::from_iter(shown).join(" AND ")
    }

    /// What it has read.
    fn write_counts(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (counts, now) = (self.rows.counts(), |count: &AtomicU64| count.load(Ordering::Relaxed));
        let has_left_order = counts.has_left_order.load(Ordering::Relaxed);
        let is_in_order = self.rows.walk().is_some();
        if is_in_order || self.rows.route().is_some() {
            let (entries, fetched) = (now(&counts.entries), now(&counts.fetched));
            write!(f, "; index entries: {entries} read; rows: {fetched} fetched")?;
        }
        if has_left_order {
            f.write_str("; too few passed, so the rest were read in no order")?;
        }
        if self.rows.route().is_some() || is_in_order && !has_left_order {
            return Ok(());
        }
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

/// Its line in EXPLAIN.
impl fmt::Debug for ScanExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let schema = self.schema();
        let columns: Vec<_> = schema.fields().iter().map(|field| field.name().as_str()).collect();
        write!(f, "ScanExec: {} ({})", self.definition.name, columns.join(", "))?;
        let walk = self.rows.walk();
        let route = walk.map(|walk| &walk.route).or(self.rows.route().map(|(route, _)| route));
        match route.map(|route| &route.source) {
            Some(RouteSource::Key) => f.write_str(" USING PRIMARY KEY")?,
            Some(RouteSource::Index(name)) => write!(f, " USING INDEX {name}")?,
            Some(RouteSource::ForeignKey(name)) => write!(f, " USING FOREIGN KEY {name}")?,
            None => {}
        }
        let range = route.map_or(&[][..], |route| route.conditions());
        if !range.is_empty() {
            write!(f, " ({})", self.list(range.iter().copied()))?;
        }
        if let Some(walk) = walk {
            f.write_str(if walk.is_reversed { " IN REVERSE ORDER" } else { " IN ORDER" })?;
        }
        if range.len() < self.conditions.len() {
            let tested = (0..self.conditions.len()).filter(|place| !range.contains(place));
            write!(f, " WHERE {}", self.list(tested))?;
        }
        if self.has_run.load(Ordering::Relaxed) { self.write_counts(f) } else { Ok(()) }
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
        let (schema, mut columns) = (self.schema(), self.columns.clone());
        let slot_place = columns.iter().position(|&column| column == self.slot_column());
        slot_place.map(|place| columns.remove(place));
        let batches = self.rows.clone().read(columns, slot_place.is_some()).map(move |scanned| {
            let Scanned { rows, mut columns, slots } = scanned.map_err(external)?;
            if let Some(place) = slot_place {
                columns.insert(
                    place,
                    Arc::new(UInt64Array::from_iter_values(slots.iter().map(|s| s.0))),
                );
            }
            let options = RecordBatchOptions::new().with_row_count(Some(rows));
            Ok(RecordBatch::try_new_with_options(schema.clone(), columns, &options)?)
        });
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
        let guess = || self.rows.estimate().div_ceil(passing);
        let rows = Precision::Inexact(self.rows.route().map_or_else(guess, |(_, entries)| entries));
        Ok(Arc::new(Statistics::new_unknown(&self.schema()).with_num_rows(rows)))
    }
}
