//! Where C's pointers become Rust's values, and where panics stop.

use std::ffi::{CStr, CString, c_char};
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Mutex, MutexGuard};

use crate::error::{FreshetError, Result};

/// Runs `work`, and makes an error of a panic.
pub(crate) fn catch<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let error = freshetdb::Error::from_panic(&*panic);
        // A payload may itself panic as it is dropped.
        _ = catch_unwind(AssertUnwindSafe(|| drop(panic))).map_err(std::mem::forget);
        Err(error.into())
    })
}

/// The body of a function that gives only its error.
pub(crate) fn attempt(work: impl FnOnce() -> Result<()>) -> Option<Box<FreshetError>> {
    catch(work).err().map(Box::new)
}

/// The body of a function that fills `out`. After an error, that holds `empty`.
pub(crate) fn fill<T>(
    out: Option<&mut MaybeUninit<T>>,
    empty: T,
    work: impl FnOnce() -> Result<T>,
) -> Option<Box<FreshetError>> {
    attempt(|| {
        let out = required(out, "out")?.write(empty);
        *out = work()?;
        Ok(())
    })
}

/// The body of a function that makes a handle.
pub(crate) fn create<T>(
    out: Option<&mut MaybeUninit<Option<Box<T>>>>,
    work: impl FnOnce() -> Result<T>,
) -> Option<Box<FreshetError>> {
    fill(out, None, || work().map(|handle| Some(Box::new(handle))))
}

/// The body of a function that counts rows, for a caller who need not want the count.
pub(crate) fn count(
    changed: Option<&mut MaybeUninit<u64>>,
    work: impl FnOnce() -> Result<u64>,
) -> Option<Box<FreshetError>> {
    fill(changed.or(Some(&mut MaybeUninit::uninit())), 0, work)
}

/// The body of a function that frees. It has nowhere to report a panic.
pub(crate) fn free<T>(owned: T) {
    _ = catch(|| {
        drop(owned);
        Ok(())
    });
}

pub(crate) fn required<T>(argument: Option<T>, name: &str) -> Result<T> {
    argument.ok_or_else(|| FreshetError::invalid(format_args!("the argument {name} is NULL")))
}

/// A handle's state, unless a panic may have left that half changed.
pub(crate) fn lock<T>(state: &Mutex<T>) -> Result<MutexGuard<'_, T>> {
    let unusable = |_| FreshetError::internal("an earlier call on this handle panicked. Free it");
    state.lock().map_err(unusable)
}

/// # Safety
/// `start` is NULL, or points to a string that ends with a zero byte and lasts for `'a`.
pub(crate) unsafe fn optional_text<'a>(
    start: *const c_char,
    name: &str,
) -> Result<Option<&'a str>> {
    // SAFETY: it is not NULL, and the caller promises the rest.
    let read = || utf8(unsafe { CStr::from_ptr(start) }.to_bytes(), name);
    (!start.is_null()).then(read).transpose()
}

/// # Safety
/// As for [`optional_text`].
pub(crate) unsafe fn text<'a>(start: *const c_char, name: &str) -> Result<&'a str> {
    // SAFETY: the contract is the same.
    required(unsafe { optional_text(start, name) }?, name)
}

/// # Safety
/// `start` is NULL, or points to `len` items that last for `'a`.
pub(crate) unsafe fn items<'a, T>(start: *const T, len: usize, name: &str) -> Result<&'a [T]> {
    if len == 0 {
        return Ok(&[]);
    }
    required((!start.is_null()).then_some(()), name)?;
    // A length of -1 comes here as one that no object has.
    if !start.is_aligned() || len > isize::MAX as usize / size_of::<T>() {
        let problem = format_args!("the argument {name} is misaligned, or cannot be {len} long");
        return Err(FreshetError::invalid(problem));
    }
    // SAFETY: it is aligned and not NULL, and the caller promises the rest.
    Ok(unsafe { std::slice::from_raw_parts(start, len) })
}

pub(crate) fn utf8<'a>(bytes: &'a [u8], name: &str) -> Result<&'a str> {
    str::from_utf8(bytes).map_err(|cause| {
        let place = cause.valid_up_to();
        FreshetError::invalid(format_args!("the argument {name} is not UTF-8 at byte {place}"))
    })
}

/// Text for C, where a zero byte would end it early.
pub(crate) fn c_text(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).unwrap_or_default()
}
