//! The columns that a view's query uses: those whose values go anywhere in its plan, before that
//! is optimised, and those that it names and then leaves unused, as in `EXISTS (SELECT a ...)`.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::Column;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::sqlparser::ast::{self, visit_expressions};
use freshet_storage::{ColumnId, RelationId, Source};
use hashbrown::HashSet;

use crate::scanned_relation;
use crate::text::ident;

/// The stored column that a column of a plan is, if it is one.
type Origin = Option<(RelationId, ColumnId)>;

/// Fills in what `query`, whose plan is `plan`, uses of each source. `can_plan` says whether it has
/// a plan over other sources.
pub(super) fn fill(
    sources: &mut [Source],
    query: &ast::Query,
    plan: &LogicalPlan,
    can_plan: impl Fn(&[Source]) -> bool,
) {
    let mut read = BTreeSet::new();
    let shown = trace(plan, &mut read);
    read.extend(shown);
    let written = written_names(query);
    for number in 0..sources.len() {
        let Source { id, columns, .. } = sources[number].clone();
        for (place, column) in columns.iter().enumerate() {
            let is_named = || {
                let mut without = sources.to_vec();
                Arc::make_mut(&mut without[number].columns)[place].rename("\0hidden");
                !can_plan(&without)
            };
            if read.contains(&Some((id, column.id())))
                || (written.contains(column.name()) && is_named())
            {
                sources[number].used.push(column.id());
            }
        }
    }
}

/// Adds the columns that a plan reads to `read`, and returns the origin of each of its own.
fn trace(plan: &LogicalPlan, read: &mut BTreeSet<Origin>) -> Vec<Origin> {
    use LogicalPlan::{
        Aggregate, Filter, Join, Limit, Projection, Sort, TableScan, Unnest, Window,
    };
    let inputs =
        Vec::from_iter(plan.inputs().into_iter().map(|input| (input.schema(), trace(input, read))));
    let origin = |column: &Column| {
        let mut inputs = inputs.iter();
        inputs.find_map(|(schema, origins)| Some(origins[schema.maybe_index_of_column(column)?]))?
    };
    let columns = plan.schema().columns();
    if let Projection(projection) = plan {
        // The planner carries all columns past some steps, and that is no use of them.
        let pass = |expr: &Expr| match expr {
            Expr::Column(column) => origin(column),
            _ => {
                read.extend(expr.column_refs().into_iter().map(origin));
                None
            }
        };
        return projection.expr.iter().map(pass).collect();
    }
    _ = plan.apply_expressions(|expr| {
        read.extend(expr.column_refs().into_iter().map(origin));
        Ok(TreeNodeRecursion::Continue)
    });
    match plan {
        TableScan(scan) if let Some(table) = scanned_relation(scan) => {
            let id = |column: &Column| Some(table.columns[table.column(column.name()).ok()?].id());
            columns.iter().map(|column| Some((table.id, id(column)?))).collect()
        }
        Aggregate(_) | Filter(_) | Join(_) | Limit(_) | Sort(_) | Unnest(_) | Window(_) => {
            columns.iter().map(origin).collect()
        }
        // Any other step, such as a union, takes its input's columns by their places.
        _ => {
            read.extend(inputs.iter().flat_map(|(_, origins)| origins));
            vec![None; columns.len()]
        }
    }
}

fn written_names(query: &ast::Query) -> HashSet<String> {
    let mut names = HashSet::new();
    _ = visit_expressions(query, |expr| {
        match expr {
            ast::Expr::Identifier(name) => names.extend([ident(name)]),
            ast::Expr::CompoundIdentifier(path) => names.extend(path.last().map(ident)),
            _ => {}
        }
        ControlFlow::<()>::Continue(())
    });
    names
}
