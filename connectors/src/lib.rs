//! Moves data between Freshet and other systems, through its public API alone.

mod changes;
mod csv;
mod json;

pub use self::changes::{ChangeFormat, ChangeWriter};
pub use self::csv::{CsvImport, ImportError, Imported};
pub use self::json::to_json;
