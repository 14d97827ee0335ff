//! One thread's subtotals: its groups, and the state of each function for them.

use std::fmt;
use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, RecordBatch, RecordBatchOptions};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::logical_expr::{EmitTo, GroupsAccumulator};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::expressions::Literal;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::filter::FilterExec;
use freshet_storage::data::SqlType;
use freshet_storage::store::Scanned;

use super::groups::Groups;
use super::{Expr, place_of};
use crate::pushdown::is_comparable;

const BATCH_ROWS: usize = 8192;

pub(super) struct Call {
    pub function: Arc<AggregateFunctionExpr>,
    pub arguments: Vec<Expr>,
    pub filter: Option<Expr>,
}

impl Call {
    /// Whether it is `count(*)`, which is as well served by a bit for each row.
    fn counts_rows(&self) -> bool {
        let is_value =
            |it: &Expr| it.downcast_ref::<Literal>().is_some_and(|it| !it.value().is_null());
        self.function.fun().name() == "count" && self.arguments.iter().all(is_value)
    }
}

/// What is to be made of a scan's rows.
pub(super) struct Recipe {
    scanned: SchemaRef,
    condition: Option<Expr>,
    /// The columns of the scan that the keys and the calls are over.
    kept: Vec<usize>,
    keys: Vec<Expr>,
    key_types: Vec<SqlType>,
    calls: Vec<Call>,
    /// The columns of the scan that are keys and nothing else, whose values need not be spelled out.
    pub coded: Vec<usize>,
    pub output: SchemaRef,
}

impl Recipe {
    /// There is none if two values of a key can differ and be equal. Which of them stood for their
    /// group would depend on the threads.
    pub fn new(
        scanned: &SchemaRef,
        filter: Option<&FilterExec>,
        keys: Vec<(Expr, String)>,
        calls: Vec<Call>,
    ) -> Result<Option<Self>> {
        let projection = filter.and_then(|filter| filter.projection().as_deref());
        let kept = projection.map_or_else(|| (0..scanned.fields().len()).collect(), <[_]>::to_vec);
        let (input, mut fields, mut key_types) = (scanned.project(&kept)?, Vec::new(), Vec::new());
        for (key, name) in &keys {
            let data_type = key.data_type(&input)?;
            let is_exact = |&it: &SqlType| is_comparable(it) && it.is_same_when_equal();
            match SqlType::holding(&data_type).filter(is_exact) {
                Some(ours) if ours.arrow_type() == data_type => key_types.push(ours),
                _ => return Ok(None),
            }
            fields.push(Arc::new(Field::new(name, data_type, key.nullable(&input)?)));
        }
        calls.iter().try_for_each(|it| it.function.state_fields().map(|it| fields.extend(it)))?;

        let keys = Vec::from_iter(keys.into_iter().map(|(key, _)| key));
        let condition = filter.map(|filter| filter.predicate().clone());
        let places = |expr| collect_columns(expr).into_iter().map(|column| column.index());
        let computed = calls.iter().flat_map(|call| call.arguments.iter().chain(&call.filter));
        let computed = computed.chain(keys.iter().filter(|key| place_of(key).is_none()));
        let read = computed.flat_map(places).map(|place| kept[place]);
        let read = Vec::from_iter(read.chain(condition.iter().flat_map(places)));
        let coded = keys.iter().filter_map(place_of).map(|place| kept[place]);
        let coded = coded.filter(|column| !read.contains(column)).collect();
        let (scanned, output) = (scanned.clone(), Schema::new(fields).into());
        Ok(Some(Self { scanned, condition, kept, keys, key_types, calls, coded, output }))
    }

    /// The rows that pass its condition, with the columns that it keeps.
    fn passing(&self, Scanned { rows, columns, .. }: Scanned) -> Result<RecordBatch> {
        let fields = self.scanned.fields().iter().zip(&columns);
        let fields =
            fields.map(|(it, array)| (**it).clone().with_data_type(array.data_type().clone()));
        let schema = Schema::new(Vec::from_iter(fields)).into();
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(schema, columns, &options)?;
        let kept = batch.project(&self.kept)?;
        let Some(condition) = &self.condition else { return Ok(kept) };
        Ok(filter_record_batch(&kept, condition.evaluate(&batch)?.into_array(rows)?.as_boolean())?)
    }
}

impl fmt::Display for Recipe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let keys = Vec::from_iter(self.keys.iter().map(Expr::to_string));
        let calls = Vec::from_iter(self.calls.iter().map(|call| call.function.name()));
        write!(f, "gby=[{}], aggr=[{}]", keys.join(", "), calls.join(", "))
    }
}

pub(super) struct Totals<'a> {
    recipe: &'a Recipe,
    groups: Groups,
    states: Vec<Box<dyn GroupsAccumulator>>,
}

impl<'a> Totals<'a> {
    pub fn new(recipe: &'a Recipe) -> Result<Self> {
        let states = recipe.calls.iter().map(|call| call.function.create_groups_accumulator());
        Ok(Self { recipe, groups: Groups::default(), states: states.collect::<Result<_>>()? })
    }

    pub fn add(&mut self, scanned: Scanned) -> Result<()> {
        let batch = self.recipe.passing(scanned)?;
        let rows @ 1.. = batch.num_rows() else { return Ok(()) };
        let value = |expr: &Expr| expr.evaluate(&batch)?.into_array(rows);
        let values = |exprs: &[Expr]| exprs.iter().map(value).collect::<Result<Vec<_>>>();
        let ids = self.groups.number(&values(&self.recipe.keys)?, rows)?;
        for (call, states) in self.recipe.calls.iter().zip(&mut self.states) {
            let arguments = match call.counts_rows() {
                true => vec![Arc::new(BooleanArray::new(BooleanBuffer::new_set(rows), None)) as _],
                false => values(&call.arguments)?,
            };
            let filter = call.filter.as_ref().map(value).transpose()?;
            let filter = filter.as_ref().map(|filter| filter.as_boolean());
            states.update_batch(&arguments, &ids, filter, self.groups.len())?;
        }
        Ok(())
    }

    /// Roughly the memory that it takes, and that [`Totals::finish`] adds.
    pub fn bytes(&self) -> usize {
        2 * (self.groups.bytes() + self.states.iter().map(|states| states.size()).sum::<usize>())
    }

    /// A row for each group.
    pub fn finish(mut self) -> Result<impl Iterator<Item = RecordBatch>> {
        let (rows, mut all) =
            (self.groups.len(), RecordBatch::new_empty(self.recipe.output.clone()));
        if rows > 0 {
            let mut columns = self.groups.into_keys(&self.recipe.key_types);
            for states in &mut self.states {
                columns.extend(states.state(EmitTo::All)?);
            }
            all = RecordBatch::try_new(all.schema(), columns)?;
        }
        Ok((0..rows).step_by(BATCH_ROWS).map(move |at| all.slice(at, BATCH_ROWS.min(rows - at))))
    }
}
