//! Turns a statement and a workspace into rows, writes to the draft, or a command. It never commits.
//!
//! ```text
//! text -> Statement -+-> point plan ---------------------------> rows, or writes
//!                    +-> logical plan -+-> DataFusion's plan --> rows, or writes
//!                                      +-> a flow's circuit
//! ```

mod answer;
mod bounded;
pub mod cache;
mod ddl;
mod describe;
mod dml;
mod error;
mod execute;
mod explain;
pub mod extend;
mod fetch;
pub mod functions;
mod history;
mod hoist;
mod interrupt;
mod layout;
mod plan;
mod point;
mod properties;
mod pushdown;
mod query;
mod result;
mod rights;
mod scan;
mod stack;
mod statement;
mod system;
mod text;
mod types;
pub mod write;
mod written;

pub use bounded::recursion::{MAX_RECURSIVE_STEPS, too_many_steps};
pub use cache::ResultCache;
pub use ddl::{ExplainedView, NewView};
pub use describe::describe;
pub use error::convert_error;
pub use execute::{Outcome, execute, execute_by_key, validate};
pub use fetch::{row_ids, rows_by_index};
pub use interrupt::{CancelToken, Interrupt};
pub use plan::{
    can_fail, compile_aggregate, compile_expression, condition_terms, kept_numbers, plan_view,
    split_ties, time, window_call,
};
pub use result::ResultSet;
pub use scan::scanned_relation;
pub use stack::on_deep_stack;
pub use statement::{Statement, StatementCache};
pub use text::{Control, Modes, Pragma, Upkeep, inline_arguments, quote_identifier, quote_literal};
pub use write::Predicate;
pub use written::written;
