//! What stands in the way of a drop: views, and foreign keys. CASCADE removes them.

use std::sync::Arc;

use freshet_storage::store::{Catalog, Workspace};
use freshet_storage::{
    CatalogChange, Constraint, Definition, ForeignKey, RelationId, Result, Rule, Source, bail,
};

use super::constraints::unique_keys;
use super::drop;

/// Each view that reads a relation, with what it reads of it.
pub(super) fn readers(
    catalog: &Catalog,
    id: RelationId,
) -> impl Iterator<Item = (&Arc<Definition>, &Source)> {
    catalog.dependents(id).flat_map(move |view| {
        let sources = view.view.iter().flat_map(|query| &query.sources);
        sources.filter(move |source| source.id == id).map(move |source| (view, source))
    })
}

/// Removes all that needs a column, a key or a unique index that `table` has just lost.
pub(super) fn release(
    table: &mut Definition,
    lost: &str,
    cascade: bool,
    workspace: &mut Workspace,
) -> Result<()> {
    let lost = format!("{lost} of \"{}\"", table.name);
    let is_broken = |source: &Source| {
        let key =
            source.key.as_ref().map(|key| key.iter().map(|&p| source.columns[p].id()).collect());
        source.used.iter().any(|&id| table.place_of(id).is_none())
            || (key.is_some() && key != table.key_ids())
    };
    let views = readers(workspace.catalog(), table.id).filter(|(_, source)| is_broken(source));
    let views: Vec<_> = views.map(|(view, _)| view.clone()).collect();
    if let Some(view) = views.first().filter(|_| !cascade) {
        let view = &view.name;
        bail!(
            HasDependents,
            "the view \"{view}\" uses {lost}. Drop the view first, or use CASCADE"
        );
    }
    drop::relations(views.iter().map(|view| view.id).collect(), cascade, workspace)?;

    let (parent, keys) = (table.id, Vec::from_iter(unique_keys(table)));
    let dangles = |key: &ForeignKey| key.parent == parent && !keys.contains(&key.referenced);
    let refusal = (!cascade).then_some(&*lost);
    remove_foreign_keys(table, dangles, refusal)?;
    detach_children(parent, |_, key| dangles(key), refusal, workspace)
}

/// Removes some foreign keys of other tables to `parent`. With a `refusal`, which names what is
/// being dropped, it is an error if there is one.
pub(super) fn detach_children(
    parent: RelationId,
    goes: impl Fn(RelationId, &ForeignKey) -> bool,
    refusal: Option<&str>,
    workspace: &mut Workspace,
) -> Result<()> {
    let goes =
        |child, key: &ForeignKey| child != parent && key.parent == parent && goes(child, key);
    let next = |catalog: &Catalog| {
        let found =
            catalog.references(parent).find(|(child, _, key)| goes(child.definition.id, key));
        found.map(|(child, ..)| child.definition.next_revision())
    };
    while let Some(mut child) = next(workspace.catalog()) {
        let id = child.id;
        remove_foreign_keys(&mut child, |key| goes(id, key), refusal)?;
        workspace.alter(CatalogChange::Alter(Arc::new(child)))?;
    }
    Ok(())
}

fn remove_foreign_keys(
    child: &mut Definition,
    goes: impl Fn(&ForeignKey) -> bool,
    refusal: Option<&str>,
) -> Result<()> {
    let goes =
        |constraint: &Constraint| matches!(&constraint.rule, Rule::ForeignKey(key) if goes(key));
    if let Some((key, lost)) = child.constraints.iter().find(|key| goes(key)).zip(refusal) {
        bail!(
            HasDependents,
            "the foreign key \"{}\" of \"{}\" refers to {lost}. Drop that constraint first, or use CASCADE",
            key.name,
            child.name
        );
    }
    child.constraints.retain(|constraint| !goes(constraint));
    Ok(())
}
