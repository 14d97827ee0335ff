//! Brings data from elsewhere into Freshet, through its public API alone.

mod csv;

pub use self::csv::{CsvImport, ImportError, Imported};
