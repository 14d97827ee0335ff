//! The queries that writes are planned as, built as syntax trees. Users' expressions go into them
//! as nodes, and are never printed and parsed again.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{self, Expr, SelectItem, SetExpr, Visit, Visitor};

use crate::plan::GIVEN;
use crate::text::{quoted, template};

/// `SELECT items FROM from WHERE filter`.
pub(crate) fn select(
    items: Vec<SelectItem>,
    from: Vec<ast::TableWithJoins>,
    filter: Option<Expr>,
) -> ast::Query {
    let mut query = template("SELECT 1");
    if let SetExpr::Select(select) = &mut *query.body {
        (select.projection, select.from, select.selection) = (items, from, filter);
    }
    query
}

/// Expressions as the items of a SELECT, under names that hide no column.
pub(crate) fn numbered(values: impl IntoIterator<Item = Expr>) -> Vec<SelectItem> {
    let alias = |place| quoted(&format!("\0{place}"));
    let item = |(place, expr)| SelectItem::ExprWithAlias { expr, alias: alias(place) };
    values.into_iter().enumerate().map(item).collect()
}

/// `path AS alias`, for a FROM.
pub(crate) fn named_table(path: &[&str], alias: &str) -> ast::TableWithJoins {
    let SetExpr::Select(mut select) = *template("SELECT 1 FROM t AS t").body else {
        unreachable!("the template is a SELECT")
    };
    let mut table = select.from.remove(0);
    if let ast::TableFactor::Table { name, alias: Some(known_as), .. } = &mut table.relation {
        *name = Vec::from_iter(path.iter().map(|part| quoted(part))).into();
        known_as.name = quoted(alias);
    }
    table
}

/// `SELECT values FROM alias`, for a planner that has been given a table of that name.
pub(crate) fn from_given(values: Vec<Expr>, alias: &str) -> ast::Query {
    select(numbered(values), vec![named_table(&[GIVEN, alias], alias)], None)
}

pub(crate) fn has_subquery(expr: &Expr) -> bool {
    struct Finder;

    impl Visitor for Finder {
        type Break = ();

        fn pre_visit_query(&mut self, _: &ast::Query) -> ControlFlow<()> {
            ControlFlow::Break(())
        }
    }

    expr.visit(&mut Finder).is_break()
}
