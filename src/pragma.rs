//! PRAGMA: the settings of a database, by SQL.

use freshet_sql::Pragma;
use freshet_storage::store::Workspace;
use freshet_storage::{Result, bail};

use crate::Outcome;
use crate::opening::Core;

impl Core {
    /// Reads or changes a setting.
    pub fn pragma(&self, _pragma: &Pragma, _workspace: &mut Workspace<'_>) -> Result<Outcome> {
        bail!(Unsupported, "PRAGMA is not supported")
    }
}
