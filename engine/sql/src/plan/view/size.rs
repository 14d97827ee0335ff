//! The limits on a plain view once the views under it are written out.
//!
//! The limits on a statement's text do not bound that. Each of a stack of views may read the next
//! twice, or use its column twice, which the optimiser then writes out twice.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, LogicalPlan};
use freshet_storage::{Result, bail};

/// The steps of its plan, and the operators of one of its columns.
const MAX_SIZE: usize = 10_000;
/// The same, one inside another. It leaves room for the deepest query that one text can hold.
const MAX_DEPTH: usize = 1500;

#[derive(Clone, Copy, Default)]
struct Extent {
    size: usize,
    depth: usize,
}

impl Extent {
    /// That of a node over `parts`.
    fn over(parts: impl IntoIterator<Item = Self>) -> Self {
        parts.into_iter().fold(Self { size: 1, depth: 1 }, |all, part| Self {
            size: all.size.saturating_add(part.size),
            depth: all.depth.max(part.depth + 1),
        })
    }

    fn checked(self) -> Result<Self> {
        if self.size > MAX_SIZE || self.depth > MAX_DEPTH {
            bail!(
                Limit,
                "a view is too large with the views under it written out: the limits are {MAX_SIZE} steps or operators, and {MAX_DEPTH} in a row"
            );
        }
        Ok(self)
    }
}

pub(super) fn check(plan: &LogicalPlan) -> Result<()> {
    measure(plan).map(drop)
}

/// The extent of a plan, and that of each of its columns.
fn measure(plan: &LogicalPlan) -> Result<(Extent, Vec<Extent>)> {
    let inputs = plan.inputs().into_iter().map(|input| Ok((input.schema(), measure(input)?)));
    let inputs = inputs.collect::<Result<Vec<_>>>()?;
    let mut steps = Vec::from_iter(inputs.iter().map(|(_, (extent, _))| Ok(*extent)));
    _ = plan.apply_subqueries(|subquery| {
        let measured = measure(subquery).map(|(extent, _)| extent);
        let next =
            if measured.is_ok() { TreeNodeRecursion::Continue } else { TreeNodeRecursion::Stop };
        steps.push(measured);
        Ok(next)
    });
    let extent = Extent::over(steps.into_iter().collect::<Result<Vec<_>>>()?).checked()?;
    let given = |column: &_| {
        let mut inputs = inputs.iter();
        let found =
            inputs.find_map(|(schema, (_, all))| Some(all[schema.maybe_index_of_column(column)?]));
        found.unwrap_or_default()
    };
    let columns = match plan {
        LogicalPlan::Projection(projection) => projection
            .expr
            .iter()
            .map(|expr| operators(expr, &given).checked())
            .collect::<Result<_>>()?,
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) => (0..plan.schema().fields().len())
            .map(|place| {
                let each = inputs.iter().filter_map(|(_, (_, all))| all.get(place).copied());
                each.max_by_key(|extent| extent.size).unwrap_or_default()
            })
            .collect(),
        _ => plan.schema().columns().iter().map(given).collect(),
    };
    Ok((extent, columns))
}

fn operators(expr: &Expr, given: &dyn Fn(&datafusion::common::Column) -> Extent) -> Extent {
    match expr {
        Expr::Column(column) => given(column),
        Expr::Alias(alias) => operators(&alias.expr, given),
        Expr::Literal(..) => Extent::default(),
        _ => {
            let mut parts = Vec::new();
            _ = expr.apply_children(|child| {
                parts.push(operators(child, given));
                Ok(TreeNodeRecursion::Continue)
            });
            Extent::over(parts)
        }
    }
}
