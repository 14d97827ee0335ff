//! Adding, listing and removing virtual tables.

use freshet_sql::extend::check_table_name;
use freshet_storage::added::{AddedTable, VirtualTable};
use freshet_storage::{Name, Result};

use crate::Database;

/// What stands before the first dot is the schema.
fn parse(name: &str) -> Name {
    name.split_once('.').map_or_else(|| name.into(), |(schema, bare)| Name::new(schema, bare))
}

impl Database {
    /// Adds a table whose rows come from your code, in place of any virtual table of that name. It
    /// lasts until it is removed or the database is closed.
    ///
    /// The name is `table` or `schema.table`, as it would be stored. The schema need not exist.
    pub fn add_virtual_table(&self, name: &str, table: impl VirtualTable) -> Result<()> {
        let (core, name) = (self.opening.admin("add a virtual table")?, parse(name));
        let catalog = core.engine.store().latest().catalog;
        check_table_name(&name, &catalog)?;
        let table = AddedTable::new(name.clone(), Box::new(table))?;
        catalog.added().change(|added| Ok(added.tables.insert(name, table.into())))?;
        core.results.clear();
        Ok(())
    }

    /// Removes a virtual table, and says whether it was there. Queries that are under way keep it.
    pub fn remove_virtual_table(&self, name: &str) -> Result<bool> {
        let core = self.opening.admin("remove a virtual table")?;
        let added = &core.engine.store().space.added;
        let removed = added.change(|added| Ok(added.tables.remove(&parse(name))))?;
        core.results.clear();
        Ok(removed.is_some())
    }

    /// The names of the virtual tables, in order.
    pub fn virtual_tables(&self) -> Result<Vec<String>> {
        let added = self.opening.core()?.engine.store().space.added.get();
        Ok(added.tables.keys().map(Name::to_string).collect())
    }
}
