//! Our errors on their way through DataFusion, and DataFusion's as ours.

use arrow::error::ArrowError;
use datafusion::common::{DataFusionError, SchemaError, human_readable_size};
use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::Location;
use freshet_storage::{Error, error};

use crate::text::blame;

/// Wraps an error so that [`convert_error`] finds it again.
pub(crate) fn external(error: Error) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}

/// The error that a user should see for one of DataFusion's.
pub fn convert_error(error: DataFusionError) -> Error {
    convert(&error)
}

/// [`convert_error`] for a query that ran in a database with `limit` bytes of memory.
pub(crate) fn convert_failure(failure: DataFusionError, limit: usize) -> Error {
    match failure.find_root() {
        DataFusionError::ResourcesExhausted(_) => error!(
            OutOfMemory,
            "the query needs more memory than memory_limit ({}) leaves it, for something that cannot spill: one group's values, one window partition, or very long rows. Raise memory_limit",
            human_readable_size(limit)
        ),
        _ => convert(&failure),
    }
}

fn convert(error: &DataFusionError) -> Error {
    use DataFusionError::*;
    match error {
        Diagnostic(diagnostic, inner) if let Some(span) = diagnostic.span => {
            blame(convert(inner), Location::new(span.start.line, span.start.column))
        }
        Context(_, inner) | Diagnostic(_, inner) => convert(inner),
        Shared(inner) => convert(inner),
        Collection(all) if !all.is_empty() => convert(&all[0]),
        External(inner) => foreign(inner.as_ref()),
        ArrowError(inner, _) => arrow(inner),
        IoError(inner) => io(inner),
        SQL(inner, _) => syntax(inner),
        NotImplemented(what) => error!(Unsupported, "not supported: {what}"),
        Plan(message) if message.starts_with("Invalid function 'embed'") => error!(
            UndefinedFunction,
            "the function embed() does not exist in this build. Build Freshet with the feature \"embed\""
        ),
        Plan(message) if let Some(name) = message.strip_prefix("Invalid function '") => {
            error!(
                UndefinedFunction,
                "the function {}() does not exist",
                name.split('\'').next().unwrap_or(name)
            )
        }
        Plan(message) if message.starts_with("LIMIT must be") => {
            error!(InvalidLimit, "LIMIT must not be negative")
        }
        Plan(message) if message.starts_with("OFFSET must be") => {
            error!(InvalidOffset, "OFFSET must not be negative")
        }
        Plan(message)
            if ["Cannot coerce", "Cannot infer common", "Cannot get result type"]
                .iter()
                .any(|start| message.starts_with(start)) =>
        {
            error!(UndefinedFunction, "there is no such operator: {message}")
        }
        Plan(message)
            if let Some((_, rest)) =
                message.split_once("No function matches the given name and argument types '") =>
        {
            error!(
                UndefinedFunction,
                "there is no function {}() for arguments of these types. Convert them with CAST",
                rest.split('(').next().unwrap_or(rest)
            )
        }
        Plan(message) => error!(InvalidStatement, "{message}"),
        SchemaError(inner, _) => schema(inner),
        Execution(message) => error!(DataException, "{message}"),
        ResourcesExhausted(message) => error!(Limit, "{message}"),
        Internal(message) => error!(Unsupported, "this statement cannot be planned: {message}"),
        other => error!(Internal, "{other}"),
    }
}

fn foreign(error: &(dyn std::error::Error + Send + Sync + 'static)) -> Error {
    let ours = error.downcast_ref::<Error>().cloned();
    ours.or_else(|| error.downcast_ref().map(convert))
        .unwrap_or_else(|| error!(DataException, "{error}"))
}

fn arrow(error: &ArrowError) -> Error {
    match error {
        ArrowError::ExternalError(inner) => foreign(inner.as_ref()),
        ArrowError::IoError(_, inner) => io(inner),
        other => other.into(),
    }
}

/// All I/O is ours, and comes back through [`std::io::Write`].
fn io(error: &std::io::Error) -> Error {
    error.get_ref().map_or_else(|| error!(Io, "{error}"), foreign)
}

fn schema(error: &SchemaError) -> Error {
    match error {
        SchemaError::FieldNotFound { field, .. } => {
            error!(UndefinedColumn, "column \"{}\" does not exist", field.flat_name())
        }
        SchemaError::AmbiguousReference { field } => {
            error!(AmbiguousColumn, "column \"{}\" is ambiguous. Name its table", field.flat_name())
        }
        other => error!(InvalidStatement, "{other}"),
    }
}

pub(crate) fn syntax(error: &ParserError) -> Error {
    match error {
        ParserError::RecursionLimitExceeded => crate::text::too_deep(),
        ParserError::TokenizerError(message) | ParserError::ParserError(message) => {
            let located = message.rsplit_once(" at Line: ").and_then(|(message, place)| {
                let (line, column) = place.split_once(", Column: ")?;
                Some((message, Location::new(line.parse().ok()?, column.parse().ok()?)))
            });
            let (message, location) = located.unwrap_or((message, Location::empty()));
            blame(error!(Syntax, "syntax error: {message}"), location)
        }
    }
}

/// Refuses the first of some clauses that a statement has.
pub(crate) fn refuse_any(clauses: &[(bool, &str)]) -> Result<(), Error> {
    match clauses.iter().find(|(present, _)| *present) {
        Some((_, clause)) => Err(error!(Unsupported, "{clause} is not supported")),
        None => Ok(()),
    }
}
