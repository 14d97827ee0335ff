//! All that can be done with a relation: scans, lookups, fetches, deletes, upkeep and a check.

use std::sync::Arc;

use freshet_storage::data::{Batch, BoundingBox, SqlType};
use freshet_storage::store::{Comparison, Condition, Relation, Scan, Snapshot, Store, Test};
use freshet_storage::{Result, Slot, Version};

use crate::sample::{commit, value};

/// Does each thing whether or not the others have failed, and returns the first error.
pub fn exercise(store: &Arc<Store>, relation: &Arc<Relation>) -> Result<()> {
    let (rows, latest) = (relation.rows(), store.snapshot());
    let version = latest.version();
    let at = |version| store.snapshot_at(version).and_then(|past| read(past, relation));
    let outcomes = [
        relation.verify().into_iter().next().map_or(Ok(()), Err),
        read(latest.clone(), relation),
        at(version.previous().previous()),
        filter(&latest, relation),
        delete(store, relation),
        rows.save(store.published.get(), Version(0)).map(drop),
        rows.compact(Version(0)).map(drop),
        rows.garbage(version).map(drop),
        rows.purge(version),
        read(store.snapshot(), relation),
    ];
    outcomes.into_iter().collect()
}

/// Scans it, and then finds and fetches each row by its key.
fn read(snapshot: Snapshot, relation: &Arc<Relation>) -> Result<()> {
    let (table, version) = (relation.rows(), snapshot.version());
    let columns = (0..relation.definition.columns.len()).collect();
    for scanned in Scan::new(snapshot, relation.clone()).read(columns, true) {
        let scanned = scanned?;
        let rows = Batch::from_iter(scanned.columns);
        rows.row(0).for_each(|value| _ = value.to_string());
        let found = table.find_all(&table.keys(&rows), version)?;
        let slots = Vec::from_iter(found.into_iter().flatten().chain(scanned.slots));
        table
            .batches(&slots)?
            .into_iter()
            .try_for_each(|run| table.fetch(&slots[run]).map(drop))?;
        slots.first().map(|&slot| table.fetch(&[slot])).transpose()?;
    }
    Ok(())
}

fn filter(snapshot: &Snapshot, relation: &Arc<Relation>) -> Result<()> {
    for (column, &sql_type) in relation.definition.types().iter().enumerate() {
        let test = match value(sql_type, 2) {
            _ if sql_type == SqlType::Geometry => {
                Test::Overlaps(BoundingBox { min: [0.0; 2], max: [1.0; 2] })
            }
            Ok(value) => Test::Compare(Comparison::Le, value),
            Err(_) => Test::IsNull,
        };
        let scan = Scan::new(snapshot.clone(), relation.clone());
        let mut found =
            scan.filter(vec![Condition { column, test }]).narrowed()?.read(vec![0], false);
        found.try_for_each(|scanned| scanned.map(drop))?;
    }
    Ok(())
}

/// Deletes two rows, and adds one of them again.
fn delete(store: &Arc<Store>, table: &Arc<Relation>) -> Result<()> {
    let slots = [Slot(2), Slot(4)];
    table.definition.expect_table()?;
    if table.life.dropped().is_some()
        || table.rows().are_live(&slots, store.published.get())? != [true; 2]
    {
        return Ok(());
    }
    let change = commit(store, |workspace| {
        workspace.delete(table, &slots);
        workspace.insert(table, table.rows().fetch(&slots[..1])?.0)
    });
    change.map(drop)
}
