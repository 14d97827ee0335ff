//! EXPLAIN MATERIALIZED VIEW: a view's circuit as a tree, with the size of each operator's state.

use freshet_flows::{Circuit, Stage};
use freshet_sql::{ExplainedView, ResultSet, on_deep_stack};
use freshet_storage::data::SqlType;
use freshet_storage::{Column, Result, Version};

use crate::opening::Core;

impl Core {
    /// Draws a circuit. For the sizes it waits, as a reader does, until the view has reached `version`.
    pub(crate) async fn draw_circuit(
        &self,
        view: ExplainedView,
        version: Version,
    ) -> Result<ResultSet> {
        let ExplainedView { plan, running } = view;
        let planned = on_deep_stack(move || Circuit::compile(&plan).map(|mut it| it.outline()))?;
        let (measured, remark) = match running {
            None => (None, None),
            Some(view) if view.reach(version).await.is_err() => {
                (None, Some("The flow has stopped"))
            }
            Some(view) => match self.engine.outline(view.definition.id).await {
                None => (None, Some("The state is on disk until a change needs it")),
                measured => (measured, None),
            },
        };
        let mut lines = draw(measured.as_ref().unwrap_or(&planned), measured.is_some());
        lines.extend(remark.map(String::from));
        let column = Column::new(0, "QUERY PLAN", SqlType::Text);
        ResultSet::of_values(column, lines.into_iter().map(Into::into))
    }
}

fn draw(stages: &[Stage], has_sizes: bool) -> Vec<String> {
    // Going up from the last line, whether a later input joins the tree at each depth.
    let (mut lines, mut continues) = (Vec::new(), Vec::new());
    for &Stage { depth, ref label, state_bytes } in stages.iter().rev() {
        continues.resize(depth + 1, false);
        let branch = |level: usize| match (level == depth, continues[level]) {
            (true, true) => "├─ ",
            (true, false) => "└─ ",
            (false, true) => "│  ",
            (false, false) => "   ",
        };
        let mut line = String::from_iter((1..=depth).map(branch)) + &label.replace('\0', "#");
        if let Some(bytes) = state_bytes.filter(|_| has_sizes) {
            line += &format!(" [state: {}]", size(bytes));
        }
        lines.push(line);
        continues[depth] = true;
    }
    lines.reverse();
    lines
}

fn size(bytes: usize) -> String {
    let mut units = [("GB", 30), ("MB", 20), ("KB", 10)].into_iter();
    match units.find(|&(_, bits)| bytes >> bits > 0) {
        Some((unit, bits)) => format!("{:.1} {unit}", bytes as f64 / f64::from(1 << bits)),
        None => format!("{bytes} B"),
    }
}
