//! Measuring batches, and shaping streams of them.

use arrow::array::{Array, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::compute::take_arrays;
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::utils::memory::get_record_batch_memory_size;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{Stream, StreamExt, TryStreamExt, stream};

pub(super) fn adapt(
    schema: SchemaRef,
    batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
) -> SendableRecordBatchStream {
    Box::pin(RecordBatchStreamAdapter::new(schema, batches))
}

/// The bytes of an array's own values. It may be a slice, and keep more than that alive.
pub(super) fn array_bytes(array: &dyn Array) -> usize {
    array.to_data().get_slice_memory_size().unwrap_or_else(|_| array.get_buffer_memory_size())
}

pub(super) fn bytes(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(|column| array_bytes(column)).sum()
}

/// The mean size of a batch's rows. It is at least 1.
pub(super) fn row_bytes(batch: &RecordBatch) -> usize {
    (bytes(batch) / batch.num_rows().max(1)).max(1)
}

/// The first rows of a stream, or an empty batch if it has none, and the whole stream.
pub(super) async fn peek(
    mut input: SendableRecordBatchStream,
) -> Result<(RecordBatch, SendableRecordBatchStream)> {
    while let Some(batch) = input.try_next().await? {
        if batch.num_rows() > 0 {
            return Ok((batch.clone(), prepend(vec![batch], input)));
        }
    }
    Ok((RecordBatch::new_empty(input.schema()), held(input.schema(), Vec::new())))
}

pub(super) fn held(schema: SchemaRef, batches: Vec<RecordBatch>) -> SendableRecordBatchStream {
    adapt(schema, stream::iter(batches).map(Ok))
}

pub(super) fn prepend(
    batches: Vec<RecordBatch>,
    rest: SendableRecordBatchStream,
) -> SendableRecordBatchStream {
    adapt(rest.schema(), held(rest.schema(), batches).chain(rest))
}

/// The same rows in batches of about `target` bytes or fewer. One that keeps far more alive is
/// copied in parts, since a slice of it would be charged for the whole.
pub(super) fn cut(input: SendableRecordBatchStream, target: usize) -> SendableRecordBatchStream {
    let parts = move |batch: RecordBatch| {
        if get_record_batch_memory_size(&batch) <= 2 * target {
            return stream::iter([Ok(batch)]).left_stream();
        }
        let (rows, step) = (batch.num_rows(), (target / row_bytes(&batch)).max(1));
        let part = move |start: usize| {
            let places = UInt32Array::from_iter_values(start as u32..rows.min(start + step) as u32);
            let columns = take_arrays(batch.columns(), &places, None)?;
            let options = RecordBatchOptions::new().with_row_count(Some(places.len()));
            Ok(RecordBatch::try_new_with_options(batch.schema(), columns, &options)?)
        };
        stream::iter((0..rows).step_by(step).map(part)).right_stream()
    };
    adapt(input.schema(), input.map_ok(parts).try_flatten())
}
