//! Values, the batches that carry them, and the keys that find them.

mod array;
mod batch;
mod buffer;
mod cast;
mod conform;
mod decimal;
mod geometry;
mod interval;
mod json;
mod key;
mod list;
mod physical;
#[cfg(test)]
pub(crate) mod samples;
mod text;
mod types;
mod value;
mod zone;

pub use array::{Cells, Coded, ColumnBuilder};
pub use batch::{Batch, MAX_BATCH_BYTES, MAX_BATCH_ROWS, rows_per_batch};
pub use buffer::ColumnarBuffer;
pub use cast::{MAX_VALUE_BYTES, cast_array};
pub(crate) use cast::{assign_array, check_array};
pub use conform::{admit_array, conform_array};
pub use decimal::{Decimal, Rounding};
pub use geometry::{BoundingBox, Geometry};
pub use interval::Interval;
pub use json::Json;
pub(crate) use key::KeyReader;
pub use key::{Key, KeyRef, PackedKeys, Zeros};
pub use list::SqlArray;
pub use physical::Physical;
pub use text::MICROS_PER_DAY;
pub use types::{ElementType, SqlType};
pub use uuid::Uuid;
pub use value::{Value, one_nan};
pub use zone::Zone;
