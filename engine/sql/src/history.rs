//! Finds the version that each AS OF of a statement means.
//!
//! DataFusion asks for a relation by its name alone, so the version goes into the name:
//!
//! ```text
//! FROM orders AS OF TIMESTAMP now() - INTERVAL '1 hour'    FROM "\0version 17".public.orders AS orders
//! ```

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    self, TableAlias, TableFactor, TableVersion, VisitMut, VisitorMut,
};
use freshet_storage::data::{SqlType, Value};
use freshet_storage::store::Workspace;
use freshet_storage::{Error, Result, Version, bail, error};

use crate::dml::{self, Target};
use crate::plan::Context;
use crate::text::{quoted, relation_name};

const CATALOG_PREFIX: &str = "\0version ";

/// The version whose relations a catalog holds, if it is one that [`resolve`] named.
pub(crate) fn version_of(catalog: &str) -> Option<Version> {
    catalog.strip_prefix(CATALOG_PREFIX)?.parse().ok().map(Version)
}

/// Renames each relation that is read AS OF a version or a time.
pub(crate) async fn resolve(
    tree: &mut ast::Statement,
    workspace: &Workspace<'_>,
    context: Context<'_>,
) -> Result<()> {
    match &*tree {
        ast::Statement::Update(update) => Target::of_update(update).map(drop)?,
        ast::Statement::Delete(delete) => Target::of_delete(delete).map(drop)?,
        _ => {}
    }
    let (mut clauses, mut versions) = (Vec::new(), Vec::new());
    each_table(tree, |table| {
        if let TableFactor::Table { version: Some(clause), .. } = table
            && !clauses.contains(clause)
        {
            clauses.push(clause.clone());
        }
        Ok(())
    })?;
    for clause in &clauses {
        versions.push(version(clause, workspace, context).await?);
    }
    each_table(tree, |table| {
        if let TableFactor::Table { name, alias, version, args, .. } = table
            && let Some(clause) = version.take()
        {
            // The tables in a function's arguments have the clause themselves.
            if args.is_some() {
                if relation_name(name)?.bare() == "stored_rows" {
                    bail!(Unsupported, "stored_rows() keeps no history. Read it without AS OF");
                }
                return Ok(());
            }
            let place = clauses.iter().position(|known| *known == clause).expect("it was seen");
            let (given, Version(number)) = (relation_name(name)?, versions[place]);
            let (catalog, relation) = (format!("{CATALOG_PREFIX}{number}"), quoted(given.bare()));
            *name = vec![quoted(&catalog), quoted(given.schema()), relation.clone()].into();
            let columns = Vec::new();
            alias.get_or_insert(TableAlias { explicit: true, name: relation, columns, at: None });
        }
        Ok(())
    })
}

async fn version(
    clause: &TableVersion,
    workspace: &Workspace<'_>,
    context: Context<'_>,
) -> Result<Version> {
    let (TableVersion::VersionAsOf(expr) | TableVersion::TimestampAsOf(expr)) = clause else {
        bail!(Unsupported, "{clause} is not supported");
    };
    let is_time = matches!(clause, TableVersion::TimestampAsOf(_));
    // A parameter has no value yet while its statement is described, so the present stands for the past.
    if let Some(guesses) = context.guesses
        && let ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Placeholder(_), .. }) = expr
    {
        guesses.wanted(expr, if is_time { SqlType::TimestampTz } else { SqlType::Integer });
        return Ok(workspace.snapshot().version());
    }
    let value = dml::evaluate(vec![expr], workspace, context).await?.remove(0);
    match (is_time, &value) {
        (_, Value::Null) => bail!(InvalidArgument, "AS OF takes a version or a time, and not NULL"),
        (false, Value::Integer(_) | Value::Text(_)) => match value.cast(SqlType::Integer)? {
            Value::Integer(number @ 0..) => Ok(Version(number as u64)),
            other => bail!(InvalidArgument, "there is no version {other}. They count up from 0"),
        },
        (false, _) => bail!(TypeMismatch, "AS OF VERSION takes an INTEGER, and not {value}"),
        // Text may name a zone, which a cast to TIMESTAMP would ignore.
        (true, _) => match value.clone().cast(SqlType::TimestampTz) {
            Ok(Value::TimestampTz(micros)) => workspace.snapshot().store().version_at(micros),
            Err(error) if matches!(value, Value::Text(_)) => Err(error),
            _ => Err(error!(TypeMismatch, "AS OF TIMESTAMP takes a time, and not {value}")),
        },
    }
}

fn each_table(
    tree: &mut ast::Statement,
    visit: impl FnMut(&mut TableFactor) -> Result<()>,
) -> Result<()> {
    struct Tables<F>(F);

    impl<F: FnMut(&mut TableFactor) -> Result<()>> VisitorMut for Tables<F> {
        type Break = Error;

        fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Error> {
            self.0(table).map_or_else(ControlFlow::Break, ControlFlow::Continue)
        }
    }

    tree.visit(&mut Tables(visit)).break_value().map_or(Ok(()), Err)
}
