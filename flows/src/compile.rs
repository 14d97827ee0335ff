//! From a logical plan to operators.
//!
//! Each part of the plan is built to give only the columns that the part above it wants, so state
//! holds nothing unused. Expressions are evaluated by a `Map` in front of the operator that needs
//! them, and stateful operators see plain columns of our own types.

use arrow::datatypes::DataType;
use datafusion::common::{Column, DFSchema, NullEquality};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{self as logical, Expr, ExprSchemable, JoinType, LogicalPlan, when};
use freshet_sql::{convert_error, scanned_relation};
use freshet_storage::data::SqlType;
use freshet_storage::{Error, Result, bail, error};

use crate::circuit::{Node, Port, Source};
use crate::operators::{Aggregate, Expressions, Filter, Join, Map, Operator, accumulator};

/// Every operator on a row's way holds a frame of the stack.
const MAX_OPERATORS: usize = 256;

/// The rows of a source or a node, not yet connected to anything.
enum Stream {
    Source(usize),
    Node(usize),
    Empty,
}

#[derive(Default)]
pub(crate) struct Compiler {
    nodes: Vec<Node>,
    sources: Vec<Source>,
    depth: usize,
}

const UNCONNECTED: Port = Port { node: usize::MAX, input: 0 };

fn unmaintainable(what: impl std::fmt::Display) -> Error {
    error!(
        Unsupported,
        "a materialized view cannot use {what} yet. The query still runs as a SELECT"
    )
}

impl Compiler {
    pub fn compile(plan: &LogicalPlan) -> Result<(Vec<Node>, Vec<Source>)> {
        let mut compiler = Self::default();
        let (stream, _) = compiler.stored(plan, columns(plan.schema(), &all(plan.schema())))?;
        compiler.connect(stream, 0);
        Ok((compiler.nodes, compiler.sources))
    }

    /// Sends a stream to the node that is added next.
    fn connect(&mut self, stream: Stream, input: usize) {
        let to = Port { node: self.nodes.len(), input };
        match stream {
            Stream::Source(source) => self.sources[source].to = to,
            Stream::Node(node) => self.nodes[node].to = to,
            Stream::Empty => {}
        }
    }

    fn add<const N: usize>(
        &mut self,
        inputs: [Stream; N],
        operator: impl Operator + 'static,
    ) -> Stream {
        inputs.into_iter().enumerate().for_each(|(input, stream)| self.connect(stream, input));
        self.nodes.push(Node::new(Box::new(operator), UNCONNECTED));
        Stream::Node(self.nodes.len() - 1)
    }

    /// The `wanted` columns of `plan`, whose places rise.
    fn build(&mut self, plan: &LogicalPlan, wanted: &[usize]) -> Result<Stream> {
        self.depth += 1;
        if self.depth > MAX_OPERATORS {
            bail!(Limit, "the view's plan has more than the limit of {MAX_OPERATORS} steps");
        }
        match plan {
            LogicalPlan::TableScan(scan) => self.scan(scan, wanted),
            LogicalPlan::SubqueryAlias(alias) => self.build(&alias.input, wanted),
            // A view has no order.
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => self.build(&sort.input, wanted),
            LogicalPlan::EmptyRelation(empty) if !empty.produce_one_row => Ok(Stream::Empty),
            LogicalPlan::Projection(projection) => {
                let exprs = wanted.iter().map(|&place| projection.expr[place].clone()).collect();
                self.map(&projection.input, exprs, false)
            }
            LogicalPlan::Filter(filter) => {
                let held = with_referenced(plan.schema(), wanted, [&filter.predicate])?;
                let input = self.build(&filter.input, &held)?;
                self.filter(input, plan.schema(), &held, &filter.predicate, wanted)
            }
            LogicalPlan::Join(join) => self.join(join, wanted),
            LogicalPlan::Aggregate(aggregate) => self.aggregate(aggregate, wanted),
            LogicalPlan::Sort(_) | LogicalPlan::Limit(_) => Err(unmaintainable("LIMIT or OFFSET")),
            LogicalPlan::Window(_) => Err(unmaintainable("a window function")),
            LogicalPlan::Union(_) => Err(unmaintainable("UNION")),
            LogicalPlan::EmptyRelation(_) | LogicalPlan::Values(_) => {
                Err(unmaintainable("VALUES, or SELECT without FROM"))
            }
            other => Err(unmaintainable(other.display())),
        }
    }

    fn scan(&mut self, scan: &logical::TableScan, wanted: &[usize]) -> Result<Stream> {
        let table = scanned_relation(scan).ok_or_else(|| unmaintainable(&scan.table_name))?;
        if table.view.is_some() {
            return Err(unmaintainable(format_args!("another view (\"{}\")", table.name)));
        }
        let column =
            |&place: &usize| scan.projection.as_ref().map_or(place, |columns| columns[place]);
        self.sources.push(Source {
            relation: table.id,
            columns: wanted.iter().map(|place| table.columns[column(place)].id()).collect(),
            to: UNCONNECTED,
        });
        Ok(Stream::Source(self.sources.len() - 1))
    }

    fn map(&mut self, input: &LogicalPlan, exprs: Vec<Expr>, conform: bool) -> Result<Stream> {
        let held = with_referenced(input.schema(), &[], &exprs)?;
        let stream = self.build(input, &held)?;
        Ok(self.add([stream], Map::new(expressions(input.schema(), &held, &exprs)?, conform)))
    }

    /// The values of `exprs` in our own types, as state and the view's rows need them.
    fn stored(&mut self, input: &LogicalPlan, exprs: Vec<Expr>) -> Result<(Stream, Vec<SqlType>)> {
        let sql_type = |expr: &Expr| {
            let data_type: DataType = expr.get_type(input.schema()).map_err(convert_error)?;
            SqlType::holding(&data_type)
                .ok_or_else(|| unmaintainable(format_args!("values of the type {data_type}")))
        };
        let types = exprs.iter().map(sql_type).collect::<Result<_>>()?;
        Ok((self.map(input, exprs, true)?, types))
    }

    /// Filters a stream of the `held` columns of `schema`, and keeps the `wanted` ones.
    fn filter(
        &mut self,
        input: Stream,
        schema: &DFSchema,
        held: &[usize],
        condition: &Expr,
        wanted: &[usize],
    ) -> Result<Stream> {
        let kept = (0..held.len()).filter(|&place| wanted.contains(&held[place])).collect();
        Ok(self.add(
            [input],
            Filter::new(expressions(schema, held, std::slice::from_ref(condition))?, kept),
        ))
    }

    fn join(&mut self, join: &logical::Join, wanted: &[usize]) -> Result<Stream> {
        match join.join_type {
            JoinType::Inner => {}
            JoinType::Left | JoinType::Right | JoinType::Full => {
                return Err(unmaintainable("an outer join or a scalar subquery"));
            }
            _ => return Err(unmaintainable("EXISTS, IN with a subquery, INTERSECT or EXCEPT")),
        }
        let held = with_referenced(&join.schema, wanted, &join.filter)?;
        let left_width = join.left.schema().fields().len();
        let (left_held, right_held) =
            held.split_at(held.partition_point(|&place| place < left_width));
        let right_held: Vec<_> = right_held.iter().map(|place| place - left_width).collect();
        let (mut left, mut right): (Vec<_>, Vec<_>) = join.on.iter().cloned().unzip();
        left.extend(columns(join.left.schema(), left_held));
        right.extend(columns(join.right.schema(), &right_held));

        let ((left, left_types), (right, right_types)) =
            (self.stored(&join.left, left)?, self.stored(&join.right, right)?);
        let nulls_match = join.null_equality == NullEquality::NullEqualsNull;
        let joined = self
            .add([left, right], Join::new(join.on.len(), [left_types, right_types], nulls_match));
        match &join.filter {
            Some(condition) => self.filter(joined, &join.schema, &held, condition, wanted),
            None => Ok(joined),
        }
    }

    fn aggregate(&mut self, aggregate: &logical::Aggregate, wanted: &[usize]) -> Result<Stream> {
        let mut exprs = aggregate.group_expr.clone();
        if exprs.iter().any(|expr| matches!(expr, Expr::GroupingSet(_))) {
            return Err(unmaintainable("GROUPING SETS, ROLLUP or CUBE"));
        }
        let mut names = Vec::new();
        for expr in &aggregate.aggr_expr {
            let Expr::AggregateFunction(AggregateFunction { func, params }) =
                expr.clone().unalias_nested().data
            else {
                return Err(unmaintainable(expr));
            };
            let name = func.name().to_owned();
            let argument = match <[_; 1]>::try_from(params.args) {
                _ if params.distinct => {
                    return Err(unmaintainable(format_args!(
                        "{name}(DISTINCT) beside other aggregates"
                    )));
                }
                Ok([argument]) => argument,
                Err(_) => return Err(unmaintainable(format_args!("the aggregate {name}()"))),
            };
            // Each of our aggregates passes over NULLs, so a FILTER can make its argument NULL.
            exprs.push(match params.filter {
                Some(filter) => when(*filter, argument).end().map_err(convert_error)?,
                None => argument,
            });
            names.push(name);
        }
        let (input, mut types) = self.stored(&aggregate.input, exprs)?;
        let accumulators =
            names.iter().zip(types.split_off(aggregate.group_expr.len())).map(|(name, input)| {
                accumulator(name, input)
                    .ok_or_else(|| unmaintainable(format_args!("the aggregate {name}()")))
            });
        Ok(self.add(
            [input],
            Aggregate::new(types, accumulators.collect::<Result<_>>()?, wanted.to_vec()),
        ))
    }
}

fn all(schema: &DFSchema) -> Vec<usize> {
    (0..schema.fields().len()).collect()
}

fn columns(schema: &DFSchema, places: &[usize]) -> Vec<Expr> {
    places.iter().map(|&place| Expr::Column(Column::from(schema.qualified_field(place)))).collect()
}

/// The places of `wanted` and of the columns that `exprs` refer to, rising.
fn with_referenced<'a>(
    schema: &DFSchema,
    wanted: &[usize],
    exprs: impl IntoIterator<Item = &'a Expr>,
) -> Result<Vec<usize>> {
    let referenced =
        exprs.into_iter().flat_map(Expr::column_refs).map(|column| schema.index_of_column(column));
    let mut places = referenced
        .chain(wanted.iter().copied().map(Ok))
        .collect::<Result<Vec<_>, _>>()
        .map_err(convert_error)?;
    places.sort_unstable();
    places.dedup();
    Ok(places)
}

/// Compiles expressions over the `held` columns of `schema`.
fn expressions(schema: &DFSchema, held: &[usize], exprs: &[Expr]) -> Result<Expressions> {
    use datafusion::common::tree_node::TreeNode;
    let is_subquery = |expr: &Expr| {
        Ok(matches!(expr, Expr::ScalarSubquery(_) | Expr::Exists(_) | Expr::InSubquery(_)))
    };
    if exprs.iter().any(|expr| expr.exists(is_subquery).unwrap_or(true)) {
        return Err(unmaintainable("a subquery in an expression"));
    }
    let field = |&place: &usize| {
        let (table, field) = schema.qualified_field(place);
        (table.cloned(), field.as_ref().clone().with_nullable(true).into())
    };
    let input = DFSchema::new_with_metadata(
        held.iter().map(field).collect(),
        std::collections::HashMap::new(),
    );
    Expressions::compile(&input.map_err(convert_error)?, exprs)
}
