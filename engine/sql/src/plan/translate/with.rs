//! WITH. Each use of a name gets its own copy of the plan, which is then optimised for that use.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, TableReference};
use datafusion::logical_expr::planner::ContextProvider;
use datafusion::logical_expr::{JoinType, LogicalPlan, LogicalPlanBuilder, RecursiveQuery, lit};
use datafusion::sql::sqlparser::ast::{self, SetExpr, SetOperator};
use freshet_storage::data::SqlType;

use super::Translator;
use super::scope::{Named, Rows, rename, schema_of};
use super::sets::is_all;
use crate::plan::build::{self, refuse};
use crate::plan::operands::{common, convert, quoted};
use crate::plan::size;
use crate::text::ident;

/// A name that WITH has given.
pub(super) struct Local {
    name: String,
    /// It has none while the first part of its recursive definition is read.
    rows: Option<Rows>,
    uses: usize,
}

impl Translator<'_> {
    pub(super) fn with(&mut self, with: ast::With) -> Result<()> {
        let first = self.locals.len();
        for ast::Cte { alias, query, .. } in with.cte_tables {
            let name = ident(&alias.name);
            if self.locals[first..].iter().any(|local| local.name == name) {
                refuse!(DuplicateAlias, "WITH names \"{name}\" twice");
            }
            let mut rows = if with.recursive {
                self.locals.push(Local { name: name.clone(), rows: None, uses: 0 });
                let (place, rows) = (self.locals.len() - 1, self.recursive(*query, &alias)?);
                self.locals.truncate(place);
                rows
            } else {
                self.query(*query)?
            };
            rename(&mut rows.columns, &alias)?;
            size::check_depth(&rows.plan)?;
            self.locals.push(Local { name, rows: Some(rows), uses: 0 });
        }
        Ok(())
    }

    /// The rows that WITH has given a name to, if it has.
    pub(super) fn local(&mut self, name: &str) -> Result<Option<Rows>> {
        let Some(local) = self.locals.iter_mut().rfind(|local| local.name == name) else {
            return Ok(None);
        };
        let Some(rows) = &local.rows else {
            refuse!(
                InvalidRecursion,
                "\"{name}\" can refer to itself only after a UNION, with no ORDER BY or LIMIT of the whole"
            );
        };
        local.uses += 1;
        let plan = if local.uses == 1 { rows.plan.clone() } else { self.names.copy(&rows.plan)? };
        if local.uses == 2 && build::is_volatile(&plan)? {
            refuse!(
                Unsupported,
                "\"{name}\" calls a function such as random(), so it can be read only once. Store it in a table first"
            );
        }
        let fresh = |named: &Named| {
            let (value, column) = self.names.define(named.expr(), &named.name);
            (value, Named::new(&named.name, column, named.data_type.clone()))
        };
        let (values, columns) = rows.columns.iter().map(fresh).unzip();
        Ok(Some(Rows { plan: build::project(plan, values)?, columns }))
    }

    /// A query that may use the last of the local names.
    fn recursive(&mut self, mut query: ast::Query, alias: &ast::TableAlias) -> Result<Rows> {
        let (own, name) = (self.locals.len() - 1, ident(&alias.name));
        let is_bare =
            query.order_by.is_none() && query.limit_clause.is_none() && query.fetch.is_none();
        if !is_bare || !matches!(*query.body, SetExpr::SetOperation { op: SetOperator::Union, .. })
        {
            return self.query(query);
        }
        query.with.take().map(|with| self.with(with)).transpose()?;
        let SetExpr::SetOperation { left, set_quantifier, right, .. } = *query.body else {
            refuse!(Internal, "\"{name}\" is no UNION");
        };
        let (all, start) = (is_all(set_quantifier)?, self.body(*left)?);
        let column = |given: &Named| {
            let to = SqlType::holding(&given.data_type)
                .map_or(given.data_type.clone(), SqlType::arrow_type);
            Named::new(&given.name, self.names.fresh(&given.name), to)
        };
        let columns: Vec<_> = start.columns.iter().map(column).collect();
        let label = self.names.fresh(&name).name;
        let source =
            self.relations.create_cte_work_table(&label, schema_of(&columns)?.inner().clone())?;
        let plan =
            LogicalPlanBuilder::scan(TableReference::bare(&*label), source, None)?.build()?;
        let last = columns.iter().zip(plan.schema().columns());
        let mut last: Vec<_> =
            last.map(|(named, column)| Named { column, ..named.clone() }).collect();
        rename(&mut last, alias)?;
        self.locals[own].rows = Some(Rows { plan, columns: last });

        let step = self.body(*right)?;
        if self.locals[own].uses == 0 {
            return self.combine(vec![start, step], SetOperator::Union, all);
        } else if step.columns.len() != columns.len() {
            refuse!(Syntax, "each query of UNION must have the same number of columns");
        }
        check_step(&step.plan, &label, &name)?;
        let (start, step) =
            (conform(start, &columns, &name, all)?, conform(step, &columns, &name, all)?);
        let plan = RecursiveQuery::try_new(label, start.into(), step.into(), !all)?;
        Ok(Rows { plan: LogicalPlan::RecursiveQuery(plan), columns })
    }
}

/// A step sees only the rows of the step before, so it must take them once, and one at a time.
fn check_step(step: &LogicalPlan, label: &str, name: &str) -> Result<()> {
    let is_own = |node: &LogicalPlan| {
        Ok(matches!(node, LogicalPlan::TableScan(scan) if scan.table_name.table() == label))
    };
    let mut node = step;
    while !is_own(node)? {
        let mut inputs = node.inputs();
        inputs.retain(|input| input.exists(is_own).unwrap_or(true));
        let is_allowed = match (node, &inputs[..]) {
            (LogicalPlan::Aggregate(aggregate), _) => aggregate.aggr_expr.is_empty(),
            (LogicalPlan::Join(join), [input]) => match join.join_type {
                JoinType::Inner => true,
                kind => kind != JoinType::Full && std::ptr::eq(*input, &*join.left),
            },
            _ => true,
        };
        node = match inputs[..] {
            [] => break,
            [input] if is_allowed => input,
            _ => refuse!(
                InvalidRecursion,
                "\"{name}\" must refer to itself once, and not under an aggregate, in a subquery or on the optional side of a join. A subquery may compare with its columns for equality"
            ),
        };
    }
    Ok(())
}

/// A part of the recursion with the columns of the whole.
fn conform(part: Rows, columns: &[Named], name: &str, all: bool) -> Result<LogicalPlan> {
    let schema = part.plan.schema().clone();
    let value = |(given, to): (&Named, &Named)| {
        let mut value = given.literal.clone().unwrap_or_else(|| given.expr());
        let Some((from, wanted)) =
            SqlType::holding(&given.data_type).zip(SqlType::holding(&to.data_type))
        else {
            return Ok(value.alias(&to.column.name));
        };
        let is_untyped = given.data_type == DataType::Null || quoted(&value).is_some();
        if !is_untyped && common(from, wanted) != Some(wanted) {
            let column = &to.name;
            refuse!(
                TypeMismatch,
                "column \"{column}\" of \"{name}\" is {wanted} before UNION, and {from} after. Convert the first with CAST"
            );
        }
        convert(&mut value, wanted, &schema);
        // UNION would keep whichever of -0 and 0 came first. The sum is 0 for both.
        if !all && wanted == SqlType::Float {
            value = value + lit(0.0);
        }
        Ok(value.alias(&to.column.name))
    };
    build::project(part.plan, part.columns.iter().zip(columns).map(value).collect::<Result<_>>()?)
}
