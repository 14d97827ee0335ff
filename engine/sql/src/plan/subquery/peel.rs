//! Takes the select list and the WHERE off the top of a subquery.
//!
//! Most subqueries refer to the outer row only there. What is left then runs once, and the
//! conditions become those of a join.

use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::outer::{correlation, refers_to};
use crate::plan::build::{self, substitute};

/// Each projection that is written into the one above may double its expressions.
const MAX_PROJECTIONS: usize = 3;

pub(super) struct Peeled {
    pub rest: LogicalPlan,
    pub conditions: Vec<Expr>,
    /// The given values, as expressions over `rest`.
    pub values: Vec<Expr>,
}

impl Peeled {
    /// `values` are expressions over the rows of `plan`.
    pub fn new(mut plan: &LogicalPlan, mut values: Vec<Expr>) -> Result<Self> {
        let (mut conditions, mut projections) = (Vec::new(), 0);
        while !plan.expressions().iter().any(Expr::is_volatile) {
            match plan {
                LogicalPlan::Projection(projection) if projections < MAX_PROJECTIONS => {
                    let given = projection.expr.iter().map(|expr| expr.clone().unalias());
                    let given = projection.schema.columns().into_iter().zip(given).collect();
                    for expr in values.iter_mut().chain(&mut conditions) {
                        *expr = substitute(std::mem::take(expr), &given)?;
                    }
                    projections += 1;
                }
                LogicalPlan::Filter(filter) => {
                    conditions
                        .splice(..0, split_conjunction(&filter.predicate).into_iter().cloned());
                }
                LogicalPlan::Sort(_) => {}
                _ => break,
            }
            plan = plan.inputs()[0];
        }
        Ok(Self { rest: plan.clone(), conditions, values })
    }

    /// Puts back the conditions that do not refer to `outer`, if nothing else does.
    pub fn apart_from(self, outer: &DFSchema) -> Result<Option<Self>> {
        if !correlation(&self.rest, outer)?.is_empty() {
            return Ok(None);
        }
        let (conditions, own) = self.conditions.into_iter().partition(|c| refers_to(c, outer));
        Ok(Some(Self { rest: build::filter(self.rest, own)?, conditions, values: self.values }))
    }
}
