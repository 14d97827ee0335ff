//! The name of a table or a view, with its schema.

use std::fmt;
use std::ops::Deref;

use serde::{Deserialize, Serialize};

/// The schema of a name that gives none. It always exists.
pub const PUBLIC: &str = "public";

/// A name in a schema. As text it is `orders` in [`PUBLIC`], and `shop.orders` elsewhere.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "(String, String)", into = "(String, String)")]
pub struct Name {
    text: String,
    /// Where the part after the schema begins. Either part may hold a dot.
    start: usize,
}

impl Name {
    /// The name `bare` in `schema`.
    pub fn new(schema: &str, bare: &str) -> Self {
        match schema {
            PUBLIC => Self { text: bare.into(), start: 0 },
            _ => Self { text: format!("{schema}.{bare}"), start: schema.len() + 1 },
        }
    }

    /// Its schema.
    pub fn schema(&self) -> &str {
        self.start.checked_sub(1).map_or(PUBLIC, |end| &self.text[..end])
    }

    /// The name without its schema.
    pub fn bare(&self) -> &str {
        &self.text[self.start..]
    }
}

impl Deref for Name {
    type Target = str;

    fn deref(&self) -> &str {
        &self.text
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self)
    }
}

impl From<&str> for Name {
    fn from(bare: &str) -> Self {
        Self::new(PUBLIC, bare)
    }
}

impl From<(String, String)> for Name {
    fn from((schema, bare): (String, String)) -> Self {
        Self::new(&schema, &bare)
    }
}

impl From<Name> for (String, String) {
    fn from(name: Name) -> Self {
        (name.schema().into(), name.bare().into())
    }
}
