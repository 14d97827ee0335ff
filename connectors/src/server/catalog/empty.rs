//! What a SELECT gives if it reads a relation that is always empty.
//!
//! ```text
//! SELECT proname FROM pg_proc              SELECT CAST(NULL AS TEXT) AS "proname" WHERE false
//! SELECT max(proname) FROM pg_proc         SELECT NULL AS "max" WHERE true
//! ```

use std::ops::ControlFlow;

use freshetdb::quote_identifier as identifier;
use sqlparser::ast::{
    Expr, GroupByExpr, JoinOperator, Query, Select, SelectItem, TableFactor, VisitMut, VisitorMut,
};

use super::rewrite::{bare, folded, label, parser};

/// The relations for what Freshet does not have. A SELECT that needs a row of one reads none, whatever
/// columns and functions it names, and those differ from one version of psql to the next.
pub(super) const EMPTY: &[&str] = &[
    "pg_auth_members",
    "pg_collation",
    "pg_depend",
    "pg_description",
    "pg_enum",
    "pg_extension",
    "pg_inherits",
    "pg_partitioned_table",
    "pg_policy",
    "pg_proc",
    "pg_publication",
    "pg_range",
    "pg_rewrite",
    "pg_sequence",
    "pg_statistic_ext",
    "pg_tablespace",
    "pg_trigger",
];

/// What an aggregate gives for no rows. It is `None` for any other function.
fn of_no_rows(function: &str) -> Option<&'static str> {
    const OTHERS: &str = "array_agg avg bit_and bit_or bit_xor bool_and bool_or corr covar_pop \
        covar_samp every group_concat json_agg json_object_agg jsonb_agg jsonb_object_agg max median \
        min mode percentile_cont percentile_disc stddev stddev_pop stddev_samp string_agg sum \
        var_pop var_samp variance";
    match function {
        "count" | "regr_count" => Some("0"),
        "total" => Some("CAST(0 AS FLOAT)"),
        "json_group_array" => Some("CAST('[]' AS JSON)"),
        "json_group_object" => Some("CAST('{}' AS JSON)"),
        _ => (function.starts_with("regr_") || OTHERS.split(' ').any(|it| it == function))
            .then_some("NULL"),
    }
}

/// Puts their values for no rows in place of aggregates, but for those of a subquery.
#[derive(Default)]
struct Aggregates {
    depth: usize,
    is_any: bool,
}

impl VisitorMut for Aggregates {
    type Break = ();

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        if let (0, Expr::Function(call)) = (self.depth, &*expr)
            && call.over.is_none()
            && let Some(value) = bare(&call.name).as_deref().and_then(of_no_rows)
        {
            *expr = parser(value).and_then(|mut it| it.parse_expr()).expect("it is an expression");
            self.is_any = true;
        }
        ControlFlow::Continue(())
    }
}

fn reads_no_row(select: &Select) -> bool {
    let is_empty = |item: &TableFactor| match item {
        TableFactor::Table { name, .. } => bare(name).is_some_and(|name| EMPTY.contains(&&*name)),
        _ => false,
    };
    select.from.iter().any(|from| {
        use JoinOperator::{CrossJoin, FullOuter, Inner, Join, Right, RightOuter};
        let kinds = || from.joins.iter().map(|join| (&join.join_operator, &join.relation));
        let mut inner =
            kinds().filter(|(kind, _)| matches!(kind, Join(_) | Inner(_) | CrossJoin(_)));
        !kinds().any(|(kind, _)| matches!(kind, Right(_) | RightOuter(_) | FullOuter(_)))
            && (is_empty(&from.relation) || inner.any(|(_, item)| is_empty(item)))
    })
}

/// A SELECT with no FROM that gives the same, if this reads no row, and whether that may give one.
pub(super) fn replacement(select: &Select) -> Option<(String, bool)> {
    let GroupByExpr::Expressions(groups, _) = &select.group_by else { return None };
    // These may have a group even for no rows.
    let is_set = |group: &Expr| {
        matches!(group, Expr::Rollup(_) | Expr::Cube(_) | Expr::GroupingSets(_) | Expr::Tuple(_))
    };
    if !reads_no_row(select) || groups.iter().any(is_set) {
        return None;
    }
    let mut aggregates = Aggregates::default();
    let mut emptied = |expr: &Expr| {
        let mut expr = expr.clone();
        _ = VisitMut::visit(&mut expr, &mut aggregates);
        expr.to_string()
    };
    let condition = select.having.as_ref().map(&mut emptied);
    let column = |item: &SelectItem| match item {
        SelectItem::UnnamedExpr(expr) => {
            Some((emptied(expr), label(expr).unwrap_or("?column?".into())))
        }
        SelectItem::ExprWithAlias { expr, alias } => Some((emptied(expr), folded(alias))),
        _ => None,
    };
    let columns: Vec<_> = select.projection.iter().map(column).collect::<Option<_>>()?;
    let has_row = groups.is_empty() && (aggregates.is_any || condition.is_some());
    let item = |(value, name): &(String, String)| {
        format!("{} AS {}", if has_row { value } else { "CAST(NULL AS TEXT)" }, identifier(name))
    };
    let items = Vec::from_iter(columns.iter().map(item)).join(", ");
    let condition = condition.filter(|_| has_row).unwrap_or(has_row.to_string());
    Some((format!("SELECT {items} WHERE {condition}"), has_row))
}
