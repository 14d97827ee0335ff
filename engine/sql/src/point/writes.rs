//! The INSERT and the SET of a point plan. Each returns the rows that it wrote, or `None` if its
//! values need the planner, and has then written nothing.

use datafusion::sql::sqlparser::ast;
use freshet_storage::data::{Batch, ColumnarBuffer, MAX_BATCH_ROWS, Value};
use freshet_storage::{Operation, Result, Slot};
use smallvec::SmallVec;

use super::scalar::{Scalar, Scope, evaluate};
use crate::dml::{self, Assignments, OnConflict, Resolution};
use crate::write::{Proposed, Write};

pub(super) struct Insert {
    places: Vec<usize>,
    /// The values of all rows, one after another. `None` is DEFAULT.
    cells: Vec<Option<Scalar>>,
    conflict: Option<OnConflict>,
    /// What updates the row that is in the way, if the conflict is resolved so.
    set: Option<Set>,
}

pub(super) struct Set {
    places: Vec<usize>,
    values: Vec<Scalar>,
}

impl Insert {
    pub fn compile(insert: &ast::Insert, scope: Scope) -> Option<Self> {
        let (cells, width) = dml::values(insert).ok()??;
        let rows = Some(cells.len() / width).filter(|&rows| rows <= MAX_BATCH_ROWS)?;
        let conflict = OnConflict::of(insert, scope.relation).ok()?;
        let set = match conflict.as_ref().map(|conflict| &conflict.resolution) {
            // A later row's update could need the planner once an earlier row has been written.
            Some(Resolution::Update { assignments, filter: None, .. }) if rows == 1 => {
                Some(Set::compile(assignments, Scope { has_excluded: true, ..scope })?)
            }
            Some(Resolution::Update { .. }) => return None,
            _ => None,
        };
        let compile =
            |cell: Option<_>| cell.map_or(Some(None), |c| Scalar::compile(c, None).map(Some));
        let cells = cells.into_iter().map(compile).collect::<Option<_>>()?;
        let places = dml::inserted_columns(insert, scope.relation, width).ok()?;
        Some(Self { places, cells, conflict, set })
    }

    pub fn is_upsert(&self) -> bool {
        self.conflict.is_some()
    }

    /// Whether it may look at the table again after it has written.
    pub fn writes_in_steps(&self) -> bool {
        self.conflict.is_some() && self.set.is_none()
    }

    pub fn run(&self, write: &mut Write, arguments: &[Value]) -> Result<Option<Batch>> {
        // Its update may yet need the planner, by which time a trigger would have run.
        if self.set.is_some() && write.has_triggers() {
            return Ok(None);
        }
        let mut values = SmallVec::<[Option<Value>; 4]>::with_capacity(self.cells.len());
        for cell in &self.cells {
            match cell.as_ref().map(|scalar| scalar.evaluate(arguments, &[])).transpose()? {
                Some(None) => return Ok(None),
                value => values.push(value.flatten()),
            }
        }
        let resolution = self.conflict.as_ref().map(|conflict| &conflict.resolution);
        write.skips_invalid = matches!(resolution, Some(Resolution::Ignore));
        let rows = write.admit_values(&self.places, values.into_iter())?;
        match (&self.conflict, &self.set) {
            (None, _) => write.insert(rows.clone())?,
            (Some(OnConflict { arbiters, .. }), Some(set)) => {
                let Some(slot) = Proposed::new(rows.clone(), arbiters).holders(0..1, write)?[0]
                else {
                    return write.insert(rows.clone()).map(|()| Some(rows));
                };
                let old = write.workspace.fetch(write.table, &[slot])?;
                return set.run(write, slot, old.row(0).chain(rows.row(0)).collect(), arguments);
            }
            (Some(OnConflict { arbiters, resolution: Resolution::Replace }), _) => {
                write.replace(rows.clone(), arbiters)?
            }
            (Some(OnConflict { arbiters, .. }), _) => {
                return write.insert_absent(rows, arbiters).map(Some);
            }
        }
        Ok(Some(rows))
    }
}

impl Set {
    pub fn compile(assignments: &Assignments, scope: Scope) -> Option<Self> {
        let values = assignments.values.iter();
        let values = values.map(|value| Scalar::compile(value.as_ref()?, Some(scope)));
        Some(Self { places: assignments.places.clone(), values: values.collect::<Option<_>>()? })
    }

    /// Updates the row in `slot`. `row` has its values, and then any others of the scope.
    pub fn run(
        &self,
        write: &mut Write,
        slot: Slot,
        mut row: Vec<Value>,
        arguments: &[Value],
    ) -> Result<Option<Batch>> {
        let Some(values) = evaluate(&self.values, arguments, &row)? else { return Ok(None) };
        row.truncate(write.table.definition.columns.len());
        self.places.iter().zip(values).for_each(|(&place, value)| row[place] = value);
        write.acceptor(Operation::Update).accept(&mut row)?;
        let rows = Batch::from(ColumnarBuffer::of_fitting(write.table.rows().types().clone(), row));
        write.update(&[slot], rows, &self.places).map(Some)
    }
}
