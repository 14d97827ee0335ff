//! The columns that an operator keeps in order: its keys, its ties, and whatever else it needs.

use std::collections::HashMap;

use arrow::compute::SortOptions;
use arrow::datatypes::Field;
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::expr::{Sort, WindowFunction};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use freshet_sql::split_ties;
use freshet_storage::Result;

use crate::compile::{Compiler, Stream};
use crate::state::ordered::Layout;

pub(super) struct Columns {
    exprs: Vec<Expr>,
    partition_width: usize,
    peer_width: usize,
    /// The direction of each column after the partition's.
    order: Vec<SortOptions>,
}

impl Columns {
    pub fn new(partition: &[Expr], order: &[Sort]) -> Self {
        let (keys, ties) = split_ties(order);
        let (partition_width, peer_width) = (partition.len(), keys.len());
        let mut all =
            Self { exprs: partition.to_vec(), partition_width, peer_width, order: Vec::new() };
        keys.iter().for_each(|key| _ = all.push(key.clone()));
        ties.into_iter().for_each(|tie| _ = all.find_or_push(tie));
        all
    }

    fn push(&mut self, key: Sort) -> usize {
        self.order.push(SortOptions::new(!key.asc, key.nulls_first));
        self.exprs.push(key.expr);
        self.exprs.len() - 1
    }

    fn find_or_push(&mut self, key: Sort) -> usize {
        self.exprs.iter().position(|held| *held == key.expr).unwrap_or_else(|| self.push(key))
    }

    /// The place of an expression, which is added if it is new.
    pub fn place(&mut self, expr: Expr) -> usize {
        self.find_or_push(expr.sort(true, false))
    }

    /// A call over one partition of these columns, named as in [`Columns::schema`].
    pub fn rebind(&mut self, call: &WindowFunction) -> WindowFunction {
        let mut call = call.clone();
        let params = &mut call.params;
        params.partition_by.clear();
        params.order_by.truncate(self.peer_width);
        let keys = params.order_by.iter_mut().map(|key| &mut key.expr);
        let arguments = params.args.iter_mut().filter(|it| !matches!(it, Expr::Literal(..)));
        for expr in keys.chain(arguments).chain(params.filter.as_deref_mut()) {
            *expr = Column::from_name(self.place(std::mem::take(expr)).to_string()).into();
        }
        call
    }

    /// The columns in the plan's types, with their places as names.
    pub fn schema(&self, input: &DFSchema) -> datafusion::common::Result<DFSchema> {
        let field = |(place, expr): (usize, &Expr)| {
            Ok(Field::new(place.to_string(), expr.get_type(input)?, true))
        };
        let fields: datafusion::common::Result<_> =
            self.exprs.iter().enumerate().map(field).collect();
        DFSchema::from_unqualified_fields(fields?, HashMap::new())
    }

    pub fn stored(self, compiler: &mut Compiler, input: &LogicalPlan) -> Result<(Stream, Layout)> {
        let Self { exprs, partition_width, peer_width, order: mut peer_order } = self;
        let (stream, types) = compiler.stored(input, exprs)?;
        let rest_order = peer_order.split_off(peer_width);
        Ok((stream, Layout { types, partition_width, peer_order, rest_order }))
    }
}
