//! What a user can know of a table or a view.

use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};

use crate::data::SqlType;
use crate::store::Catalog;
use crate::{CatalogChange, Column, Definition, Index, Pieces};

/// The key of a field's metadata that has its SQL type, where its Arrow type does not tell.
const TYPE_MARK: &str = "freshet:type";

/// The name, columns and key of a table or a view at one time. It is cheap to clone.
#[derive(Clone, PartialEq)]
pub struct TableSchema(Arc<Definition>);

/// An index of a table or a materialized view.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IndexSchema {
    name: String,
    columns: Vec<usize>,
    is_unique: bool,
    is_primary: bool,
}

impl IndexSchema {
    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The places of its columns among the table's.
    pub fn columns(&self) -> &[usize] {
        &self.columns
    }

    /// Whether it refuses two rows with the same values.
    pub fn is_unique(&self) -> bool {
        self.is_unique
    }

    /// Whether it is the primary key.
    pub fn is_primary(&self) -> bool {
        self.is_primary
    }
}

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

    /// Whether it is a view or a live query.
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

    /// Its primary key, and then its UNIQUE constraints and other indexes.
    pub fn indexes(&self) -> Vec<IndexSchema> {
        let describe = |index: &Index, is_primary| IndexSchema {
            name: index.name.clone(),
            columns: self.0.places_of(index.column_ids()),
            is_unique: index.is_unique,
            is_primary,
        };
        let primary = self.0.primary_index().map(|index| describe(&index, true));
        primary.into_iter().chain(self.0.indexes.iter().map(|it| describe(it, false))).collect()
    }

    /// Its columns as Arrow's fields. JSON and GEOMETRY have the Arrow types of large text and large
    /// bytes, so their fields have the metadata `freshet:type`.
    pub fn to_arrow(&self) -> SchemaRef {
        let field = |column: &Column| {
            let sql_type = column.sql_type();
            let field = Field::new(column.name(), sql_type.arrow_type(), column.is_nullable());
            match sql_type.scalar() {
                SqlType::Json | SqlType::Geometry => field
                    .with_metadata(HashMap::from([(TYPE_MARK.to_owned(), sql_type.to_string())])),
                _ => field,
            }
        };
        Arc::new(Schema::new(Vec::from_iter(self.columns().iter().map(field))))
    }

    /// The type of a column for a field, which may have come from [`TableSchema::to_arrow`].
    #[doc(hidden)]
    pub fn type_for(field: &Field) -> Option<SqlType> {
        let held = SqlType::holding(field.data_type())?;
        let is_marked = field.metadata().get(TYPE_MARK).is_some_and(|it| *it == held.to_string());
        let scalar = match held.scalar() {
            SqlType::Json if !is_marked => SqlType::Text,
            SqlType::Geometry if !is_marked => SqlType::Bytes,
            _ => return Some(held),
        };
        if held == held.scalar() { Some(scalar) } else { scalar.array().ok() }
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
