//! Following changes.

use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use freshetdb::{Position, Subscribe, Subscription};

use crate::boundary::{attempt, create, fill, free, items, lock, optional_text, required, text};
use crate::cancel::FreshetCancelToken;
use crate::change_set::FreshetChangeSet;
use crate::database::FreshetDatabase;
use crate::error::{FRESHET_ERROR_STOPPED, FreshetError, Result};
use crate::params::{FreshetParams, arguments};

/// A flag of freshet_subscribe: begin with the rows that exist, unless there is a position to
/// resume from.
pub const FRESHET_SUBSCRIBE_SNAPSHOT: u32 = 1;

/// The room that a position needs, with its zero byte.
pub const FRESHET_POSITION_SIZE: usize = 64;

/// Durable commits, in order. It does not keep the database open, and no writer waits for it.
pub struct FreshetSubscription(Mutex<Subscription>);

fn start(subscribe: Subscribe, flags: u32) -> Result<FreshetSubscription> {
    let subscribe = match flags {
        0 => subscribe,
        FRESHET_SUBSCRIBE_SNAPSHOT => subscribe.with_snapshot(),
        _ => return Err(FreshetError::unknown(flags, "FRESHET_SUBSCRIBE_*")),
    };
    Ok(FreshetSubscription(Mutex::new(subscribe.start()?)))
}

fn reader(subscription: Option<&FreshetSubscription>) -> Result<MutexGuard<'_, Subscription>> {
    lock(&required(subscription, "subscription")?.0)
}

/// Follows `count` tables, streams or materialized views. `flags` is 0 or
/// FRESHET_SUBSCRIBE_SNAPSHOT.
///
/// With a `consumer` name, it resumes after what that consumer last acknowledged, also after a
/// restart. With an `after` position, it resumes there. Either may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_subscribe(
    database: Option<&FreshetDatabase>,
    relations: *const *const c_char,
    count: usize,
    consumer: *const c_char,
    after: *const c_char,
    flags: u32,
    out: Option<&mut MaybeUninit<Option<Box<FreshetSubscription>>>>,
) -> Option<Box<FreshetError>> {
    create(out, || {
        // SAFETY: the caller passes `count` strings, and two more that may be NULL.
        let (relations, consumer, after) = unsafe {
            let names = items(relations, count, "relations")?.iter();
            let names = names.map(|&name| text(name, "relations")).collect::<Result<Vec<_>>>()?;
            (names, optional_text(consumer, "consumer")?, optional_text(after, "after")?)
        };
        let mut subscribe = required(database, "database")?.0.subscribe(relations);
        if let Some(consumer) = consumer {
            subscribe = subscribe.consumer(consumer);
        }
        if let Some(after) = after {
            subscribe = subscribe.after(after.parse()?);
        }
        start(subscribe, flags)
    })
}

/// Follows the result of any query that can be a materialized view. Its relation is called "query".
/// `params` may be NULL, and `flags` is as for freshet_subscribe.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_subscribe_query(
    database: Option<&FreshetDatabase>,
    sql: *const c_char,
    params: Option<&FreshetParams>,
    flags: u32,
    out: Option<&mut MaybeUninit<Option<Box<FreshetSubscription>>>>,
) -> Option<Box<FreshetError>> {
    create(out, || {
        // SAFETY: the caller passes a string.
        let sql = unsafe { text(sql, "sql") }?;
        start(required(database, "database")?.0.subscribe_query(sql, arguments(params)?), flags)
    })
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

/// Records that a named consumer has handled all that has been delivered whole. It is a commit.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_subscription_ack(
    subscription: Option<&FreshetSubscription>,
) -> Option<Box<FreshetError>> {
    attempt(|| Ok(reader(subscription)?.ack()?))
}

/// Ends a subscription. A named consumer stays, and the log is kept for it.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_subscription_free(subscription: Option<Box<FreshetSubscription>>) {
    free(subscription);
}

/// Forgets a named consumer that has no reader, so that the log is no longer kept for it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_drop_consumer(
    database: Option<&FreshetDatabase>,
    name: *const c_char,
) -> Option<Box<FreshetError>> {
    attempt(|| {
        // SAFETY: the caller passes a string.
        Ok(required(database, "database")?.0.drop_consumer(unsafe { text(name, "name") }?)?)
    })
}
