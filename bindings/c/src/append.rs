//! Inserting an Arrow batch that C has made.

use std::ffi::c_char;
use std::mem::MaybeUninit;

use arrow_array::ffi::{FFI_ArrowArray, FFI_ArrowSchema, from_ffi};
use arrow_array::{Array, RecordBatch, StructArray};
use freshetdb::arrow::array::ArrayData;
use freshetdb::arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use freshetdb::arrow::error::ArrowError;

use crate::boundary::{count, required, text};
use crate::connection::{FreshetConnection, session};
use crate::error::{FreshetError, Result};

/// Inserts the rows of a struct array, in the connection's transaction if it has one. Columns are
/// matched by name and converted as in an INSERT, and one that is missing takes its default.
///
/// The rows are copied, and the caller still releases `schema` and `batch`. `changed` may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_append(
    connection: Option<&FreshetConnection>,
    table: *const c_char,
    schema: Option<&FFI_ArrowSchema>,
    batch: Option<&FFI_ArrowArray>,
    changed: Option<&mut MaybeUninit<u64>>,
) -> Option<Box<FreshetError>> {
    count(changed, || {
        let (schema, batch) = (required(schema, "schema")?, required(batch, "batch")?);
        // SAFETY: the caller passes a string, and an array that its schema describes.
        let (table, batch) = unsafe { (text(table, "table")?, import(schema, batch)?) };
        Ok(match session(connection)?.transaction() {
            Some(transaction) => transaction.append(table, &batch),
            None => required(connection, "connection")?.database.append(table, &batch),
        }?)
    })
}

/// # Safety
/// The buffers of `batch` are as long as it and `schema` say.
unsafe fn import(schema: &FFI_ArrowSchema, batch: &FFI_ArrowArray) -> Result<RecordBatch> {
    if schema.release().is_none() || batch.is_released() {
        return Err(FreshetError::invalid("the schema or the batch has been released"));
    }
    if schema.format() != "+s" {
        return Err(FreshetError::invalid("a batch is a struct array, whose format is \"+s\""));
    }
    // SAFETY: with no release the alias owns nothing, and all that refers to it ends in this call.
    let borrowed = unsafe {
        let mut alias = std::ptr::read(batch);
        alias.set_release(None);
        from_ffi(alias, schema)
    }?;
    let rows = StructArray::from(copied(&borrowed)?);
    if rows.null_count() > 0 {
        return Err(FreshetError::invalid("a row of a batch cannot be NULL. Make its values NULL"));
    }
    Ok(rows.into())
}

/// A table keeps the buffers that it is given, so it must have its own. Building them also checks
/// their offsets and their UTF-8.
fn copied(data: &ArrayData) -> Result<ArrayData, ArrowError> {
    let copy = |buffer: &Buffer| Buffer::from_slice_ref(buffer.as_slice());
    let nulls = |nulls: &NullBuffer| {
        NullBuffer::new(BooleanBuffer::new(copy(nulls.buffer()), nulls.offset(), nulls.len()))
    };
    ArrayData::builder(data.data_type().clone())
        .len(data.len())
        .offset(data.offset())
        .nulls(data.nulls().map(nulls))
        .buffers(data.buffers().iter().map(copy).collect())
        .child_data(data.child_data().iter().map(copied).collect::<Result<_, _>>()?)
        .build()
}
