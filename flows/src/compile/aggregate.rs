//! GROUP BY and its aggregates.

use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{self as logical, Expr, when};
use freshet_sql::convert_error;
use freshet_storage::Result;

use super::{Compiler, Stream, listed, unmaintainable};
use crate::operators::{Aggregate, accumulator};

impl Compiler {
    pub(super) fn aggregate(
        &mut self,
        aggregate: &logical::Aggregate,
        wanted: &[usize],
    ) -> Result<Stream> {
        let mut exprs = aggregate.group_expr.clone();
        if exprs.iter().any(|expr| matches!(expr, Expr::GroupingSet(_))) {
            return Err(unmaintainable("GROUPING SETS, ROLLUP or CUBE"));
        }
        let mut names = Vec::new();
        for expr in &aggregate.aggr_expr {
            let Expr::AggregateFunction(AggregateFunction { func, params }) =
                expr.clone().unalias_nested().data
            else {
                return Err(unmaintainable(expr));
            };
            let name = func.name().to_owned();
            let argument = match <[_; 1]>::try_from(params.args) {
                _ if params.distinct => {
                    return Err(unmaintainable(format_args!(
                        "{name}(DISTINCT) beside other aggregates"
                    )));
                }
                Ok([argument]) => argument,
                Err(_) => return Err(unmaintainable(format_args!("the aggregate {name}()"))),
            };
            // Each of our aggregates passes over NULLs, so a FILTER can make its argument NULL.
            exprs.push(match params.filter {
                Some(filter) => when(*filter, argument).end().map_err(convert_error)?,
                None => argument,
            });
            names.push(name);
        }
        let (input, mut types) = self.stored(&aggregate.input, exprs)?;
        let accumulators =
            names.iter().zip(types.split_off(aggregate.group_expr.len())).map(|(name, input)| {
                accumulator(name, input)
                    .ok_or_else(|| unmaintainable(format_args!("the aggregate {name}()")))
            });
        Ok(self.add(
            [input],
            Aggregate::new(types, accumulators.collect::<Result<_>>()?, wanted.to_vec()),
            format!("Aggregate by {}", listed(&aggregate.group_expr)),
        ))
    }
}
