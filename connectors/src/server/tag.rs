//! What kind of statement some SQL is, by its first words, and how its completion is reported.

use super::pieces::{is_word, pieces};

const WRITES: [&str; 3] = ["INSERT", "UPDATE", "DELETE"];

/// A command tag without its count, such as `INSERT` or `CREATE TABLE`.
#[derive(Clone)]
pub(super) struct Tag(String);

/// The words that a statement begins with, in upper case. A long statement is read no further.
pub(super) fn first_words(sql: &str) -> impl Iterator<Item = String> {
    let pieces = pieces(sql).filter(|&piece| piece != "(");
    pieces.take_while(|piece| is_word(piece)).map(str::to_ascii_uppercase)
}

/// The verb that follows the queries of a WITH. It reads no further.
fn main_verb(sql: &str) -> &'static str {
    let (mut depth, mut has_closed) = (0_isize, false);
    for piece in pieces(sql) {
        if has_closed && piece != "," && !piece.eq_ignore_ascii_case("AS") {
            return WRITES
                .into_iter()
                .find(|it| it.eq_ignore_ascii_case(piece))
                .unwrap_or("SELECT");
        }
        depth += isize::from(piece == "(") - isize::from(piece == ")");
        has_closed = depth == 0 && piece == ")";
    }
    "SELECT"
}

impl Tag {
    pub fn of(sql: &str) -> Self {
        let mut words = first_words(sql);
        let verb = words.next().unwrap_or_default();
        Self(match &*verb {
            "WITH" => main_verb(sql).into(),
            "VALUES" | "TABLE" => "SELECT".into(),
            "REPLACE" => "INSERT".into(),
            "END" => "COMMIT".into(),
            "ABORT" => "ROLLBACK".into(),
            "START" => "START TRANSACTION".into(),
            "TRUNCATE" => "TRUNCATE TABLE".into(),
            "CREATE" | "ALTER" | "DROP" | "REFRESH" => {
                let is_modifier =
                    |word: &str| ["OR", "REPLACE", "UNIQUE", "UNLOGGED"].contains(&word);
                match words.find(|word| !is_modifier(word)).unwrap_or_default() {
                    noun if noun == "MATERIALIZED" => format!("{verb} MATERIALIZED VIEW"),
                    noun => format!("{verb} {noun}"),
                }
            }
            _ => verb,
        })
    }

    pub fn name(&self) -> &str {
        &self.0
    }

    pub fn is_write(&self) -> bool {
        WRITES.contains(&self.name())
    }

    pub fn begins_transaction(&self) -> bool {
        matches!(self.name(), "BEGIN" | "START TRANSACTION")
    }

    /// Whether it has work that an error in a later statement of its batch must undo.
    pub fn needs_transaction(&self) -> bool {
        let controls = ["COMMIT", "ROLLBACK", "SAVEPOINT", "RELEASE", "VACUUM", "CHECKPOINT"];
        let reads = ["SELECT", "SHOW", "DESCRIBE", "EXPLAIN"];
        !self.begins_transaction() && !controls.iter().chain(&reads).any(|&it| it == self.0)
    }

    pub fn with_count(&self, rows: u64) -> String {
        match self.name() {
            "INSERT" => format!("INSERT 0 {rows}"),
            name @ ("SELECT" | "UPDATE" | "DELETE") => format!("{name} {rows}"),
            name => name.into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Tag;

    #[test]
    fn a_tag_is_postgresqls() {
        for (sql, tag) in [
            ("/* a /* é */ */ -- b\n (select 1)", "SELECT 2"),
            ("with x as (select 1) insert into t select * from x", "INSERT 0 2"),
            ("WITH \"delete\" AS (SELECT 1) SELECT * FROM t FOR UPDATE", "SELECT 2"),
            ("create or replace materialized view v as select 1", "CREATE MATERIALIZED VIEW"),
            ("CREATE UNIQUE INDEX ON t (a)", "CREATE INDEX"),
            ("WITH update (a) AS (SELECT 1), b AS (SELECT 2) (SELECT 3)", "SELECT 2"),
            (r#"WITH a AS (SELECT ')''\', E'a''\')', 1 AS ")") DELETE FROM t"#, "DELETE 2"),
            ("WITH a AS (SELECT $1, $é$ ) $$ $é$, a$b$ /* ) */ -- )\n) UPDATE t SET", "UPDATE 2"),
            ("WITH a AS (SELECT 1) INSERT INTO t VALUES ('never read", "INSERT 0 2"),
            ("WITH a AS (SELECT E'\\", "SELECT 2"),
            ("end", "COMMIT"),
            ("/* never closed", ""),
        ] {
            assert_eq!(Tag::of(sql).with_count(2), tag);
        }
    }
}
