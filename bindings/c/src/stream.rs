//! Rows as an Arrow C stream.
//!
//! Arrow's own exporter aborts on a panic and keeps only an error's text, so the callbacks are
//! ours. The arrays and schemas that they give are Arrow's, whose release only frees memory.

use std::ffi::{c_char, c_int};
use std::ptr::{fn_addr_eq, null, null_mut};
use std::sync::Arc;

use arrow_array::ffi::{FFI_ArrowArray, FFI_ArrowSchema};
use arrow_array::ffi_stream::FFI_ArrowArrayStream;
use arrow_array::{Array, RecordBatch, StructArray};
use freshetdb::Column;
use freshetdb::arrow::datatypes::{Field, Schema, SchemaRef};

use crate::boundary::{catch, free, required};
use crate::error::{FRESHET_ERROR_IO, FreshetError, Result};

// These have the same numbers on every system.
const EIO: c_int = 5;
const EINVAL: c_int = 22;

struct Source {
    schema: SchemaRef,
    batches: Box<dyn Iterator<Item = freshetdb::Result<RecordBatch>> + Send>,
    /// It stays, so that no later call takes a result that was cut short for a whole one.
    error: Option<FreshetError>,
}

pub(crate) fn schema_of(columns: &[Column]) -> SchemaRef {
    let field = |it: &Column| Field::new(it.name(), it.sql_type().arrow_type(), it.is_nullable());
    Arc::new(Schema::new(Vec::from_iter(columns.iter().map(field))))
}

pub(crate) fn export(
    schema: SchemaRef,
    batches: impl Iterator<Item = freshetdb::Result<RecordBatch>> + Send + 'static,
) -> FFI_ArrowArrayStream {
    let source =
        Box::into_raw(Box::new(Source { schema, batches: Box::new(batches), error: None }));
    // SAFETY: the callbacks take the private data for a `Source`, which `release` frees once.
    unsafe {
        FFI_ArrowArrayStream::new_unchecked(
            Some(get_schema),
            Some(get_next),
            Some(get_last_error),
            Some(release),
            source.cast(),
        )
    }
}

/// # Safety
/// `stream` is NULL, or is one that [`export`] made, and nothing else uses it for `'a`.
unsafe fn source<'a>(stream: *const FFI_ArrowArrayStream) -> Option<&'a mut Source> {
    // SAFETY: its private data is a `Source`, or NULL once it has been released.
    unsafe { stream.as_ref()?.private_data().cast::<Source>().as_mut() }
}

/// # Safety
/// As for [`source`], and `out` is NULL or has room for a `T`.
unsafe fn answer<T>(
    stream: *mut FFI_ArrowArrayStream,
    out: *mut T,
    make: impl FnOnce(&mut Source) -> Result<T>,
) -> c_int {
    // SAFETY: the contract is the same.
    let Some(source) = (unsafe { source(stream) }) else { return EINVAL };
    if source.error.is_none() {
        let made =
            catch(|| required((!out.is_null()).then_some(()), "out").and_then(|()| make(source)));
        // SAFETY: it is not NULL, and the caller promises the room.
        source.error = made.map(|made| unsafe { out.write(made) }).err();
    }
    source
        .error
        .as_ref()
        .map_or(0, |error| if error.kind == FRESHET_ERROR_IO { EIO } else { EINVAL })
}

unsafe extern "C" fn get_schema(
    stream: *mut FFI_ArrowArrayStream,
    out: *mut FFI_ArrowSchema,
) -> c_int {
    // SAFETY: the stream interface has the caller pass this stream, and room for a schema.
    unsafe { answer(stream, out, |source| Ok(FFI_ArrowSchema::try_from(&*source.schema)?)) }
}

unsafe extern "C" fn get_next(
    stream: *mut FFI_ArrowArrayStream,
    out: *mut FFI_ArrowArray,
) -> c_int {
    let next = |source: &mut Source| {
        let exported =
            |batch: RecordBatch| FFI_ArrowArray::new(&StructArray::from(batch).into_data());
        Ok(source.batches.next().transpose()?.map_or_else(FFI_ArrowArray::empty, exported))
    };
    // SAFETY: the stream interface has the caller pass this stream, and room for an array.
    unsafe { answer(stream, out, next) }
}

unsafe extern "C" fn get_last_error(stream: *mut FFI_ArrowArrayStream) -> *const c_char {
    // SAFETY: the stream interface has the caller pass this stream.
    let error = unsafe { source(stream) }.and_then(|source| source.error.as_ref());
    error.map_or(null(), |error| error.message.as_ptr())
}

/// Its address marks a stream as ours, so there must be one copy of it.
#[inline(never)]
unsafe extern "C" fn release(stream: *mut FFI_ArrowArrayStream) {
    // SAFETY: the stream interface has the caller pass this stream. Its `Source` came from a box,
    // and is taken out before it is freed.
    unsafe {
        let Some(stream) = stream.as_mut() else { return };
        stream.set_release(None);
        let source = stream.set_private_data(null_mut()).cast::<Source>();
        free((!source.is_null()).then(|| Box::from_raw(source)));
    }
}

/// The error that has stopped a stream, with its kind and SQLSTATE. The caller frees it. It is NULL
/// if the stream has had none, has been released, or is not Freshet's.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_stream_error(
    stream: Option<&FFI_ArrowArrayStream>,
) -> Option<Box<FreshetError>> {
    let ours: unsafe extern "C" fn(*mut FFI_ArrowArrayStream) = release;
    let stream = stream.filter(|it| it.release().is_some_and(|its| fn_addr_eq(its, ours)))?;
    // SAFETY: it is ours, and the stream interface allows one call on it at a time.
    unsafe { source(stream) }?.error.clone().map(Box::new)
}
