//! Procedures, and CALL.

use std::sync::Arc;

use datafusion::sql::sqlparser::ast::{
    self, Expr, FunctionArg, FunctionArgExpr, FunctionArguments,
};
use freshet_storage::data::{Batch, ColumnarBuffer, SqlType, Value};
use freshet_storage::store::{Within, Workspace};
use freshet_storage::{Column, Result, Row, bail, error};

use super::{Extensions, Nested, nested};
use crate::plan::Context;
use crate::text::{ident, relation_name};
use crate::{Outcome, ResultSet, dml};

/// The most parameters that one has, and the most results.
const MAX_VALUES: usize = 100;

/// The name of a procedure, what it takes and what it gives.
///
/// Names are as they are stored: CALL reads them in lower case, unless they are quoted.
#[derive(Clone, Debug)]
#[must_use]
pub struct Procedure {
    name: String,
    parameters: Arc<[Column]>,
    results: Arc<[Column]>,
}

impl Procedure {
    /// One that takes and gives nothing. `shop.restock` names one in a schema, which need not exist.
    pub fn new(name: &str) -> Self {
        let name = name.strip_prefix("public.").unwrap_or(name).into();
        Self { name, parameters: [].into(), results: [].into() }
    }

    /// Adds a parameter. Its argument is converted as for a column of that type, and may be NULL.
    pub fn parameter(self, name: &str, sql_type: SqlType) -> Self {
        Self { parameters: with(&self.parameters, name, sql_type), ..self }
    }

    /// Adds a column to the one row that CALL gives.
    pub fn result(self, name: &str, sql_type: SqlType) -> Self {
        Self { results: with(&self.results, name, sql_type), ..self }
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its parameters, in order.
    pub fn parameters(&self) -> &[Column] {
        &self.parameters
    }

    /// The columns of its row. With none, it gives no row.
    pub fn results(&self) -> &[Column] {
        &self.results
    }

    /// How a message shows it.
    fn signature(&self) -> String {
        let parameter = |it: &Column| format!("{} {}", it.name(), it.sql_type());
        format!(
            "{}({})",
            self.name,
            Vec::from_iter(self.parameters.iter().map(parameter)).join(", ")
        )
    }

    /// The argument for each parameter. As in PostgreSQL, those by name follow those by place.
    fn arguments<'a>(&self, given: &'a [FunctionArg]) -> Result<Vec<&'a Expr>> {
        let wrong = |how: String| error!(UndefinedFunction, "{how}. Call {}", self.signature());
        let (mut found, mut has_named) = (vec![None; self.parameters.len()], false);
        for (place, argument) in given.iter().enumerate() {
            let (name, value) = match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) if !has_named => (None, value),
                FunctionArg::Named { name, arg: FunctionArgExpr::Expr(value), .. }
                | FunctionArg::ExprNamed {
                    name: Expr::Identifier(name),
                    arg: FunctionArgExpr::Expr(value),
                    ..
                } => (Some(ident(name)), value),
                _ => bail!(Syntax, "CALL takes values by place, and then as name => value"),
            };
            has_named = name.is_some();
            let place = name.map_or(Ok(place), |name| {
                let place = self.parameters.iter().position(|it| it.name() == name);
                place.ok_or_else(|| wrong(format!("there is no parameter \"{name}\"")))
            })?;
            let slot = found.get_mut(place).ok_or_else(|| wrong("too many arguments".into()))?;
            if slot.replace(value).is_some() {
                return Err(wrong(format!("\"{}\" is given twice", self.parameters[place].name())));
            }
        }
        let or_missing = |(value, parameter): (Option<_>, &Column)| {
            value.ok_or_else(|| wrong(format!("\"{}\" is not given", parameter.name())))
        };
        found.into_iter().zip(&*self.parameters).map(or_missing).collect()
    }
}

fn with(columns: &[Column], name: &str, sql_type: SqlType) -> Arc<[Column]> {
    columns.iter().cloned().chain([Column::new(columns.len(), name, sql_type)]).collect()
}

type Body = dyn Fn(Nested, &Row) -> Result<Vec<Value>> + Send + Sync;

/// A procedure with its code.
pub struct AddedProcedure {
    /// What it was added as.
    pub declared: Procedure,
    body: Box<Body>,
}

impl AddedProcedure {
    /// Checks a declaration.
    pub fn new(declared: Procedure, body: Box<Body>) -> Result<Self> {
        for columns in [&declared.parameters, &declared.results] {
            if columns.len() > MAX_VALUES {
                bail!(
                    Limit,
                    "a procedure has at most {MAX_VALUES} parameters, and as many results"
                );
            }
            for (place, column) in columns.iter().enumerate() {
                if columns[..place].iter().any(|earlier| earlier.name() == column.name()) {
                    bail!(DuplicateColumn, "the procedure names \"{}\" twice", column.name());
                }
            }
        }
        Ok(Self { declared, body })
    }
}

/// The procedure that a CALL names, and its arguments in order.
fn resolve<'a>(
    call: &'a ast::Function,
    workspace: &Workspace,
) -> Result<(Arc<AddedProcedure>, Vec<&'a Expr>)> {
    let ast::Function { filter, over, within_group, null_treatment, parameters, .. } = call;
    let is_plain = filter.is_none()
        && over.is_none()
        && within_group.is_empty()
        && null_treatment.is_none()
        && *parameters == FunctionArguments::None;
    let given = match &call.args {
        FunctionArguments::List(list)
            if is_plain && list.duplicate_treatment.is_none() && list.clauses.is_empty() =>
        {
            &list.args
        }
        _ => bail!(Syntax, "write CALL procedure(argument, ...)"),
    };
    let name = relation_name(&call.name)?;
    let Some(procedure) = Extensions::of(workspace.snapshot().store()).procedures.get(&name) else {
        bail!(
            UndefinedFunction,
            "procedure {name}() does not exist. The program adds its procedures after each open, and a name with capitals needs quotes"
        )
    };
    let arguments = procedure.declared.arguments(given)?;
    Ok((procedure, arguments))
}

/// Checks a CALL without running it, and gives the columns of its row.
pub(crate) fn plan_call(
    call: &ast::Function,
    workspace: &Workspace,
    context: Context,
) -> Result<Vec<Column>> {
    let (procedure, arguments) = resolve(call, workspace)?;
    for (argument, parameter) in arguments.iter().zip(procedure.declared.parameters()) {
        context.guesses.inspect(|guesses| guesses.wanted(argument, parameter.sql_type()));
    }
    dml::check(arguments, workspace, context).map(|()| procedure.declared.results.to_vec())
}

/// Runs a CALL.
pub(crate) async fn call(
    call: &ast::Function,
    workspace: &mut Workspace<'_>,
    context: Context<'_>,
) -> Result<Outcome> {
    let (procedure, arguments) = resolve(call, workspace)?;
    let Procedure { name, parameters, results } = &procedure.declared;
    let values = dml::evaluate(arguments, workspace, context).await?;
    let row = nested::run(("procedure", name), Within::Procedure, workspace, context.now, |it| {
        let arguments = Row::new(parameters.clone(), row_of(parameters, values)?, 0);
        let given = (procedure.body)(it, &arguments)?;
        if given.len() != results.len() {
            bail!(TypeMismatch, "it gave {} values, and declares {}", given.len(), results.len());
        }
        row_of(results, given)
    })?;
    Ok(match results.is_empty() {
        true => Outcome::Changed(0),
        false => Outcome::Returned(0, ResultSet::of_batch(results.clone(), row)),
    })
}

/// One value for each column, in its type.
pub(super) fn row_of(columns: &[Column], values: Vec<Value>) -> Result<Batch> {
    if columns.is_empty() {
        return Ok(Batch::from_iter([]));
    }
    let values = columns.iter().zip(values).map(|(column, value)| column.accept(value));
    let types = columns.iter().map(Column::sql_type).collect();
    Ok(ColumnarBuffer::of_fitting(types, values.collect::<Result<_>>()?).into())
}
