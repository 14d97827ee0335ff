//! A tree of operators, the error rows that they have emitted, and the account of their memory.

use std::ops::Range;

use arrow::array::ArrayRef;
use datafusion::logical_expr::LogicalPlan;
use freshet_storage::disk::Folder;
use freshet_storage::{ColumnId, Error, RelationId, Result};

use crate::compile::Compiler;
use crate::error_rows::ErrorRows;
use crate::fingerprint::Fingerprint;
use crate::net::Net;
use crate::operators::{Feedback, Operator};
use crate::room::StateRoom;
use crate::state::{self, Reader, SavedState, StateWriter};
use crate::time::{Expiry, Finality, Time, moment};
use crate::weighted::Weighted;

/// An operator's input, or with the node after the last, the circuit's output.
#[derive(Clone, Copy)]
pub(crate) struct Port {
    pub node: usize,
    pub input: usize,
}

pub(crate) struct Node {
    operator: Box<dyn Operator>,
    /// What EXPLAIN says of it.
    label: String,
    /// Always a later node.
    pub to: Port,
    /// When the rows that fail in it can no longer be taken back, if ever.
    pub finality: Option<Finality>,
    /// Whether time frees its state.
    is_freed: bool,
    /// The size of its state when it was last asked.
    bytes: usize,
    /// While its state loads, the id of the last key.
    loading: Option<u32>,
}

impl Node {
    pub fn new(operator: Box<dyn Operator>, label: String, to: Port) -> Self {
        Self { operator, label, to, finality: None, is_freed: false, bytes: 0, loading: None }
    }

    /// Has its keys removed once `expiry` says that they are finished.
    pub fn free_by(&mut self, expiry: Expiry) {
        self.operator.state().expect("an operator with keys has state").keys().set_expiry(expiry);
    }

    /// Notes that time frees its state, and how, unless that has been said.
    pub fn mark_freed(&mut self, note: &str) {
        if !std::mem::replace(&mut self.is_freed, true) {
            self.label.push_str(note);
        }
    }

    /// Adds a note to its label if it has state that time does not free.
    pub fn mark_if_kept(&mut self, note: &str) {
        if !self.is_freed && self.operator.state().is_some() {
            self.label.push_str(note);
        }
    }
}

/// A scan in the plan: some columns of a relation, and where they go.
pub(crate) struct Source {
    pub relation: RelationId,
    pub columns: Vec<ColumnId>,
    pub label: String,
    pub to: Port,
}

/// One line of a circuit's outline. Its inputs follow it, one level deeper.
pub struct Stage {
    /// How many operators lie between it and the view.
    pub depth: usize,
    /// What it does.
    pub label: String,
    /// The memory of its state, if it keeps any.
    pub state_bytes: Option<usize>,
}

/// A view's query as incremental operators.
pub struct Circuit {
    nodes: Vec<Node>,
    pub(crate) sources: Vec<Source>,
    /// Where the one row with no columns goes, from which constant rows are made.
    units: Vec<Port>,
    fingerprint: u32,
}

/// What the runs of a circuit add up to, outside its operators.
pub(crate) struct Results {
    /// The change to the query's result in this step.
    pub rows: Net,
    errors: ErrorRows,
    /// The sum of the nodes' sizes.
    state_bytes: usize,
    /// What the operator that is finishing holds besides.
    working_bytes: usize,
    room: StateRoom,
    pub time: Time,
    /// The time at the end of each earlier moment of this step.
    moments: Vec<Time>,
}

impl Results {
    pub fn new(rows: Net, room: StateRoom, time: Time) -> Self {
        Self {
            rows,
            errors: ErrorRows::default(),
            state_bytes: 0,
            working_bytes: 0,
            room,
            time,
            moments: Vec::new(),
        }
    }

    /// The query's error, if it fails on any row.
    pub fn failure(&self) -> Option<Error> {
        self.errors.first().cloned()
    }

    /// Finds room for a node that has just run, or says that there is none.
    fn account(&mut self, node: &mut Node) -> Result<()> {
        let bytes = node.operator.state().map_or(0, |state| state.bytes());
        self.state_bytes = self.state_bytes + bytes - std::mem::replace(&mut node.bytes, bytes);
        self.claim()
    }

    fn claim(&mut self) -> Result<()> {
        self.room.resize(self.state_bytes + self.working_bytes + self.errors.bytes())
    }
}

impl Circuit {
    /// Compiles a view's plan, or says why it cannot be maintained.
    pub fn compile(plan: &LogicalPlan) -> Result<Self> {
        let Compiler { mut nodes, sources, units, .. } = Compiler::compile(plan)?;
        let mut fingerprint = Fingerprint::of(plan)?;
        for node in &mut nodes {
            let format = node.operator.state_format();
            fingerprint.add_operator(node.operator.state().is_some(), format, node.to);
        }
        sources.iter().for_each(|source| fingerprint.add_source(source));
        let fingerprint = fingerprint.finish();
        Ok(Self { nodes, sources, units, fingerprint })
    }

    /// Circuits with the same fingerprint can load each other's state.
    pub(crate) fn fingerprint(&self) -> u32 {
        self.fingerprint
    }

    /// Its operators and sources as a tree, from the view down.
    pub fn outline(&mut self) -> Vec<Stage> {
        let mut inputs = Vec::from_iter((0..=self.nodes.len()).map(|_| Vec::new()));
        for (place, Node { operator, label, to, bytes, .. }) in self.nodes.iter_mut().enumerate() {
            let state_bytes = (operator.state().is_some() || *bytes > 0).then_some(*bytes);
            inputs[to.node].push((to.input, Some(place), &*label, state_bytes));
        }
        for Source { label, to, .. } in &self.sources {
            inputs[to.node].push((to.input, None, label, None));
        }
        inputs.iter_mut().for_each(|inputs| inputs.sort_unstable());
        let (mut stages, mut left) = (Vec::new(), vec![inputs[inputs.len() - 1].iter()]);
        while let Some(siblings) = left.last_mut() {
            let Some(&(_, node, label, state_bytes)) = siblings.next() else {
                left.pop();
                continue;
            };
            stages.push(Stage { depth: left.len() - 1, label: label.clone(), state_bytes });
            left.extend(node.map(|node| inputs[node].iter()));
        }
        stages
    }

    /// The first `now` at which its output changes with no input.
    pub(crate) fn due(&self) -> Option<i64> {
        self.nodes.iter().filter_map(|node| node.operator.due()).min()
    }

    /// Gives a new circuit its constant rows, in its first step.
    pub(crate) fn start(&mut self, results: &mut Results) -> Result<()> {
        self.units.iter().try_for_each(|&to| {
            let unit = Weighted::uniform(Vec::new(), 1, 1);
            Output { nodes: &mut self.nodes, first: 0, to, finality: None, results }.emit(unit)
        })
    }

    /// Takes a part of the current step's change to one source.
    pub(crate) fn push(
        &mut self,
        source: usize,
        change: Weighted,
        results: &mut Results,
    ) -> Result<()> {
        let to = self.sources[source].to;
        Output { nodes: &mut self.nodes, first: 0, to, finality: None, results }.emit(change)
    }

    /// Ends a moment within a step. A join of events pairs those that it has, so that the errors
    /// of the pairs get this date.
    pub(crate) fn end_moment(&mut self, results: &mut Results) -> Result<()> {
        for place in 0..self.nodes.len() {
            if self.nodes[place].finality.as_ref().is_some_and(Finality::is_at_once) {
                self.finish_node(place, results)?;
            }
        }
        results.moments.push(results.time.clone());
        Ok(())
    }

    /// Drops the final errors that are older than all that their streams keep.
    pub(crate) fn lapse(
        &self,
        results: &mut Results,
        kept_since: impl Fn(RelationId) -> Result<i64>,
    ) -> Result<()> {
        results.errors.lapse(|node| {
            let finality = self.nodes.get(node).and_then(|node| node.finality.as_ref());
            let mut streams = finality.into_iter().flat_map(|finality| &finality.streams);
            streams.try_fold(results.time.now, |least, &id| Ok(least.min(kept_since(id)?)))
        })
    }

    /// Ends the step.
    pub(crate) fn finish(&mut self, results: &mut Results) -> Result<()> {
        self.finish_nodes(0..self.nodes.len(), results)?;
        let moments = std::mem::take(&mut results.moments);
        for (place, node) in self.nodes.iter_mut().enumerate() {
            if let Some(finality) = &node.finality {
                let times = moments.iter().chain([&results.time]);
                times.for_each(|time| results.errors.settle(place, finality, time));
            }
            node.operator.expire(&results.time)?;
            if let Some(state) = node.operator.state() {
                state.keys().passed(&results.time).into_iter().for_each(|id| state.remove(id));
            }
            results.account(node)?;
        }
        Ok(())
    }

    fn finish_nodes(&mut self, places: Range<usize>, results: &mut Results) -> Result<()> {
        for place in places {
            while let Some((readers, rows)) = self.finish_node(place, results)? {
                for &node in &readers {
                    let (nodes, to) = (&mut self.nodes[..], Port { node, input: 0 });
                    Output { nodes, first: 0, to, finality: None, results }
                        .emit(rows.slice(0, rows.len()))?;
                }
                self.finish_nodes(readers.first().map_or(place, |&first| first)..place, results)?;
            }
        }
        Ok(())
    }

    fn finish_node(&mut self, place: usize, results: &mut Results) -> Result<Option<Feedback>> {
        let (node, nodes) = self.nodes[place..].split_first_mut().expect("it is in range");
        let (to, finality) = (node.to, node.finality.as_ref());
        node.operator.finish(&mut Output { nodes, first: place + 1, to, finality, results })?;
        Ok(node.operator.feedback())
    }

    /// The state of its operators: all of it, or what has changed since it was last saved.
    pub(crate) fn save(
        &mut self,
        whole: bool,
        results: &Results,
        folder: &Folder,
    ) -> Result<SavedState> {
        let mut writer = StateWriter::new(folder);
        results.errors.save(self.nodes.len(), &mut writer)?;
        for (place, node) in self.nodes.iter_mut().enumerate() {
            if let Some(keyed) = node.operator.state() {
                state::save(keyed, place, whole, &mut writer)?;
            }
        }
        writer.finish()
    }

    /// Loads the next block of those that were saved.
    pub(crate) fn load(&mut self, block: &[u8], results: &mut Results) -> Result<()> {
        let mut block = Reader::new(block);
        if let Some(node) = self.nodes.get_mut(block.read::<usize>()?)
            && let Some(keyed) = node.operator.state()
        {
            state::load(keyed, &mut node.loading, &mut block)?;
            return results.account(node);
        }
        results.errors.load(&mut block)?;
        results.account(&mut self.nodes[0])
    }
}

/// Where an operator's rows and errors go. Rows run through the rest of the circuit at once, so
/// no queue builds up between operators.
pub(crate) struct Output<'a> {
    /// The nodes from `first` on.
    nodes: &'a mut [Node],
    first: usize,
    to: Port,
    /// That of the node before `first`, whose output it is.
    finality: Option<&'a Finality>,
    results: &'a mut Results,
}

impl Output<'_> {
    pub fn emit(&mut self, rows: Weighted) -> Result<()> {
        if rows.len() == 0 {
            return Ok(());
        }
        let Some((node, nodes)) = self.nodes[self.to.node - self.first..].split_first_mut() else {
            return self.results.rows.push(rows);
        };
        let mut output = Output {
            nodes,
            first: self.to.node + 1,
            to: node.to,
            finality: node.finality.as_ref(),
            results: self.results,
        };
        node.operator.push(self.to.input, rows, &mut output)?;
        self.results.account(node)
    }

    /// [`Output::emit`] for an operator that feeds several inputs of the next.
    pub fn emit_to(&mut self, input: usize, rows: Weighted) -> Result<()> {
        self.to.input = input;
        self.emit(rows)
    }

    pub fn time(&self) -> &Time {
        &self.results.time
    }

    /// The memory that the state of all views together may take.
    pub fn state_limit(&self) -> usize {
        self.results.room.limit()
    }

    /// Finds room for what the operator holds besides its state as it finishes, until it says 0.
    pub fn work_with(&mut self, bytes: usize) -> Result<()> {
        self.results.working_bytes = bytes;
        self.results.claim()
    }

    /// Fails if the flow is to halt, for an operator that is long over one batch.
    pub fn check_halt(&mut self) -> Result<()> {
        self.results.claim()
    }

    /// Fails the view until the error is taken back.
    pub fn fail(&mut self, error: Error, weight: i64) {
        self.results.errors.add_open(error, weight, None);
    }

    /// The same for a row of the columns that the node's [`Finality`] describes.
    pub fn fail_row(&mut self, error: Error, weight: i64, columns: &[ArrayRef], row: usize) {
        let (Results { errors, time, .. }, node) = (&mut *self.results, self.first - 1);
        match self.finality {
            Some(finality) if finality.is_at_once() => {
                errors.add_final(error, node, moment(time.now))
            }
            finality => {
                let time = finality.and_then(|finality| finality.time_of(columns, row));
                errors.add_open(error, weight, time.map(|(place, value)| (node, place, value)));
            }
        }
    }
}
