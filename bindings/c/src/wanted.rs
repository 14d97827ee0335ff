//! What a statement takes at each parameter, for values that can stand for several types.
//!
//! A description says TEXT also where nothing says anything, and SQL stores BYTES in a TEXT column
//! as hexadecimal. So the statement is planned with literals of other types there:
//!
//! ```text
//!                                BYTES      INTERVAL    DEFAULT    it takes
//! name = $1                      refused                           TEXT
//! SET name = $1                  taken      taken       taken      TEXT
//! SET size = length($1)          taken      refused                BYTES
//! SET x = coalesce($1, $2)       taken      taken       refused    TEXT, if no column is binary
//! ```

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use freshetdb::{Column, Database, Description, Interval, Session, SqlType, TableSchema, Value};

use crate::boundary::lock;
use crate::error::{FRESHET_ERROR_INVALID, FRESHET_ERROR_LIMIT, FreshetError, Result};

const MAX_KEPT: usize = 256;
const MAX_KEPT_BYTES: usize = 64 << 10;
/// Each costs a few plans of the whole statement.
const MAX_TRIED_ALONE: usize = 64;

/// Stands for the keyword DEFAULT, which no value can be written as.
const DEFAULT_MARK: &str = "freshet:default";

/// A statement's text, and the places at which it is given raw bytes.
type Question = (String, Vec<usize>);

struct Answer {
    types: Vec<SqlType>,
    /// The relations that the statement may name. It holds while they stay as they are.
    relations: Vec<TableSchema>,
}

/// Recent answers, since asking costs as much as planning.
#[derive(Default)]
pub(crate) struct WantedTypes(Mutex<HashMap<Question, Arc<Answer>>>);

impl WantedTypes {
    /// The type of each parameter. At the places in `raw`, it is TEXT only where BYTES will not do.
    pub(crate) fn of(
        &self,
        session: &mut Session,
        database: &Database,
        statement: &freshet_sql::Statement,
        raw: Vec<usize>,
    ) -> Result<Vec<SqlType>> {
        let question = (statement.sql().to_owned(), raw);
        let known = lock(&self.0)?.get(&question).cloned();
        let mut is_current = |then: &TableSchema| {
            let now = match session.transaction() {
                Some(open) => open.table(then.name()),
                None => database.table(then.name()),
            };
            now.is_ok_and(|now| now.as_ref() == Some(then))
        };
        if let Some(known) = known.filter(|it| it.relations.iter().all(&mut is_current)) {
            return Ok(known.types.clone());
        }
        // They are read first, so that a change in between makes the answer stale and not wrong.
        let mut relations =
            session.transaction().map_or_else(|| database.tables(), |open| open.tables())?;
        let plain = |text: &str| {
            let words = text.split(|it: char| !it.is_alphanumeric() && it != '_');
            let spaced =
                words.filter(|it| !it.is_empty()).fold(" ".to_owned(), |all, it| all + it + " ");
            spaced.to_lowercase()
        };
        let text = plain(statement.sql());
        relations.retain(|it| text.contains(&plain(it.name_parts().1)));
        // A statement that is wrong is left for its run to refuse.
        let Ok(found) = session.describe(statement.sql(), &[]) else { return Ok(Vec::new()) };
        let types =
            settle(session, statement, &found, &question.1, relations.iter().any(has_binary))?;
        if question.0.len() <= MAX_KEPT_BYTES {
            let mut kept = lock(&self.0)?;
            if kept.len() >= MAX_KEPT {
                kept.clear();
            }
            kept.insert(question, Arc::new(Answer { types: types.clone(), relations }));
        }
        Ok(types)
    }
}

/// The types that were found, with BYTES for each TEXT at a raw place that is not meant as one.
fn settle(
    session: &mut Session,
    statement: &freshet_sql::Statement,
    found: &Description,
    raw: &[usize],
    may_be_binary: bool,
) -> Result<Vec<SqlType>> {
    let mut types = found.parameters().to_vec();
    let doubtful = raw.iter().copied().filter(|&place| types.get(place) == Some(&SqlType::Text));
    let doubtful = Vec::from_iter(doubtful);
    if doubtful.is_empty() {
        return Ok(types);
    }
    let (bytes, interval) = (Value::Bytes([].into()), Value::from(Interval::new(0, 1, 0)?));
    let result = |of: &Description| Vec::from_iter(of.columns().iter().map(Column::sql_type));
    // Types that are only given would tell nothing, since a description falls back on NULLs.
    let mut with = |value: &Value, places: &[usize]| {
        let mut values = vec![Value::Null; found.parameters().len()];
        places.iter().for_each(|&place| values[place] = value.clone());
        let sql = freshet_sql::inline_arguments(statement.sql(), |_| Ok(values)).ok()?;
        let sql = sql.replace(&format!("'{DEFAULT_MARK}'"), "DEFAULT");
        session.describe(&sql, &[]).ok().as_ref().map(result)
    };
    let stores = !statement.is_query() && stores_values(statement.sql());
    let unchanged = Some(result(found));
    let only_text_takes = if may_be_binary { DEFAULT_MARK.into() } else { interval.clone() };
    if stores && with(&only_text_takes, &doubtful) == unchanged {
        return Ok(types);
    }
    // If not even NULLs can be planned, a refusal is no evidence.
    if !stores && (with(&bytes, &doubtful).is_some() || with(&bytes, &[]).is_none()) {
        doubtful.iter().for_each(|&place| types[place] = SqlType::Bytes);
        return Ok(types);
    }
    if doubtful.len() > MAX_TRIED_ALONE {
        let problem = format_args!(
            "over {MAX_TRIED_ALONE} parameters are raw bytes that may be TEXT or BYTES. Give text as a string, or CAST them"
        );
        return Err(FreshetError::new(FRESHET_ERROR_LIMIT, "54000", problem));
    }
    for place in doubtful {
        let is_text = stores && with(&only_text_takes, &[place]) == unchanged;
        if is_text || with(&bytes, &[place]).is_none() {
            continue;
        }
        if stores && may_be_binary && with(&interval, &[place]) == unchanged {
            let name = statement.parameter_names().get(place);
            let label = name.map_or_else(|| (place + 1).to_string(), |name| format!(":{name}"));
            let problem = format_args!(
                "parameter {label}: raw bytes may be TEXT or BYTES here. Give text as a string, or CAST it to BYTES"
            );
            return Err(FreshetError::new(FRESHET_ERROR_INVALID, "42P18", problem));
        }
        types[place] = SqlType::Bytes;
    }
    Ok(types)
}

fn has_binary(relation: &TableSchema) -> bool {
    relation.columns().iter().any(|column| {
        let scalar = match column.sql_type() {
            SqlType::Array(element) => element.sql_type(),
            scalar => scalar,
        };
        matches!(scalar, SqlType::Bytes | SqlType::Geometry | SqlType::Vector { .. })
    })
}

/// Whether a statement that is no query assigns to columns that exist, going by its first word.
fn stores_values(mut sql: &str) -> bool {
    loop {
        sql = sql.trim_start();
        let end = match sql.get(..2) {
            Some("--") => "\n",
            Some("/*") => "*/",
            _ => break,
        };
        sql = sql[2..].split_once(end).map_or("", |(_, rest)| rest);
    }
    let word = sql.split(|it: char| !it.is_ascii_alphabetic()).next().unwrap_or_default();
    !["create", "delete"].iter().any(|it| word.eq_ignore_ascii_case(it))
}
