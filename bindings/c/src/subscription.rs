//! Following changes.

use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use freshetdb::{Position, Subscription};

use crate::boundary::{fill, free, lock, required};
use crate::cancel::FreshetCancelToken;
use crate::change_set::FreshetChangeSet;
use crate::error::{FRESHET_ERROR_STOPPED, FreshetError, Result};

/// The room that a position needs, with its zero byte.
pub const FRESHET_POSITION_SIZE: usize = 64;

/// Durable commits, in order. It does not keep the database open, and no writer waits for it.
pub struct FreshetSubscription(pub(crate) Mutex<Subscription>);

fn reader(subscription: Option<&FreshetSubscription>) -> Result<MutexGuard<'_, Subscription>> {
    lock(&required(subscription, "subscription")?.0)
}

/// Waits for the next change set, which the caller frees. It gives NULL after `timeout_ms`, and a
/// negative timeout is none. Neither that nor a cancellation loses anything. `token` may be NULL.
///
/// After any other error, or after the last change of a database that has been closed, it fails
/// with FRESHET_ERROR_STOPPED.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_subscription_next(
    subscription: Option<&FreshetSubscription>,
    timeout_ms: i64,
    token: Option<&FreshetCancelToken>,
    out: Option<&mut MaybeUninit<Option<Box<FreshetChangeSet>>>>,
) -> Option<Box<FreshetError>> {
    fill(out, None, || {
        let timeout = u64::try_from(timeout_ms).ok().map(Duration::from_millis);
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let (mut reader, never) = (reader(subscription)?, FreshetCancelToken::default());
        match token.unwrap_or(&never).wait(reader.next_async(), deadline)? {
            Some(Some(set)) => Ok(Some(Box::new(set?.into()))),
            Some(None) => {
                Err(FreshetError::new(FRESHET_ERROR_STOPPED, "57P01", "the subscription has ended"))
            }
            None => Ok(None),
        }
    })
}

/// Writes the position after the last commit that has been delivered whole, into
/// FRESHET_POSITION_SIZE bytes. It is empty until a snapshot has ended.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_subscription_position(
    subscription: Option<&FreshetSubscription>,
    out: *mut c_char,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes that much room, or NULL.
    let out = unsafe { out.cast::<MaybeUninit<[u8; FRESHET_POSITION_SIZE]>>().as_mut() };
    fill(out, [0; _], || {
        let text = reader(subscription)?.position().as_ref().map(Position::to_string);
        let (text, mut padded) = (text.unwrap_or_default(), [0; FRESHET_POSITION_SIZE]);
        padded[..text.len()].copy_from_slice(text.as_bytes());
        Ok(padded)
    })
}

/// Ends a subscription. A named consumer stays, and the log is kept for it.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_subscription_free(subscription: Option<Box<FreshetSubscription>>) {
    free(subscription);
}
