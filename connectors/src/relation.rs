//! A relation's name as the one text that the engine's API takes for batches and subscriptions.
//!
//! Either part may hold a dot, so the text `a.b` fits both `a.b` and `public."a.b"`. Of those that
//! exist, the API takes the one with the longest name after its schema.

use freshetdb::{Result, Rows, quote_identifier as identifier, quote_literal as literal};

pub const PUBLIC: &str = "public";

pub fn spelled(schema: &str, bare: &str) -> String {
    if schema == PUBLIC { bare.into() } else { format!("{schema}.{bare}") }
}

/// The other relation, in SQL, that the API would take for this one.
pub fn rival(
    schema: &str,
    bare: &str,
    query: impl FnOnce(&str) -> Result<Rows>,
) -> Result<Option<String>> {
    let text = literal(&spelled(schema, bare));
    if !text.contains('.') {
        return Ok(None);
    }
    let mut rows = query(&format!(
        "SELECT table_schema, table_name FROM information_schema.tables
         WHERE table_schema = '{PUBLIC}' AND table_name = {text} OR table_schema || '.' || table_name = {text}
         ORDER BY length(table_name) DESC LIMIT 1"
    ))?;
    let Some(row) = rows.next().transpose()? else { return Ok(None) };
    let taken: [String; 2] = [row.get("table_schema")?, row.get("table_name")?];
    Ok((taken != [schema, bare]).then(|| taken.map(|part| identifier(&part)).join(".")))
}
