//! A table whose rows come from Rust, and the checks on what it gives.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::datatypes::{FieldRef, SchemaRef};

use crate::data::Batch;
use crate::user::OWN_SCHEMA;
use crate::{Column, Definition, Name, RelationId, Result, TableSchema, bail, guarded};

/// A table that queries can read, whose rows come from your code. `Database::add_virtual_table`
/// adds it. An error or a panic in it fails the query.
pub trait VirtualTable: Send + Sync + 'static {
    /// Its columns. It is asked once, when it is added.
    fn schema(&self) -> SchemaRef;

    /// Its rows, in batches that have [`VirtualScan::columns`] and no others, in that order.
    ///
    /// A query takes one batch at a time, and drops the iterator when it has enough.
    fn scan(
        &self,
        scan: &VirtualScan,
    ) -> Result<Box<dyn Iterator<Item = Result<RecordBatch>> + Send>>;
}

/// What a query wants of a [`VirtualTable`].
#[derive(Clone, Debug)]
pub struct VirtualScan {
    columns: Vec<usize>,
    limit: Option<usize>,
}

impl VirtualScan {
    /// The places in the table's schema of the columns that it reads, of which there is at least
    /// one. [`RecordBatch::project`] takes these.
    pub fn columns(&self) -> &[usize] {
        &self.columns
    }

    /// How many rows are enough, if any will do. More do no harm.
    pub fn limit(&self) -> Option<usize> {
        self.limit
    }
}

/// A [`VirtualTable`] under its name.
pub struct AddedTable {
    /// Its name and its columns.
    pub definition: Definition,
    schema: SchemaRef,
    table: Box<dyn VirtualTable>,
}

fn column(place: usize, field: &FieldRef) -> Result<Column> {
    let (name, data_type) = (field.name(), field.data_type());
    let sql_type = match TableSchema::type_for(field) {
        _ if name.is_empty() || name.contains('\0') => {
            bail!(InvalidArgument, "a column's name must not be empty, or hold the character 0")
        }
        Some(sql_type) => sql_type,
        None => bail!(Unsupported, "column \"{name}\" is of the type {data_type}, which SQL lacks"),
    };
    let mut column = Column::new(place, name, sql_type);
    if !field.is_nullable() {
        column.forbid_null();
    }
    Ok(column)
}

impl AddedTable {
    /// Asks a table for its schema, and refuses one that SQL could not read.
    pub fn new(name: Name, table: Box<dyn VirtualTable>) -> Result<Self> {
        let [schema, bare] = [name.schema(), name.bare()];
        if schema.is_empty() || bare.is_empty() || name.contains('\0') {
            bail!(InvalidArgument, "a name must not be empty, or hold the character 0");
        } else if schema == OWN_SCHEMA {
            bail!(InvalidArgument, "the schema \"{schema}\" is the system's");
        }
        let schema = guarded(|| Ok(table.schema()))?;
        let columns = schema.fields().iter().enumerate().map(|(place, field)| column(place, field));
        let columns = columns.collect::<Result<Vec<_>>>()?;
        if columns.is_empty() {
            bail!(InvalidTable, "a virtual table must have a column");
        }
        let definition = Definition::new(RelationId::default(), name, columns);
        definition.places(definition.columns.iter().map(Column::name))?;
        Ok(Self { definition, schema, table })
    }

    /// Its columns as text. Views store this, so its form must never change.
    pub fn signature(&self) -> String {
        let column = |column: &Column| format!("\"{}\" {}", column.name(), column.sql_type());
        Vec::from_iter(self.definition.columns.iter().map(column)).join(", ")
    }

    /// Its rows, with one or more of its columns, in our types and in batches of a bounded size.
    pub fn scan(
        self: Arc<Self>,
        columns: Vec<usize>,
        limit: Option<usize>,
    ) -> impl Iterator<Item = Result<Batch>> + Send {
        let (scan, mut batches) = (VirtualScan { columns, limit }, None);
        let checked = std::iter::from_fn(move || {
            let next = guarded(|| {
                let batches = match &mut batches {
                    Some(batches) => batches,
                    none => none.insert(self.table.scan(&scan)?),
                };
                batches.next().map(|batch| self.accept(&batch?, &scan.columns)).transpose()
            });
            let name = &self.definition.name;
            next.map_err(|it| it.within(format_args!("virtual table \"{name}\""))).transpose()
        });
        checked.flat_map(|batch| match batch {
            // An empty batch goes on, so that a query can be canceled between any two.
            Ok(batch) if !batch.is_empty() => Vec::from_iter(batch.bounded().map(Ok)),
            other => vec![other],
        })
    }

    fn accept(&self, batch: &RecordBatch, places: &[usize]) -> Result<Batch> {
        let (given, wanted) = (batch.num_columns(), places.len());
        if given != wanted {
            bail!(
                DataException,
                "a batch has {given} columns, and the scan asked for {wanted}. Give only VirtualScan::columns"
            );
        }
        let accept = |(&place, (array, field)): (&usize, (&ArrayRef, &FieldRef))| {
            let declared = self.schema.field(place);
            if field.name() != declared.name()
                || !array.data_type().equals_datatype(declared.data_type())
            {
                bail!(
                    DataException,
                    "a batch has \"{}\" {} where the scan asked for \"{}\" {}",
                    field.name(),
                    array.data_type(),
                    declared.name(),
                    declared.data_type()
                );
            }
            self.definition.columns[place].accept_array(array)
        };
        let given = batch.columns().iter().zip(batch.schema_ref().fields());
        places.iter().zip(given).map(accept).collect()
    }
}
