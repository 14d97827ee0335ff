//! Joins whose right side refers to the left: LATERAL, and functions in FROM.

use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, Unnest};

use super::domain::Domain;
use super::outer::{correlation, lift};
use crate::plan::build::{self, Names, all_columns, same};

/// A join that may be such. One whose right side does refer to the left is not FULL.
pub fn join_lateral(
    left: LogicalPlan,
    kind: JoinType,
    right: LogicalPlan,
    conditions: Vec<Expr>,
    names: &Names,
) -> Result<LogicalPlan> {
    let columns = correlation(&right, left.schema())?;
    if columns.is_empty() {
        return build::join(left, kind, right, conditions);
    } else if kind == JoinType::Inner
        && let Some(grafted) = graft(&right, &left, left.schema())?
    {
        return build::filter(grafted, conditions);
    }
    let domain = Domain::new(&left, columns, names)?;
    let (right, keys) = domain.apply(&right)?;
    build::join(left, kind, right, [same(&domain.columns, &keys), conditions].concat())
}

/// If `plan` reads no table and takes one row at a time, the same steps on the rows of `left`.
fn graft(plan: &LogicalPlan, left: &LogicalPlan, outer: &DFSchema) -> Result<Option<LogicalPlan>> {
    let input = match plan {
        _ if build::is_one_row(plan) => return Ok(Some(left.clone())),
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::Unnest(_) => {
            graft(plan.inputs()[0], left, outer)?
        }
        _ => None,
    };
    let Some(input) = input else { return Ok(None) };
    let lifted = plan.expressions().into_iter().map(|expr| lift(expr, outer));
    let lifted = lifted.collect::<Result<Vec<_>>>()?;
    Ok(Some(match plan {
        LogicalPlan::Unnest(unnest) => {
            let (lists, options) = (unnest.exec_columns.clone(), unnest.options.clone());
            LogicalPlan::Unnest(Unnest::try_new(input.into(), lists, options)?)
        }
        LogicalPlan::Filter(_) => build::filter(input, lifted)?,
        _ => build::project(input, [all_columns(left), lifted].concat())?,
    }))
}
