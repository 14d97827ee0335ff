//! Holds the rows that a table has to the rules that it is being given.

use freshet_storage::data::Batch;
use freshet_storage::store::{Relation, Workspace};
use freshet_storage::{ChangeBatch, Column, Definition, Index, Result, Rule};

use super::keys::{Reference, check_unique};
use super::rules::Rules;

/// Checks the rows of `table` against each NOT NULL, length, unique index and constraint that it
/// has and `former` lacks. The commit is refused if another changes those rows first.
pub(crate) fn validate(
    table: &Relation,
    former: &Definition,
    workspace: &mut Workspace<'_>,
) -> Result<()> {
    let (definition, catalog) = (&table.definition, workspace.catalog().clone());
    let is_new = |name: &str| {
        let has_name = |constraint: &&freshet_storage::Constraint| constraint.name == name;
        let rule: Option<&Rule> = definition.constraints.iter().find(has_name).map(|c| &c.rule);
        !former.constraints.iter().any(|constraint| Some(&constraint.rule) == rule)
    };
    let columns = definition.columns.iter().enumerate();
    let columns: Vec<_> = columns.filter(|(_, column)| is_stricter(column, former)).collect();
    let checks = Rules::of(table, &catalog)?.checks.iter();
    let checks: Vec<_> = checks.filter(|check| is_new(&check.name)).collect();
    let indexes = definition.indexes.iter();
    let indexes: Vec<_> = indexes.filter(|index| is_newly_unique(index, former)).collect();
    let mut references = Vec::new();
    for (name, key) in definition.foreign_keys().filter(|(name, _)| is_new(name)) {
        let parent = catalog.require(key.parent)?;
        workspace.require_unchanged(parent);
        references.push(Reference { child: table, name, key, parent });
    }
    if columns.is_empty() && checks.is_empty() && indexes.is_empty() && references.is_empty() {
        return Ok(());
    }
    workspace.require_unchanged(table);
    let now = workspace.snapshot().store().now();
    let scan = workspace.scan(catalog.require(definition.id)?)?;
    for scanned in scan.read((0..definition.columns.len()).collect(), false) {
        let rows = Batch::from_iter(scanned?.columns);
        for (place, column) in &columns {
            let accepted = column.accept_array(rows.column(*place));
            accepted
                .map_err(|error| error.within(format_args!("a row of \"{}\"", definition.name)))?;
        }
        checks.iter().try_for_each(|check| check.enforce(definition, &rows, now))?;
        let change = ChangeBatch::new(definition.id, None, Some(rows));
        indexes.iter().try_for_each(|index| check_unique(table, index, &change, workspace))?;
        references.iter().try_for_each(|reference| reference.check_children(&change, workspace))?;
    }
    Ok(())
}

/// Whether a column refuses a value that it took before, or is new and refuses any.
fn is_stricter(column: &Column, former: &Definition) -> bool {
    let before = former.place_of(column.id()).map(|place| &former.columns[place]);
    let most_chars = |column: &Column| column.max_chars().unwrap_or(u32::MAX);
    !column.is_nullable() && before.is_none_or(Column::is_nullable)
        || most_chars(column) < before.map_or(u32::MAX, most_chars)
}

fn is_newly_unique(index: &Index, former: &Definition) -> bool {
    let covers = |old: &Index| old.is_unique && old.column_ids().eq(index.column_ids());
    index.is_unique && !former.indexes.iter().any(covers)
}
