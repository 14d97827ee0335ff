//! What a catalog holds besides relations: schemas, users, sources and sinks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Catalog;
use crate::{
    CatalogChange, Connector, PUBLIC, RelationId, Result, StoredConnector, User, UserId, bail,
};

/// What a catalog holds besides relations.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Globals {
    pub(super) schemas: BTreeSet<String>,
    pub(super) user_version: i64,
    pub(super) users: BTreeMap<UserId, Arc<User>>,
    pub(in crate::store) connectors: BTreeMap<u64, Arc<StoredConnector>>,
}

impl Default for Globals {
    fn default() -> Self {
        let (user_version, users, connectors) = Default::default();
        Self { schemas: [PUBLIC.into()].into(), user_version, users, connectors }
    }
}

impl Globals {
    /// Readies them for a copy of the database.
    pub(crate) fn inherit_connectors(&mut self) {
        self.connectors.values_mut().for_each(|it| Arc::make_mut(it).connector.inherit());
    }
}

/// Refuses a revision that does not follow the one that is held.
fn check_revision(name: &str, held: Option<u32>, next: u32) -> Result<()> {
    if held.map_or(0, |revision| revision.wrapping_add(1)) != next {
        bail!(Conflict, "another transaction changed \"{name}\" first");
    }
    Ok(())
}

impl Catalog {
    /// The users, oldest first.
    pub fn users(&self) -> impl Iterator<Item = &Arc<User>> {
        self.globals.users.values()
    }

    /// The user with this id, unless it has been dropped.
    pub fn user(&self, id: UserId) -> Option<&Arc<User>> {
        self.globals.users.get(&id)
    }

    /// The user with this name.
    pub fn user_named(&self, name: &str) -> Result<&Arc<User>> {
        let found = self.users().find(|user| user.name == name);
        found.ok_or_else(|| crate::error!(UndefinedObject, "no user is named \"{name}\""))
    }

    /// The sources and sinks, oldest first, with those that have been dropped and not yet forgotten.
    pub fn connectors(&self) -> impl Iterator<Item = &Arc<StoredConnector>> {
        self.globals.connectors.values()
    }

    /// A connector with the names that its relations have here.
    pub fn connector(&self, stored: &StoredConnector) -> Connector {
        let relations = stored.reads.iter().filter_map(|&id| self.get(id));
        let relations = relations.map(|relation| relation.definition.name.to_string()).collect();
        Connector { relations, ..stored.connector.clone() }
    }

    /// The changes that make its sources and sinks those of a copy.
    pub fn inherit_connectors(&self) -> Vec<CatalogChange> {
        let inherit = |stored: &Arc<StoredConnector>| {
            let mut next =
                StoredConnector { revision: stored.revision.wrapping_add(1), ..(**stored).clone() };
            next.connector.inherit();
            CatalogChange::PutConnector(next.into())
        };
        self.connectors().map(inherit).collect()
    }

    pub(super) fn put_user(&mut self, user: &Arc<User>) -> Result<()> {
        let held = self.globals.users.insert(user.id, user.clone());
        check_revision(&user.name, held.map(|held| held.revision), user.revision)?;
        if self.users().any(|other| other.name == user.name && other.id != user.id) {
            bail!(DuplicateObject, "a user named \"{}\" already exists", user.name);
        }
        Ok(())
    }

    pub(super) fn put_connector(&mut self, stored: &Arc<StoredConnector>) -> Result<()> {
        let Connector { id, name, .. } = &stored.connector;
        let held = self.globals.connectors.insert(*id, stored.clone());
        check_revision(name, held.map(|held| held.revision), stored.revision)?;
        stored.reads.iter().try_for_each(|&relation| self.require(relation).map(drop))?;
        let namesakes = self.connectors().map(|it| &it.connector).filter(|it| it.name == *name);
        if namesakes.filter(|it| !it.is_dropped).count() > 1 {
            bail!(DuplicateObject, "a source or sink named \"{name}\" already exists");
        }
        Ok(())
    }

    /// A sink that reads a relation.
    pub(super) fn sink_of(&self, relation: RelationId) -> Option<&Connector> {
        self.connectors().find(|it| it.reads.contains(&relation)).map(|it| &it.connector)
    }
}
