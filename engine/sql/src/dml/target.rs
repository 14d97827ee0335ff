//! The table that a statement writes or reads, as it names it.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::sql::sqlparser::ast::{
    self, Expr, TableFactor, Visit, Visitor, visit_expressions_mut,
};
use freshet_storage::store::{Relation, Workspace};
use freshet_storage::{Name, Result, bail};

use super::projection::factor_names;
use crate::error::refuse_any;
use crate::text::{ident, quoted, relation_name};

pub(crate) struct Target {
    pub name: Name,
    /// What qualifies its columns.
    pub alias: String,
}

impl Target {
    pub fn of(table: &ast::TableWithJoins) -> Result<Self> {
        match &table.relation {
            TableFactor::Table { name, alias, args: None, version: None, sample: None, .. }
                if table.joins.is_empty()
                    && alias.as_ref().is_none_or(|a| a.columns.is_empty()) =>
            {
                Self::named(name, alias.as_ref().map(|alias| &alias.name))
            }
            TableFactor::Table { version: Some(_), .. } => {
                bail!(Unsupported, "the past cannot be changed. Use AS OF in a subquery")
            }
            _ => bail!(
                Unsupported,
                "only one plain table can be written at a time. Name others in UPDATE's FROM, or in DELETE's USING"
            ),
        }
    }

    pub fn of_insert(insert: &ast::Insert) -> Result<Self> {
        refuse_any(&[
            (insert.output.is_some(), "OUTPUT"),
            (insert.overwrite || insert.partitioned.is_some(), "INSERT OVERWRITE or PARTITION"),
        ])?;
        let ast::TableObject::TableName(name) = &insert.table else {
            bail!(Unsupported, "INSERT takes the name of a table");
        };
        Self::named(name, insert.table_alias.as_ref().map(|alias| &alias.alias))
    }

    pub fn of_update(update: &ast::Update) -> Result<Self> {
        refuse_any(&[
            (update.output.is_some(), "OUTPUT"),
            (update.or.is_some_and(|or| or != ast::SqliteOnConflict::Abort), "UPDATE OR"),
            (
                update.limit.is_some() || !update.order_by.is_empty(),
                "UPDATE with ORDER BY or LIMIT",
            ),
        ])?;
        Self::of(&update.table)
    }

    pub fn of_delete(delete: &ast::Delete) -> Result<Self> {
        refuse_any(&[
            (delete.output.is_some(), "OUTPUT"),
            (
                delete.limit.is_some() || !delete.order_by.is_empty(),
                "DELETE with ORDER BY or LIMIT",
            ),
        ])?;
        match &delete.from {
            ast::FromTable::WithFromKeyword(from)
                if from.len() == 1 && delete.tables.is_empty() =>
            {
                Self::of(&from[0])
            }
            _ => bail!(Unsupported, "DELETE takes FROM and one table. Name others in USING"),
        }
    }

    fn named(name: &ast::ObjectName, alias: Option<&ast::Ident>) -> Result<Self> {
        let name = relation_name(name)?;
        Ok(Self { alias: alias.map_or(name.bare().into(), ident), name })
    }

    pub(super) fn table(&self, workspace: &Workspace) -> Result<Arc<Relation>> {
        let table = workspace.catalog().named(&self.name)?;
        table.definition.expect_table().map(|()| table.clone())
    }

    /// Rewrites each `schema.table.column` of a statement that means one of its columns as
    /// `table.column`, since a plan knows it by an alias. Where that could come to mean another
    /// table, it is left for the planner to refuse.
    pub(super) fn drop_schema(&self, tree: &mut ast::Statement) {
        struct Namesakes<'a>(&'a Target);

        impl Visitor for Namesakes<'_> {
            type Break = ();

            fn pre_visit_table_factor(&mut self, factor: &TableFactor) -> ControlFlow<()> {
                let is_target = matches!(factor, TableFactor::Table { name, alias: None, .. }
                    if relation_name(name).is_ok_and(|name| name == self.0.name));
                match !is_target && factor_names(factor).contains(&self.0.alias) {
                    true => ControlFlow::Break(()),
                    false => ControlFlow::Continue(()),
                }
            }
        }

        if self.alias != self.name.bare() || tree.visit(&mut Namesakes(self)).is_break() {
            return;
        }
        _ = visit_expressions_mut(tree, |expr| {
            if let Expr::CompoundIdentifier(path) = expr
                && let [schema, table, _] = &path[..]
                && ident(schema) == self.name.schema()
                && ident(table) == self.alias
            {
                path.remove(0);
            }
            ControlFlow::<()>::Continue(())
        });
    }

    /// One of its columns, as a node of a tree.
    pub(super) fn column(&self, name: &str) -> Expr {
        qualified(&self.alias, name)
    }
}

pub(super) fn qualified(table: &str, column: &str) -> Expr {
    Expr::CompoundIdentifier(vec![quoted(table), quoted(column)])
}
