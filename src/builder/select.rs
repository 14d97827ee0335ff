//! Queries.

use std::sync::OnceLock;

use freshet_storage::error;

use super::{Expr, Fragment, TableName, runnable};
use crate::Statement;

/// A query, which `query`, `query_as`, `prepare` and the like take in place of text.
///
/// It has its values with it, so its runs are given `()` unless it has an [`Expr::parameter`]. Each
/// method adds to what it has, but for `limit` and `offset`.
#[derive(Clone)]
#[must_use]
pub struct Select {
    is_distinct: bool,
    items: Vec<Fragment>,
    /// Its table, and then its joins.
    from: Vec<Fragment>,
    filters: Vec<Fragment>,
    groups: Vec<Fragment>,
    having: Vec<Fragment>,
    order: Vec<Fragment>,
    limit: Option<u64>,
    offset: Option<u64>,
    built: OnceLock<Statement>,
}

runnable!(Select);

impl Select {
    /// All the rows of a table or a view. Until some columns are chosen, it has them all.
    pub fn new(table: impl Into<TableName>) -> Self {
        let (is_distinct, items, filters, groups, having, order, limit, offset, built) =
            Default::default();
        let from = vec![table.into().fragment()];
        Self { is_distinct, items, from, filters, groups, having, order, limit, offset, built }
    }

    /// Gives these columns. There must be one, so that a list which was filtered to nothing does not give all.
    pub fn columns(self, names: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let items = names.into_iter().map(|name| Fragment::default().name(name.as_ref()));
        let mut items = Vec::from_iter(items);
        if items.is_empty() {
            items.push(Fragment::refused(error!(InvalidArgument, "columns was given no name")));
        }
        self.with(|it| it.items.extend(items))
    }

    /// Gives an expression, as a column of this name.
    pub fn computed(self, name: &str, value: Expr) -> Self {
        self.with(|it| it.items.push(value.into_fragment().words(" AS ").name(name)))
    }

    /// Gives equal rows once.
    pub fn distinct(self) -> Self {
        self.with(|it| it.is_distinct = true)
    }

    /// Pairs each row with those of another table for which `on` is true.
    pub fn join(self, table: impl Into<TableName>, on: Expr) -> Self {
        self.joined("JOIN ", &table.into(), on)
    }

    /// [`Select::join`], which also keeps a row that has no partner, with NULLs.
    pub fn left_join(self, table: impl Into<TableName>, on: Expr) -> Self {
        self.joined("LEFT JOIN ", &table.into(), on)
    }

    /// Keeps the rows for which this is true.
    pub fn filter(self, condition: Expr) -> Self {
        self.with(|it| it.filters.push(condition.into_fragment()))
    }

    /// Groups the rows by this.
    pub fn group_by(self, key: Expr) -> Self {
        self.with(|it| it.groups.push(key.into_fragment()))
    }

    /// Keeps the groups for which this is true.
    pub fn having(self, condition: Expr) -> Self {
        self.with(|it| it.having.push(condition.into_fragment()))
    }

    /// Orders by this, with the least first and NULL last.
    pub fn order_by(self, key: Expr) -> Self {
        self.with(|it| it.order.push(key.into_sort_key()))
    }

    /// Orders by this, with NULL and then the greatest first.
    pub fn order_by_descending(self, key: Expr) -> Self {
        self.with(|it| it.order.push(key.into_sort_key().words(" DESC")))
    }

    /// Gives at most so many rows.
    pub fn limit(self, rows: u64) -> Self {
        self.with(|it| it.limit = Some(rows))
    }

    /// Passes over so many rows first.
    pub fn offset(self, rows: u64) -> Self {
        self.with(|it| it.offset = Some(rows))
    }

    fn joined(self, kind: &'static str, table: &TableName, on: Expr) -> Self {
        let join = Fragment::of(kind).then(table.fragment()).words(" ON ").then(on.into_fragment());
        self.with(|it| it.from.push(join))
    }

    fn build(&self) -> Statement {
        let list = |before, items: &[Fragment], between| {
            Fragment::list(before, items.iter().cloned(), between)
        };
        let number = |before, rows: Option<u64>| {
            let rows = rows.map(|rows| i64::try_from(rows).unwrap_or(i64::MAX));
            Fragment::list(before, rows.map(|rows| Expr::from(rows).into_fragment()), "")
        };
        Fragment::of("SELECT ")
            .words_if(self.is_distinct, "DISTINCT ")
            .words_if(self.items.is_empty(), "*")
            .then(list("", &self.items, ", "))
            .then(list(" FROM ", &self.from, " "))
            .then(list(" WHERE ", &self.filters, " AND "))
            .then(list(" GROUP BY ", &self.groups, ", "))
            .then(list(" HAVING ", &self.having, " AND "))
            .then(list(" ORDER BY ", &self.order, ", "))
            .then(number(" LIMIT ", self.limit))
            .then(number(" OFFSET ", self.offset))
            .into_query()
    }
}
