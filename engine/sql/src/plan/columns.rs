//! The names of a query's columns, and what ORDER BY means by them.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    self, Expr, Ident, OrderByKind, SelectItem, SetExpr, visit_expressions,
};
use freshet_storage::{Result, bail};
use hashbrown::HashSet;

use crate::text::{ident, output_name, quoted};

/// DataFusion needs the columns of a SELECT to differ in name, so a repeated name is given a
/// suffix after a zero character. This takes it off.
pub(super) fn shown_name(name: &str) -> &str {
    name.split('\0').next().unwrap_or(name)
}

fn suffixed(name: &str, place: usize) -> Ident {
    quoted(&format!("{name}\0{place}"))
}

/// Gives each column of a SELECT the name that PostgreSQL would.
pub(super) fn name_columns(items: &mut [SelectItem]) {
    let all_columns = items.iter().any(|item| matches!(item, SelectItem::Wildcard(_)));
    let all_of: Vec<String> = items
        .iter()
        .filter_map(|item| match item {
            SelectItem::QualifiedWildcard(
                ast::SelectItemQualifiedWildcardKind::ObjectName(table),
                _,
            ) => table.0.last()?.as_ident().map(ident),
            _ => None,
        })
        .collect();
    let mut taken = HashSet::new();
    for (place, item) in items.iter_mut().enumerate() {
        let (name, is_column, in_wildcard) = match &*item {
            SelectItem::UnnamedExpr(Expr::Identifier(name)) => (ident(name), true, all_columns),
            SelectItem::UnnamedExpr(expr @ Expr::CompoundIdentifier(path)) => (
                output_name(expr),
                true,
                all_columns || all_of.contains(&ident(&path[path.len() - 2])),
            ),
            SelectItem::UnnamedExpr(expr) => {
                // `*, id::text` takes its name from a column that the wildcard also gives.
                let renames =
                    matches!(expr, Expr::Cast { .. } | Expr::Nested(_) | Expr::Case { .. });
                (output_name(expr), false, renames && (all_columns || !all_of.is_empty()))
            }
            SelectItem::ExprWithAlias { alias, .. } => (ident(alias), false, false),
            _ => continue,
        };
        let repeated = in_wildcard || !taken.insert(name.clone());
        if let SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } = item
            && (repeated || !is_column)
        {
            let alias = if repeated { suffixed(&name, place) } else { quoted(&name) };
            let expr = std::mem::replace(expr, Expr::value(ast::Value::Null));
            *item = SelectItem::ExprWithAlias { expr, alias };
        }
    }
}

/// In ORDER BY, a bare name is a result column, and a name within an expression is an input column.
/// DataFusion takes both for the result's, so a result column that hides an input gets a suffix.
pub(super) fn unhide_sort_inputs(query: &mut ast::Query, is_outermost: bool) -> Result<()> {
    let (SetExpr::Select(select), Some(ast::OrderBy { kind: OrderByKind::Expressions(keys), .. })) =
        (&mut *query.body, &mut query.order_by)
    else {
        return Ok(());
    };
    let mut inputs = HashSet::new();
    for key in keys.iter().filter(|key| !matches!(key.expr, Expr::Identifier(_))) {
        _ = visit_expressions(&key.expr, |expr| {
            inputs.extend(column_name(expr));
            ControlFlow::<()>::Continue(())
        });
    }
    for (place, item) in select.projection.iter_mut().enumerate() {
        let SelectItem::ExprWithAlias { expr, alias } = item else { continue };
        let name = ident(alias);
        if !inputs.contains(&name) || column_name(expr).as_ref() == Some(&name) {
            continue;
        } else if !is_outermost {
            bail!(
                Unsupported,
                "in a subquery, ORDER BY cannot use \"{name}\" in an expression while a result column has that name. Rename the result column"
            );
        }
        *alias = suffixed(&name, place);
        let bare = keys
            .iter_mut()
            .filter(|key| matches!(&key.expr, Expr::Identifier(bare) if ident(bare) == name));
        bare.for_each(|key| key.expr = Expr::Identifier(alias.clone()));
    }
    Ok(())
}

fn column_name(expr: &Expr) -> Option<String> {
    matches!(expr, Expr::Identifier(_) | Expr::CompoundIdentifier(_)).then(|| output_name(expr))
}
