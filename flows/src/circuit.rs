//! A tree of operators, and the error rows that they have emitted.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use datafusion::logical_expr::LogicalPlan;
use freshet_storage::{Error, RelationId, Result};

use crate::compile::Compiler;
use crate::operators::Operator;
use crate::state::{self, Blocks};
use crate::weighted::{Weight, Weighted};

/// Rises with any change to how operators are built from a plan or save their state.
const STATE_FORMAT: u32 = 1;

/// An operator's input, or with the node after the last, the circuit's output.
#[derive(Clone, Copy)]
pub(crate) struct Port {
    pub node: usize,
    pub input: usize,
}

pub(crate) struct Node {
    pub operator: Box<dyn Operator>,
    /// Always a later node.
    pub to: Port,
}

/// A scan in the plan: some columns of a relation, and where they go.
pub(crate) struct Source {
    pub relation: RelationId,
    pub columns: Vec<usize>,
    pub to: Port,
}

/// A view's query as incremental operators.
pub struct Circuit {
    nodes: Vec<Node>,
    pub(crate) sources: Vec<Source>,
    fingerprint: u32,
    results: Results,
}

#[derive(Default)]
struct Results {
    rows: Vec<Weighted>,
    /// A row on which an expression fails is an error with that row's weight. The same row fails
    /// in the same way when it is taken back, so the errors cancel.
    errors: BTreeMap<Error, i64>,
}

impl Circuit {
    /// Compiles a view's plan, or says why it cannot be maintained.
    pub fn compile(plan: &LogicalPlan) -> Result<Self> {
        let (nodes, sources) = Compiler::compile(plan)?;
        let fingerprint =
            crc32c::crc32c_append(STATE_FORMAT, plan.display_indent().to_string().as_bytes());
        Ok(Self { nodes, sources, fingerprint, results: Results::default() })
    }

    /// Circuits with the same fingerprint can load each other's state.
    pub(crate) fn fingerprint(&self) -> u32 {
        self.fingerprint
    }

    /// Takes a part of the current step's change to one source.
    pub(crate) fn push(&mut self, source: usize, change: Weighted) -> Result<()> {
        let to = self.sources[source].to;
        Output { nodes: &mut self.nodes, first: 0, to, results: &mut self.results }.emit(change)
    }

    /// Ends the step, and returns the change to the query's result.
    pub(crate) fn finish(&mut self) -> Result<Vec<Weighted>> {
        for place in 0..self.nodes.len() {
            let (node, nodes) = self.nodes[place..].split_first_mut().expect("it is in range");
            node.operator.finish(&mut Output {
                nodes,
                first: place + 1,
                to: node.to,
                results: &mut self.results,
            })?;
        }
        Ok(std::mem::take(&mut self.results.rows))
    }

    /// The query's error, if it fails on any row.
    pub(crate) fn failure(&self) -> Option<Error> {
        self.results.errors.keys().next().cloned()
    }

    /// The state of its operators: all of it, or what has changed since it was last saved.
    pub(crate) fn save(&mut self, whole: bool) -> Result<Vec<Vec<u8>>> {
        let mut blocks = Blocks::default();
        let errors = self.results.errors.iter().collect::<Vec<_>>();
        state::write(blocks.current(self.nodes.len())?, &errors)?;
        for (place, node) in self.nodes.iter_mut().enumerate() {
            if let Some(keyed) = node.operator.state() {
                state::save(keyed, place, whole, &mut blocks)?;
            }
        }
        Ok(blocks.finish())
    }

    /// Loads the next block of those that were saved.
    pub(crate) fn load(&mut self, mut block: &[u8]) -> Result<()> {
        let place: usize = state::read(&mut block)?;
        match self.nodes.get_mut(place).and_then(|node| node.operator.state()) {
            Some(keyed) => state::load(keyed, block),
            None => state::read(&mut block)
                .map(|errors: Vec<_>| self.results.errors = errors.into_iter().collect()),
        }
    }
}

/// Where an operator's rows and errors go. Rows run through the rest of the circuit at once, so
/// no queue builds up between operators.
pub(crate) struct Output<'a> {
    /// The nodes from `first` on.
    nodes: &'a mut [Node],
    first: usize,
    to: Port,
    results: &'a mut Results,
}

impl Output<'_> {
    pub fn emit(&mut self, rows: Weighted) -> Result<()> {
        if rows.len() == 0 {
            return Ok(());
        }
        let Some((node, nodes)) = self.nodes[self.to.node - self.first..].split_first_mut() else {
            self.results.rows.push(rows);
            return Ok(());
        };
        let mut output =
            Output { nodes, first: self.to.node + 1, to: node.to, results: self.results };
        node.operator.push(self.to.input, rows, &mut output)
    }

    pub fn fail(&mut self, error: Error, weight: i64) {
        match self.results.errors.entry(error) {
            Entry::Occupied(held) if *held.get() == -weight => _ = held.remove(),
            entry => entry.or_default().gain(weight),
        }
    }
}
