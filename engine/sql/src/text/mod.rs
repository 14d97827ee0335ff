//! SQL as text: cutting scripts into statements, parsing within limits, and reading names.

mod as_of;
mod names;
mod parse;
mod split;
mod upkeep;

use names::is_word;
pub(crate) use names::{ident, output_name, quoted, relation_name, simple_name};
pub(crate) use parse::{Tokens, literal, parameter, template, too_deep};
pub use split::Splitter;
pub use upkeep::Upkeep;
