//! The forms of PRAGMA, and SHOW of a setting.
//!
//! ```text
//! PRAGMA              PRAGMA name      PRAGMA name = value
//! SHOW ALL            SHOW name        PRAGMA name(value)
//! ```
//!
//! No error here shows a value, since another database takes its password this way.

use datafusion::common::utils::datafusion_strsim::levenshtein;
use datafusion::sql::sqlparser::tokenizer::Token;
use freshet_storage::data::Value;
use freshet_storage::{Error, Result, bail, error};

use super::{Tokens, is_word, parameter};
use crate::system::LISTINGS;

/// A longer name is near none of ours, and is not compared with them.
const MAX_NAME_BYTES: usize = 64;

/// Reads or changes a setting.
#[derive(Clone, Debug)]
pub struct Pragma {
    name: Option<String>,
    value: Option<Given>,
}

#[derive(Clone, Debug)]
enum Given {
    Text(String),
    /// The parameter at this place.
    Parameter(usize),
}

impl Pragma {
    /// The statement, if it is a PRAGMA, or a SHOW that lists nothing of the catalog.
    pub(crate) fn parse(tokens: &Tokens) -> Result<Option<Self>> {
        let is_show = match tokens.code().next() {
            Some(first) if is_word(first, "pragma") => false,
            Some(first) if is_word(first, "show") => true,
            _ => return Ok(None),
        };
        let mut code: Vec<_> = tokens.code().skip(1).collect();
        while code.pop_if(|last| **last == Token::SemiColon).is_some() {}
        let (name, value) = match &code[..] {
            [] if !is_show => (None, None),
            [all] if is_word(all, "all") || is_word(all, "pragma_list") => (None, None),
            [Token::Word(name)] => (Some(name), None),
            _ if is_show => bail!(
                Syntax,
                "SHOW takes ALL, the name of a setting, TABLES, VIEWS, STREAMS, SCHEMAS, COLUMNS FROM, INDEXES FROM, or CREATE with TABLE, VIEW or STREAM"
            ),
            [Token::Word(name), Token::Eq, value @ ..]
            | [Token::Word(name), Token::LParen, value @ .., Token::RParen] => {
                (Some(name), Some(Given::of(value)?))
            }
            _ => bail!(Syntax, "write PRAGMA name, PRAGMA name = value, or PRAGMA name(value)"),
        };
        Ok(Some(Self { name: name.map(|name| name.value.to_ascii_lowercase()), value }))
    }

    /// The name of its setting, in lower case. Without one, it lists them all.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// The value that it gives, as text.
    pub fn value(&self, arguments: &[Value]) -> Result<Option<String>> {
        Ok(match &self.value {
            None => None,
            Some(Given::Text(text)) => Some(text.clone()),
            Some(Given::Parameter(place)) => match arguments.get(*place) {
                None | Some(Value::Null) => bail!(InvalidArgument, "a setting cannot be NULL"),
                Some(argument) => Some(argument.to_string()),
            },
        })
    }

    /// Whether it changes nothing, and gives rows.
    pub fn is_query(&self) -> bool {
        self.value.is_none() && self.name() != Some("query_cache_clear")
    }

    /// The error for a name that is none of `known`, with the nearest that is.
    pub fn unknown(&self, known: impl Iterator<Item = &'static str>) -> Error {
        let name = self.name().unwrap_or_default();
        let name = &name[..name.floor_char_boundary(MAX_NAME_BYTES)];
        // A part of a name, as `cache` is, counts as one mistake.
        let distance = |known: &str| match name.len() > 3 && known.contains(name) {
            true => 1,
            false => levenshtein(name, known),
        };
        let nearest = known.chain(LISTINGS).min_by_key(|known| distance(known)).unwrap_or_default();
        error!(
            UndefinedObject,
            "there is no setting {name:?}. The nearest is {nearest}, and PRAGMA alone lists them all"
        )
    }
}

impl Given {
    fn of(tokens: &[&Token]) -> Result<Self> {
        Ok(Self::Text(match tokens {
            [Token::Placeholder(name)] => return parameter(name).map(Self::Parameter),
            [Token::SingleQuotedString(text)] => text.clone(),
            [Token::Word(word)] => word.value.clone(),
            [Token::Word(first), Token::Word(second)] => {
                format!("{} {}", first.value, second.value)
            }
            // `64MB` is two tokens.
            [number @ Token::Number(..)] => number.to_string(),
            [number @ Token::Number(..), Token::Word(unit)] => format!("{number}{}", unit.value),
            [sign @ (Token::Minus | Token::Plus), number @ Token::Number(..)] => {
                format!("{sign}{number}")
            }
            _ => bail!(Syntax, "the value of a PRAGMA is a number, a word, or text in quotes"),
        }))
    }
}
