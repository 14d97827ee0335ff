//! The operator that reads a relation.

use std::fmt;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions, UInt64Array};
use arrow::datatypes::SchemaRef;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::coop::cooperative;
use datafusion::physical_plan::execution_plan::SchedulingType;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, StatisticsArgs,
};
use freshet_storage::Definition;
use freshet_storage::store::{Condition, Scan, Scanned, SortColumn, Test};
use parking_lot::Mutex;

use super::describe::{write_counts, write_way};
use super::join_keys::JoinKeys;
use crate::error::external;
use crate::properties::one_partition;

/// One row in this many is taken to pass a scan's conditions, as DataFusion takes it for a filter.
const SELECTIVITY: usize = 5;

#[derive(Clone)]
pub(super) struct ScanExec {
    definition: Arc<Definition>,
    pub rows: Scan,
    conditions: Arc<[Condition]>,
    /// The place in the relation of each of its columns. That of the slots is past the last.
    columns: Vec<usize>,
    properties: Arc<PlanProperties>,
    /// The keys that a join will look for in it, once those are known.
    sought: Option<Arc<JoinKeys>>,
    /// What its last run read, and under which conditions.
    last_run: Arc<Mutex<Option<Reading>>>,
}

type Reading = (Scan, Arc<[Condition]>);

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
        let properties = one_partition(schema);
        let properties = properties.with_scheduling_type(SchedulingType::Cooperative).into();
        let (conditions, (sought, last_run)) = (conditions.into(), Default::default());
        Ok(Self { definition, rows, conditions, columns, properties, sought, last_run })
    }

    /// The place in the relation of one of its columns, unless that is the slots.
    pub fn stored(&self, column: usize) -> Option<usize> {
        Some(self.columns[column]).filter(|&place| place < self.slot_column())
    }

    /// See [`Scan::in_order`].
    pub fn in_order(&self, wanted: &[SortColumn], rows: usize) -> Result<Option<Self>> {
        let ordered = self.rows.in_order(wanted, rows).map_err(external)?;
        Ok(ordered.map(|rows| Self { rows, ..self.clone() }))
    }

    /// The same scan, which may leave out the rows that have none of a join's keys, if an index
    /// could find the others.
    pub fn seeking(&self, keys: &Arc<JoinKeys>) -> Option<Self> {
        let lists = keys.columns().map(|column| Condition { column, test: Test::In(Vec::new()) });
        let rows = self.rows.clone().filter(self.conditions.iter().cloned().chain(lists).collect());
        rows.has_index_for(self.conditions.len())
            .then(|| Self { sought: Some(keys.clone()), ..self.clone() })
    }

    /// How many rows it goes through, if it reads all blocks for their values alone.
    pub fn rows_in_blocks(&self) -> Option<usize> {
        let is_indexed =
            self.rows.route().is_some() || self.rows.walk().is_some() || self.sought.is_some();
        (!is_indexed && !self.columns.contains(&self.slot_column())).then(|| self.rows.estimate())
    }

    /// Whether it gives all the rows of its relation.
    pub fn is_whole(&self) -> bool {
        self.conditions.is_empty()
    }

    /// Begins such a scan in up to `count` parts. They may leave the columns in `coded` as codes.
    pub fn parts(
        &self,
        count: usize,
        coded: &[usize],
    ) -> Result<Vec<impl Iterator<Item = freshet_storage::Result<Scanned>> + use<>>> {
        *self.last_run.lock() = Some((self.rows.clone(), self.conditions.clone()));
        let coded = Vec::from_iter(coded.iter().map(|&column| self.columns[column]));
        let parts = self.rows.parts(count, &coded).map_err(external)?.into_iter();
        Ok(parts.map(|part| part.read(self.columns.clone(), false)).collect())
    }

    fn reading(&self) -> Result<Reading> {
        if let Some(lists) = self.sought.as_ref().and_then(|keys| keys.take()) {
            let conditions: Vec<_> = self.conditions.iter().cloned().chain(lists).collect();
            let rows = self.rows.clone().filter(conditions.clone()).narrowed().map_err(external)?;
            if rows.route().is_some() {
                return Ok((rows, conditions.into()));
            }
        }
        Ok((self.rows.clone(), self.conditions.clone()))
    }

    fn slot_column(&self) -> usize {
        self.definition.columns.len()
    }
}

/// Its line in EXPLAIN.
impl fmt::Debug for ScanExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let schema = self.schema();
        let columns: Vec<_> = schema.fields().iter().map(|field| field.name().as_str()).collect();
        write!(f, "ScanExec: {} ({})", self.definition.name, columns.join(", "))?;
        if let Some((rows, conditions)) = &*self.last_run.lock() {
            write_way(f, rows, conditions, &self.definition)?;
            return write_counts(f, rows);
        }
        write_way(f, &self.rows, &self.conditions, &self.definition)?;
        let Some(keys) = &self.sought else { return Ok(()) };
        let names = keys.columns().map(|column| self.definition.columns[column].name());
        write!(f, "; by index on {} if the join has few keys", Vec::from_iter(names).join(", "))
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
        let (rows, conditions) = self.reading()?;
        *self.last_run.lock() = Some((rows.clone(), conditions));
        let (schema, mut columns) = (self.schema(), self.columns.clone());
        let slot_place = columns.iter().position(|&column| column == self.slot_column());
        slot_place.map(|place| columns.remove(place));
        let batches = rows.read(columns, slot_place.is_some()).map(move |scanned| {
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
