//! The SET of an UPDATE or of an upsert, as one value for each column that it assigns.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    self, AssignmentTarget, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, SelectItem,
    TableFactor, visit_expressions,
};
use freshet_storage::{ColumnDefault, Definition, Result, bail};

use super::insert::is_default;
use crate::text::{output_name, quoted, simple_name};
use crate::write::{refuse_explicit, select};

pub(crate) struct Assignments {
    pub places: Vec<usize>,
    /// The value of each. `None` is DEFAULT.
    pub values: Vec<Option<Expr>>,
}

impl Assignments {
    pub fn of(assignments: &[ast::Assignment], table: &Definition) -> Result<Self> {
        let (mut names, mut values) = (Vec::new(), Vec::new());
        for ast::Assignment { target, value } in assignments {
            match target {
                AssignmentTarget::ColumnName(name) => {
                    names.push(name);
                    values.push(value.clone());
                }
                AssignmentTarget::Tuple(several) => {
                    names.extend(several);
                    values.extend(spread(value, several.len())?);
                }
            }
        }
        let places =
            table.places(names.into_iter().map(simple_name).collect::<Result<Vec<_>>>()?)?;
        let values: Vec<_> =
            values.into_iter().map(|v| Some(v).filter(|v| !is_default(v))).collect();
        for (&place, value) in places.iter().zip(&values) {
            if let Some(ColumnDefault::Counter(counter)) = table.columns[place].default()
                && counter.is_always
                && value.is_some()
            {
                return Err(refuse_explicit(table, place));
            }
        }
        Ok(Self { places, values })
    }

    /// Whether a value calls a function.
    pub(super) fn has_call(&self) -> bool {
        let is_call = |expr: &Expr| match expr {
            Expr::Function(_) => ControlFlow::Break(()),
            _ => ControlFlow::Continue(()),
        };
        visit_expressions(&self.values, is_call).is_break()
    }

    /// Whether the column at `place` is set to DEFAULT.
    pub(super) fn is_default(&self, place: usize) -> bool {
        self.places.iter().zip(&self.values).any(|(&at, value)| at == place && value.is_none())
    }

    /// The columns of a row after them. `old` has each column before, and `computed` the values
    /// that are not DEFAULT, in order.
    pub(super) fn overlay<T>(
        &self,
        old: impl IntoIterator<Item = T>,
        computed: impl IntoIterator<Item = T>,
    ) -> Vec<Option<T>> {
        let mut row: Vec<_> = old.into_iter().map(Some).collect();
        let mut computed = computed.into_iter();
        for (&place, value) in self.places.iter().zip(&self.values) {
            row[place] = value.as_ref().and_then(|_| computed.next());
        }
        row
    }
}

/// The values of `SET (a, b) = value`.
fn spread(value: &Expr, width: usize) -> Result<Vec<Expr>> {
    let values = match value {
        Expr::Tuple(values) => values.clone(),
        Expr::Nested(inner) if width == 1 => vec![(**inner).clone()],
        Expr::Subquery(query) => columns_of(query, width)?,
        Expr::Function(call)
            if output_name(value) == "row"
                && let FunctionArguments::List(list) = &call.args =>
        {
            let argument = |argument: &FunctionArg| match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Ok(value.clone()),
                other => bail!(Syntax, "ROW takes values, and not {other}"),
            };
            list.args.iter().map(argument).collect::<Result<_>>()?
        }
        _ => bail!(Syntax, "SET of several columns takes values in parentheses, or a subquery"),
    };
    if values.len() != width {
        bail!(Syntax, "SET has {} values for {width} columns", values.len());
    }
    Ok(values)
}

/// A subquery for each column of one that gives `width` of them, or as many as it plainly gives.
fn columns_of(query: &ast::Query, width: usize) -> Result<Vec<Expr>> {
    let is_random = |expr: &Expr| match expr {
        Expr::Function(_) if output_name(expr).contains("rand") => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    };
    if width > 1 && visit_expressions(query, is_random).is_break() {
        bail!(
            Unsupported,
            "SET of several columns runs its subquery once for each, so that cannot be random. Use UPDATE ... FROM"
        );
    }
    let is_wildcard = |item: &SelectItem| {
        matches!(item, SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..))
    };
    let items = query.body.as_select().map(|select| &select.projection);
    let width = items.filter(|items| !items.iter().any(is_wildcard)).map_or(width, Vec::len);
    let name = |place: usize| quoted(&format!("column\0{place}"));
    let column = |place| ast::TableAliasColumnDef { name: name(place), data_type: None };
    let columns = (0..width).map(column).collect();
    let alias = Some(ast::TableAlias { explicit: true, name: quoted("\0set"), columns, at: None });
    let subquery = query.clone().into();
    let relation = TableFactor::Derived { lateral: false, subquery, alias, sample: None };
    let from = vec![ast::TableWithJoins { relation, joins: Vec::new() }];
    let one = |place| {
        let item = SelectItem::UnnamedExpr(Expr::Identifier(name(place)));
        Expr::Subquery(select(vec![item], from.clone(), None).into())
    };
    Ok((0..width).map(one).collect())
}
