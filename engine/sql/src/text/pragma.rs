//! PRAGMA.

use freshet_storage::{Result, bail};

use super::{Tokens, is_word};

/// Reads or changes a setting.
#[derive(Clone, Debug)]
pub struct Pragma {}

impl Pragma {
    /// The statement, if it is a PRAGMA.
    pub(crate) fn parse(tokens: &Tokens) -> Result<Option<Self>> {
        if tokens.code().next().is_some_and(|first| is_word(first, "pragma")) {
            bail!(Unsupported, "PRAGMA is not supported");
        }
        Ok(None)
    }

    /// Whether it changes nothing, and gives rows.
    pub fn is_query(&self) -> bool {
        true
    }
}
