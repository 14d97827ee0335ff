//! The incremental operators.

mod accumulators;
mod aggregate;
mod clock;
mod expressions;
mod gate;
mod join;
mod panes;
mod recursion;
mod rows;
mod session;
mod top;
mod window;

use freshet_storage::Result;

pub(crate) use self::accumulators::{Accumulator, Call, Gathered};
pub(crate) use self::aggregate::Aggregate;
pub(crate) use self::clock::{Clock, Deadline};
pub(crate) use self::expressions::{Expressions, Filter, Map, of_rows};
pub(crate) use self::gate::Gate;
pub(crate) use self::join::{
    Consolidate, Join, JoinKey, Lone, Matching, OuterJoin, RangeJoin, Reach, Semi, SemiJoin, Side,
    SummedJoin, Unpaired,
};
pub(crate) use self::panes::Panes;
pub(crate) use self::recursion::{Feedback, Recursion};
pub(crate) use self::rows::{GroupingSets, Union, Unnest, Values};
pub(crate) use self::session::{Session, Shown};
pub(crate) use self::top::{Numbering, Ranking, Top};
pub(crate) use self::window::{Window, WindowCall, WindowCalls};
use crate::circuit::Output;
use crate::state::KeyedState;
use crate::time::Time;
use crate::weighted::Weighted;

/// Turns changes to its inputs into the change to its output.
///
/// A step's change comes in any number of parts and in any order, so within a step a row may be
/// taken back before it was given. Only at the ends of steps are the inputs whole relations.
///
/// A row that cannot be computed goes to [`Output::fail_row`]. An `Err` is a fault, and stops the flow.
pub(crate) trait Operator: Send {
    /// Takes a part of the step's change to one input.
    fn push(&mut self, input: usize, rows: Weighted, output: &mut Output) -> Result<()>;

    /// A kind of operator raises this when it can no longer load what it used to save. The views
    /// that have one are then filled again, or stop if they are defined by their history.
    fn state_format(&self) -> usize {
        1
    }

    /// Emits what it has held back until the step's end.
    fn finish(&mut self, _: &mut Output) -> Result<()> {
        Ok(())
    }

    /// Rows for earlier nodes, after `finish`. If there are any, the nodes from the first of those to
    /// this one finish again. So within a recursion, `finish` ends one level and not the step.
    fn feedback(&mut self) -> Option<Feedback> {
        None
    }

    /// Frees what the watermarks have passed, once every operator has finished the step.
    fn expire(&mut self, _: &Time) -> Result<()> {
        Ok(())
    }

    /// The first `now` at which it has something to emit with no input.
    fn due(&self) -> Option<i64> {
        None
    }

    /// What it remembers between steps.
    fn state(&mut self) -> Option<&mut dyn KeyedState> {
        None
    }
}
