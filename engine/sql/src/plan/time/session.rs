//! SESSION, as two window functions over rows in the order of their times.
//!
//! A session ends one gap after its last row, and a row at that very time begins the next:
//!
//! ```text
//! gap 5    times 1, 4, 9    sessions [1, 9), [1, 9), [9, 14)
//! ```

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, TimestampMicrosecondArray};
use arrow::datatypes::{Field, FieldRef, TimestampMicrosecondType};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::function::{PartitionEvaluatorArgs, WindowUDFFieldArgs};
use datafusion::logical_expr::{
    Expr, LogicalPlan, PartitionEvaluator, Signature, Volatility, Window, WindowFrame,
    WindowFunctionDefinition, WindowUDF, WindowUDFImpl,
};

use super::grid::{check_range, written};
use crate::error::external;
use crate::plan::build::{self, Names};

/// One end of a window.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Edge {
    /// `window_start`.
    Start,
    /// `window_end`.
    End,
}

/// A step of a plan that gives rows their sessions.
pub struct Sessions<'a> {
    /// What the rows of one session share.
    pub partition: &'a [Expr],
    /// A row's time, which is never NULL.
    pub time: &'a Expr,
    /// In microseconds.
    pub gap: i64,
    /// The columns that it adds.
    pub edges: Vec<Edge>,
}

impl<'a> Sessions<'a> {
    /// What a step does, if it is such a step.
    pub fn of(window: &'a Window) -> Option<Self> {
        fn called(expr: &Expr) -> Option<(&WindowFunction, &SessionEdge)> {
            match expr {
                Expr::Alias(alias) => called(&alias.expr),
                Expr::WindowFunction(call) => Some((call, ours(&call.fun)?)),
                _ => None,
            }
        }
        let calls = window.window_expr.iter().map(called).collect::<Option<Vec<_>>>()?;
        let (WindowFunction { params, .. }, &SessionEdge { gap, .. }) = *calls.first()?;
        let edges = calls.iter().map(|(_, function)| function.edge).collect();
        Some(Self { partition: &params.partition_by, time: params.args.first()?, gap, edges })
    }

    /// The end of a session whose last row has this time.
    pub fn end(last: i64, gap: i64) -> freshet_storage::Result<i64> {
        check_range(last.saturating_add(gap))
    }
}

fn ours(function: &WindowFunctionDefinition) -> Option<&SessionEdge> {
    let WindowFunctionDefinition::WindowUDF(function) = function else { return None };
    function.inner().downcast_ref()
}

pub(in crate::plan) fn is_session_function(function: &WindowFunctionDefinition) -> bool {
    ours(function).is_some()
}

/// The rows of `input`, and the columns of the ends of each one's session.
pub(in crate::plan) fn sessions(
    input: LogicalPlan,
    time: Expr,
    partition: Vec<Expr>,
    gap: i64,
    names: &Names,
) -> Result<(LogicalPlan, [Column; 2])> {
    let define = |(edge, title): (Edge, &str)| {
        let name = format!("{title}[session gap {}]", written(gap));
        let signature = Signature::any(1, Volatility::Immutable);
        let function = Arc::new(WindowUDF::from(SessionEdge { edge, gap, name, signature }));
        let mut call = WindowFunction::new(function, vec![time.clone()]);
        call.params.window_frame = WindowFrame::new(Some(true));
        call.params.partition_by = partition.clone();
        call.params.order_by = vec![time.clone().sort(true, false)];
        names.define(call.into(), title)
    };
    let [start, end] = [(Edge::Start, "window_start"), (Edge::End, "window_end")].map(define);
    Ok((build::window(input, vec![start.0, end.0])?, [start.1, end.1]))
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct SessionEdge {
    edge: Edge,
    gap: i64,
    /// It spells the gap, since a circuit's fingerprint takes only a function's name.
    name: String,
    signature: Signature,
}

impl WindowUDFImpl for SessionEdge {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn partition_evaluator(
        &self,
        _: PartitionEvaluatorArgs,
    ) -> Result<Box<dyn PartitionEvaluator>> {
        Ok(Box::new(self.clone()))
    }

    fn field(&self, call: WindowUDFFieldArgs) -> Result<FieldRef> {
        Ok(Field::new(call.name(), call.input_fields()[0].data_type().clone(), true).into())
    }
}

impl PartitionEvaluator for SessionEdge {
    fn evaluate_all(&mut self, arguments: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let times = arguments[0].as_primitive::<TimestampMicrosecondType>();
        let mut edges = Vec::with_capacity(rows);
        for session in times.values().chunk_by(|&a, &b| b < a.saturating_add(self.gap)) {
            let edge = match self.edge {
                Edge::Start => session[0],
                Edge::End => {
                    Sessions::end(session[session.len() - 1], self.gap).map_err(external)?
                }
            };
            edges.resize(edges.len() + session.len(), edge);
        }
        Ok(Arc::new(
            TimestampMicrosecondArray::from(edges).with_data_type(times.data_type().clone()),
        ))
    }
}
