//! What Tab completes in the shell: keywords, and the names of relations and columns.

use std::collections::BTreeSet;

use rustyline::completion::Completer;
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::validate::Validator;
use rustyline::{Context, Helper};

use crate::Result;
use crate::connection::{Connection, identifier};

const KEYWORDS: &str = "ALTER ANALYZE AND BEGIN BETWEEN BOOLEAN CASCADE CHECKPOINT COLUMN COMMIT CONFLICT
    CREATE DECIMAL DEFAULT DELETE DESCRIBE DISTINCT DROP EXCEPT EXISTS EXPLAIN FLOAT FOREIGN FROM GRANT GROUP
    HAVING INDEX INSERT INTEGER INTERSECT INTERVAL INTO JOIN KEY LEFT LIMIT MATERIALIZED NOT NULL OFFSET ORDER
    PARTITION PASSWORD PRAGMA PRIMARY RECURSIVE REFERENCES REFRESH RETURNING REVOKE ROLLBACK SAVEPOINT SCHEMA
    SELECT SET SHOW SINK SOURCE STREAM TABLE TEXT TIMESTAMP TIMESTAMPTZ TRUNCATE UNION UNIQUE UPDATE USER USING
    VACUUM VALUES VIEW WATERMARK WHERE WINDOW WITH";

/// The names in a database.
pub struct Words(BTreeSet<String>);

impl Words {
    pub fn of(connection: &mut Connection) -> Result<Self> {
        let sql = "SELECT table_schema, table_name, column_name FROM information_schema.columns";
        let names = connection.rows(sql)?.into_iter().flatten().map(|name| name.to_string());
        Ok(Self(names.filter(|name| !name.contains(char::is_control)).collect()))
    }

    /// Names come first, and keywords are in the case that was typed.
    fn starting_with(&self, start: &str) -> Vec<String> {
        let lower = start.to_lowercase();
        let fits = |word: &&str| word.to_lowercase().starts_with(&lower);
        let spelled = |name: &str| {
            let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_';
            let is_bare =
                name.chars().all(is_plain) && !name.starts_with(|c: char| c.is_ascii_digit());
            if is_bare { name.into() } else { identifier(name) }
        };
        let cased = |word: &str| if start == lower { word.to_lowercase() } else { word.into() };
        let names = self.0.iter().map(String::as_str).filter(fits).map(spelled);
        names.chain(KEYWORDS.split_whitespace().filter(fits).map(cased)).collect()
    }
}

impl Completer for Words {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        end: usize,
        _: &Context,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let start = line[..end].trim_end_matches(|c: char| c.is_alphanumeric() || c == '_').len();
        // A pasted tab that indents a line is no request.
        Ok((start, if start == end { Vec::new() } else { self.starting_with(&line[start..end]) }))
    }
}

impl Hinter for Words {
    type Hint = String;
}

impl Highlighter for Words {}
impl Validator for Words {}
impl Helper for Words {}

#[cfg(test)]
mod tests {
    use super::Words;

    #[test]
    fn names_are_quoted_where_they_need_it_and_keywords_follow_the_typed_case() {
        let words = Words(["orders", "Order Date", "region"].map(String::from).into());
        assert_eq!(words.starting_with("ord"), ["\"Order Date\"", "orders", "order"]);
        assert_eq!(words.starting_with("SEL"), ["SELECT"]);
    }
}
