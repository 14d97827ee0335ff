//! The limit on the steps of WITH RECURSIVE, which ends a recursion that never would.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use freshet_storage::{Error, error};

use super::Plan;
use crate::error::external;
use crate::properties::passes_on_input;

/// How often the step of WITH RECURSIVE may run, in a query or a view.
pub const MAX_RECURSIVE_STEPS: usize = 100_000;

/// The error of a recursion that is past [`MAX_RECURSIVE_STEPS`].
pub fn too_many_steps() -> Error {
    error!(
        Limit,
        "WITH RECURSIVE is past the limit of {MAX_RECURSIVE_STEPS} steps. If the rows have a cycle, use UNION in place of UNION ALL"
    )
}

/// A recursion that fails past the limit.
pub(super) fn limited(recursion: Plan) -> Result<Plan> {
    let [start, step] = [0, 1].map(|place| recursion.children()[place].clone());
    let steps = Arc::new(AtomicUsize::new(0));
    let count =
        |input, is_start| Arc::new(Counted { input, is_start, steps: steps.clone() }) as Plan;
    replace_children_if_necessary(recursion, vec![count(start, true), count(step, false)])
}

/// A part of a recursion. The step is run once for each level.
#[derive(Clone, Debug)]
struct Counted {
    input: Plan,
    is_start: bool,
    steps: Arc<AtomicUsize>,
}

impl DisplayAs for Counted {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Counted {
    fn name(&self) -> &str {
        if self.is_start { "Start" } else { "Step" }
    }

    passes_on_input!();

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        if self.is_start {
            self.steps.store(0, Ordering::Relaxed);
        } else if self.steps.fetch_add(1, Ordering::Relaxed) >= MAX_RECURSIVE_STEPS {
            return Err(external(too_many_steps()));
        }
        self.input.execute(partition, context)
    }
}
