//! Part of a statement, with our words kept apart from the user's names and values.
//!
//! It is a list and not a tree, so that nothing recurs on it, not even its drop.

use std::collections::VecDeque;
use std::fmt::Write;

use freshet_sql::{inline_arguments, quote_identifier};
use freshet_storage::data::{SqlType, Value};
use freshet_storage::{Error, Result, bail, error};

use crate::Statement;
use crate::statement::Bound;

const MAX_VALUES: usize = u16::MAX as usize;

#[derive(Clone, Debug, Default)]
pub(super) struct Fragment {
    parts: VecDeque<Part>,
    /// The first mistake, which is reported when the statement is run.
    refusal: Option<Error>,
}

#[derive(Clone, Debug)]
pub(super) enum Part {
    /// Only these are read as SQL, and no text of the user's can be one.
    Words(&'static str),
    Type(SqlType),
    Name(String),
    Value(Value),
    Parameter(u16),
}

impl Fragment {
    pub fn of(words: &'static str) -> Self {
        Self::default().words(words)
    }

    pub fn refused(refusal: Error) -> Self {
        Self { refusal: Some(refusal), ..Self::default() }
    }

    /// Items with `between` them, after `before`. With no item it is nothing at all.
    pub fn list(
        before: &'static str,
        items: impl IntoIterator<Item = Self>,
        between: &'static str,
    ) -> Self {
        let all = items.into_iter().reduce(|all, item| all.words(between).then(item));
        all.map_or_else(Self::default, |all| Self::of(before).then(all))
    }

    /// `("a", "b")`.
    pub fn names(names: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let mut names = names.into_iter().peekable();
        if names.peek().is_none() {
            return Self::refused(error!(InvalidArgument, "a key needs at least one column"));
        }
        Self::list("(", names.map(|name| Self::default().name(name.as_ref())), ", ").words(")")
    }

    pub fn is_value(&self) -> bool {
        self.parts.len() == 1 && matches!(self.parts[0], Part::Value(_))
    }

    pub fn part(mut self, part: Part) -> Self {
        self.parts.push_back(part);
        self
    }

    pub fn words(self, words: &'static str) -> Self {
        self.part(Part::Words(words))
    }

    pub fn words_if(self, is_wanted: bool, words: &'static str) -> Self {
        if is_wanted { self.words(words) } else { self }
    }

    pub fn name(self, name: &str) -> Self {
        if name.is_empty() || name.contains('\0') {
            let refusal =
                error!(InvalidArgument, "a name must not be empty, or hold the character 0");
            return self.then(Self::refused(refusal));
        }
        self.part(Part::Name(name.into()))
    }

    /// The shorter of the two is moved, so that a long run costs the same from either end.
    pub fn then(mut self, mut next: Self) -> Self {
        if let Some(refusal) = self.refusal.take().or(next.refusal.take()) {
            Self::refused(refusal)
        } else if self.parts.len() >= next.parts.len() {
            self.parts.append(&mut next.parts);
            self
        } else {
            self.parts.into_iter().rev().for_each(|part| next.parts.push_front(part));
            next
        }
    }

    /// A query, whose values are the parameters after those that each run gives.
    pub fn into_query(self) -> Statement {
        Statement::built(self.write())
    }

    /// DDL, which is kept as text and takes no parameter. So each value becomes one literal.
    pub fn into_definition(self) -> Statement {
        Statement::built(self.write().and_then(|(sql, Bound { open, values })| {
            if open > 0 {
                bail!(UndefinedParameter, "a definition cannot use a parameter. Give the value");
            }
            Ok((inline_arguments(&sql, |_| Ok(values))?, Bound::default()))
        }))
    }

    fn write(self) -> Result<(String, Bound)> {
        self.refusal.map_or(Ok(()), Err)?;
        let number = |part: &Part| if let Part::Parameter(number) = *part { number } else { 0 };
        let open = usize::from(self.parts.iter().map(number).max().unwrap_or(0));
        let (mut sql, mut values) = (String::new(), Vec::new());
        for part in self.parts {
            _ = match part {
                Part::Words(words) => sql.write_str(words),
                Part::Type(sql_type) => write!(sql, "{sql_type}"),
                Part::Name(name) => sql.write_str(&quote_identifier(&name)),
                Part::Parameter(number) => write!(sql, "${number}"),
                Part::Value(value) => {
                    values.push(value);
                    write!(sql, "${}", open + values.len())
                }
            };
        }
        if open + values.len() > MAX_VALUES {
            bail!(Limit, "a statement has at most {MAX_VALUES} values. Join a table of them");
        }
        Ok((sql, Bound { open, values }))
    }
}
