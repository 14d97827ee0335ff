//! What a write comes to: its count of rows, and the rows of its RETURNING.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::sql::sqlparser::ast::{
    self, Expr, SelectItem, SelectItemQualifiedWildcardKind, VisitMut, VisitorMut,
    visit_expressions,
};
use freshet_storage::data::Batch;
use freshet_storage::store::Workspace;
use freshet_storage::{
    ChangeBatch, Column, Definition, Error, PieceWriter, RelationId, Result, bail, error,
};

use super::projection::{Borrowed, Projection, Scope, table_names};
use super::queries::Queries;
use super::target::{Target, qualified};
use crate::plan::result_columns;
use crate::text::{ident, output_name, quoted};
use crate::write::select;
use crate::{Outcome, ResultSet};

#[derive(Default)]
pub(super) struct Tally {
    count: u64,
    returning: Option<Returning>,
    /// The columns of other tables that RETURNING reads. Each row must come with them.
    pub borrowed: Vec<Borrowed>,
}

struct Returning {
    columns: Arc<[Column]>,
    projection: Projection,
    kept: PieceWriter,
}

impl Tally {
    /// For a write to `table`, whose FROM or USING has `others`.
    pub fn new(
        returning: Option<Vec<SelectItem>>,
        (target, table): (&Target, &Definition),
        others: &[ast::TableWithJoins],
        queries: &Queries,
        workspace: &Workspace,
    ) -> Result<Self> {
        let Some(items) = returning else { return Ok(Self::default()) };
        let lendable = columns_of(others, queries, workspace)?;
        let scope = Scope { table, alias: &target.alias, borrowed: &lendable };
        let (names, mut values): (Vec<_>, Vec<_>) = expand(items, &scope)?.into_iter().unzip();
        values
            .visit(&mut Qualifier { scope: &scope, depth: 0 })
            .break_value()
            .map_or(Ok(()), Err)?;
        let borrowed: Vec<_> = lendable.iter().filter(|c| mentions(&values, c)).cloned().collect();
        let scope = Scope { borrowed: &borrowed, ..scope };
        let projection = Projection::plan(values, &scope, queries, workspace)?;
        let column = |(place, (name, &sql_type))| Column::new(place, name, sql_type);
        let columns = names.into_iter().zip(&projection.types).enumerate().map(column).collect();
        let kept = PieceWriter::new(&workspace.snapshot().store().space);
        Ok(Self { count: 0, returning: Some(Returning { columns, projection, kept }), borrowed })
    }

    pub fn columns(&self) -> Vec<Column> {
        self.returning.as_ref().map_or(Vec::new(), |returning| returning.columns.to_vec())
    }

    pub fn wants_rows(&self) -> bool {
        self.returning.is_some()
    }

    /// Counts rows that RETURNING does not need.
    pub fn count(&mut self, rows: usize) {
        self.count += rows as u64;
    }

    /// Counts rows as they were written or deleted, with their borrowed columns.
    pub async fn add(&mut self, rows: Batch, workspace: &Workspace<'_>) -> Result<()> {
        self.count(rows.len());
        let Some(Returning { projection, kept, .. }) = &mut self.returning else { return Ok(()) };
        for rows in rows.bounded() {
            for values in projection.evaluate(&rows, workspace).await?.bounded() {
                kept.push(ChangeBatch::new(RelationId::default(), None, Some(values)))?;
            }
        }
        Ok(())
    }

    pub fn outcome(self) -> Result<Outcome> {
        let Some(Returning { columns, kept, .. }) = self.returning else {
            return Ok(Outcome::Changed(self.count));
        };
        Ok(Outcome::Returned(self.count, ResultSet::of_pieces(columns, kept.finish()?)?))
    }
}

/// Every column of the tables of a FROM.
fn columns_of(
    from: &[ast::TableWithJoins],
    queries: &Queries,
    workspace: &Workspace,
) -> Result<Vec<Borrowed>> {
    let mut all = Vec::new();
    for table in table_names(from) {
        let name = SelectItemQualifiedWildcardKind::ObjectName(vec![quoted(&table)].into());
        let items = vec![SelectItem::QualifiedWildcard(name, Default::default())];
        let plan = queries.plan(select(items, from.to_vec(), None), workspace)?;
        all.extend(result_columns(&plan)?.iter().map(|column| Borrowed {
            table: table.clone(),
            name: column.name().into(),
            sql_type: column.sql_type(),
        }));
    }
    Ok(all)
}

/// The name and the expression of each column of RETURNING.
fn expand(items: Vec<SelectItem>, scope: &Scope) -> Result<Vec<(String, Expr)>> {
    let own = scope.table.columns.iter().map(|column| (scope.alias, column.name()));
    let all = own.chain(scope.borrowed.iter().map(|column| (&*column.table, &*column.name)));
    let named = |(table, name): (&str, &str)| (name.to_owned(), qualified(table, name));
    let mut columns = Vec::new();
    for item in items {
        match item {
            SelectItem::UnnamedExpr(expr) => columns.push((output_name(&expr), expr)),
            SelectItem::ExprWithAlias { expr, alias } => columns.push((ident(&alias), expr)),
            SelectItem::Wildcard(options) if options.to_string().is_empty() => {
                columns.extend(all.clone().map(named));
            }
            SelectItem::QualifiedWildcard(
                SelectItemQualifiedWildcardKind::ObjectName(path),
                options,
            ) if options.to_string().is_empty() => {
                let wanted = path.0.last().and_then(|part| part.as_ident()).map(ident);
                let known = columns.len();
                columns.extend(
                    all.clone().filter(|(of, _)| Some(*of) == wanted.as_deref()).map(named),
                );
                if columns.len() == known {
                    bail!(
                        UndefinedTable,
                        "RETURNING names {path}, and the statement has no such table"
                    );
                }
            }
            other => bail!(Unsupported, "RETURNING {other} is not supported"),
        }
    }
    Ok(columns)
}

fn mentions(values: &Vec<Expr>, column: &Borrowed) -> bool {
    let is_it = |expr: &Expr| match expr {
        Expr::CompoundIdentifier(path) if matches!(&path[..], [.., table, name] if ident(table) == column.table && ident(name) == column.name) => {
            ControlFlow::Break(())
        }
        _ => ControlFlow::Continue(()),
    };
    visit_expressions(values, is_it).is_break()
}

/// Gives its table to each bare name, outside subqueries, that means a column of another table.
struct Qualifier<'a> {
    scope: &'a Scope<'a>,
    depth: usize,
}

impl VisitorMut for Qualifier<'_> {
    type Break = Error;

    fn pre_visit_query(&mut self, _: &mut ast::Query) -> ControlFlow<Error> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut ast::Query) -> ControlFlow<Error> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        let (0, Expr::Identifier(name)) = (self.depth, &*expr) else {
            return ControlFlow::Continue(());
        };
        let name = ident(name);
        let mut meant = self.scope.borrowed.iter().filter(|column| column.name == name);
        if let Some(column) = meant.next() {
            if meant.next().is_some() || self.scope.table.column(&name).is_ok() {
                let error =
                    error!(AmbiguousColumn, "column \"{name}\" is ambiguous. Name its table");
                return ControlFlow::Break(error);
            }
            *expr = qualified(&column.table, &name);
        }
        ControlFlow::Continue(())
    }
}
