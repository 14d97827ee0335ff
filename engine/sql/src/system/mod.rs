//! The catalog as rows: `information_schema`, SHOW and DESCRIBE.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use freshet_storage::store::{Catalog, Workspace};
use freshet_storage::{Name, Result, bail};

use crate::ResultSet;
use crate::plan::Context;
use crate::text::Tokens;

/// A SHOW or a DESCRIBE.
pub(crate) struct Show {}

impl Show {
    /// The statement, if it is one.
    pub fn parse(_tokens: &Tokens) -> Result<Option<Self>> {
        Ok(None)
    }

    pub async fn run(&self, _: &Workspace<'_>, _: Context<'_>) -> Result<ResultSet> {
        bail!(Unsupported, "SHOW is not supported")
    }
}

/// Whether a schema is the system's, so that nothing can be created in it.
pub(crate) fn is_system(schema: &str) -> bool {
    ["information_schema", "pg_catalog"].contains(&schema)
}

/// A table in one of the system's schemas.
pub(crate) fn table(name: &Name, _catalog: &Catalog) -> Result<Arc<dyn TableProvider>> {
    bail!(UndefinedTable, "no table or view is named \"{name}\"")
}
