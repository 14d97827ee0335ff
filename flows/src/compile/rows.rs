//! UNION ALL, VALUES and UNNEST.

use datafusion::common::DFSchema;
use datafusion::logical_expr::{self as logical, Expr, LogicalPlan};
use freshet_sql::time::lists_windows;
use freshet_storage::Result;

use super::{Compiler, Stream, columns, expressions, listed, stored_type};
use crate::operators::{Panes, Union, Unnest, Values};

impl Compiler {
    pub(super) fn union(&mut self, union: &logical::Union, wanted: &[usize]) -> Result<Stream> {
        let inputs = union.inputs.iter().map(|input| self.build(input, wanted));
        let inputs = inputs.collect::<Result<Vec<_>>>()?;
        Ok(self.add(inputs, Union, "Union"))
    }

    pub(super) fn values(&mut self, values: &logical::Values, wanted: &[usize]) -> Result<Stream> {
        let row = |row: &Vec<Expr>| {
            let exprs: Vec<_> = wanted.iter().map(|&place| row[place].clone()).collect();
            expressions(&DFSchema::empty(), &[], &exprs)
        };
        let types = wanted.iter().map(|&place| stored_type(values.schema.field(place).data_type()));
        let rows = values.values.iter().map(row).collect::<Result<_>>()?;
        let operator = Values { rows, types: types.collect::<Result<_>>()? };
        Ok(self.add([Stream::Unit], operator, format!("Values: {} rows", values.values.len())))
    }

    /// Each list's elements take its place among the columns.
    pub(super) fn unnest(&mut self, unnest: &logical::Unnest, wanted: &[usize]) -> Result<Stream> {
        let lists: Vec<_> = unnest.list_type_columns.iter().map(|&(place, _)| place).collect();
        let mut held = [wanted, &lists].concat();
        held.sort_unstable();
        held.dedup();
        let among = |places: &[usize]| {
            (0..held.len()).filter(|&place| places.contains(&held[place])).collect()
        };
        let schema = unnest.input.schema();
        let (mut input, _) = self.stored(&unnest.input, columns(schema, &held))?;
        if let (LogicalPlan::Projection(projection), &[list]) = (&*unnest.input, &lists[..])
            && lists_windows(&projection.expr[list])
        {
            let panes = Panes::new(held.partition_point(|&place| place < list));
            input = self.add([input], panes, "Sum of the rows that share their windows");
        }
        let label = format!("Unnest: {}", listed(columns(schema, &lists)));
        Ok(self.add([input], Unnest { lists: among(&lists), kept: among(wanted) }, label))
    }
}
