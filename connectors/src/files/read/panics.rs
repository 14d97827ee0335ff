//! The `parquet` crate panics on some damaged files, where we want an error.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};

thread_local! {
    static IS_CATCHING: Cell<bool> = const { Cell::new(false) };
}

/// The outcome of `work`, or the message of its panic. After that, what it was using must be dropped.
pub fn catching<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    let was_catching = IS_CATCHING.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    IS_CATCHING.set(was_catching);
    outcome.map_err(|panic| freshetdb::Error::panic_text(&*panic).into())
}

/// Keeps the panics that become errors off standard error. Others go to the hook that was there.
/// It is for the `freshet` command, since the hook is the whole process's.
#[doc(hidden)]
pub fn hush_caught_panics() {
    let usual = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        if !IS_CATCHING.get() {
            usual(panic);
        }
    }));
}
