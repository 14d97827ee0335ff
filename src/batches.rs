//! Appending, upserting and deleting by Arrow batch. Columns are matched by name.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, new_null_array};
use arrow::datatypes::DataType;
use freshet_storage::data::{Key, SqlType, Zeros, admit_array, cast_array};
use freshet_storage::store::{Relation, Workspace};
use freshet_storage::{Clock, Definition, Result, bail, error};

#[derive(Clone, Copy)]
pub(crate) enum BatchWrite {
    Append,
    Upsert,
    Delete,
}

impl BatchWrite {
    /// Writes a batch to a table, and returns how many rows that changed.
    pub fn apply(
        self,
        table: &str,
        batch: &RecordBatch,
        workspace: &mut Workspace,
        _clock: &dyn Clock,
    ) -> Result<u64> {
        let table: Arc<Relation> = workspace.catalog().spelled(table)?.clone();
        let definition = &table.definition;
        definition.expect_table()?;
        let mut given = vec![None; definition.columns.len()];
        let places =
            definition.places(batch.schema_ref().fields().iter().map(|field| field.name()))?;
        places.iter().zip(batch.columns()).for_each(|(&place, array)| given[place] = Some(array));
        let rows = || {
            let or_nulls = |array: &Option<&ArrayRef>| {
                array.cloned().unwrap_or_else(|| new_null_array(&DataType::Null, batch.num_rows()))
            };
            definition.accept_arrays(&given.iter().map(or_nulls).collect::<Vec<_>>())
        };
        match self {
            Self::Append => workspace.insert(&table, rows()?)?,
            Self::Upsert => key(definition).and_then(|_| workspace.upsert(&table, rows()?))?,
            Self::Delete => {
                let columns = key(definition)?
                    .iter()
                    .map(|&place| key_column(definition, place, given[place]));
                let keys = Key::of_arrays(
                    &columns.collect::<Result<Vec<_>>>()?,
                    batch.num_rows(),
                    Zeros::Equal,
                );
                let slots: Vec<_> = workspace.find(&table, &keys)?.into_iter().flatten().collect();
                return Ok(workspace.delete(&table, &slots) as u64);
            }
        }
        Ok(batch.num_rows() as u64)
    }
}

fn key(table: &Definition) -> Result<&[usize]> {
    let key = table.key.as_deref();
    key.ok_or_else(|| {
        error!(InvalidArgument, "\"{}\" has no primary key to find its rows by", table.name)
    })
}

/// One column of the keys to delete. Rounding a key would delete another row, so none is rounded.
fn key_column(table: &Definition, place: usize, given: Option<&ArrayRef>) -> Result<ArrayRef> {
    use SqlType::{Bytes, Geometry, Integer, Text, Timestamp, TimestampTz, Uuid};
    let (name, to) = (table.columns[place].name(), table.columns[place].sql_type());
    let Some(given) = given else {
        bail!(InvalidArgument, "the batch lacks the key column \"{name}\"")
    };
    // The keys of a DECIMAL do not depend on its scale.
    match admit_array(given, to)? {
        (array, from) if from.unrounded() == to.unrounded() => Ok(array),
        (array, from) => match (from.scalar(), to.scalar()) {
            (Text, _)
            | (Timestamp, TimestampTz)
            | (TimestampTz, Timestamp)
            | (Bytes, Uuid | Geometry)
            | (Uuid, Bytes) => cast_array(&array, to.unrounded()),
            (Integer, number) if number.is_decimal() => cast_array(&array, to.unrounded()),
            _ => {
                bail!(TypeMismatch, "the key column \"{name}\" is {to}, and the batch's is {from}")
            }
        },
    }
}
