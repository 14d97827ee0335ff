//! Moves data between Freshet and other systems, through its public API alone.

mod changes;
#[cfg(feature = "postgres")]
#[doc(hidden)]
pub mod client;
mod csv;
mod host;
mod json;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "server")]
mod server;

pub use self::changes::{ChangeFormat, ChangeWriter};
pub use self::csv::{CsvImport, ImportError, Imported};
pub use self::host::Host;
pub use self::json::to_json;
#[cfg(feature = "server")]
pub use self::server::{Server, ServerOptions};
