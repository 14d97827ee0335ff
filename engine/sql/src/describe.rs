//! The types of a statement's parameters and the columns of its result, without running it.
//!
//! Quoted text takes its type from where it stands. So each parameter is planned as a text that marks it,
//! and the plan shows what that is converted to:
//!
//! ```text
//! WHERE placed > $1      placed > CAST('7305141900000001' AS TIMESTAMP)
//! ```

use std::ops::ControlFlow;
use std::panic::AssertUnwindSafe;

use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::sqlparser::ast;
use freshet_storage::data::{SqlType, Value};
use freshet_storage::store::Workspace;
use freshet_storage::{Clock, Column, Error, Result};
use futures::FutureExt;
use parking_lot::Mutex;

use crate::execute::{is_deep, plan_only};
use crate::plan::Context;
use crate::rights::authorize;
use crate::text::{locate, parameter};
use crate::{Statement, dml, on_deep_stack, stack};

/// The mark of the first parameter. It reads as a number, since text beside a DECIMAL is read at once.
const FIRST_MARK: usize = 7_305_141_900_000_001;
/// If planning fails with all the marks, so many parameters are each tried alone.
const MAX_TRIED_ALONE: usize = 32;

/// The type of each parameter, as far as that is known.
pub(crate) struct Guesses(Mutex<Vec<Option<SqlType>>>);

impl Guesses {
    fn guess(&self, place: usize, sql_type: SqlType) {
        if let Some(guess) = self.0.lock().get_mut(place) {
            guess.get_or_insert(sql_type.unrounded());
        }
    }

    /// Notes that an expression must be of a type, if it is a parameter.
    pub fn wanted(&self, expr: &ast::Expr, sql_type: SqlType) {
        match expr {
            ast::Expr::Nested(inner) => self.wanted(inner, sql_type),
            ast::Expr::Value(ast::ValueWithSpan {
                value: ast::Value::Placeholder(name), ..
            }) => {
                parameter(name).into_iter().for_each(|place| self.guess(place, sql_type));
            }
            _ => {}
        }
    }

    /// Notes the operands of AND, OR and NOT, for which no text can stand.
    fn note_conditions(&self, tree: &ast::Statement) {
        use ast::BinaryOperator::{And, Or};
        _ = ast::visit_expressions(tree, |expr| {
            match expr {
                ast::Expr::BinaryOp { left, op: And | Or, right } => {
                    [left, right].iter().for_each(|it| self.wanted(it, SqlType::Boolean));
                }
                ast::Expr::UnaryOp { op: ast::UnaryOperator::Not, expr } => {
                    self.wanted(expr, SqlType::Boolean);
                }
                _ => {}
            }
            ControlFlow::<()>::Continue(())
        });
    }

    /// Notes what the marks in a typed plan are converted to.
    pub fn note(&self, plan: &LogicalPlan) {
        let note = |expr: &Expr| {
            if let Expr::Cast(cast) = expr
                && let Expr::Literal(ScalarValue::Utf8(Some(text)), _) = &*cast.expr
                && let Some(place) =
                    text.parse().ok().and_then(|n: usize| n.checked_sub(FIRST_MARK))
                && let Some(sql_type) = SqlType::holding(cast.field.data_type())
            {
                self.guess(place, sql_type);
            }
            Ok(TreeNodeRecursion::Continue)
        };
        _ = plan.apply_with_subqueries(|node| node.apply_expressions(|expr| expr.apply(note)));
    }

    fn unknown(&self) -> Vec<usize> {
        let all = self.0.lock();
        (0..all.len()).filter(|&place| all[place].is_none()).collect()
    }

    /// A value for each parameter. `other` gives those that are TEXT, or not known.
    fn arguments(&self, other: impl Fn(usize) -> Value) -> Vec<Value> {
        let value = |(place, guess): (usize, &Option<SqlType>)| match guess {
            Some(SqlType::Text) | None => other(place),
            Some(sql_type) => sample(*sql_type),
        };
        self.0.lock().iter().enumerate().map(value).collect()
    }
}

/// Some value of a type.
fn sample(sql_type: SqlType) -> Value {
    let texts =
        ["1", "2000-01-01", "01:00:00", "{}", "POINT(1 1)", "00000000000000000000000000000001"];
    match sql_type {
        SqlType::Vector { dimensions, .. } => Value::Vector(vec![1.0; dimensions.into()].into()),
        _ => texts.into_iter().find_map(|text| sql_type.parse(text).ok()).unwrap_or_default(),
    }
}

/// The type of each parameter of a statement, of which some are `given`. With them come its columns, unless
/// it is a statement that only running shows those of. Poll it within a tokio runtime.
pub async fn describe(
    statement: &Statement<'_>,
    given: &[Option<SqlType>],
    workspace: &mut Workspace<'_>,
    clock: &dyn Clock,
) -> Result<(Vec<SqlType>, Option<Vec<Column>>)> {
    authorize(statement, workspace)?;
    let types = (0..statement.parameters()).map(|place| given.get(place).copied().flatten());
    let guesses = Guesses(Mutex::new(types.collect()));
    if let Some(tree) = statement.form().tree() {
        dml::guess_assigned(tree, workspace, &guesses);
        on_deep_stack(|| guesses.note_conditions(tree));
    }
    let mut plan = async |arguments: Vec<Value>| {
        let context = Context { arguments: &arguments, now: clock.now(), guesses: Some(&guesses) };
        let planned =
            stack::poll(is_deep(statement, workspace), plan_only(statement, context, workspace));
        let outcome = Box::pin(AssertUnwindSafe(planned).catch_unwind()).await;
        outcome.unwrap_or_else(|panic| Err(Error::from_panic(&*panic)))
    };

    // A mark is no value of most types, so planning often fails once it has shown them.
    let mark = |place: usize| Value::from((FIRST_MARK + place).to_string());
    if !guesses.unknown().is_empty() && plan(guesses.arguments(mark)).await.is_err() {
        for alone in guesses.unknown().into_iter().take(MAX_TRIED_ALONE) {
            _ = plan(guesses.arguments(|it| if it == alone { mark(it) } else { Value::Null }))
                .await;
        }
    }
    let types = Vec::from_iter(guesses.0.lock().iter().map(|it| it.unwrap_or(SqlType::Text)));
    // A function may refuse a text, such as a unit, or a number that makes it divide by zero.
    let mut columns = plan(guesses.arguments(|_| "1".into())).await;
    for arguments in [
        guesses.arguments(|_| "day".into()),
        guesses.arguments(|_| Value::Null),
        vec![Value::Null; types.len()],
    ] {
        if columns.is_err() && !types.is_empty() {
            columns = plan(arguments).await.or(columns);
        }
    }
    Ok((types, columns.map_err(|error| locate(error, statement.sql()))?))
}
