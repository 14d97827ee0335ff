//! Keeps a view equal to its query, at a cost that follows the change.
//!
//! A change is rows with signed weights, the Z-sets of the DBSP paper (Budiu et al., 2023). A
//! view's logical plan compiles to a [`Circuit`] of operators, each of which turns a change to its
//! input into the change to its output. A [`Flow`] feeds commits to a circuit, and writes what
//! comes out to the view's rows:
//!
//! ```text
//! orders    (7, 'north', 40) -1   (7, 'north', 55) +1
//! sales     ('north', 100)   -1   ('north', 115)   +1
//! ```

mod append_only;
mod circuit;
mod compile;
mod error_rows;
mod fingerprint;
mod flow;
mod net;
mod operators;
mod room;
mod runs;
mod sink;
mod state;
mod time;
mod uniqueness;
mod weighted;

pub use circuit::{Circuit, Stage};
pub use flow::{Flow, Halt};
pub use state::SavedState;
pub use time::view_horizons;
pub use uniqueness::view_key;
