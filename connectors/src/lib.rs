//! Moves data between Freshet and other systems, through its public API alone.

mod changes;
#[cfg(feature = "postgres")]
#[doc(hidden)]
pub mod client;
#[cfg(feature = "files")]
mod files;
mod host;
mod json;
#[cfg(feature = "kafka")]
mod kafka;
#[cfg(any(feature = "kafka", feature = "postgres"))]
mod net;
#[cfg(feature = "postgres")]
mod postgres;
#[doc(hidden)]
pub mod quoting;
#[cfg(any(feature = "files", feature = "server"))]
mod relation;
#[cfg(feature = "server")]
mod server;

#[doc(hidden)]
pub use self::changes::{Beginning, Followed};
pub use self::changes::{ChangeFormat, ChangeWriter};
#[cfg(feature = "files")]
pub use self::files::{
    DateOrder, DecimalMark, Epoch, Export, FileError, FileFormat, Import, Imported, Progress,
    Reachable, hush_caught_panics,
};
pub use self::host::Host;
#[doc(hidden)]
pub use self::json::to_json;
#[cfg(feature = "server")]
pub use self::server::{Server, ServerOptions};
