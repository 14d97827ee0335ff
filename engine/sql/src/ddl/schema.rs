//! CREATE, ALTER and DROP SCHEMA.

use std::sync::Arc;

use freshet_storage::store::{Catalog, Workspace};
use freshet_storage::{CatalogChange, Definition, Name, PUBLIC, Result, bail};

use super::revision::save;
use super::syntax::Removal;
use crate::system::is_system;

pub(super) fn create(name: &str, if_not_exists: bool, workspace: &mut Workspace) -> Result<()> {
    match exists(name, workspace.catalog()) {
        false => workspace.alter(CatalogChange::CreateSchema(name.into())),
        true if if_not_exists => Ok(()),
        true => bail!(DuplicateSchema, "a schema named \"{name}\" already exists"),
    }
}

pub(super) fn rename(name: &str, to: &str, workspace: &mut Workspace) -> Result<()> {
    let members = members(name, workspace.catalog())?;
    create(to, false, workspace)?;
    // A stream takes its late rows along.
    for member in members.iter().filter(|member| !member.is_for_late_rows()) {
        let name = Name::new(to, member.name.bare());
        save(Definition { name, ..member.next_revision() }, workspace)?;
    }
    workspace.alter(CatalogChange::DropSchema(name.into()))
}

pub(super) fn drop(names: &[String], how: Removal, workspace: &mut Workspace) -> Result<()> {
    for (place, name) in names.iter().enumerate() {
        if names[..place].contains(name) || (how.if_exists && !exists(name, workspace.catalog())) {
            continue;
        }
        let members = members(name, workspace.catalog())?;
        if let Some(member) = members.first().filter(|_| !how.cascade) {
            let member = &member.name;
            bail!(
                HasDependents,
                "the schema \"{name}\" holds \"{member}\". Drop that first, or use CASCADE"
            );
        }
        super::drop::relations(members.iter().map(|member| member.id).collect(), true, workspace)?;
        workspace.alter(CatalogChange::DropSchema(name.clone()))?;
    }
    Ok(())
}

fn exists(name: &str, catalog: &Catalog) -> bool {
    is_system(name) || catalog.schemas().contains(name)
}

/// The relations in a schema that is to lose its name.
fn members(name: &str, catalog: &Catalog) -> Result<Vec<Arc<Definition>>> {
    if !exists(name, catalog) {
        bail!(UndefinedSchema, "no schema is named \"{name}\"");
    } else if name == PUBLIC || is_system(name) {
        bail!(
            Unsupported,
            "the schema \"{name}\" always exists, so it cannot be dropped or renamed"
        );
    }
    let all = catalog.relations().map(|relation| &relation.definition);
    Ok(all.filter(|relation| relation.name.schema() == name).cloned().collect())
}
