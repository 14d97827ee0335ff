//! From a logical plan to operators.
//!
//! Each part of the plan is built to give only the columns that the part above it wants, so state
//! holds nothing unused. Expressions are evaluated by a `Map` in front of the operator that needs
//! them, and stateful operators see plain columns of our own types.

mod aggregate;
mod condition;
mod fallible;
mod join;
mod order;
mod recursion;
mod rows;
mod session;
mod summed;
mod time;

use std::borrow::Borrow;
use std::fmt::Display;

use arrow::datatypes::DataType;
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::{self as logical, Expr, ExprSchemable, LogicalPlan};
use freshet_sql::time::Sessions;
use freshet_sql::{convert_error, scanned_relation, written};
use freshet_storage::data::SqlType;
use freshet_storage::{Error, Result, error};

use self::fallible::Fallible;
use self::session::SessionGroups;
use crate::circuit::{Node, Port, Source};
use crate::operators::{Expressions, Filter, Map, Operator};

/// The rows of a source or a node, not yet connected to anything.
enum Stream {
    Source(usize),
    Node(usize),
    /// One row with no columns.
    Unit,
    Empty,
}

#[derive(Default)]
pub(crate) struct Compiler {
    pub nodes: Vec<Node>,
    pub sources: Vec<Source>,
    pub units: Vec<Port>,
    /// The sources that are streams, or views with a bounded column.
    timed_sources: Vec<usize>,
    loops: Vec<recursion::Loop>,
    /// From an aggregate to the join under it, the columns that it [only adds up](summed::only_added).
    only_added: Option<Vec<Column>>,
}

const UNCONNECTED: Port = Port { node: usize::MAX, input: 0 };

fn unmaintainable(what: impl Display) -> Error {
    error!(Unsupported, "a materialized view cannot use {what}. The query still runs as a SELECT")
}

impl Compiler {
    pub fn compile(plan: &LogicalPlan) -> Result<Self> {
        let mut compiler = Self::default();
        let (stream, _) = compiler.stored(plan, columns(plan.schema(), &all(plan.schema())))?;
        compiler.connect(stream, 0);
        compiler.mark_kept_state();
        Ok(compiler)
    }

    /// Sends a stream to the node that is added next.
    fn connect(&mut self, stream: Stream, input: usize) {
        let to = Port { node: self.nodes.len(), input };
        match stream {
            Stream::Source(source) => self.sources[source].to = to,
            Stream::Node(node) => self.nodes[node].to = to,
            Stream::Unit => self.units.push(to),
            Stream::Empty => {}
        }
    }

    /// Adds an operator. Its label is what EXPLAIN says of it.
    fn add(
        &mut self,
        inputs: impl IntoIterator<Item = Stream>,
        operator: impl Operator + 'static,
        label: impl AsRef<str>,
    ) -> Stream {
        inputs.into_iter().enumerate().for_each(|(input, stream)| self.connect(stream, input));
        self.nodes.push(Node::new(Box::new(operator), readable(label.as_ref()), UNCONNECTED));
        Stream::Node(self.nodes.len() - 1)
    }

    /// The `wanted` columns of `plan`, whose places rise.
    fn build(&mut self, plan: &LogicalPlan, wanted: &[usize]) -> Result<Stream> {
        match plan {
            LogicalPlan::TableScan(scan) if self.is_last_level(scan) => {
                self.last_level(scan, wanted)
            }
            LogicalPlan::TableScan(scan) => self.scan(scan, wanted),
            LogicalPlan::SubqueryAlias(alias) => self.build(&alias.input, wanted),
            // A view has no order.
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => self.build(&sort.input, wanted),
            LogicalPlan::EmptyRelation(empty) if !empty.produce_one_row => Ok(Stream::Empty),
            LogicalPlan::EmptyRelation(_) => Ok(Stream::Unit),
            LogicalPlan::Values(values) => self.values(values, wanted),
            LogicalPlan::Union(union) => self.union(union, wanted),
            LogicalPlan::Unnest(unnest) => self.unnest(unnest, wanted),
            LogicalPlan::Projection(projection) => {
                let exprs = wanted.iter().map(|&place| projection.expr[place].clone()).collect();
                self.map(&projection.input, exprs, false)
            }
            LogicalPlan::Filter(filter) if filter.predicate.is_volatile() => {
                self.timed(filter, wanted)
            }
            LogicalPlan::Filter(filter) if let Some(top) = self.top_filter(filter, wanted)? => {
                Ok(top)
            }
            LogicalPlan::Filter(filter) => {
                let condition = std::slice::from_ref(&filter.predicate);
                let Fallible { plan, held, finality } =
                    Fallible::new(&filter.input, wanted, condition)?;
                let input = self.build(&plan, &held)?;
                let kept = self.filter(input, plan.schema(), &held, &filter.predicate, wanted)?;
                Ok(self.finalising(kept, finality))
            }
            LogicalPlan::RecursiveQuery(query) => self.recursion(query, wanted),
            LogicalPlan::Join(join) => self.join(join, wanted),
            LogicalPlan::Aggregate(groups) if let Some(groups) = SessionGroups::of(groups) => {
                self.session_groups(groups, wanted)
            }
            LogicalPlan::Window(window) if let Some(sessions) = Sessions::of(window) => {
                self.sessions(&window.input, &sessions, wanted)
            }
            LogicalPlan::Aggregate(aggregate) => self.aggregate(aggregate, wanted),
            LogicalPlan::Sort(_) | LogicalPlan::Limit(_) => self.limit(plan, wanted),
            LogicalPlan::Window(window) => self.window(window, wanted),
            other => Err(unmaintainable(other.display())),
        }
    }

    fn scan(&mut self, scan: &logical::TableScan, wanted: &[usize]) -> Result<Stream> {
        let table = scanned_relation(scan).ok_or_else(|| unmaintainable(&scan.table_name))?;
        let column =
            |&place: &usize| scan.projection.as_ref().map_or(place, |columns| columns[place]);
        let is_bounded = table.view.iter().flat_map(|view| &view.horizons).any(|it| !it.is_empty());
        self.timed_sources
            .extend((table.stream.is_some() || is_bounded).then_some(self.sources.len()));
        self.sources.push(Source {
            relation: table.id,
            columns: wanted.iter().map(|place| table.columns[column(place)].id()).collect(),
            label: format!("Source: {}", table.name),
            to: UNCONNECTED,
        });
        Ok(Stream::Source(self.sources.len() - 1))
    }

    fn map(&mut self, input: &LogicalPlan, exprs: Vec<Expr>, conform: bool) -> Result<Stream> {
        let Fallible { plan, held, finality } = Fallible::new(input, &[], &exprs)?;
        let stream = self.build(&plan, &held)?;
        let map = Map::new(expressions(plan.schema(), &held, &exprs)?, conform);
        let mapped = self.add([stream], map, format!("Map: {}", listed(exprs)));
        Ok(self.finalising(mapped, finality))
    }

    /// The values of `exprs` in our own types, as state and the view's rows need them.
    fn stored(&mut self, input: &LogicalPlan, exprs: Vec<Expr>) -> Result<(Stream, Vec<SqlType>)> {
        let sql_type =
            |expr: &Expr| stored_type(&expr.get_type(input.schema()).map_err(convert_error)?);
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
            format!("Filter: {}", written(condition)),
        ))
    }
}

fn stored_type(data_type: &DataType) -> Result<SqlType> {
    SqlType::holding(data_type)
        .ok_or_else(|| unmaintainable(format_args!("values of the type {data_type}")))
}

fn listed(exprs: impl IntoIterator<Item = impl Borrow<Expr>>) -> String {
    exprs.into_iter().map(|expr| written(expr.borrow())).collect::<Vec<_>>().join(", ")
}

/// A label without the suffixes that keep the plan's names apart.
fn readable(label: &str) -> String {
    let mut parts = label.split('\0');
    let first = parts.next();
    let rest = parts.map(|part| part.trim_start_matches(|c: char| c.is_ascii_digit()));
    first.into_iter().chain(rest).collect()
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
