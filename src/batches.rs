//! Appending, upserting and deleting by Arrow batch. Columns are matched by name, and one that a
//! batch lacks takes its default.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use freshet_sql::write::Write;
use freshet_storage::data::{Key, SqlType, Zeros, admit_array, cast_array};
use freshet_storage::store::{Relation, Workspace};
use freshet_storage::{Clock, Definition, Privileges, Result, bail, error};

#[derive(Clone, Copy)]
pub(crate) enum BatchWrite {
    Append,
    Upsert,
    Delete,
}

impl BatchWrite {
    /// What the same work needs in SQL.
    fn needs(self) -> Privileges {
        match self {
            Self::Append => Privileges::INSERT,
            Self::Upsert => Privileges::INSERT | Privileges::UPDATE | Privileges::SELECT,
            Self::Delete => Privileges::DELETE | Privileges::SELECT,
        }
    }

    /// Writes a batch to a table, and returns how many rows that changed.
    pub fn apply(
        self,
        table: &str,
        batch: &RecordBatch,
        workspace: &mut Workspace,
        clock: &dyn Clock,
    ) -> Result<u64> {
        let table: Arc<Relation> = workspace.catalog().spelled(table)?.clone();
        let (definition, count) = (&table.definition, batch.num_rows());
        workspace.require(self.needs(), definition)?;
        definition.expect_table()?;
        if !matches!(self, Self::Append) {
            definition.refuse_if_stream()?;
        }
        let mut given = vec![None; definition.columns.len()];
        let places =
            definition.places(batch.schema_ref().fields().iter().map(|field| field.name()))?;
        for (&place, array) in places.iter().zip(batch.columns()) {
            given[place] = Some(array.clone());
        }
        let mut slots = Vec::new();
        if let Self::Delete = self {
            let column = |&place: &usize| key_column(definition, place, given[place].as_ref());
            let columns = key(definition)?.iter().map(column).collect::<Result<Vec<_>>>()?;
            let keys = Key::of_arrays(&columns, count, Zeros::Equal);
            slots.extend(workspace.find(&table, &keys)?.into_iter().flatten());
        }
        let mut write = Write::new(&table, workspace, clock)?;
        let changed = match self {
            Self::Append => {
                let rows = write.admit_arrays(given, count)?;
                write.insert(rows).map(|()| count as u64)
            }
            Self::Upsert => {
                key(definition)?;
                let rows = write.admit_arrays(given, count)?;
                write.upsert(rows).map(|()| count as u64)
            }
            Self::Delete => write.delete(&slots),
        };
        changed.and_then(|changed| write.finish().map(|()| changed))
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
