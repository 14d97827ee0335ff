//! The relations that exist at one version. DDL makes a new catalog and leaves the old to readers.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;

use super::{Relation, RowsEntry};
use crate::{CatalogChange, Definition, ErrorKind, RelationId, Result, Space, bail, error};

/// Relations by id and by name.
#[derive(Clone)]
pub struct Catalog {
    space: Arc<Space>,
    relations: BTreeMap<RelationId, Arc<Relation>>,
    names: HashMap<String, RelationId>,
}

impl Catalog {
    /// A catalog with no relation.
    pub fn new(space: Arc<Space>) -> Self {
        Self { space, relations: BTreeMap::new(), names: HashMap::new() }
    }

    /// Every relation, oldest first.
    pub fn relations(&self) -> impl Iterator<Item = &Arc<Relation>> {
        self.relations.values()
    }

    /// The relation with this id, if it exists.
    pub fn get(&self, id: RelationId) -> Option<&Arc<Relation>> {
        self.relations.get(&id)
    }

    /// A relation that existed when the caller learned its id.
    pub fn require(&self, id: RelationId) -> Result<&Arc<Relation>> {
        self.get(id).ok_or_else(|| error!(Conflict, "another transaction dropped a table in use"))
    }

    /// The relation with this name, if it exists.
    pub fn lookup(&self, name: &str) -> Option<&Arc<Relation>> {
        self.get(*self.names.get(name)?)
    }

    /// The relation with this name.
    pub fn named(&self, name: &str) -> Result<&Arc<Relation>> {
        self.lookup(name)
            .ok_or_else(|| error!(UndefinedTable, "no table or view is named \"{name}\""))
    }

    /// The views that read a relation.
    pub fn dependents(&self, id: RelationId) -> impl Iterator<Item = &Arc<Definition>> {
        let definitions = self.relations().map(|relation| &relation.definition);
        definitions.filter(move |view| view.sources().any(|source| source == id))
    }

    /// Applies a step of DDL, or says why it cannot be applied.
    pub fn apply(&mut self, change: &CatalogChange) -> Result<()> {
        match change {
            CatalogChange::Create(definition) => self.add(Arc::new(Relation::new(
                &self.space,
                definition.clone(),
                &RowsEntry::default(),
            ))),
            CatalogChange::Drop(id) => {
                let name = self.require(*id)?.definition.name.clone();
                if let Some(view) = self.dependents(*id).next() {
                    let view = &view.name;
                    bail!(
                        HasDependents,
                        "the view \"{view}\" reads \"{name}\". Drop the view first, or use CASCADE"
                    );
                }
                self.names.remove(&name);
                self.relations.remove(id);
                Ok(())
            }
        }
    }

    /// Adds a relation whose name is free and whose sources exist.
    pub fn add(&mut self, relation: Arc<Relation>) -> Result<()> {
        let Definition { id, name, .. } = &*relation.definition;
        if self.names.contains_key(name) {
            bail!(DuplicateTable, "a table or view named \"{name}\" already exists");
        } else if self.relations.contains_key(id) || !relation.definition.is_well_formed() {
            bail!(Corrupt, "the stored definition of \"{name}\" is damaged");
        }
        relation.definition.sources().try_for_each(|source| self.require(source).map(drop))?;
        self.names.insert(name.clone(), *id);
        self.relations.insert(*id, relation);
        Ok(())
    }

    /// This catalog after DDL that was accepted on an earlier one. What fails now is a conflict.
    pub(super) fn rebase<'a>(
        &self,
        mut ddl: impl Iterator<Item = &'a CatalogChange>,
    ) -> Result<Self> {
        let mut catalog = self.clone();
        ddl.try_for_each(|change| catalog.apply(change)).map_err(|cause| match cause.kind() {
            ErrorKind::Corrupt => cause,
            _ => error!(Conflict, "another transaction changed the schema: {cause}"),
        })?;
        Ok(catalog)
    }
}
