//! A trigger: what it is declared as, and calling it for one row.

use std::sync::Arc;

use freshet_storage::data::Value;
use freshet_storage::store::{Catalog, Within, Workspace};
use freshet_storage::{
    ChangeBatch, Column, ColumnIndex, Definition, Operation, RelationId, Result, Row, TableSchema,
    ToValue, bail, error,
};

use super::procedure::row_of;
use super::{Nested, nested};
use crate::write::When;

/// When a trigger runs: its table, its operations and its condition.
#[derive(Clone, Debug)]
#[must_use]
pub struct Trigger {
    name: String,
    table: String,
    is_before: bool,
    operations: Vec<Operation>,
    condition: Option<String>,
}

impl Trigger {
    /// One that runs for each row before that is checked and written, and may change its values.
    /// The operations are among `Insert`, `Update` and `Delete`.
    pub fn before(name: &str, table: &str, operations: &[Operation]) -> Self {
        Self { is_before: true, ..Self::after(name, table, operations) }
    }

    /// One that runs for each row once the statement has written them all.
    pub fn after(name: &str, table: &str, operations: &[Operation]) -> Self {
        let (name, table, operations) = (name.into(), table.into(), operations.into());
        Self { name, table, is_before: false, operations, condition: None }
    }

    /// Runs it only where a condition in SQL is true, such as `new.price > old.price`. An insert's
    /// `old` columns are NULL, as are a delete's `new` ones.
    pub fn when(self, condition: &str) -> Self {
        Self { condition: Some(condition.into()), ..self }
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The name of its table.
    pub fn table(&self) -> &str {
        &self.table
    }

    /// Whether it runs before a row is written.
    pub fn is_before(&self) -> bool {
        self.is_before
    }

    /// The operations that it runs for.
    pub fn operations(&self) -> &[Operation] {
        &self.operations
    }

    /// Its condition, as it was given.
    pub fn condition(&self) -> Option<&str> {
        self.condition.as_deref()
    }
}

/// The change to one row for which a trigger runs.
#[derive(Clone, Debug)]
pub struct Firing {
    schema: TableSchema,
    old: Option<Row>,
    new: Option<Row>,
    is_before: bool,
    /// The places of the columns that have been set.
    pub(crate) set: Vec<usize>,
}

impl Firing {
    /// The table's name, columns and key.
    pub fn schema(&self) -> &TableSchema {
        &self.schema
    }

    /// `Insert`, `Update` or `Delete`.
    pub fn operation(&self) -> Operation {
        operation(self.old.is_some(), self.new.is_some())
    }

    /// The row as it was, for an update or a delete.
    pub fn old_row(&self) -> Option<&Row> {
        self.old.as_ref()
    }

    /// The row as it will be, for an insert or an update.
    pub fn new_row(&self) -> Option<&Row> {
        self.new.as_ref()
    }

    /// Changes a value of the new row, in a trigger that runs before an insert or an update.
    pub fn set(&mut self, column: impl ColumnIndex, value: impl ToValue) -> Result<()> {
        let Some(new) = self.new.as_ref().filter(|_| self.is_before) else {
            bail!(InvalidArgument, "only a trigger before an insert or an update can set a value")
        };
        let (columns, mut values) = (&self.schema.definition().columns, new.values());
        let place = column.find(columns)?;
        values[place] = value.to_value()?;
        self.new = Some(Row::new(columns.clone(), row_of(&nullable(columns), values)?, 0));
        self.set.push(place);
        Ok(())
    }
}

fn operation(has_old: bool, has_new: bool) -> Operation {
    match (has_old, has_new) {
        (true, true) => Operation::Update,
        (true, false) => Operation::Delete,
        (false, _) => Operation::Insert,
    }
}

/// Columns as they are until the triggers before a write have run.
pub(crate) fn nullable(columns: &[Column]) -> Arc<[Column]> {
    let mut columns = columns.to_vec();
    columns.iter_mut().for_each(Column::allow_null);
    columns.into()
}

type Body = dyn Fn(Nested, &mut Firing) -> Result<()> + Send + Sync;

/// A trigger with its code. It keeps to its table and its columns when they are renamed.
pub struct AddedTrigger {
    declared: Trigger,
    pub(crate) table: RelationId,
    when: Option<When>,
    body: Box<Body>,
}

impl AddedTrigger {
    /// Checks a declaration against the tables in `catalog`.
    pub fn new(declared: Trigger, catalog: &Catalog, body: Box<Body>) -> Result<Self> {
        use Operation::{Delete, Insert, Update};
        let (table, operations) =
            (&catalog.spelled(&declared.table)?.definition, &declared.operations);
        table.expect_table()?;
        if operations.is_empty()
            || operations.iter().any(|it| !matches!(it, Insert | Update | Delete))
        {
            bail!(InvalidArgument, "a trigger runs for one or more of Insert, Update and Delete");
        } else if operations.iter().any(|it| *it != Insert) {
            table.refuse_if_stream()?;
        }
        let when = declared.condition().map(|sql| When::new(sql, table, catalog)).transpose()?;
        Ok(Self { table: table.id, declared, when, body })
    }

    /// What it was added as, with the name that its table has in `catalog`, unless that has gone.
    pub fn listed(&self, catalog: &Catalog) -> Option<Trigger> {
        let table = catalog.get(self.table)?.definition.name.to_string();
        Some(Trigger { table, ..self.declared.clone() })
    }

    pub(crate) fn is_for(&self, is_before: bool, operation: Operation) -> bool {
        self.declared.is_before == is_before && self.declared.operations.contains(&operation)
    }

    /// Whether it runs for each row of a change to its table.
    pub(crate) fn verdicts(
        &self,
        change: &ChangeBatch,
        is_before: bool,
        workspace: &Workspace,
        now: i64,
    ) -> Result<Vec<bool>> {
        let is_for =
            self.is_for(is_before, operation(change.before.is_some(), change.after.is_some()));
        let Some(when) = self.when.as_ref().filter(|_| is_for) else {
            return Ok(vec![is_for; change.rows()]);
        };
        let verdicts = when.test(change, workspace.catalog(), now);
        verdicts.map_err(|it| it.within(format_args!("trigger \"{}\"", self.declared.name)))
    }

    /// Runs it for one row of a change to `table`, while the statement has more to write to `busy`.
    pub(crate) fn fire(
        &self,
        (table, change, row): (&Arc<Definition>, &ChangeBatch, usize),
        busy: Option<RelationId>,
        workspace: &mut Workspace,
        now: i64,
    ) -> Result<Firing> {
        let [old, new] = [&change.before, &change.after]
            .map(|rows| Some(Row::new(table.columns.clone(), rows.clone()?, row)));
        let (schema, is_before) = (TableSchema::new(table.clone()), self.declared.is_before);
        let mut firing = Firing { schema, old, new, is_before, set: Vec::new() };
        let (name, within) = (("trigger", &*self.declared.name), Within::Trigger(busy));
        nested::run(name, within, workspace, now, |it| (self.body)(it, &mut firing))?;
        Ok(firing)
    }

    /// Runs it for a change that is not made, if its condition holds.
    pub fn fire_by_hand(
        &self,
        images: [Option<&[Value]>; 2],
        workspace: &mut Workspace,
        now: i64,
    ) -> Result<Option<Firing>> {
        let (name, is_before) = (&self.declared.name, self.declared.is_before);
        let table = workspace.catalog().get(self.table).map(|it| it.definition.clone());
        let table =
            table.ok_or_else(|| error!(UndefinedObject, "there is no trigger \"{name}\""))?;
        let wanted = operation(images[0].is_some(), images[1].is_some());
        if images.iter().all(Option::is_none) {
            bail!(InvalidArgument, "give the old row, the new row, or both");
        } else if !self.is_for(is_before, wanted) {
            bail!(InvalidArgument, "the trigger \"{name}\" does not run for {wanted:?}");
        }
        let columns = nullable(&table.columns);
        let [old, new] = images.map(|values| {
            values.map(|values| match values.len() == columns.len() {
                true => row_of(&columns, values.to_vec()),
                false => bail!(
                    InvalidArgument,
                    "a row of \"{}\" has {} values",
                    table.name,
                    columns.len()
                ),
            })
        });
        let change = ChangeBatch::new(table.id, old.transpose()?, new.transpose()?);
        let holds = self.verdicts(&change, is_before, workspace, now)?[0];
        holds.then(|| self.fire((&table, &change, 0), None, workspace, now)).transpose()
    }
}
