//! What a host of sources and sinks needs of the database. `freshet-connectors` has one.

use std::sync::Arc;

use freshet_actors::block_on;
use freshet_storage::store::{Draft, Workspace};
use freshet_storage::{CatalogChange, Connector, ConnectorHost, Result, bail};

use crate::Database;

/// Only an admin may call these.
#[doc(hidden)]
impl Database {
    /// The sources and sinks, oldest first, with their secrets.
    pub fn connectors(&self) -> Result<Vec<Connector>> {
        Ok(self.connector_revisions()?.into_iter().map(|(connector, _)| connector).collect())
    }

    /// The same, each with how often it has been altered. A RESUME may change nothing else.
    pub fn connector_revisions(&self) -> Result<Vec<(Connector, u32)>> {
        let catalog = self.opening.admin("list sources and sinks")?.engine.store().latest().catalog;
        Ok(catalog
            .connectors()
            .map(|stored| (catalog.connector(stored), stored.revision))
            .collect())
    }

    /// Removes a connector that has been dropped, once its host has cleaned up after it.
    pub fn forget_connector(&self, id: u64) -> Result<()> {
        let (core, mut draft) = (self.opening.admin("forget a source or sink")?, Draft::default());
        let mut workspace = Workspace::new(core.engine.store().snapshot(), &mut draft)?;
        let held = workspace.catalog().connectors().find(|it| it.connector.id == id).cloned();
        match held.as_ref().map(|stored| &stored.connector) {
            Some(Connector { is_dropped: false, role, name, .. }) => {
                bail!(InvalidArgument, "the {role} \"{name}\" has not been dropped")
            }
            Some(_) => workspace.alter(CatalogChange::ForgetConnector(id))?,
            None => {}
        }
        drop(workspace);
        block_on(core.commit(draft, None, false, &Default::default())).map(drop)
    }

    /// Makes `host` the one that checks connectors, hears of their changes and says how they fare, for
    /// as long as it lives. A second is refused meanwhile, and a replica refuses any.
    pub fn host_connectors(&self, host: &Arc<impl ConnectorHost>) -> Result<()> {
        let engine = &self.opening.admin("run sources and sinks")?.engine;
        if engine.is_replica() {
            bail!(ReadOnly, "a replica runs no source or sink. Its primary does");
        }
        engine.store().set_host(Arc::downgrade(host) as _)
    }
}
