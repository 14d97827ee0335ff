//! SQL as text: parsing within limits, reading names and parameters, and placing errors.

mod as_of;
mod control;
mod depth;
mod foreign;
mod inline;
mod locate;
mod names;
mod operands;
mod output_name;
mod parameters;
mod parse;
mod pragma;
mod quote;
mod spelling;
mod statements;
mod upkeep;
mod windows;

pub use control::{Control, Modes};
pub(crate) use depth::{balanced, too_deep};
pub(crate) use foreign::{refuse_foreign_clauses, refuse_group_window};
pub use inline::inline_arguments;
pub(crate) use locate::{blame, locate};
pub(crate) use names::{ident, is_word, quoted, relation_name, simple_name};
pub(crate) use output_name::output_name;
pub(crate) use parameters::parameter;
pub(crate) use parse::{Tokens, literal, template};
pub use pragma::Pragma;
pub use quote::{quote_identifier, quote_literal};
pub use upkeep::Upkeep;
pub(crate) use windows::PARTITION;
