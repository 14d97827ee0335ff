//! The columns that a query mentions, read from its plan before that is optimised.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::sqlparser::ast::{self, visit_expressions};
use freshet_storage::{ColumnId, RelationId};
use hashbrown::HashSet;

use crate::scanned_relation;
use crate::text::ident;

/// The stored column that a column of a plan is, if it is one.
type Origin = Option<(RelationId, ColumnId)>;

/// The relations that `plan` scans, each with the columns that it uses. It is the plan of `query`.
pub(super) fn find(
    plan: &LogicalPlan,
    query: &ast::Query,
) -> BTreeMap<RelationId, BTreeSet<ColumnId>> {
    let mut finder = Finder::default();
    _ = visit_expressions(query, |expr| {
        match expr {
            ast::Expr::Identifier(name) => finder.written.extend([ident(name)]),
            ast::Expr::CompoundIdentifier(path) => finder.written.extend(path.last().map(ident)),
            _ => {}
        }
        ControlFlow::<()>::Continue(())
    });
    finder.visit(plan).into_iter().for_each(|origin| finder.note(origin));
    finder.uses
}

#[derive(Default)]
struct Finder {
    uses: BTreeMap<RelationId, BTreeSet<ColumnId>>,
    /// The names of columns in the query's text.
    written: HashSet<String>,
    /// The inputs that a node can see, the nearest last.
    scopes: Vec<(DFSchema, Vec<Origin>)>,
}

impl Finder {
    /// Notes what a plan uses, and returns the origin of each of its columns.
    fn visit(&mut self, plan: &LogicalPlan) -> Vec<Origin> {
        let outer = self.scopes.len();
        for input in plan.inputs() {
            let origins = self.visit(input);
            self.scopes.push(((**input.schema()).clone(), origins));
        }
        _ = plan.apply_subqueries(|subquery| {
            self.visit(subquery).into_iter().for_each(|origin| self.note(origin));
            Ok(TreeNodeRecursion::Continue)
        });
        _ = plan.apply_expressions(|expr| {
            if !self.is_implied(plan, expr) {
                self.note_expression(expr, outer);
            }
            Ok(TreeNodeRecursion::Continue)
        });
        let origins = match plan {
            LogicalPlan::TableScan(scan) if let Some(table) = scanned_relation(scan) => {
                self.uses.entry(table.id).or_default();
                let origin = |column: &Column| {
                    Some((table.id, table.columns[table.column(column.name()).ok()?].id()))
                };
                plan.schema().columns().iter().map(origin).collect()
            }
            LogicalPlan::SubqueryAlias(_) => self.scopes[outer].1.clone(),
            _ => plan.schema().columns().iter().map(|c| origin(c, &self.scopes[outer..])).collect(),
        };
        self.scopes.truncate(outer);
        origins
    }

    /// Whether it is a column that was added to a GROUP BY because a grouped key decides it.
    fn is_implied(&self, plan: &LogicalPlan, expr: &Expr) -> bool {
        matches!((plan, expr), (LogicalPlan::Aggregate(_), Expr::Column(column))
            if !self.written.contains(column.name()))
    }

    /// Notes the columns of an expression, whose node's inputs are the scopes from `own` on.
    fn note_expression(&mut self, expr: &Expr, own: usize) {
        _ = expr.apply(|expr| {
            self.note(match expr {
                Expr::Column(column) => origin(column, &self.scopes[own..]),
                Expr::OuterReferenceColumn(_, column) => origin(column, &self.scopes[..own]),
                _ => None,
            });
            Ok(TreeNodeRecursion::Continue)
        });
    }

    fn note(&mut self, origin: Origin) {
        if let Some((relation, column)) = origin {
            self.uses.entry(relation).or_default().insert(column);
        }
    }
}

fn origin(column: &Column, scopes: &[(DFSchema, Vec<Origin>)]) -> Origin {
    let mut nearest = scopes.iter().rev();
    nearest.find_map(|(schema, origins)| Some(origins[schema.maybe_index_of_column(column)?]))?
}
