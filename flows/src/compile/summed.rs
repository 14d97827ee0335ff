//! Finds the columns of a join that an aggregate above it only counts and adds up.
//!
//! ```text
//! SELECT region, count(*), sum(amount) FROM orders JOIN customers ON ... GROUP BY region     amount
//! ```

use datafusion::common::Column;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan};

/// Those columns, if it does nothing but count and add, and its input is a join or a projection of one.
pub(super) fn only_added(aggregate: &Aggregate) -> Option<Vec<Column>> {
    let mut uses = Uses::default();
    aggregate.group_expr.iter().for_each(|key| uses.note(key, false));
    for call in &aggregate.aggr_expr {
        let Expr::AggregateFunction(AggregateFunction { func, params }) =
            call.clone().unalias_nested().data
        else {
            return None;
        };
        if !["count", "sum", "avg"].contains(&func.name()) || params.distinct {
            return None;
        }
        params.args.iter().for_each(|argument| uses.note(argument, params.args.len() == 1));
        let sort_keys = params.order_by.iter().map(|sort| &sort.expr);
        params.filter.as_deref().into_iter().chain(sort_keys).for_each(|it| uses.note(it, false));
    }
    uses.down_to_join(&aggregate.input)
}

/// Each column that is used, and whether that use only adds it up.
#[derive(Default)]
struct Uses(Vec<(Column, bool)>);

impl Uses {
    fn note(&mut self, expr: &Expr, is_added: bool) {
        match expr {
            Expr::Alias(alias) => self.note(&alias.expr, is_added),
            Expr::Column(column) => self.0.push((column.clone(), is_added)),
            _ => self.0.extend(expr.column_refs().into_iter().map(|it| (it.clone(), false))),
        }
    }

    /// Follows them from the columns of `plan`.
    fn down_to_join(self, plan: &LogicalPlan) -> Option<Vec<Column>> {
        let place = |column| plan.schema().maybe_index_of_column(column);
        let uses = self.0.iter().map(|(column, is_added)| Some((place(column)?, *is_added)));
        let (uses, mut below) = (uses.collect::<Option<Vec<_>>>()?, Self::default());
        let column_of = |plan: &LogicalPlan, at| Column::from(plan.schema().qualified_field(at));
        match plan {
            LogicalPlan::Join(_) => {
                let only = uses.iter().filter(|&&(at, _)| !uses.contains(&(at, false)));
                return Some(only.map(|&(at, _)| column_of(plan, at)).collect());
            }
            LogicalPlan::Projection(it) => {
                uses.into_iter().for_each(|(at, is_added)| below.note(&it.expr[at], is_added));
            }
            LogicalPlan::SubqueryAlias(it) => {
                below.0.extend(uses.iter().map(|&(at, added)| (column_of(&it.input, at), added)));
            }
            _ => return None,
        }
        below.down_to_join(plan.inputs()[0])
    }
}
