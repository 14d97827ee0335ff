//! Starting a subscription, and forgetting a consumer.

use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::sync::Mutex;

use freshetdb::{Position, Subscribe};

use crate::boundary::{attempt, create, free, items, lock, optional_text, required, text};
use crate::cancel::{FreshetCancelToken, finish};
use crate::database::FreshetDatabase;
use crate::error::{FreshetError, Result};
use crate::params::{FreshetParams, arguments};
use crate::subscription::FreshetSubscription;

/// Where a subscription starts. With none set, it gets the commits from now on.
#[derive(Default)]
pub struct FreshetSubscribeOptions(Mutex<Chosen>);

#[derive(Clone, Default)]
struct Chosen {
    snapshot: bool,
    consumer: Option<String>,
    after: Option<Position>,
}

/// Makes options with none set, for any number of subscriptions.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_subscribe_options_new() -> Box<FreshetSubscribeOptions> {
    Box::default()
}

/// Frees options.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_subscribe_options_free(options: Option<Box<FreshetSubscribeOptions>>) {
    free(options);
}

/// # Safety
/// `options` is NULL or a handle.
unsafe fn choose(
    options: *mut FreshetSubscribeOptions,
    change: impl FnOnce(&mut Chosen) -> Result<()>,
) -> Option<Box<FreshetError>> {
    // SAFETY: the contract is the same.
    attempt(|| change(&mut *lock(&required(unsafe { options.as_ref() }, "options")?.0)?))
}

/// Whether it begins with the rows that exist, unless there is a position to resume from.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_subscribe_options_set_snapshot(
    options: *mut FreshetSubscribeOptions,
    snapshot: bool,
) -> Option<Box<FreshetError>> {
    let change = |chosen: &mut Chosen| {
        chosen.snapshot = snapshot;
        Ok(())
    };
    // SAFETY: the caller passes a handle.
    unsafe { choose(options, change) }
}

/// The name under which it resumes after what it last acknowledged, also after a restart, or NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_subscribe_options_set_consumer(
    options: *mut FreshetSubscribeOptions,
    name: *const c_char,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a handle, and a string or NULL.
    unsafe {
        choose(options, |chosen| {
            chosen.consumer = optional_text(name, "name")?.map(String::from);
            Ok(())
        })
    }
}

/// The position after which it resumes, or NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_subscribe_options_set_after(
    options: *mut FreshetSubscribeOptions,
    position: *const c_char,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a handle, and a string or NULL.
    unsafe {
        choose(options, |chosen| {
            chosen.after = optional_text(position, "position")?.map(str::parse).transpose()?;
            Ok(())
        })
    }
}

fn start(
    mut subscribe: Subscribe,
    options: Option<&FreshetSubscribeOptions>,
    token: Option<&FreshetCancelToken>,
) -> Result<FreshetSubscription> {
    let chosen = options.map(|it| lock(&it.0).map(|chosen| chosen.clone())).transpose()?;
    let Chosen { snapshot, consumer, after } = chosen.unwrap_or_default();
    if snapshot {
        subscribe = subscribe.with_snapshot();
    }
    if let Some(consumer) = consumer {
        subscribe = subscribe.consumer(consumer);
    }
    if let Some(after) = after {
        subscribe = subscribe.after(after);
    }
    Ok(FreshetSubscription(Mutex::new(finish(token, subscribe.start_async())?)))
}

/// Follows `count` tables, streams or materialized views. `options` and `token` may be NULL.
///
/// The token stops only this call, which may by then have created or moved its named consumer.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_subscribe(
    database: Option<&FreshetDatabase>,
    relations: *const *const c_char,
    count: usize,
    options: Option<&FreshetSubscribeOptions>,
    token: Option<&FreshetCancelToken>,
    out: Option<&mut MaybeUninit<Option<Box<FreshetSubscription>>>>,
) -> Option<Box<FreshetError>> {
    create(out, || {
        // SAFETY: the caller passes `count` strings.
        let relations = unsafe {
            let names = items(relations, count, "relations")?.iter();
            names.map(|&name| text(name, "relations")).collect::<Result<Vec<_>>>()?
        };
        start(required(database, "database")?.database.subscribe(relations), options, token)
    })
}

/// Follows the result of any query that can be a materialized view. Its relation is called "query",
/// and it cannot resume. `params`, `options` and `token` may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_subscribe_query(
    database: Option<&FreshetDatabase>,
    sql: *const c_char,
    params: Option<&FreshetParams>,
    options: Option<&FreshetSubscribeOptions>,
    token: Option<&FreshetCancelToken>,
    out: Option<&mut MaybeUninit<Option<Box<FreshetSubscription>>>>,
) -> Option<Box<FreshetError>> {
    create(out, || {
        // SAFETY: the caller passes a string.
        let (open, sql) = (required(database, "database")?, unsafe { text(sql, "sql") }?);
        let arguments = arguments(params, open, &mut open.database.session(), sql)?;
        start(open.database.subscribe_query(sql, arguments), options, token)
    })
}

/// Forgets a named consumer that has no reader, so that the log is no longer kept for it. `token`
/// may be NULL, and stops it only before it has begun.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_drop_consumer(
    database: Option<&FreshetDatabase>,
    name: *const c_char,
    token: Option<&FreshetCancelToken>,
) -> Option<Box<FreshetError>> {
    attempt(|| {
        // SAFETY: the caller passes a string.
        let (open, name) = (required(database, "database")?, unsafe { text(name, "name") }?);
        token.map_or(Ok(()), FreshetCancelToken::check)?;
        Ok(open.database.drop_consumer(name)?)
    })
}
