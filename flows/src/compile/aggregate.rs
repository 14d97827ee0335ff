//! GROUP BY and its aggregates.

use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{
    self as logical, Expr, ExprSchemable, GroupingSet, LogicalPlan, lit, when,
};
use freshet_sql::{compile_aggregate, convert_error};
use freshet_storage::Result;
use freshet_storage::data::{Key, SqlType, Value, Zeros};

use super::summed::only_added;
use super::{Compiler, Stream, listed, stored_type, unmaintainable};
use crate::append_only::is_append_only;
use crate::operators::{Accumulator, Aggregate, Call, Gathered, GroupingSets};
use crate::time::{Finality, Horizon};

/// An aggregate's accumulator, and what that takes of each row.
pub(super) struct Accumulated {
    pub accumulator: Box<dyn Accumulator>,
    pub arguments: Vec<Expr>,
    pub recomputes: bool,
}

impl Compiler {
    pub(super) fn aggregate(
        &mut self,
        aggregate: &logical::Aggregate,
        wanted: &[usize],
    ) -> Result<Stream> {
        let (keys, sets) = match &aggregate.group_expr[..] {
            [Expr::GroupingSet(GroupingSet::GroupingSets(sets))] => {
                let keys =
                    grouping_set_to_exprlist(&aggregate.group_expr).map_err(convert_error)?;
                (keys.into_iter().cloned().collect(), Some(sets))
            }
            keys => (keys.to_vec(), None),
        };
        let (mut exprs, mut accumulators, mut recomputed) = (keys.clone(), Vec::new(), Vec::new());
        let (mut end, mut calls) = (keys.len() + usize::from(sets.is_some()), Vec::new());
        let is_append_only = is_append_only(&aggregate.input);
        for call in &aggregate.aggr_expr {
            let call = call.clone().unalias_nested().data;
            let Accumulated { accumulator, arguments, recomputes } =
                accumulate(&call, &aggregate.input, is_append_only)?;
            let places = end..end + arguments.len();
            end = places.end;
            accumulators.push((accumulator, places));
            exprs.extend(arguments);
            if recomputes { &mut recomputed } else { &mut calls }.push(call);
        }
        self.only_added = only_added(aggregate);
        let (mut input, mut types) = self.stored(&aggregate.input, exprs)?;
        types.truncate(keys.len());

        let mut lasting = Vec::from_iter(keys.is_empty().then_some(Key::EMPTY));
        if let Some(sets) = sets {
            let sets = numbered(sets, &keys);
            let key = |&(id, _): &(i64, _)| {
                let nulls = std::iter::repeat_n(&Value::Null, keys.len());
                Key::of(nulls.chain([&id.into()]), Zeros::Equal)
            };
            lasting = sets.iter().filter(|(_, has)| !has.contains(&true)).map(key).collect();
            let label = format!("Grouping sets: {}", sets.len());
            input = self.add([input], GroupingSets { sets }, label);
            types.push(SqlType::Integer);
        }
        let label = label(&keys, &calls, &recomputed);
        let operator = Aggregate::new(types, accumulators, lasting, wanted.to_vec());
        let groups = self.add([input], operator, label);
        self.free_by_time(&groups, &[(&aggregate.input, &keys)]);
        let horizons = keys.iter().map(|key| Horizon::of(&aggregate.input, key));
        Ok(self.finalising(groups, Finality::by(horizons)))
    }
}

fn label(keys: &[Expr], calls: &[Expr], recomputed: &[Expr]) -> String {
    let part = |before: &str, exprs: &[Expr]| match exprs {
        [] => String::new(),
        _ => format!("{before}{}", listed(exprs)),
    };
    let recomputed = part("; recomputes a changed group for ", recomputed);
    format!("Aggregate{}{}{recomputed}", part(" by ", keys), part(": ", calls))
}

/// Each set with the id that DataFusion's `grouping()` reads: a bit for each key that it lacks, and
/// above those, how many equal sets come before it.
fn numbered(sets: &[Vec<Expr>], keys: &[Expr]) -> Vec<(i64, Vec<bool>)> {
    let mut numbered = Vec::<(i64, Vec<bool>)>::new();
    for set in sets {
        let has: Vec<_> = keys.iter().map(|key| set.contains(key)).collect();
        let copies = numbered.iter().filter(|(_, earlier)| *earlier == has).count();
        numbered.push((has.iter().fold(copies as i64, |id, &has| id << 1 | i64::from(!has)), has));
    }
    numbered
}

pub(super) fn accumulate(
    expr: &Expr,
    input: &LogicalPlan,
    is_append_only: bool,
) -> Result<Accumulated> {
    let Expr::AggregateFunction(AggregateFunction { func, params }) = expr else {
        return Err(unmaintainable(expr));
    };
    let planned_type = |expr: &Expr| expr.get_type(input.schema()).map_err(convert_error);
    let types = |exprs: &[Expr]| -> Result<Vec<_>> {
        exprs.iter().map(|expr| stored_type(&planned_type(expr)?)).collect()
    };
    // An argument is NULL, and cannot fail, in a row that the FILTER leaves out.
    let filtered = |exprs: &[Expr]| -> Result<Vec<_>> {
        let Some(filter) = &params.filter else { return Ok(exprs.to_vec()) };
        let exprs = exprs.iter().map(|expr| when((**filter).clone(), expr.clone()).end());
        exprs.collect::<Result<_, _>>().map_err(convert_error)
    };
    let call = Call {
        function: func.name(),
        arguments: &types(&params.args)?,
        is_distinct: params.distinct,
        is_ordered: !params.order_by.is_empty(),
        is_append_only,
    };
    if let Some(accumulator) = call.accumulator() {
        return Ok(Accumulated {
            accumulator,
            arguments: filtered(&params.args)?,
            recomputes: false,
        });
    }
    let call = compile_aggregate(expr, input.schema())?;
    let sort_keys = params.order_by.iter().take(call.order_bys().len()).map(|sort| &sort.expr);
    let taken: Vec<_> = params.args.iter().chain(sort_keys).cloned().collect();
    let planned = taken.iter().map(planned_type).collect::<Result<_>>()?;
    let result_type = stored_type(&planned_type(expr)?)?;
    let mut arguments = filtered(&taken)?;
    arguments.push(params.filter.clone().map_or(lit(true), |filter| filter.is_true()));
    let accumulator = Gathered::accumulator(call, types(&taken)?, planned, result_type);
    Ok(Accumulated { accumulator, arguments, recomputes: true })
}
