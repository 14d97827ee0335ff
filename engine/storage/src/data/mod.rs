//! Values, the batches that carry them, and the keys that find them.

mod array;
mod batch;
mod buffer;
mod cast;
mod key;
mod physical;
mod text;
mod value;

pub use array::{Cells, ColumnBuilder};
pub use batch::{Batch, MAX_BATCH_BYTES, MAX_BATCH_ROWS, rows_per_batch};
pub use buffer::ColumnarBuffer;
pub use cast::{MAX_TEXT_BYTES, cast_array, conform_array};
pub(crate) use cast::{assign_array, check_array};
pub use key::{Key, Zeros};
pub use physical::Physical;
pub use value::{SqlType, Value, one_nan};
