//! A table of bytes by bytes, read and written without SQL.
//!
//! One key is read or written by a prepared statement, and so by a point plan, under the rights and
//! the constraints of any other. A range follows the key's index.

mod range;

use std::fmt;
use std::sync::Arc;

use freshet_actors::block_on;
use freshet_sql::quote_identifier;
use freshet_storage::data::SqlType;
use freshet_storage::store::{Catalog, Workspace};
use freshet_storage::{Definition, Name, Result, bail};

pub use self::range::{Entries, KeyRange};
use crate::opening::Opening;
use crate::{Database, Snapshot, Sql, Statement, Transaction, TransactionMode};

pub(crate) const KEY: &str = "key";
pub(crate) const VALUE: &str = "value";

/// A table `(key BYTES PRIMARY KEY, value BYTES)` as an ordered map. SQL, views and consumers see it
/// as they do any table, and [`CreateTable::key_values`](crate::CreateTable::key_values) makes one.
///
/// Through a [`Database`], each write commits by itself. Through a [`Transaction`] they commit
/// together, and through a [`Snapshot`] every read is of one version.
#[derive(Clone)]
pub struct KeyValues<Handle> {
    handle: Handle,
    table: Arc<Table>,
}

struct Table {
    name: Name,
    get: Statement,
    put: Statement,
    delete: Statement,
}

impl Table {
    fn find(name: &str, catalog: &Catalog, opening: &Opening) -> Result<Arc<Self>> {
        let definition = &catalog.spelled(name)?.definition;
        places(definition)?;
        let name = definition.name.clone();
        let table = [name.schema(), name.bare()].map(quote_identifier).join(".");
        let prepare = |sql: String| -> Result<Statement> {
            Ok(sql.source().prepared(sql.source().parse(opening.core()?)?))
        };
        Ok(Arc::new(Self {
            name,
            get: prepare(format!(r#"SELECT "value" FROM {table} WHERE "key" = $1"#))?,
            put: prepare(format!(
                r#"INSERT INTO {table} ("key", "value") VALUES ($1, $2)
                   ON CONFLICT ("key") DO UPDATE SET "value" = excluded."value""#
            ))?,
            delete: prepare(format!(r#"DELETE FROM {table} WHERE "key" = $1"#))?,
        }))
    }

    async fn apply(
        &self,
        transaction: &mut Transaction,
        changes: &[(impl AsRef<[u8]>, Option<impl AsRef<[u8]>>)],
    ) -> Result<()> {
        for (key, value) in changes {
            let key = key.as_ref();
            match value {
                Some(value) => transaction.execute_async(&self.put, (key, value.as_ref())).await?,
                None => transaction.execute_async(&self.delete, (key,)).await?,
            };
        }
        Ok(())
    }
}

/// The places of the key and the value, if a table has the shape.
fn places(table: &Definition) -> Result<[usize; 2]> {
    let place = |name| {
        table.column(name).ok().filter(|&place| table.columns[place].sql_type() == SqlType::Bytes)
    };
    let is_table = table.view.is_none() && table.stream.is_none() && table.columns.len() == 2;
    match (place(KEY), place(VALUE)) {
        (Some(key), Some(value)) if is_table && table.key == Some(vec![key]) => Ok([key, value]),
        _ => bail!(
            WrongObjectType,
            "\"{}\" is no table of keys and values. Create one with just the columns (key BYTES PRIMARY KEY, value BYTES NOT NULL)",
            table.name
        ),
    }
}

impl Database {
    /// A table of keys and values. One of another shape is an error.
    pub fn key_values(&self, table: &str) -> Result<KeyValues<Self>> {
        let table = Table::find(table, &*self.catalog()?, &self.opening)?;
        Ok(KeyValues { handle: self.clone(), table })
    }

    fn look<T>(&self, read: impl FnOnce(&Arc<Opening>, &Workspace) -> Result<T>) -> Result<T> {
        self.snapshot().look(read)
    }
}

impl Snapshot {
    /// A table of keys and values as of this version.
    pub fn key_values(&self, table: &str) -> Result<KeyValues<Self>> {
        let table = self.look(|opening, seen| Table::find(table, seen.catalog(), opening))?;
        Ok(KeyValues { handle: self.clone(), table })
    }
}

impl Transaction {
    /// A table of keys and values, to read and write in this transaction.
    pub fn key_values(&mut self, table: &str) -> Result<KeyValues<&mut Self>> {
        let table = Table::find(table, &*self.catalog()?, self.opening())?;
        Ok(KeyValues { handle: self, table })
    }
}

/// A range of a transaction `lives` no longer than its borrow, since a write would change what it reads.
macro_rules! reading_methods {
    ($handle:ty: &$($mutable:ident)?, $lives:lifetime) => {
        impl KeyValues<$handle> {
            /// The value of a key, if it has one.
            pub fn get(&$($mutable)? self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
                self.handle.query_opt(&self.table.get, (key.as_ref(),))
            }

            /// The keys of a range with their values, least first, all of one version. They are
            /// read as they are asked for.
            pub fn range(&$($mutable)? self, keys: impl Into<KeyRange>) -> Result<Entries<$lives>> {
                let (keys, table) = (keys.into(), &self.table.name);
                self.handle.look(|opening, seen| keys.entries(table, false, opening, seen))
            }

            /// [`range`](Self::range), with the greatest key first.
            pub fn range_descending(&$($mutable)? self, keys: impl Into<KeyRange>) -> Result<Entries<$lives>> {
                let (keys, table) = (keys.into(), &self.table.name);
                self.handle.look(|opening, seen| keys.entries(table, true, opening, seen))
            }

            /// How many keys a range has.
            pub fn count(&$($mutable)? self, keys: impl Into<KeyRange>) -> Result<u64> {
                let (keys, table) = (keys.into(), &self.table.name);
                self.handle.look(|_, seen| keys.count(table, seen))
            }
        }
    };
}

reading_methods!(Database: &, 'static);
reading_methods!(Snapshot: &, 'static);
reading_methods!(&mut Transaction: &mut, '_);

impl KeyValues<Database> {
    /// Gives a key a value, in place of any that it has.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.handle.execute(&self.table.put, (key.as_ref(), value.as_ref())).map(drop)
    }

    /// [`put`](Self::put) as a future.
    pub async fn put_async(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.handle.execute_async(&self.table.put, (key.as_ref(), value.as_ref())).await.map(drop)
    }

    /// Removes a key, and says whether it was there.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.handle.execute(&self.table.delete, (key.as_ref(),))? > 0)
    }

    /// [`delete`](Self::delete) as a future.
    pub async fn delete_async(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.handle.execute_async(&self.table.delete, (key.as_ref(),)).await? > 0)
    }

    /// Puts each key that has a value and deletes each that has `None`, in order, all or none.
    pub fn apply<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        changes: impl IntoIterator<Item = (K, Option<V>)>,
    ) -> Result<()> {
        block_on(self.apply_async(changes))
    }

    /// [`apply`](Self::apply) as a future.
    pub async fn apply_async<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        changes: impl IntoIterator<Item = (K, Option<V>)>,
    ) -> Result<()> {
        let (table, changes) = (self.table.clone(), Vec::from_iter(changes));
        let work =
            async move |transaction: &mut Transaction| table.apply(transaction, &changes).await;
        self.handle.transact_async(TransactionMode::new(), work).await
    }
}

impl KeyValues<&mut Transaction> {
    /// Gives a key a value, in place of any that it has.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.handle.execute(&self.table.put, (key.as_ref(), value.as_ref())).map(drop)
    }

    /// Removes a key, and says whether it was there.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.handle.execute(&self.table.delete, (key.as_ref(),))? > 0)
    }

    /// Puts each key that has a value and deletes each that has `None`, in order.
    pub fn apply<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &mut self,
        changes: impl IntoIterator<Item = (K, Option<V>)>,
    ) -> Result<()> {
        block_on(self.table.apply(self.handle, &Vec::from_iter(changes)))
    }
}

impl<Handle> fmt::Debug for KeyValues<Handle> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("KeyValues").field(&&*self.table.name).finish()
    }
}
