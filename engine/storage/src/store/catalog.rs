//! The relations that exist at one version. DDL makes a new catalog and leaves the old to readers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hashbrown::HashMap;

use super::{Relation, RowsEntry};
use crate::{
    CatalogChange, Definition, ErrorKind, ForeignKey, Name, PUBLIC, RelationId, Result, Space,
    bail, error,
};

/// Relations by id and by name.
#[derive(Clone)]
pub struct Catalog {
    space: Arc<Space>,
    relations: BTreeMap<RelationId, Arc<Relation>>,
    names: HashMap<Name, RelationId>,
    schemas: BTreeSet<String>,
    user_version: i64,
}

impl Catalog {
    /// A catalog with no relation.
    pub fn new(space: Arc<Space>) -> Self {
        Self {
            space,
            relations: BTreeMap::new(),
            names: HashMap::new(),
            schemas: [PUBLIC.into()].into(),
            user_version: 0,
        }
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
    pub fn lookup(&self, name: &Name) -> Option<&Arc<Relation>> {
        self.get(*self.names.get(name)?)
    }

    /// The relation with this name.
    pub fn named(&self, name: &Name) -> Result<&Arc<Relation>> {
        self.lookup(name)
            .ok_or_else(|| error!(UndefinedTable, "no table or view is named \"{name}\""))
    }

    /// The relation whose name reads as `text`, as the API gives names. One in `public` goes first.
    pub fn spelled(&self, text: &str) -> Result<&Arc<Relation>> {
        self.named(&text.into()).or_else(|missing| {
            let mut splits =
                text.match_indices('.').map(|(dot, _)| (&text[..dot], &text[dot + 1..]));
            splits.find_map(|(schema, bare)| self.lookup(&Name::new(schema, bare))).ok_or(missing)
        })
    }

    /// The schemas, in order.
    pub fn schemas(&self) -> &BTreeSet<String> {
        &self.schemas
    }

    /// The number that is kept for the user's migrations.
    pub fn user_version(&self) -> i64 {
        self.user_version
    }

    /// The foreign keys that refer to a table, each with its child and its name.
    pub fn references(
        &self,
        parent: RelationId,
    ) -> impl Iterator<Item = (&Arc<Relation>, &str, &ForeignKey)> {
        self.relations().flat_map(move |child| {
            let keys = child.definition.foreign_keys().filter(move |(_, key)| key.parent == parent);
            keys.map(move |(name, key)| (child, name, key))
        })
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
            CatalogChange::Alter(_)
            | CatalogChange::CreateSchema(_)
            | CatalogChange::DropSchema(_)
            | CatalogChange::UserVersion(_) => {
                bail!(Unsupported, "this change of the catalog is not supported")
            }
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
