//! What the names of columns mean, by PostgreSQL's rules.

use arrow::datatypes::{DataType, Field};
use datafusion::common::{Column, DFSchema, ExprSchema, Result};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::sqlparser::ast;
use hashbrown::HashSet;

use crate::plan::build::{Names, refuse};
use crate::plan::subquery::Subqueries;
use crate::text::ident;

/// A column of a plan, under the name by which SQL knows it.
#[derive(Clone)]
pub(super) struct Named {
    pub name: String,
    pub column: Column,
    pub data_type: DataType,
    /// Its value, if that is a literal. A UNION gives it the type of the other side's column.
    pub literal: Option<Expr>,
}

impl Named {
    pub fn new(name: &str, column: Column, data_type: DataType) -> Self {
        Self { name: name.into(), column, data_type, literal: None }
    }

    pub fn of(plan: &LogicalPlan, name: &str, column: Column) -> Result<Self> {
        let data_type = plan.schema().data_type(&column)?.clone();
        Ok(Self::new(name, column, data_type))
    }

    pub fn expr(&self) -> Expr {
        Expr::Column(self.column.clone())
    }
}

/// A schema in which expressions over these columns can be typed.
pub(super) fn schema_of<'n>(columns: impl IntoIterator<Item = &'n Named>) -> Result<DFSchema> {
    let mut seen = HashSet::new();
    let field = |Named { column, data_type, .. }: &Named| {
        (column.relation.clone(), Field::new(&column.name, data_type.clone(), true).into())
    };
    let columns = columns.into_iter().filter(|named| seen.insert(&named.column));
    DFSchema::new_with_metadata(columns.map(field).collect(), std::collections::HashMap::new())
}

/// A query's result. Its plan has these columns and no others, in this order.
#[derive(Clone)]
pub(super) struct Rows {
    pub plan: LogicalPlan,
    pub columns: Vec<Named>,
}

/// An item of FROM that has a name.
pub(super) struct Range {
    /// The schema of a table that goes by its own name.
    pub schema: Option<String>,
    pub name: String,
    pub columns: Vec<Named>,
    /// Its primary key. Grouping by that groups by all its columns.
    pub key: Option<Vec<Column>>,
}

/// What an item of FROM, or a join of some, lets a query name.
#[derive(Default)]
pub(super) struct Scope {
    pub ranges: Vec<Range>,
    /// What `*` and a name without a table find.
    pub columns: Vec<Named>,
}

impl Scope {
    /// An item under its alias, or else under its own name, if it has one.
    pub fn new(
        mut columns: Vec<Named>,
        name: Option<&str>,
        alias: Option<&ast::TableAlias>,
    ) -> Result<Self> {
        alias.map(|alias| rename(&mut columns, alias)).transpose()?;
        let name = alias.map(|alias| ident(&alias.name)).or(name.map(str::to_owned));
        let range = |name| Range { schema: None, name, columns: columns.clone(), key: None };
        Ok(Self { ranges: Vec::from_iter(name.map(range)), columns })
    }

    /// Refuses a name that stands for an item of each.
    pub fn check_apart(&self, other: &Self) -> Result<()> {
        for (a, b) in self.ranges.iter().flat_map(|a| other.ranges.iter().map(move |b| (a, b))) {
            let differ = a.schema.as_ref().zip(b.schema.as_ref()).is_some_and(|(a, b)| a != b);
            if a.name == b.name && !differ {
                refuse!(DuplicateAlias, "FROM names \"{}\" twice. Give one an alias", a.name);
            }
        }
        Ok(())
    }
}

/// Gives the first columns the names in `alias(a, b)`.
pub(super) fn rename(columns: &mut [Named], alias: &ast::TableAlias) -> Result<()> {
    if alias.at.is_some() || alias.columns.iter().any(|column| column.data_type.is_some()) {
        refuse!(Syntax, "the alias {} takes only the names of columns", alias.name);
    } else if alias.columns.len() > columns.len() {
        let (name, has, given) = (ident(&alias.name), columns.len(), alias.columns.len());
        refuse!(InvalidColumnReference, "\"{name}\" has {has} columns, and is given {given} names");
    }
    columns.iter_mut().zip(&alias.columns).for_each(|(column, to)| column.name = ident(&to.name));
    Ok(())
}

/// The part of a SELECT that is being read, by what it may hold.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Clause {
    /// Neither aggregates nor window functions.
    OfRows(&'static str),
    /// Aggregates.
    Having,
    /// Those, window functions, and functions that return rows.
    Output,
}

impl Clause {
    pub fn name(self) -> &'static str {
        match self {
            Self::OfRows(name) => name,
            Self::Having => "HAVING",
            Self::Output => "the select list",
        }
    }
}

/// One SELECT, while it is read. A call that needs a step of its own waits here, under the name of
/// the column that stands for it in expressions.
pub(super) struct Level<'a> {
    /// The items of FROM so far. Only those from `visible` on can be named.
    pub scopes: Vec<Scope>,
    pub visible: usize,
    pub clause: Clause,
    /// Whether it reads the rows of a write, which must not be multiplied.
    pub is_write: bool,
    pub aggregates: Vec<(Expr, Column)>,
    pub windows: Vec<(Expr, Column)>,
    pub lists: Vec<(Expr, Column)>,
    pub named_windows: Vec<(String, ast::WindowSpec)>,
    pub subqueries: Subqueries<'a>,
    /// Where GROUP BY or DISTINCT must know a subquery when it is written again, those so far.
    pub written: Option<Vec<(ast::Expr, Named)>>,
}

impl<'a> Level<'a> {
    pub fn new(names: &'a Names, clause: Clause) -> Self {
        Self {
            scopes: Vec::new(),
            visible: 0,
            clause,
            is_write: false,
            aggregates: Vec::new(),
            windows: Vec::new(),
            lists: Vec::new(),
            named_windows: Vec::new(),
            subqueries: Subqueries::new(names),
            written: None,
        }
    }

    pub fn columns(&self) -> impl Iterator<Item = &Named> {
        self.scopes[self.visible..].iter().flat_map(|scope| &scope.columns)
    }

    /// The item that `table` or `schema.table` names.
    pub fn range(&self, path: &[String]) -> Result<Option<&Range>> {
        let is_named = |range: &&Range| match (path, &range.schema) {
            ([name], _) => range.name == *name,
            ([schema, name], Some(own)) => range.name == *name && own == schema,
            _ => false,
        };
        let mut found = self.scopes[self.visible..].iter().flat_map(|s| &s.ranges).filter(is_named);
        match (found.next(), found.next()) {
            (Some(range), Some(_)) => {
                refuse!(DuplicateAlias, "\"{}\" is ambiguous. Name its schema", range.name)
            }
            (range, _) => Ok(range),
        }
    }
}

/// The one column with a name, if any has it.
pub(super) fn only<'n>(
    columns: impl IntoIterator<Item = &'n Named>,
    name: &str,
) -> Result<Option<&'n Named>> {
    let mut found = columns.into_iter().filter(|column| column.name == name);
    match (found.next(), found.next()) {
        (Some(_), Some(_)) => {
            refuse!(AmbiguousColumn, "column \"{name}\" is ambiguous. Name its table")
        }
        (column, _) => Ok(column),
    }
}

/// The item that a name stands for, in the innermost level that has one, and that level.
pub(super) fn find_range<'l>(levels: &'l [Level], path: &[String]) -> Result<(&'l Range, usize)> {
    for (depth, level) in levels.iter().enumerate().rev() {
        if let Some(range) = level.range(path)? {
            return Ok((range, depth));
        }
    }
    refuse!(
        UndefinedTable,
        "no item of FROM that can be seen from here is named \"{}\"",
        path.join(".")
    )
}

/// The same for a column.
pub(super) fn find_column<'l>(levels: &'l [Level], path: &[String]) -> Result<(&'l Named, usize)> {
    if let [name] = path {
        for (depth, level) in levels.iter().enumerate().rev() {
            if let Some(column) = only(level.columns(), name)? {
                return Ok((column, depth));
            }
        }
    } else if let [table @ .., name] = path {
        let (range, depth) = find_range(levels, table)?;
        if let Some(column) = only(&range.columns, name)? {
            return Ok((column, depth));
        }
    }
    refuse!(UndefinedColumn, "column \"{}\" does not exist", path.join("."))
}
