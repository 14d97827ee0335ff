//! TRUNCATE. To views and history it is a delete of every row, and consumers get one event.

use std::collections::BTreeSet;

use freshet_storage::store::Workspace;
use freshet_storage::{Counter, Name, Result, bail};

use super::columns::{column_mut, counter, set_counter};
use super::constraints::expect_mutable;
use super::revision::save;

pub(super) fn truncate(
    names: &[Name],
    restarts: bool,
    cascade: bool,
    workspace: &mut Workspace,
) -> Result<()> {
    let catalog = workspace.catalog().clone();
    let mut unvisited = names.iter().map(|name| catalog.named(name)).collect::<Result<Vec<_>>>()?;
    let mut ids = BTreeSet::from_iter(unvisited.iter().map(|table| table.definition.id));
    while let Some(table) = unvisited.pop() {
        let table = &table.definition;
        table.expect_table()?;
        expect_mutable(table, "TRUNCATE")?;
        for (child, key, _) in catalog.references(table.id) {
            if !ids.insert(child.definition.id) {
                continue;
            } else if !cascade {
                bail!(
                    Unsupported,
                    "the foreign key \"{key}\" of \"{}\" refers to \"{}\". Truncate both at once, or use CASCADE",
                    child.definition.name,
                    table.name
                );
            }
            unvisited.push(child);
        }
    }
    for id in ids {
        let table = catalog.require(id)?;
        workspace.clear(table)?;
        let counters = table.definition.columns.iter().map(counter).enumerate();
        let counters = Vec::from_iter(counters.filter_map(|(place, found)| Some((place, found?))));
        if restarts && !counters.is_empty() {
            let mut next = table.definition.next_revision();
            for (place, old) in counters {
                let restarted = Counter { restarts: old.restarts.wrapping_add(1), ..old };
                set_counter(column_mut(&mut next, place), restarted)?;
            }
            save(next, workspace)?;
        }
    }
    Ok(())
}
