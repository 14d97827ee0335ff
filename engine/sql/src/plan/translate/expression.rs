//! From the syntax tree of an expression to DataFusion's.
//!
//! Names are resolved here, and each subquery gives way to a column. DataFusion then plans what is
//! left. Last, aggregates and window functions give way to columns too.

use std::ops::ControlFlow;

use arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, DataFusionError, Result};
use datafusion::logical_expr::{Expr, ExprSchemable, cast};
use datafusion::sql::planner::{ParserOptions, PlannerContext, SqlToRel};
use datafusion::sql::sqlparser::ast::{self, AccessExpr, VisitMut, VisitorMut};
use freshet_storage::data::SqlType;
use hashbrown::HashMap;

use super::scope::{Clause, Named, find_column, schema_of};
use super::{Translator, rows};
use crate::error::{convert_error, external};
use crate::plan::bind::function_name;
use crate::plan::build::refuse;
use crate::plan::literals::take;
use crate::plan::operands::{quoted as quoted_text, type_of};
use crate::plan::{options, series};
use crate::text::{blame, ident, quoted};

/// A comparison of rows writes its operands out several times, so nested ones multiply.
const MAX_EXPANDED_NODES: usize = 500_000;

/// An expression, and its type.
pub(super) type Typed = (Expr, DataType);

impl Translator<'_> {
    pub(super) fn expr(&mut self, tree: ast::Expr) -> Result<Expr> {
        Ok(self.typed(tree)?.0)
    }

    pub(super) fn typed(&mut self, tree: ast::Expr) -> Result<Typed> {
        let (mut exprs, schema) = self.exprs(vec![tree], &[])?;
        let data_type = exprs[0].get_type(&schema)?;
        Ok((exprs.remove(0), data_type))
    }

    /// An expression that must be true, false or NULL.
    pub(super) fn condition(&mut self, tree: ast::Expr) -> Result<Expr> {
        match self.typed(tree)? {
            (expr, DataType::Boolean) => Ok(expr),
            (expr, given) if given.is_null() || quoted_text(&expr).is_some() => {
                Ok(cast(expr, DataType::Boolean))
            }
            (_, given) => {
                let given = SqlType::holding(&given).map_or(given.to_string(), |t| t.to_string());
                refuse!(TypeMismatch, "{} takes a BOOLEAN, not {given}", self.level().clause.name())
            }
        }
    }

    /// Some expressions, and a schema that types them. [`Resolver::reference`]s to `given` work too.
    pub(super) fn exprs(
        &mut self,
        mut trees: Vec<ast::Expr>,
        given: &[Named],
    ) -> Result<(Vec<Expr>, DFSchema)> {
        let (depth, relations) = (self.levels.len() - 1, self.relations);
        let mut resolver = Resolver { translator: self, given, used: HashMap::new(), depth };
        if let ControlFlow::Break(error) = trees.visit(&mut resolver) {
            return Err(error);
        }
        let schema = resolver.schema()?;
        let planner =
            SqlToRel::new_with_options(relations, ParserOptions::from(&options().sql_parser));
        let (known, mut exprs) = (resolver.used.len(), Vec::new());
        for tree in trees {
            let expr = planner.sql_to_expr(tree, &schema, &mut PlannerContext::new())?;
            exprs.push(resolver.extract(expr.unalias_nested().data, depth, &schema)?);
        }
        Ok((exprs, if resolver.used.len() == known { schema } else { resolver.schema()? }))
    }

    /// A window's definition, with what it takes from the one that it names.
    pub(super) fn window(&mut self, window: ast::WindowType) -> Result<ast::WindowSpec> {
        let (name, own) = match window {
            ast::WindowType::NamedWindow(name) => (name, None),
            ast::WindowType::WindowSpec(own) => match own.window_name.clone() {
                Some(name) => (name, Some(own)),
                None => return Ok(own),
            },
        };
        let name = ident(&name);
        let Some((_, base)) = self.level().named_windows.iter().find(|(n, _)| *n == name) else {
            refuse!(UndefinedObject, "window \"{name}\" does not exist");
        };
        let (mut base, Some(own)) = (base.clone(), own) else { return Ok(base.clone()) };
        let reorders = !own.order_by.is_empty() && !base.order_by.is_empty();
        if reorders || !own.partition_by.is_empty() || base.window_frame.is_some() {
            refuse!(InvalidWindow, "a window can only add an ORDER BY or a frame to \"{name}\"");
        }
        base.order_by.extend(own.order_by);
        Ok(ast::WindowSpec { window_frame: own.window_frame, ..base })
    }
}

struct Resolver<'t, 'a> {
    translator: &'t mut Translator<'a>,
    given: &'t [Named],
    /// The columns so far, each with the level that it belongs to.
    used: HashMap<Column, (Named, usize)>,
    depth: usize,
}

impl VisitorMut for Resolver<'_, '_> {
    type Break = DataFusionError;

    fn pre_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<DataFusionError> {
        self.resolve(expr).map_or_else(ControlFlow::Break, ControlFlow::Continue)
    }
}

/// The node by which DataFusion finds a column. Its quotes, which no user can write, tell that it has
/// been resolved.
pub(super) fn reference(column: &Column) -> ast::Expr {
    let name = ast::Ident { quote_style: Some('\0'), ..quoted(&column.name) };
    match &column.relation {
        Some(table) => ast::Expr::CompoundIdentifier(vec![quoted(table.table()), name]),
        None => ast::Expr::Identifier(name),
    }
}

impl Resolver<'_, '_> {
    fn schema(&self) -> Result<DFSchema> {
        let mut used: Vec<_> =
            self.used.values().map(|(named, _)| named).chain(self.given).collect();
        used.sort_by_key(|named| &named.column);
        schema_of(used)
    }

    fn refer(&mut self, named: Named, depth: usize) -> ast::Expr {
        let reference = reference(&named.column);
        self.used.insert(named.column.clone(), (named, depth));
        reference
    }

    fn column(&mut self, path: &[ast::Ident]) -> Result<Option<ast::Expr>> {
        if path.last().is_some_and(|name| name.quote_style == Some('\0')) {
            return Ok(None);
        }
        let names: Vec<_> = path.iter().map(ident).collect();
        let found = find_column(&self.translator.levels, &names);
        let (named, depth) =
            found.map_err(|error| external(blame(convert_error(error), path[0].span.start)))?;
        Ok(Some(self.refer(named.clone(), depth)))
    }

    fn resolve(&mut self, expr: &mut ast::Expr) -> Result<()> {
        use ast::Expr::{AllOp, AnyOp, BinaryOp, Exists, InSubquery};
        let is_subquery = |operand: &ast::Expr| matches!(operand, ast::Expr::Subquery(_));
        let name = function_name(expr);
        let resolved = match expr {
            ast::Expr::Identifier(name) => self.column(std::slice::from_ref(name))?,
            ast::Expr::CompoundIdentifier(path) => self.column(path)?,
            ast::Expr::CompoundFieldAccess { root, access_chain } => {
                return qualify_root(root, access_chain);
            }
            ast::Expr::Subquery(_) | Exists { .. } | InSubquery { .. } => {
                Some(self.subquery(expr)?)
            }
            AnyOp { right, .. } | AllOp { right, .. } if is_subquery(right) => {
                Some(self.subquery(expr)?)
            }
            BinaryOp { left, right, .. } if rows::is_row(left) && is_subquery(right) => {
                Some(self.subquery(expr)?)
            }
            ast::Expr::Function(call)
                if matches!(call.args, ast::FunctionArguments::Subquery(_)) =>
            {
                Some(self.subquery(expr)?)
            }
            ast::Expr::Function(call) if name.as_deref().is_some_and(series::returns_rows) => {
                Some(self.elements(&name.unwrap_or_default(), call)?)
            }
            ast::Expr::Function(ast::Function { over: Some(over), .. }) => {
                *over = ast::WindowType::WindowSpec(self.translator.window(over.clone())?);
                None
            }
            _ => {
                let Some(expanded) = rows::expand(expr)? else { return Ok(()) };
                *expr = ast::Expr::Nested(expanded.into());
                let nodes = &mut self.translator.expanded_nodes;
                _ = ast::visit_expressions(expr, |_| {
                    *nodes += 1;
                    ControlFlow::<()>::Continue(())
                });
                if *nodes > MAX_EXPANDED_NODES {
                    refuse!(
                        Limit,
                        "written out, the comparisons of rows are past the limit of {MAX_EXPANDED_NODES} terms"
                    );
                }
                None
            }
        };
        if let Some(resolved) = resolved {
            *expr = resolved;
        }
        Ok(())
    }

    /// What stands for a call that gives several rows.
    fn elements(&mut self, name: &str, call: &mut ast::Function) -> Result<ast::Expr> {
        let (clause, before) =
            (self.translator.level().clause, self.translator.level().lists.len());
        let takes_rows = clause == Clause::Output && !self.translator.level().is_write;
        if !takes_rows || call.over.is_some() || call.filter.is_some() {
            refuse!(
                Unsupported,
                "{name}() gives rows, so it belongs in FROM or in the select list"
            );
        }
        let arguments = std::mem::replace(&mut call.args, ast::FunctionArguments::None);
        let (arguments, schema) = self.translator.exprs(rows::arguments(arguments)?, &[])?;
        let mut lists = series::lists(name, arguments, &schema)?;
        if lists.len() > 1 || self.translator.level().lists.len() > before {
            refuse!(Unsupported, "this call of {name}() is supported only in FROM");
        }
        let element =
            type_of(&lists[0], &schema).map_or(DataType::Null, |t| t.scalar().arrow_type());
        let names = self.translator.names;
        let column =
            enlist(&mut self.translator.level().lists, lists.remove(0), || names.fresh(name));
        Ok(self.refer(Named::new(name, column, element), self.depth))
    }

    /// What stands for a subquery, or for a comparison with one.
    fn subquery(&mut self, expr: &mut ast::Expr) -> Result<ast::Expr> {
        use ast::Expr::{AllOp, Exists, InSubquery};
        let negated = matches!(
            expr,
            AllOp { .. } | Exists { negated: true, .. } | InSubquery { negated: true, .. }
        );
        let written = self.translator.level().written.as_ref();
        let named = match written.map(|all| all.iter().find(|(tree, _)| tree == expr)) {
            Some(Some((_, named))) => named.clone(),
            is_kept => {
                let kept = is_kept.map(|_| expr.clone());
                let (subquery, data_type) = self.translator.subquery(take(expr))?;
                let named = Named::new("", self.translator.names.fresh("subquery"), data_type);
                let level = self.translator.level();
                level.subqueries.pending.insert(named.column.clone(), subquery);
                level
                    .written
                    .iter_mut()
                    .for_each(|all| all.extend(kept.clone().zip(Some(named.clone()))));
                named
            }
        };
        Ok(rows::not(self.refer(named, self.depth), negated))
    }

    /// An expression as the SELECT at `depth` computes it, once its calls over rows have their steps.
    fn extract(&mut self, expr: Expr, depth: usize, schema: &DFSchema) -> Result<Expr> {
        let extracted = expr.transform_down(|expr| {
            let column = match expr {
                Expr::Column(column) => column,
                Expr::AggregateFunction(_) | Expr::WindowFunction(_) => self.call(expr, schema)?,
                _ => return Ok(Transformed::no(expr)),
            };
            let value = match self.used.get(&column) {
                Some((named, owner)) if *owner < depth => {
                    let field = Field::new(&column.name, named.data_type.clone(), true);
                    Expr::OuterReferenceColumn(field.into(), column)
                }
                _ => Expr::Column(column),
            };
            Ok(Transformed::new(value, true, TreeNodeRecursion::Jump))
        });
        Ok(extracted?.data)
    }

    /// The column for an aggregate or a window function. An aggregate belongs to the innermost
    /// SELECT whose columns it uses.
    fn call(&mut self, call: Expr, schema: &DFSchema) -> Result<Column> {
        let (name, is_window) = match &call {
            Expr::WindowFunction(call) => (call.fun.name().to_owned(), true),
            Expr::AggregateFunction(call) => (call.func.name().to_owned(), false),
            other => refuse!(Internal, "{other} is no call"),
        };
        call.apply_children(|part| {
            part.apply(|inner| match inner {
                Expr::WindowFunction(_) if is_window => {
                    refuse!(InvalidWindow, "a window function cannot be inside another")
                }
                Expr::WindowFunction(_) | Expr::AggregateFunction(_) if !is_window => {
                    refuse!(Grouping, "an aggregate cannot hold another, or a window function")
                }
                _ => Ok(TreeNodeRecursion::Continue),
            })
        })?;
        if let Expr::WindowFunction(window) = &call {
            check_constants(&name, &window.params.args)?;
        }
        let owners = call.column_refs().into_iter().filter_map(|c| Some(self.used.get(c)?.1));
        let depth = owners.max().filter(|_| !is_window).unwrap_or(self.depth);
        let data_type = call.get_type(schema)?;
        let call =
            call.map_children(|part| self.extract(part, depth, schema).map(Transformed::yes))?;
        let (names, level) = (self.translator.names, &mut self.translator.levels[depth]);
        let calls = match (level.clause, is_window) {
            (Clause::Output, true) => &mut level.windows,
            (Clause::Output | Clause::Having, false) => &mut level.aggregates,
            (clause, true) => {
                refuse!(InvalidWindow, "{} cannot hold a window function", clause.name())
            }
            (clause, false) => refuse!(Grouping, "{} cannot hold an aggregate", clause.name()),
        };
        let column = enlist(calls, call.data, || names.fresh(&name));
        self.refer(Named::new(&name, column.clone(), data_type), depth);
        Ok(column)
    }
}

/// DataFusion reads these arguments of a window function once, for all rows.
fn check_constants(function: &str, arguments: &[Expr]) -> Result<()> {
    let (first, what) = match function {
        "lead" | "lag" => (1, "offset and default"),
        "nth_value" => (1, "place"),
        "ntile" => (0, "number of groups"),
        _ => return Ok(()),
    };
    let varies = |part: &Expr| Ok(matches!(part, Expr::Column(_) | Expr::AggregateFunction(_)));
    for argument in arguments.iter().skip(first) {
        if argument.is_volatile() || argument.exists(varies)? {
            refuse!(Unsupported, "{function}() takes only a constant or a parameter as its {what}");
        }
    }
    Ok(())
}

/// The column for a call. One that is written twice is computed once.
fn enlist(calls: &mut Vec<(Expr, Column)>, call: Expr, fresh: impl Fn() -> Column) -> Column {
    let place = calls.iter().position(|(known, _)| *known == call).unwrap_or_else(|| {
        calls.push((call, fresh()));
        calls.len() - 1
    });
    calls[place].1.clone()
}

/// The parser reads `t.a[1]` as `t`, then `.a`, then `[1]`.
fn qualify_root(root: &mut ast::Expr, chain: &mut Vec<AccessExpr>) -> Result<()> {
    while let Some(AccessExpr::Dot(ast::Expr::Identifier(next))) = chain.first() {
        *root = ast::Expr::CompoundIdentifier(match take(root) {
            ast::Expr::Identifier(first) => vec![first, next.clone()],
            ast::Expr::CompoundIdentifier(path) => [path, vec![next.clone()]].concat(),
            _ => break,
        });
        chain.remove(0);
    }
    if chain.iter().any(|access| matches!(access, AccessExpr::Dot(_))) {
        refuse!(Unsupported, "named fields are not supported");
    }
    Ok(())
}
