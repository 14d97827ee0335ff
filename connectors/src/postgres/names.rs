//! The names of tables and columns, as an option lists them and as SQL quotes them.

use std::fmt;

/// Freshet quotes a name as PostgreSQL does.
pub use postgres_protocol::escape::escape_identifier as quote;
use serde::{Deserialize, Serialize};

/// A table's name, on either side.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Name {
    pub schema: String,
    pub bare: String,
}

impl Name {
    /// From `[table]` or `[schema, table]`.
    pub fn of_parts(parts: &[String]) -> Option<Self> {
        match parts {
            [bare] => Some(Self { schema: "public".into(), bare: bare.clone() }),
            [schema, bare] => Some(Self { schema: schema.clone(), bare: bare.clone() }),
            _ => None,
        }
    }

    pub fn quoted(&self) -> String {
        format!("{}.{}", quote(&self.schema), quote(&self.bare))
    }
}

/// As Freshet's batch API takes it.
impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.schema, self.bare)
    }
}

/// Reads `a, Shop."B"` as `[[a], [shop, B]]`.
pub fn list(text: &str) -> Option<Vec<Vec<String>>> {
    let (mut names, mut parts, mut rest) = (Vec::new(), Vec::new(), text);
    loop {
        let (part, after) = identifier(rest.trim_start())?;
        parts.push(part);
        let mut after = after.trim_start().chars();
        match after.next() {
            Some('.') => {}
            Some(',') => names.push(std::mem::take(&mut parts)),
            Some(_) => return None,
            None => {
                names.push(parts);
                return Some(names);
            }
        }
        rest = after.as_str();
    }
}

fn identifier(text: &str) -> Option<(String, &str)> {
    let (mut name, mut rest) = (String::new(), text);
    while let Some(inside) = rest.strip_prefix('"') {
        let (piece, after) = inside.split_once('"')?;
        name.extend([if rest.len() < text.len() { "\"" } else { "" }, piece]);
        rest = after;
    }
    if rest.len() == text.len() {
        let is_other = |c: char| !c.is_alphanumeric() && !"_$".contains(c);
        let (word, after) = text.split_at(text.find(is_other).unwrap_or(text.len()));
        (name, rest) = (word.to_ascii_lowercase(), after);
    }
    (!name.is_empty()).then_some((name, rest))
}

#[cfg(test)]
mod tests {
    use super::list;

    #[test]
    fn a_list_is_read_as_sql_reads_names() {
        let names = list(r#" A , Shop . "B,.""c" "#).unwrap();
        assert_eq!(names, [vec!["a"], vec!["shop", "B,.\"c"]]);
        for bad in ["", "a,", "a b", "a..b", "\"a", "\"\"", "a; DROP TABLE b"] {
            assert_eq!(list(bad), None, "{bad}");
        }
    }
}
