//! Statements that are built from Rust's values, in which no value and no name is read as SQL.
//!
//! A builder gathers fragments, and writes its statement when it is first run:
//!
//! ```text
//! Select::new("t").filter(Expr::column("a").gt("x"))    SELECT * FROM "t" WHERE ("a" > $1)    ['x']
//! ```

mod alter;
mod create;
mod expr;
mod fragment;
mod select;

use freshet_storage::TableSchema;

pub use self::alter::SchemaChange;
pub use self::create::{CreateIndex, CreateTable, NewColumn, OnDelete};
pub use self::expr::Expr;
use self::fragment::Fragment;
pub use self::select::Select;

/// A table or a view, for a builder: `"orders"` in the schema `public`, `("shop", "orders")` in
/// another, or a [`TableSchema`]. A dot is part of a name, so one text never chooses a schema.
#[derive(Clone, Debug)]
pub struct TableName {
    schema: Option<String>,
    bare: String,
}

impl TableName {
    fn fragment(&self) -> Fragment {
        let schema = self.schema.as_ref().map(|schema| Fragment::default().name(schema).words("."));
        schema.unwrap_or_default().name(&self.bare)
    }
}

impl From<&str> for TableName {
    fn from(bare: &str) -> Self {
        Self { schema: None, bare: bare.into() }
    }
}

impl From<&String> for TableName {
    fn from(bare: &String) -> Self {
        bare.as_str().into()
    }
}

impl From<(&str, &str)> for TableName {
    fn from((schema, bare): (&str, &str)) -> Self {
        Self { schema: Some(schema.into()), bare: bare.into() }
    }
}

impl From<&TableSchema> for TableName {
    fn from(table: &TableSchema) -> Self {
        table.name_parts().into()
    }
}

/// Makes [`Sql`](crate::Sql) of a builder that has `fn build(&self) -> Statement`, and a field `built`
/// to keep that in.
macro_rules! runnable {
    ($builder:ident) => {
        impl $builder {
            /// Every change goes through here, so that no earlier statement is run.
            fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
                self.built.take();
                change(&mut self);
                self
            }
        }

        impl $crate::Sql for $builder {
            fn source(&self) -> $crate::statement::Source<'_> {
                $crate::Sql::source(self.built.get_or_init(|| self.build()))
            }
        }

        impl std::fmt::Debug for $builder {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_tuple(stringify!($builder)).field(&$crate::Sql::source(self).text).finish()
            }
        }
    };
}

use runnable;
