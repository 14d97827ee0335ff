//! SQL as text: cutting scripts into statements, parsing within limits, and reading names.

mod as_of;
mod depth;
mod names;
mod output_name;
mod parse;
mod pragma;
mod spelling;
mod split;
mod upkeep;

pub(crate) use depth::too_deep;
pub(crate) use names::{ident, is_word, quoted, relation_name, simple_name};
pub(crate) use output_name::output_name;
pub(crate) use parse::{Tokens, literal, parameter, template};
pub use pragma::Pragma;
pub use split::Splitter;
pub use upkeep::Upkeep;
