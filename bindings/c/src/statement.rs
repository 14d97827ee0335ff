//! Running SQL, as text or prepared.

use std::ffi::c_char;
use std::iter::repeat;
use std::mem::MaybeUninit;

use arrow_array::ffi::FFI_ArrowSchema;
use arrow_array::ffi_stream::FFI_ArrowArrayStream;
use freshetdb::arrow::datatypes::{Field, Schema};
use freshetdb::{Outcome, Statement};

use crate::boundary::{count, create, fill, free, required, text};
use crate::cancel::FreshetCancelToken;
use crate::connection::{FreshetConnection, failing, state};
use crate::error::{FreshetError, Result};
use crate::params::{FreshetParams, arguments};
use crate::stream::{export, schema_of};

/// A statement that has been checked, and is not parsed again. Any connection can run it.
pub struct FreshetStatement(Statement);

fn under(statement: Statement, token: Option<&FreshetCancelToken>) -> Statement {
    match token {
        Some(token) => statement.cancel_on(&token.token),
        None => statement,
    }
}

/// # Safety
/// As for [`text`].
unsafe fn plain(sql: *const c_char, token: Option<&FreshetCancelToken>) -> Result<Statement> {
    // SAFETY: the contract is the same.
    Ok(under(Statement::new(unsafe { text(sql, "sql") }?), token))
}

fn prepared(
    statement: Option<&FreshetStatement>,
    token: Option<&FreshetCancelToken>,
) -> Result<Statement> {
    Ok(under(required(statement, "statement")?.0.clone(), token))
}

fn execute(
    connection: Option<&FreshetConnection>,
    statement: &Statement,
    params: Option<&FreshetParams>,
) -> Result<u64> {
    let (open, mut state) = (&required(connection, "connection")?.open, state(connection)?);
    let arguments = arguments(params, open, &mut state.session, statement.sql())?;
    Ok(match state.held() {
        Some(transaction) => transaction.execute(statement, arguments),
        None => state.session.execute(statement, arguments),
    }?)
}

fn query(
    connection: Option<&FreshetConnection>,
    statement: &Statement,
    params: Option<&FreshetParams>,
) -> Result<FFI_ArrowArrayStream> {
    let (open, mut state) = (&required(connection, "connection")?.open, state(connection)?);
    let arguments = arguments(params, open, &mut state.session, statement.sql())?;
    let gives_rows = || open.statements.prepare(statement.sql()).is_ok_and(|it| it.returns_rows());
    let outcome = match state.held() {
        Some(held) if gives_rows() => held.query(statement, arguments).map(Outcome::Rows),
        Some(held) => held.execute(statement, arguments).map(Outcome::Changed),
        None => state.session.run(statement, arguments),
    };
    Ok(match outcome? {
        Outcome::Rows(rows) => export(schema_of(rows.columns()), rows.into_batches()),
        _ => export(schema_of(&[]), std::iter::empty()),
    })
}

/// Runs one statement to its end, and gives the number of rows that it inserted, updated or
/// deleted. `params`, `token` and `changed` may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_execute(
    connection: Option<&FreshetConnection>,
    sql: *const c_char,
    params: Option<&FreshetParams>,
    token: Option<&FreshetCancelToken>,
    changed: Option<&mut MaybeUninit<u64>>,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a string.
    let run = || execute(connection, &unsafe { plain(sql, token) }?, params);
    failing(connection, count(changed, run))
}

/// Runs statements that are separated by semicolons, and stops at the first error. Outside a
/// transaction, each commits by itself. `token` and `changed` may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_execute_script(
    connection: Option<&FreshetConnection>,
    sql: *const c_char,
    token: Option<&FreshetCancelToken>,
    changed: Option<&mut MaybeUninit<u64>>,
) -> Option<Box<FreshetError>> {
    let run = || {
        // SAFETY: the caller passes a string.
        let (script, mut state) = (unsafe { plain(sql, token) }?, state(connection)?);
        Ok(match state.held() {
            Some(transaction) => transaction.execute_script(&script),
            None => state.session.execute_script(&script),
        }?)
    };
    failing(connection, count(changed, run))
}

/// Runs one statement, and gives its rows as a stream that the caller releases. The connection is
/// free for other work meanwhile. A statement that gives no rows has a stream with no columns.
/// `params` and `token` may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_query(
    connection: Option<&FreshetConnection>,
    sql: *const c_char,
    params: Option<&FreshetParams>,
    token: Option<&FreshetCancelToken>,
    out: Option<&mut MaybeUninit<FFI_ArrowArrayStream>>,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a string.
    let run = || query(connection, &unsafe { plain(sql, token) }?, params);
    failing(connection, fill(out, FFI_ArrowArrayStream::empty(), run))
}

/// Parses one statement, and checks it against the tables that the connection sees.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_prepare(
    connection: Option<&FreshetConnection>,
    sql: *const c_char,
    out: Option<&mut MaybeUninit<Option<Box<FreshetStatement>>>>,
) -> Option<Box<FreshetError>> {
    create(out, || {
        // SAFETY: the caller passes a string.
        Ok(FreshetStatement(state(connection)?.session.prepare(unsafe { text(sql, "sql") }?)?))
    })
}

/// freshet_execute for a prepared statement.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_execute_prepared(
    connection: Option<&FreshetConnection>,
    statement: Option<&FreshetStatement>,
    params: Option<&FreshetParams>,
    token: Option<&FreshetCancelToken>,
    changed: Option<&mut MaybeUninit<u64>>,
) -> Option<Box<FreshetError>> {
    let run = || execute(connection, &prepared(statement, token)?, params);
    failing(connection, count(changed, run))
}

/// freshet_query for a prepared statement.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_query_prepared(
    connection: Option<&FreshetConnection>,
    statement: Option<&FreshetStatement>,
    params: Option<&FreshetParams>,
    token: Option<&FreshetCancelToken>,
    out: Option<&mut MaybeUninit<FFI_ArrowArrayStream>>,
) -> Option<Box<FreshetError>> {
    let run = || query(connection, &prepared(statement, token)?, params);
    failing(connection, fill(out, FFI_ArrowArrayStream::empty(), run))
}

/// Frees a prepared statement.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_statement_free(statement: Option<Box<FreshetStatement>>) {
    free(statement);
}

/// Finds the type of each parameter of a statement, by what it is assigned to, compared with or
/// given to. Where nothing says, it is TEXT. They are the children of a schema that the caller
/// releases, and each `:name` has its name there. Nothing is run.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_parameter_types(
    connection: Option<&FreshetConnection>,
    sql: *const c_char,
    out: Option<&mut MaybeUninit<FFI_ArrowSchema>>,
) -> Option<Box<FreshetError>> {
    fill(out, FFI_ArrowSchema::empty(), || {
        // SAFETY: the caller passes a string.
        let sql = unsafe { text(sql, "sql") }?;
        let found = state(connection)?.session.describe(sql, &[])?;
        let parsed = required(connection, "connection")?.open.statements.prepare(sql)?;
        let names = parsed.parameter_names().iter().map(String::as_str).chain(repeat(""));
        let fields = names.zip(found.parameters());
        let fields = fields.map(|(name, it)| Field::new(name, it.arrow_type(), true));
        Ok(FFI_ArrowSchema::try_from(Schema::new(Vec::from_iter(fields)))?)
    })
}
