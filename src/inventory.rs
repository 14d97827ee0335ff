//! What a database has, and how much: its tables, their rows, and its open transactions.

use std::sync::Arc;

use freshet_storage::store::{Catalog, Relation};
use freshet_storage::{Result, TableSchema};

use crate::{Database, Expr, Select, Snapshot, Transaction};

fn schema_of(relation: &Arc<Relation>) -> TableSchema {
    TableSchema::new(relation.definition.clone())
}

/// A relation, or else a virtual table.
fn find(catalog: &Catalog, name: &str) -> Result<TableSchema> {
    catalog.spelled(name).map(schema_of).or_else(|missing| {
        let added = catalog.added().get();
        let table = added.tables.values().find(|table| *table.definition.name == *name);
        table.map(|table| TableSchema::new(table.definition.clone().into())).ok_or(missing)
    })
}

/// The methods for a handle that has `fn catalog() -> Result<Arc<Catalog>>`.
macro_rules! listing_methods {
    ($handle:ident: &$($mutable:ident)?) => {
        impl $handle {
            /// Every table, stream and view that is stored, by schema and then by name.
            pub fn tables(&$($mutable)? self) -> Result<Vec<TableSchema>> {
                let mut all = Vec::from_iter(self.catalog()?.relations().map(schema_of));
                all.sort_by(|a, b| a.name_parts().cmp(&b.name_parts()));
                Ok(all)
            }

            /// The table, stream, view or virtual table of this name, as it is stored, if there is one.
            pub fn table(&$($mutable)? self, name: &str) -> Result<Option<TableSchema>> {
                Ok(find(&*self.catalog()?, name).ok())
            }

            /// How many rows a table, a stream or a view has.
            pub fn count_rows(&$($mutable)? self, table: &str) -> Result<u64> {
                let table = find(&*self.catalog()?, table)?;
                self.query_one(&Select::new(&table).computed("count", Expr::count_rows()), ())
            }
        }
    };
}

listing_methods!(Database: &);
listing_methods!(Snapshot: &);
listing_methods!(Transaction: &mut);

impl Database {
    /// How many rows have been inserted into tables and streams, or updated there, since the last
    /// checkpoint. The next open would replay them from the log. In memory it is 0.
    pub fn unflushed_rows(&self) -> Result<u64> {
        self.opening.admin("count unflushed rows")?;
        let (catalog, has_log) =
            (self.catalog()?, self.opening.engine().settings().folder.is_some());
        let tables = catalog.relations().filter(|it| has_log && it.definition.view.is_none());
        Ok(tables.map(|table| table.rows().unsaved_rows()).sum())
    }

    /// How many transactions have begun and not ended, over all this database's opens, users and
    /// sessions. A statement that commits by itself is none.
    pub fn open_transactions(&self) -> Result<usize> {
        Ok(Arc::strong_count(&self.opening.admin("count transactions")?.transactions) - 1)
    }

    pub(crate) fn catalog(&self) -> Result<Arc<Catalog>> {
        Ok(self.opening.for_listing()?.engine.store().latest().catalog)
    }
}
