//! Opening and closing.

use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::sync::Arc;

use freshet_sql::StatementCache;
use freshetdb::Database;

use crate::boundary::{attempt, create, text};
use crate::error::FreshetError;
use crate::wanted::WantedTypes;

/// An open database.
#[derive(Clone)]
pub struct FreshetDatabase {
    pub(crate) database: Database,
    /// For the names of a statement's parameters, and whether it gives rows.
    pub(crate) statements: Arc<StatementCache>,
    pub(crate) wanted: Arc<WantedTypes>,
}

/// The library's version, such as "0.1.0". It is never freed.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// Opens a database, and creates it if it is missing. `location` is a folder, "file://...",
/// "memory://" or "memory://name". Options may follow it, as in "shop.db?sync=normal".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_open(
    location: *const c_char,
    out: Option<&mut MaybeUninit<Option<Box<FreshetDatabase>>>>,
) -> Option<Box<FreshetError>> {
    create(out, || {
        // SAFETY: the caller passes a string.
        let database = Database::open(unsafe { text(location, "location") }?)?;
        Ok(FreshetDatabase { database, statements: Arc::default(), wanted: Arc::default() })
    })
}

/// Closes a database, and frees the handle even if that fails. Its connections then give
/// FRESHET_ERROR_STOPPED, and must still be freed.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_close(
    database: Option<Box<FreshetDatabase>>,
) -> Option<Box<FreshetError>> {
    attempt(|| Ok(database.map_or(Ok(()), |open| open.database.close())?))
}
