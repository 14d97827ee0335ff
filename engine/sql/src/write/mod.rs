//! Every write to a table passes here: defaults, constraints, the actions of foreign keys, and triggers.
//!
//! ```text
//! each row      defaults, counters -> types -> triggers before -> NOT NULL, CHECK, transitions -> the draft
//! at the end    keys that moved -> the actions of foreign keys -> unique indexes, foreign keys -> triggers after
//! ```
//!
//! A statement checks its rows against its own snapshot. The store checks unique indexes and
//! foreign keys again at the commit, against what others have committed since.

mod actions;
mod admit;
mod conflict;
mod declare;
mod formula;
mod keys;
mod now;
mod predicate;
mod rules;
mod table;
mod trees;
mod triggers;
mod validate;
mod when;

pub(crate) use self::conflict::{Proposed, UniqueKey};
pub(crate) use self::declare::{check_text, constant_default, declare_check, declare_default};
pub(crate) use self::formula::Formula;
pub use self::now::Now;
pub use self::predicate::Predicate;
pub(crate) use self::rules::{refuse_explicit, refuse_if_immutable};
pub use self::table::Write;
pub(crate) use self::trees::{from_given, has_subquery, named_table, numbered, select};
pub(crate) use self::validate::validate;
pub(crate) use self::when::When;
pub(crate) use crate::dml::insert_plan;
