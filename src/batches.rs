//! Appending, upserting and deleting by Arrow batch. Columns are matched by name, and one that a
//! batch lacks takes its default.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use freshet_sql::write::Write;
use freshet_storage::data::{Key, SqlType, Zeros, admit_array, cast_array};
use freshet_storage::store::{Relation, Workspace};
use freshet_storage::{Clock, Definition, Error, Privileges, Result, bail, error};

use crate::bulk::UNCHECKED;

#[derive(Clone, Copy)]
pub(crate) enum BatchWrite {
    Append,
    AppendUnchecked,
    Upsert,
    Delete,
}

impl BatchWrite {
    /// What the same work needs in SQL.
    fn needs(self) -> Privileges {
        match self {
            Self::Append | Self::AppendUnchecked => Privileges::INSERT,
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
        match self {
            Self::Append => {}
            Self::AppendUnchecked => workspace.require_admin(UNCHECKED)?,
            Self::Upsert | Self::Delete => definition.refuse_if_stream()?,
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
        write.is_trusting = matches!(self, Self::AppendUnchecked);
        let admit = |write: &mut Write| {
            write.admit_arrays(given, count).map_err(|it| with_row(it, definition, &places, batch))
        };
        let changed = match self {
            Self::Append | Self::AppendUnchecked => {
                admit(&mut write).and_then(|rows| write.insert(rows)).map(|()| count as u64)
            }
            Self::Upsert => {
                key(definition)?;
                admit(&mut write).and_then(|rows| write.upsert(rows)).map(|()| count as u64)
            }
            Self::Delete => write.delete(&slots),
        };
        changed.and_then(|changed| write.finish().map(|()| changed))
    }
}

/// An error with the place of its row, if a value that its column refuses is to blame.
fn with_row(error: Error, table: &Definition, places: &[usize], batch: &RecordBatch) -> Error {
    if error.row().is_some() {
        return error;
    }
    let rows = Vec::from_iter(0..batch.num_rows());
    let first_refused = |(&place, array): (&usize, &ArrayRef)| {
        let refusal = |rows| table.columns[place].accept_array(&array.slice(0, rows)).err();
        let is_cause = |refusal: Error| error.to_string().ends_with(&refusal.to_string());
        // With no rows, it is the type that is refused.
        (refusal(rows.len()).is_some_and(is_cause) && refusal(0).is_none())
            .then(|| rows.partition_point(|row| !refusal(row + 1).is_some_and(is_cause)))
    };
    let row = places.iter().zip(batch.columns()).find_map(first_refused);
    row.map_or(error.clone(), |row| error.at_row(row))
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
