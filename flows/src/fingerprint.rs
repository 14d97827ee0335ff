//! What a view's saved state depends on, as one number.
//!
//! A view that is defined by its history cannot be filled again, so the number must outlast an
//! upgrade of DataFusion. It is therefore spelled here, and takes nothing from how a plan prints or
//! names its parts. A column counts by its place, and an alias not at all:
//!
//! ```text
//! sum(o.amount) AS total      aggregate sum, column 1
//! ```
//!
//! The words are part of the stored format.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, JoinType, NullEquality, ScalarValue};
use datafusion::logical_expr::expr::{NullTreatment, Sort};
use datafusion::logical_expr::{
    Expr, GroupingSet, LogicalPlan, WindowFrame, WindowFrameBound, WindowFrameUnits,
};
use freshet_sql::convert_error;
use freshet_storage::Result;
use freshet_storage::data::{Cells, SqlType, conform_array};

use crate::circuit::{Port, Source};

/// It must never change: that would stop every view that is defined by its history. A change to how
/// one kind of operator is built or saves its state raises that kind's `Operator::state_format`.
const SEED: u32 = 9;

pub(crate) struct Fingerprint(u32);

impl Fingerprint {
    /// Begins with what a plan computes. Each step comes before its inputs.
    pub fn of(plan: &LogicalPlan) -> Result<Self> {
        let mut it = Self(SEED);
        let walk = plan.apply(|step| {
            it.step(step);
            let inputs = step.inputs();
            step.apply_expressions(|expr| {
                expr.apply(|part| {
                    it.part(part, &inputs);
                    Ok(TreeNodeRecursion::Continue)
                })
            })
        });
        walk.map_err(convert_error)?;
        Ok(it)
    }

    /// Adds the circuit's next operator. State is saved by the operators' numbers.
    pub fn add_operator(&mut self, has_state: bool, format: usize, to: Port) {
        self.add("operator", [has_state.into(), to.node, to.input]);
        if format > 1 {
            self.add("format", [format]);
        }
    }

    pub fn add_source(&mut self, Source { relation, columns, to, .. }: &Source) {
        self.add("source", [relation.0 as usize, to.node, to.input]);
        self.add("columns", columns.iter().map(|column| column.0 as usize));
    }

    pub fn finish(self) -> u32 {
        self.0
    }

    fn add(&mut self, word: &str, numbers: impl IntoIterator<Item = usize>) {
        let numbers = String::from_iter(numbers.into_iter().map(|number| format!(" {number}")));
        self.0 = crc32c::crc32c_append(self.0, format!("{word}{numbers};").as_bytes());
    }

    /// A step, without its expressions.
    fn step(&mut self, step: &LogicalPlan) {
        match step {
            LogicalPlan::SubqueryAlias(_) => {}
            LogicalPlan::TableScan(_) => self.add("scan", []),
            LogicalPlan::Projection(_) => self.add("map", []),
            LogicalPlan::Filter(_) => self.add("filter", []),
            LogicalPlan::Window(_) => self.add("window", []),
            LogicalPlan::Unnest(_) => self.add("unnest", []),
            LogicalPlan::Aggregate(it) => self.add("group", [it.group_expr.len()]),
            LogicalPlan::Union(it) => self.add("union", [it.inputs.len()]),
            LogicalPlan::Values(it) => self.add("values", [it.values.len()]),
            LogicalPlan::EmptyRelation(it) => self.add("rows", [it.produce_one_row.into()]),
            LogicalPlan::RecursiveQuery(it) => self.add("recursion", [it.is_distinct.into()]),
            LogicalPlan::Limit(it) => self.add("limit", [it.skip.is_some().into()]),
            LogicalPlan::Sort(it) => {
                self.add("sort", it.fetch);
                self.order(&it.expr);
            }
            LogicalPlan::Join(it) => {
                let word = match it.join_type {
                    JoinType::Inner => "inner join",
                    JoinType::Left => "left join",
                    JoinType::Right => "right join",
                    JoinType::Full => "full join",
                    JoinType::LeftSemi => "left semi join",
                    JoinType::RightSemi => "right semi join",
                    JoinType::LeftAnti => "left anti join",
                    JoinType::RightAnti => "right anti join",
                    JoinType::LeftMark => "left mark join",
                    JoinType::RightMark => "right mark join",
                };
                let nulls_match = it.null_equality == NullEquality::NullEqualsNull;
                self.add(word, [it.on.len(), nulls_match.into(), it.null_aware.into()]);
            }
            // No circuit has any other.
            _ => self.add("step", []),
        }
    }

    /// A part of an expression over `inputs`, without its operands.
    fn part(&mut self, part: &Expr, inputs: &[&LogicalPlan]) {
        let skips_nulls = |it| usize::from(it == Some(NullTreatment::IgnoreNulls));
        match part {
            Expr::Alias(_) => {}
            Expr::Column(column) => self.add("column", place(column, inputs).into_iter().flatten()),
            Expr::Literal(constant, _) => self.constant(constant),
            // It prints as SQL writes it.
            Expr::BinaryExpr(it) => self.add(&it.op.to_string(), []),
            Expr::Not(_) => self.add("not", []),
            Expr::Negative(_) => self.add("negative", []),
            Expr::IsNull(_) | Expr::IsUnknown(_) => self.add("is null", []),
            Expr::IsNotNull(_) | Expr::IsNotUnknown(_) => self.add("is not null", []),
            Expr::IsTrue(_) => self.add("is true", []),
            Expr::IsNotTrue(_) => self.add("is not true", []),
            Expr::IsFalse(_) => self.add("is false", []),
            Expr::IsNotFalse(_) => self.add("is not false", []),
            Expr::Like(it) => self.add("like", [it.negated.into(), it.case_insensitive.into()]),
            Expr::SimilarTo(it) => self.add("similar", [it.negated.into()]),
            Expr::Between(it) => self.add("between", [it.negated.into()]),
            Expr::InList(it) => self.add("in", [it.negated.into(), it.list.len()]),
            Expr::Case(it) => self.add(
                "case",
                [it.expr.is_some().into(), it.when_then_expr.len(), it.else_expr.is_some().into()],
            ),
            Expr::Cast(it) => self.add("cast", type_code(it.field.data_type())),
            Expr::TryCast(it) => self.add("try cast", type_code(it.field.data_type())),
            Expr::GroupingSet(GroupingSet::GroupingSets(sets)) => {
                self.add("sets", sets.iter().map(Vec::len));
            }
            Expr::ScalarFunction(call) => self.add(call.func.name(), [call.args.len()]),
            Expr::AggregateFunction(call) => {
                let it = &call.params;
                self.add(call.func.name(), [it.args.len(), it.distinct.into()]);
                self.add("takes", [it.filter.is_some().into(), skips_nulls(it.null_treatment)]);
                self.order(&it.order_by);
            }
            Expr::WindowFunction(call) => {
                let it = &call.params;
                self.add(call.fun.name(), [it.args.len(), it.distinct.into()]);
                self.add("takes", [it.filter.is_some().into(), skips_nulls(it.null_treatment)]);
                self.add("partition", [it.partition_by.len()]);
                self.order(&it.order_by);
                self.frame(&it.window_frame);
            }
            _ => self.add("expression", []),
        }
    }

    fn order(&mut self, keys: &[Sort]) {
        keys.iter().for_each(|key| self.add("by", [key.asc.into(), key.nulls_first.into()]));
    }

    fn frame(&mut self, frame: &WindowFrame) {
        let units = match frame.units {
            WindowFrameUnits::Rows => "rows",
            WindowFrameUnits::Range => "range",
            WindowFrameUnits::Groups => "groups",
        };
        self.add(units, []);
        for bound in [&frame.start_bound, &frame.end_bound] {
            let (word, distance) = match bound {
                WindowFrameBound::Preceding(distance) => ("preceding", Some(distance)),
                WindowFrameBound::CurrentRow => ("current", None),
                WindowFrameBound::Following(distance) => ("following", Some(distance)),
            };
            self.add(word, []);
            distance.into_iter().for_each(|distance| self.constant(distance));
        }
    }

    /// As our own value, if it is one.
    fn constant(&mut self, constant: &ScalarValue) {
        let conformed = constant.to_array().ok().and_then(|array| conform_array(&array).ok());
        let text = conformed.map(|(array, _)| Cells::of(&array).value(0).to_string());
        self.add("constant", type_code(&constant.data_type()));
        self.add(&text.unwrap_or_default(), [constant.is_null().into()]);
    }
}

/// Which of a step's inputs has a column, and where.
fn place(column: &Column, inputs: &[&LogicalPlan]) -> Option<[usize; 2]> {
    let mut inputs = inputs.iter().enumerate();
    inputs.find_map(|(input, plan)| Some([input, plan.schema().maybe_index_of_column(column)?]))
}

fn type_code(data_type: &DataType) -> impl Iterator<Item = usize> + use<> {
    SqlType::holding(data_type).into_iter().flat_map(<[u8; 3]>::from).map(usize::from)
}

#[cfg(test)]
mod tests {
    use arrow::datatypes::{Field, Schema};
    use datafusion::functions_aggregate::expr_fn::{max, min};
    use datafusion::logical_expr::{col, lit, table_scan};

    use super::*;

    /// That of `calls` by the first column of a table, where the second is over `least`.
    fn of(names: [&str; 3], least: i64, calls: impl Fn(Expr) -> [Expr; 2]) -> u32 {
        let [table, key, value] = names;
        let fields = [key, value].map(|name| Field::new(name, DataType::Int64, true));
        let mut plan = table_scan(Some("t"), &Schema::new(fields.to_vec()), None).unwrap();
        if table != "t" {
            plan = plan.alias(table).unwrap();
        }
        let plan = plan.filter(col(value).gt(lit(least))).unwrap();
        let plan = plan.aggregate([col(key)], calls(col(value))).unwrap().build().unwrap();
        Fingerprint::of(&plan).unwrap().finish()
    }

    #[test]
    fn it_follows_what_is_computed_and_no_name() {
        let (names, calls) = (["t", "k", "v"], |it: Expr| [min(it.clone()), max(it)]);
        let usual = of(names, 1, calls);
        assert_eq!(of(["other", "a", "b"], 1, calls), usual);
        assert_eq!(of(names, 1, |it| [min(it.clone()).alias("low"), max(it)]), usual);
        assert_ne!(of(names, 2, calls), usual);
        assert_ne!(of(names, 1, |it| [max(it.clone()), min(it)]), usual);
        assert_ne!(of(names, 1, |it| [min(col("k")), max(it)]), usual);
    }
}
