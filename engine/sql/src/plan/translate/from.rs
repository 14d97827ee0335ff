//! FROM: tables, subqueries, functions and joins.
//!
//! Reading an item leaves one more [`Scope`] in the level. A join makes one of the last two.

use arrow::datatypes::DataType;
use datafusion::common::{Column, Constraint, Result};
use datafusion::logical_expr::planner::ContextProvider;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlanBuilder, cast, when};
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, JoinConstraint, JoinOperator, TableAlias, TableFactor, TableWithJoins,
};
use freshet_storage::PUBLIC;
use freshet_storage::data::SqlType;

use super::expression::reference;
use super::scope::{Clause, Named, Rows, Scope, only};
use super::{Translator, rows, windows};
use crate::error::external;
use crate::plan::build::{self, refuse};
use crate::plan::joins::Joins;
use crate::plan::operands::common_of;
use crate::plan::relations::STORED;
use crate::plan::{GIVEN, TARGET, series};
use crate::text::quoted;
use crate::text::{ident, simple_name};

impl Translator<'_> {
    pub(super) fn from(&mut self, items: Vec<TableWithJoins>) -> Result<Joins> {
        let mut joins = Joins::default();
        for item in items {
            joins.inner(self.joined(item)?);
            if let Some((new, earlier)) = self.level().scopes.split_last() {
                earlier.iter().try_for_each(|scope| scope.check_apart(new))?;
            }
        }
        self.level().visible = 0;
        Ok(joins)
    }

    fn joined(&mut self, item: TableWithJoins) -> Result<Joins> {
        let first = self.item(item.relation)?;
        item.joins.into_iter().try_fold(first, |left, join| self.join(left, join))
    }

    pub(super) fn item(&mut self, item: TableFactor) -> Result<Joins> {
        let level = self.level();
        let is_closed = matches!(item, TableFactor::Derived { lateral: false, .. });
        level.visible = if is_closed { level.scopes.len() } else { 0 };
        level.clause = Clause::OfRows("FROM");
        let (joins, scope) = match item {
            TableFactor::Table { name, alias, args: Some(call), with_ordinality, .. } => {
                let name = simple_name(&name).map_err(external)?;
                self.function(&name, windows::arguments(&name, call.args)?, with_ordinality, alias)?
            }
            TableFactor::Function { name, args, with_ordinality, alias, .. } => {
                let name = simple_name(&name).map_err(external)?;
                self.function(&name, windows::arguments(&name, args)?, with_ordinality, alias)?
            }
            TableFactor::UNNEST {
                alias, array_exprs, with_ordinality, with_offset: false, ..
            } => self.function("unnest", array_exprs, with_ordinality, alias)?,
            TableFactor::Table { name, alias, with_hints, with_ordinality: false, .. }
                if with_hints.is_empty() =>
            {
                self.table(name, alias.as_ref())?
            }
            TableFactor::Derived { subquery, alias, .. } => {
                let Rows { plan, columns } = self.query(*subquery)?;
                (Joins::of(plan), Scope::new(columns, None, alias.as_ref())?)
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                let joins = self.joined(*table_with_joins)?;
                let Some(alias) = alias else { return Ok(joins) };
                let columns = self.level().scopes.pop().unwrap_or_default().columns;
                (joins, Scope::new(columns, None, Some(&alias))?)
            }
            other => refuse!(Unsupported, "FROM {other} is not supported"),
        };
        self.level().scopes.push(scope);
        Ok(joins)
    }

    pub(super) fn table(
        &mut self,
        name: ast::ObjectName,
        alias: Option<&TableAlias>,
    ) -> Result<(Joins, Scope)> {
        let table = object_name_to_table_reference(name, true)?;
        if table.schema().is_none()
            && let Some(Rows { plan, columns }) = self.local(table.table())?
        {
            return Ok((Joins::of(plan), Scope::new(columns, Some(table.table()), alias)?));
        }
        self.level().is_write |= table.catalog() == Some(TARGET) || table.schema() == Some(GIVEN);
        let source = self.relations.get_table_source(table.clone())?;
        source.get_logical_plan().map(|view| self.names.copy(&view)).transpose()?;
        let key =
            source.constraints().into_iter().flat_map(|all| all.iter()).find_map(|constraint| {
                if let Constraint::PrimaryKey(key) = constraint { Some(key.clone()) } else { None }
            });
        let label = self.names.label(&alias.map_or(table.table().into(), |a| ident(&a.name)));
        let (fields, plan) =
            (source.schema(), LogicalPlanBuilder::scan(label, source, None)?.build()?);
        let own = plan.schema().columns();
        let named = |(field, column): (&arrow::datatypes::FieldRef, &Column)| {
            Named::of(&plan, field.name(), column.clone())
        };
        let columns = fields.fields().iter().zip(&own).map(named).collect::<Result<_>>()?;
        let mut scope = Scope::new(columns, Some(table.table()), alias)?;
        let range = &mut scope.ranges[0];
        range.key = key.map(|key| key.into_iter().map(|place| own[place].clone()).collect());
        // AS OF gives a table its own name as an alias.
        let is_own = alias.is_none() || (table.catalog().is_some() && range.name == table.table());
        range.schema = is_own.then(|| table.schema().unwrap_or(PUBLIC).into());
        Ok((Joins::of(plan), scope))
    }

    fn function(
        &mut self,
        name: &str,
        arguments: Vec<ast::Expr>,
        with_ordinality: bool,
        alias: Option<TableAlias>,
    ) -> Result<(Joins, Scope)> {
        if windows::usage(name).is_some() && !with_ordinality {
            return self.windowed(name, arguments, alias.as_ref());
        } else if name == "stored_rows" && !with_ordinality {
            let path = match &arguments[..] {
                [ast::Expr::Identifier(view)] => vec![quoted(PUBLIC), view.clone()],
                [ast::Expr::CompoundIdentifier(path)] if path.len() == 2 => path.clone(),
                _ => {
                    refuse!(Syntax, "write stored_rows(view), with the name of a materialized view")
                }
            };
            return self.table([vec![quoted(STORED)], path].concat().into(), alias.as_ref());
        } else if !series::returns_rows(name) {
            refuse!(
                UndefinedFunction,
                "FROM can call generate_series(), unnest(), stored_rows(), TUMBLE, HOP, CUMULATE and SESSION, and not {name}()"
            );
        }
        let ((mut arguments, schema), level) =
            self.in_level(Clause::OfRows("FROM"), |this| this.exprs(arguments, &[]))?;
        arguments = series::lists(name, arguments, &schema)?;
        let input = level.subqueries.attach(build::one_row(), &mut arguments)?;
        // A function of one column lends it the alias of the whole.
        let shown = alias.as_ref().filter(|_| arguments.len() == 1).map(|alias| ident(&alias.name));
        let mut titles = vec![shown.as_deref().unwrap_or(name); arguments.len()];
        if with_ordinality {
            titles.push("ordinality");
            arguments.push(series::places(arguments.clone())?);
        }
        let define = |(list, title): (Expr, &&str)| self.names.define(list, title);
        let (lists, own): (_, Vec<_>) = arguments.into_iter().zip(&titles).map(define).unzip();
        let plan = build::project(series::spread(input, lists, self.names)?, build::exprs(&own))?;
        let columns = titles.iter().zip(own).map(|(title, column)| Named::of(&plan, title, column));
        let scope = Scope::new(columns.collect::<Result<_>>()?, Some(name), alias.as_ref())?;
        Ok((Joins::of(plan), scope))
    }

    fn join(&mut self, mut left: Joins, join: ast::Join) -> Result<Joins> {
        use JoinOperator::{CrossJoin, FullOuter, Inner, Join, Left, LeftOuter, Right, RightOuter};
        let (kind, constraint) = match join.join_operator {
            CrossJoin(JoinConstraint::None) => (JoinType::Inner, None),
            Join(constraint) | Inner(constraint) => (JoinType::Inner, Some(constraint)),
            Left(constraint) | LeftOuter(constraint) => (JoinType::Left, Some(constraint)),
            Right(constraint) | RightOuter(constraint) => (JoinType::Right, Some(constraint)),
            FullOuter(constraint) => (JoinType::Full, Some(constraint)),
            _ => refuse!(Unsupported, "the kinds of join are INNER, LEFT, RIGHT, FULL and CROSS"),
        };
        let right = self.item(join.relation)?;
        if matches!(kind, JoinType::Right | JoinType::Full) && right.refers_to(&left)? {
            refuse!(
                InvalidColumnReference,
                "the right side of a RIGHT or FULL JOIN cannot refer to the left"
            );
        }
        let level = self.level();
        (level.visible, level.clause) = (level.scopes.len() - 2, Clause::OfRows("JOIN ... ON"));
        level.scopes[level.visible].check_apart(&level.scopes[level.visible + 1])?;
        let (mut on, mut shared) = (Vec::new(), Vec::new());
        match constraint {
            Some(JoinConstraint::On(condition)) => on.push(self.condition(condition)?),
            Some(JoinConstraint::None) => {
                refuse!(Syntax, "JOIN needs ON or USING. Or write CROSS JOIN")
            }
            Some(constraint) => shared = self.shared(constraint)?,
            None => {}
        }
        for pair in &shared {
            let [a, b] = pair.each_ref().map(|side| reference(&side.column));
            on.extend(self.exprs(vec![rows::binary(a, BinaryOperator::Eq, b)], pair)?.0);
        }
        let subqueries = &self.level().subqueries;
        let joins = match kind {
            JoinType::Inner => {
                left.inner(right);
                left.restrict(on);
                left
            }
            JoinType::Right => right.outer(JoinType::Left, left, on, subqueries)?,
            _ => left.outer(kind, right, on, subqueries)?,
        };
        self.merge_scopes(joins, kind, &shared)
    }

    /// The columns of each side that USING or NATURAL matches.
    fn shared(&mut self, constraint: JoinConstraint) -> Result<Vec<[Named; 2]>> {
        let [.., left, right] = &self.level().scopes[..] else {
            refuse!(Internal, "a join has two sides")
        };
        let names: Vec<String> = match constraint {
            JoinConstraint::Using(names) => names
                .iter()
                .map(|name| simple_name(name).map_err(external))
                .collect::<Result<_>>()?,
            _ => {
                let names = left.columns.iter().map(|column| column.name.clone());
                names.filter(|name| right.columns.iter().any(|other| other.name == *name)).collect()
            }
        };
        let pair = |(place, name): (usize, &String)| match (
            only(&left.columns, name)?,
            only(&right.columns, name)?,
        ) {
            _ if names[..place].contains(name) => {
                refuse!(DuplicateColumn, "USING names \"{name}\" twice")
            }
            (Some(left), Some(right)) => Ok([left.clone(), right.clone()]),
            _ => refuse!(UndefinedColumn, "USING names \"{name}\", which one side does not have"),
        };
        names.iter().enumerate().map(pair).collect()
    }

    /// Shared columns come first, once, with the value of whichever side is sure to have one.
    fn merge_scopes(
        &mut self,
        mut joins: Joins,
        kind: JoinType,
        shared: &[[Named; 2]],
    ) -> Result<Joins> {
        let (mut columns, mut computed) = (Vec::new(), Vec::new());
        for pair @ [left, right] in shared {
            let types = pair.iter().filter(|side| side.data_type != DataType::Null);
            let common = common_of("USING", types.filter_map(|s| SqlType::holding(&s.data_type)))?;
            let to = common.map_or(DataType::Null, SqlType::arrow_type);
            let value = |side: &Named| match side.data_type == to {
                true => side.expr(),
                false => cast(side.expr(), to.clone()),
            };
            let value = match kind {
                JoinType::Full => {
                    when(left.expr().is_null(), value(right)).otherwise(value(left))?
                }
                JoinType::Right => value(right),
                _ => value(left),
            };
            let column = value.try_as_col().cloned().unwrap_or_else(|| {
                let (value, column) = self.names.define(value, &left.name);
                computed.push(value);
                column
            });
            columns.push(Named::new(&left.name, column, to));
        }
        let level = self.level();
        if !computed.is_empty() {
            joins = Joins::of(build::extend(joins.finish(&level.subqueries)?, computed)?);
        }
        let mut merged = Scope { ranges: Vec::new(), columns };
        let is_shared = |column: &Named| shared.iter().any(|[left, _]| left.name == column.name);
        for side in level.scopes.split_off(level.scopes.len() - 2) {
            merged.ranges.extend(side.ranges);
            merged.columns.extend(side.columns.into_iter().filter(|column| !is_shared(column)));
        }
        level.scopes.push(merged);
        level.visible = 0;
        Ok(joins)
    }
}
