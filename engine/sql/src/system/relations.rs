//! The tables of `information_schema` for schemas, tables, columns, views and indexes.

use std::borrow::Cow;

use freshet_storage::data::SqlType;
use freshet_storage::store::Catalog;
use freshet_storage::{Column, ColumnDefault, Counter, Definition, Index, IndexKind, Result, Rule};

use super::added::{is_virtual, schemas};
use super::listing::{Listing, list};
use super::{CATALOG, create, definitions, definitions_with, renamed, yes_or_no};

pub(super) fn schemata(catalog: &Catalog) -> Result<Listing> {
    list!(schemas(catalog).iter(), |schema| {
        catalog_name: Text = CATALOG,
        schema_name: Text = schema,
    })
}

pub(super) fn tables(catalog: &Catalog) -> Result<Listing> {
    let added = catalog.added().get();
    list!(definitions_with(catalog, Some(&added)), |relation| {
        table_catalog: Text = CATALOG,
        table_schema: Text = relation.name.schema(),
        table_name: Text = relation.name.bare(),
        table_type: Text = match create::kind(relation) { "TABLE" => "BASE TABLE", kind => kind },
        is_insertable_into: Text = yes_or_no(relation.view.is_none() && !relation.is_for_late_rows() && !is_virtual(relation)),
    })
}

pub(super) fn columns(catalog: &Catalog) -> Result<Listing> {
    let added = catalog.added().get();
    let columns = definitions_with(catalog, Some(&added)).flat_map(|relation| {
        (1_i64..).zip(&*relation.columns).map(move |(position, column)| {
            (relation, position, column, Facts::of(column), counter(column))
        })
    });
    list!(columns, |(relation, position, column, facts, counter)| {
        table_catalog: Text = CATALOG,
        table_schema: Text = relation.name.schema(),
        table_name: Text = relation.name.bare(),
        column_name: Text = column.name(),
        ordinal_position: Integer = position,
        column_default: Text = default_expression(column),
        is_nullable: Text = yes_or_no(column.is_nullable()),
        data_type: Text = facts.data_type,
        character_maximum_length: Integer = column.max_chars(),
        numeric_precision: Integer = facts.precision,
        numeric_precision_radix: Integer = facts.radix,
        numeric_scale: Integer = facts.scale,
        datetime_precision: Integer = facts.datetime_precision,
        udt_name: Text = facts.udt_name,
        is_identity: Text = yes_or_no(counter.is_some()),
        identity_generation: Text = counter.map(create::generation),
        identity_start: Text = counter.map(|counter| counter.start.to_string()),
        is_generated: Text = "NEVER",
        is_updatable: Text = yes_or_no(relation.view.is_none() && relation.stream.is_none() && !is_virtual(relation)),
        declared_type: Text = create::declared_type(column),
    })
}

pub(super) fn views(catalog: &Catalog) -> Result<Listing> {
    list!(definitions(catalog).filter_map(|it| Some((it, it.view.as_ref()?))), |(relation, view)| {
        table_catalog: Text = CATALOG,
        table_schema: Text = relation.name.schema(),
        table_name: Text = relation.name.bare(),
        view_definition: Text = renamed::query(relation, view, catalog)?,
        check_option: Text = "NONE",
        is_updatable: Text = "NO",
        is_insertable_into: Text = "NO",
        is_materialized: Text = yes_or_no(view.is_materialized),
    })
}

pub(super) fn indexes(catalog: &Catalog) -> Result<Listing> {
    let indexes = definitions(catalog)
        .flat_map(|table| indexes_of(table).map(move |(index, origin)| (table, index, origin)));
    list!(indexes, |(table, index, origin)| {
        table_catalog: Text = CATALOG,
        table_schema: Text = table.name.schema(),
        table_name: Text = table.name.bare(),
        index_name: Text = &index.name,
        index_columns: Text = create::index_columns(table, &index, str::to_owned),
        index_type: Text = index_type(&index),
        is_unique: Text = yes_or_no(index.is_unique),
        is_primary: Text = yes_or_no(origin == Origin::PrimaryKey),
        index_definition: Text = (origin == Origin::Statement).then(|| create::index(table, &index)),
    })
}

/// What made an index.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Origin {
    PrimaryKey,
    Unique,
    Statement,
}

/// A relation's indexes. As in PostgreSQL, its primary key is one.
pub(super) fn indexes_of(table: &Definition) -> impl Iterator<Item = (Cow<'_, Index>, Origin)> {
    let key = table.primary_index().map(|index| (Cow::Owned(index), Origin::PrimaryKey));
    key.into_iter().chain(table.indexes.iter().map(|index| {
        let is_owned =
            table.constraints.iter().any(|it| it.rule == Rule::Unique && it.name == index.name);
        (Cow::Borrowed(index), if is_owned { Origin::Unique } else { Origin::Statement })
    }))
}

pub(super) fn index_type(index: &Index) -> &'static str {
    match index.kind {
        IndexKind::Ordered => "btree",
        IndexKind::Hash => "hash",
        IndexKind::Columnar => "columnar",
    }
}

pub(super) fn default_expression(column: &Column) -> Option<&str> {
    if let ColumnDefault::Expression(sql) = column.default()? { Some(sql) } else { None }
}

fn counter(column: &Column) -> Option<&Counter> {
    if let ColumnDefault::Counter(counter) = column.default()? { Some(counter) } else { None }
}

/// A column's type in PostgreSQL's words.
struct Facts {
    data_type: &'static str,
    udt_name: String,
    precision: Option<u8>,
    radix: Option<u8>,
    scale: Option<u8>,
    datetime_precision: Option<u8>,
}

impl Facts {
    fn of(column: &Column) -> Self {
        use SqlType::*;
        let sql_type = column.sql_type();
        let (data_type, udt_name) = match sql_type.scalar() {
            Integer => ("integer", "int8"),
            Float => ("double precision", "float8"),
            Decimal { .. } | Numeric => ("numeric", "numeric"),
            Boolean => ("boolean", "bool"),
            Text if column.max_chars().is_some() => ("character varying", "varchar"),
            Text => ("text", "text"),
            Bytes => ("bytea", "bytea"),
            Uuid => ("uuid", "uuid"),
            Json => ("json", "json"),
            Date => ("date", "date"),
            Time => ("time without time zone", "time"),
            Timestamp => ("timestamp without time zone", "timestamp"),
            TimestampTz => ("timestamp with time zone", "timestamptz"),
            Interval => ("interval", "interval"),
            Vector { .. } => ("USER-DEFINED", "vector"),
            Geometry => ("USER-DEFINED", "geometry"),
            _ => ("USER-DEFINED", "unknown"),
        };
        let (data_type, udt_name) = match sql_type {
            Array(_) => ("ARRAY", format!("_{udt_name}")),
            _ => (data_type, udt_name.into()),
        };
        let (precision, radix, scale) = match sql_type {
            Integer => (Some(64), Some(2), Some(0)),
            Float => (Some(53), Some(2), None),
            Decimal { precision, scale, .. } => (Some(precision), Some(10), Some(scale)),
            Numeric => (None, Some(10), None),
            _ => (None, None, None),
        };
        let datetime_precision = match sql_type {
            Date => Some(0),
            Time | Timestamp | TimestampTz | Interval => column.second_digits().or(Some(6)),
            _ => None,
        };
        Self { data_type, udt_name, precision, radix, scale, datetime_precision }
    }
}
