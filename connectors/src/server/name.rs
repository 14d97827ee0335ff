//! The name of a relation in one of the server's own statements.

use freshetdb::{Session, quote_identifier as identifier};

use super::fault::{Result, refuse};
use super::words::Words;
use crate::relation::{self, PUBLIC};

pub(super) struct Name {
    schema: String,
    bare: String,
}

impl Name {
    pub fn parse(words: &mut Words) -> Result<Self> {
        match &words.list(".", Words::name)?[..] {
            [bare] => Ok(Self { schema: PUBLIC.into(), bare: bare.clone() }),
            [schema, bare] => Ok(Self { schema: schema.clone(), bare: bare.clone() }),
            _ => refuse!("42601", "the name has too many parts. Write table, or schema.table"),
        }
    }

    pub fn sql(&self) -> String {
        match &*self.schema {
            PUBLIC => identifier(&self.bare),
            schema => format!("{}.{}", identifier(schema), identifier(&self.bare)),
        }
    }

    /// As batches and subscriptions take it. It is refused if they would take that for another relation.
    pub fn spelled(&self, session: &mut Session) -> Result<String> {
        match relation::rival(&self.schema, &self.bare, |sql| session.query(sql, ()))? {
            None => Ok(relation::spelled(&self.schema, &self.bare)),
            Some(rival) => refuse!(
                "42P09",
                "this statement cannot tell {} from {rival}. Give them names that differ without their quotes",
                self.sql()
            ),
        }
    }
}
