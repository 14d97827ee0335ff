//! What a user needs in order to follow some relations. It is asked again at each delivery, so a REVOKE
//! ends a subscription.

use std::sync::Arc;

use freshet_storage::store::Store;
use freshet_storage::{Privileges, RelationId, Result, Right, TableSchema, bail};

use crate::opening::Identity;

pub(super) struct Permit {
    pub identity: Identity,
    pub store: Arc<Store>,
    pub needs: Needs,
}

pub(super) enum Needs {
    /// The right to read all that a schema has or will have.
    Query,
    /// SELECT on the relations that are followed.
    Followed(Vec<RelationId>),
    /// SELECT on those that a live query reads.
    Read(Vec<RelationId>),
}

impl Permit {
    /// Those relations whose changes are `shown` may have been dropped. A grant outlasts that.
    pub fn check<'a>(&self, shown: impl IntoIterator<Item = &'a TableSchema>) -> Result<()> {
        let catalog = self.store.latest().catalog;
        let Some(user) = self.identity.restriction(&catalog)? else { return Ok(()) };
        let relations = match &self.needs {
            Needs::Query if user.right >= Some(Right::Query) => return Ok(()),
            Needs::Query => bail!(
                Denied,
                "permission denied: following a schema takes QUERY, which \"{}\" lacks",
                user.name
            ),
            Needs::Followed(relations) => {
                let mut shown = shown.into_iter();
                shown.try_for_each(|it| user.require(Privileges::SELECT, it.definition()))?;
                relations
            }
            Needs::Read(relations) => relations,
        };
        let mut relations = relations.iter().filter_map(|&id| catalog.get(id));
        relations.try_for_each(|relation| user.require(Privileges::SELECT, &relation.definition))
    }
}
