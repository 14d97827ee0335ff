//! Inserting an Arrow batch that C has made.

use std::ffi::c_char;
use std::mem::MaybeUninit;

use arrow_array::cast::AsArray;
use arrow_array::ffi::{FFI_ArrowArray, FFI_ArrowSchema, from_ffi};
use arrow_array::{Array, ArrayRef, RecordBatch, RecordBatchOptions, StructArray, make_array};
use freshetdb::arrow::array::{ArrayData, MutableArrayData};
use freshetdb::arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use freshetdb::arrow::datatypes::{DataType, Schema};
use freshetdb::arrow::error::ArrowError;

use crate::boundary::{count, required, text};
use crate::connection::{FreshetConnection, failing, state};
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
    let append = || {
        let (schema, batch) = (required(schema, "schema")?, required(batch, "batch")?);
        // SAFETY: the caller passes a string, and an array that its schema describes.
        let (table, batch) = unsafe { (text(table, "table")?, import(schema, batch)?) };
        Ok(match state(connection)?.session.transaction() {
            Some(transaction) => transaction.append(table, &batch),
            None => required(connection, "connection")?.open.database.append(table, &batch),
        }?)
    };
    failing(connection, count(changed, append))
}

/// # Safety
/// The buffers of `batch` are as long as it and `schema` say.
pub(crate) unsafe fn import(
    schema: &FFI_ArrowSchema,
    batch: &FFI_ArrowArray,
) -> Result<RecordBatch> {
    if schema.release().is_none() || batch.is_released() {
        return Err(FreshetError::invalid("the schema or the batch has been released"));
    }
    if schema.format() != "+s" {
        return Err(FreshetError::invalid("a batch is a struct array, whose format is \"+s\""));
    }
    if !has_shape(batch, schema) {
        return Err(FreshetError::invalid("the batch and its schema differ in their children"));
    }
    // SAFETY: with no release the alias owns nothing, and all that refers to it ends in this call.
    let borrowed = unsafe {
        let mut alias = std::ptr::read(batch);
        alias.set_release(None);
        from_ffi(alias, schema)
    }?;
    // This looks at lengths, and at no value.
    borrowed.validate()?;
    let rows = StructArray::from(borrowed);
    if rows.null_count() > 0 {
        return Err(FreshetError::invalid("a row of a batch cannot be NULL. Make its values NULL"));
    }
    let own = |column: &ArrayRef| copied(&narrowed(column)?).map(make_array);
    let columns = rows.columns().iter().map(own).collect::<Result<_, _>>()?;
    let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
    let schema = Schema::new(rows.fields().clone());
    Ok(RecordBatch::try_new_with_options(schema.into(), columns, &options)?)
}

/// Arrow's importer asserts this.
fn has_shape(array: &FFI_ArrowArray, schema: &FFI_ArrowSchema) -> bool {
    let dictionaries = array.dictionary().zip(schema.dictionary());
    array.num_children() == schema.children().count()
        && schema.children().enumerate().all(|(place, it)| has_shape(array.child(place), it))
        && dictionaries.is_none_or(|(array, schema)| has_shape(array, schema))
}

/// A column without the rest of what it is a slice of. It may still borrow, as for a dictionary.
fn narrowed(column: &ArrayRef) -> Result<ArrayData, ArrowError> {
    let data = column.to_data();
    data.validate_data()?;
    Ok(match data.data_type() {
        DataType::Utf8View => column.as_string_view().gc().into_data(),
        DataType::BinaryView => column.as_binary_view().gc().into_data(),
        _ => {
            let mut range = MutableArrayData::try_new(vec![&data], false, data.len())?;
            range.try_extend(0, 0, data.len())?;
            range.freeze()
        }
    })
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
