//! DROP of tables, streams and views, which may be named in any order.

use std::collections::BTreeSet;

use freshet_storage::store::Workspace;
use freshet_storage::{CatalogChange, Name, RelationId, Result, bail};

use super::dependents::detach_children;
use super::syntax::{Kind, Removal};

pub(super) fn named(
    kind: Kind,
    names: &[Name],
    how: Removal,
    workspace: &mut Workspace,
) -> Result<()> {
    let (catalog, mut ids) = (workspace.catalog(), BTreeSet::new());
    for name in names.iter().filter(|name| !how.if_exists || catalog.lookup(name).is_some()) {
        let relation = &catalog.named(name)?.definition;
        kind.expect(relation, "DROP")?;
        relation.refuse_if_for_late_rows()?;
        ids.insert(relation.id);
    }
    relations(ids, how.cascade, workspace)
}

/// Drops some relations. Only with `cascade` may another depend on them.
pub(super) fn relations(
    mut ids: BTreeSet<RelationId>,
    cascade: bool,
    workspace: &mut Workspace,
) -> Result<()> {
    let mut unvisited = Vec::from_iter(ids.iter().copied());
    while let Some(id) = unvisited.pop() {
        let relation = &workspace.catalog().require(id)?.definition;
        let (name, late) =
            (format!("\"{}\"", relation.name), relation.event_time().map(|it| it.late));
        unvisited.extend(late.filter(|&late| ids.insert(late)));
        for view in workspace.catalog().dependents(id) {
            if !ids.insert(view.id) {
                continue;
            } else if !cascade {
                let view = &view.name;
                bail!(
                    HasDependents,
                    "the view \"{view}\" reads {name}. Drop the view first, or use CASCADE"
                );
            }
            unvisited.push(view.id);
        }
        let refusal = (!cascade).then_some(&*name);
        detach_children(id, |child, _| !ids.contains(&child), refusal, workspace)?;
        // Tables that go together may refer to each other.
        detach_children(id, |_, _| true, None, workspace)?;
    }
    // Most views are newer than what they read, but one that was replaced need not be.
    while let Some(&newest) = ids.last() {
        let is_unread = |id: &RelationId| workspace.catalog().dependents(*id).next().is_none();
        let id = ids.iter().copied().rfind(is_unread).unwrap_or(newest);
        workspace.alter(CatalogChange::Drop(id))?;
        ids.remove(&id);
    }
    Ok(())
}
