//! Opening and closing.

use std::ffi::c_char;
use std::mem::MaybeUninit;

use freshetdb::Database;

use crate::boundary::{attempt, create, text};
use crate::error::FreshetError;

/// An open database.
pub struct FreshetDatabase(pub(crate) Database);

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
    // SAFETY: the caller passes a string.
    create(out, || Ok(FreshetDatabase(Database::open(unsafe { text(location, "location") }?)?)))
}

/// Closes a database, and frees the handle even if that fails. Its connections then give
/// FRESHET_ERROR_STOPPED, and must still be freed.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_close(
    database: Option<Box<FreshetDatabase>>,
) -> Option<Box<FreshetError>> {
    attempt(|| Ok(database.map_or(Ok(()), |database| database.0.close())?))
}
