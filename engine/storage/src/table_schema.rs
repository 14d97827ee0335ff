//! What a consumer can know of a table or a view.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use crate::store::Catalog;
use crate::{CatalogChange, Column, Definition, Pieces};

/// The name, columns and key of a table or a view at one time. It is cheap to clone.
#[derive(Clone, PartialEq)]
pub struct TableSchema(Arc<Definition>);

impl TableSchema {
    #[doc(hidden)]
    pub fn new(definition: Arc<Definition>) -> Self {
        Self(definition)
    }

    #[doc(hidden)]
    pub fn definition(&self) -> &Arc<Definition> {
        &self.0
    }

    /// Each relation that the DDL among `pieces` concerns, as two catalogs have it.
    #[doc(hidden)]
    pub fn changed(
        pieces: &Pieces,
        former: &Catalog,
        catalog: &Catalog,
    ) -> Vec<(Option<Self>, Option<Self>)> {
        let ids = pieces.ddl().filter_map(|change| match change {
            CatalogChange::Create(relation) | CatalogChange::Alter(relation) => Some(relation.id),
            CatalogChange::Drop(id) => Some(*id),
            _ => None,
        });
        let of = |catalog: &Catalog, id| Some(Self(catalog.get(id)?.definition.clone()));
        let pairs =
            BTreeSet::from_iter(ids).into_iter().map(|id| (of(former, id), of(catalog, id)));
        pairs.filter(|(before, after)| before.is_some() || after.is_some()).collect()
    }

    /// A number that the relation keeps whatever it is renamed to, and that no other ever has in
    /// its database.
    pub fn id(&self) -> u64 {
        self.0.id.0.into()
    }

    /// Its name: `orders` in the schema `public`, and `shop.orders` in another.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The name of its schema, and its own within that.
    pub fn name_parts(&self) -> (&str, &str) {
        (self.0.name.schema(), self.0.name.bare())
    }

    /// Whether it is a materialized view or a live query.
    pub fn is_view(&self) -> bool {
        self.0.view.is_some()
    }

    /// Its columns, in order.
    pub fn columns(&self) -> &[Column] {
        &self.0.columns
    }

    /// The places of the columns that tell its rows apart. It is empty for a view that has at most
    /// one row, and `None` if rows may repeat, as in a stream whose keys expire.
    pub fn key(&self) -> Option<&[usize]> {
        self.0.key.as_deref().filter(|_| self.0.retention().is_none())
    }

    /// The place of a column of an earlier or a later schema of this relation, under any name. A
    /// column that gets another type is another column.
    pub fn place_of(&self, column: &Column) -> Option<usize> {
        self.0.place_of(column.id())
    }
}

impl fmt::Debug for TableSchema {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let column = |column: &Column| format!("{} {}", column.name(), column.sql_type());
        let columns = Vec::from_iter(self.columns().iter().map(column));
        write!(f, "{} ({})", self.name(), columns.join(", "))
    }
}
