//! What a subscription delivers: a set for each commit, with a batch for each relation and operation.

use std::ffi::{CString, c_char};
use std::mem::MaybeUninit;
use std::ptr::null;

use arrow_array::RecordBatch;
use arrow_array::ffi_stream::FFI_ArrowArrayStream;
use freshetdb::{ChangeSet, Changes, Operation};

use crate::boundary::{attempt, c_text, fill, free, required};
use crate::cancel::{FreshetCancelToken, finish};
use crate::connection::{FreshetConnection, failing, state, transaction};
use crate::error::FreshetError;
use crate::stream::{export, schema_of};

/// The set is the first part of its commit or snapshot.
pub const FRESHET_SET_FIRST: u32 = 1;
/// The set is the last part of its commit or snapshot.
pub const FRESHET_SET_LAST: u32 = 2;
/// The set is a snapshot, or a part of one. Empty your copy at its first part.
pub const FRESHET_SET_SNAPSHOT: u32 = 4;

/// Rows were added. They have an after image.
pub const FRESHET_OPERATION_INSERT: u32 = 1;
/// Rows changed and kept their keys. They have both images, which pair up by place.
pub const FRESHET_OPERATION_UPDATE: u32 = 2;
/// Rows were removed. They have a before image.
pub const FRESHET_OPERATION_DELETE: u32 = 3;
/// Rows existed when the subscription took its snapshot. They have an after image.
pub const FRESHET_OPERATION_SNAPSHOT: u32 = 4;
/// Every row was removed.
pub const FRESHET_OPERATION_TRUNCATE: u32 = 5;
/// The relation's definition changed.
pub const FRESHET_OPERATION_ALTER: u32 = 6;
/// The relation was dropped.
pub const FRESHET_OPERATION_DROP: u32 = 7;
/// A view's query fails on some row. Its other rows keep changing.
pub const FRESHET_OPERATION_FAILED: u32 = 8;
/// A view's query works again.
pub const FRESHET_OPERATION_RECOVERED: u32 = 9;

/// What one commit changed, or a snapshot. A large one comes in parts, and a heartbeat is empty.
pub struct FreshetChangeSet {
    set: ChangeSet,
    position: Option<CString>,
    batches: Vec<FreshetChanges>,
}

/// Changes of one kind to one relation. It belongs to its set, and is not freed.
pub struct FreshetChanges {
    changes: Changes,
    relation: CString,
    failure: Option<FreshetError>,
}

impl From<ChangeSet> for FreshetChangeSet {
    fn from(set: ChangeSet) -> Self {
        let batch = |changes: &Changes| FreshetChanges {
            changes: changes.clone(),
            relation: c_text(changes.relation()),
            failure: changes.error().cloned().map(Into::into),
        };
        let position = set.position().map(|position| c_text(&position.to_string()));
        Self { position, batches: set.batches().iter().map(batch).collect(), set }
    }
}

/// The commit's version.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_change_set_version(set: Option<&FreshetChangeSet>) -> u64 {
    set.map_or(0, |it| it.set.version().0)
}

/// The commit's time, in microseconds since 1970.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_change_set_timestamp(set: Option<&FreshetChangeSet>) -> i64 {
    set.map_or(0, |it| it.set.timestamp())
}

/// Those of FRESHET_SET_* that hold.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_change_set_flags(set: Option<&FreshetChangeSet>) -> u32 {
    set.map_or(0, |FreshetChangeSet { set, .. }| {
        u32::from(set.is_first()) * FRESHET_SET_FIRST
            + u32::from(set.is_last()) * FRESHET_SET_LAST
            + u32::from(set.is_snapshot()) * FRESHET_SET_SNAPSHOT
    })
}

/// The position to resume after, which lasts as long as the set. Only a last part has one, and
/// any other gives NULL.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_change_set_position(set: Option<&FreshetChangeSet>) -> *const c_char {
    set.and_then(|it| it.position.as_ref()).map_or(null(), |position| position.as_ptr())
}

/// The set's batch at `index`, from 0, or NULL past the last. Apply them in order.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_change_set_batch(
    set: Option<&FreshetChangeSet>,
    index: usize,
) -> Option<&FreshetChanges> {
    set?.batches.get(index)
}

/// Frees a set. The streams of its images may still be read.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_change_set_free(set: Option<Box<FreshetChangeSet>>) {
    free(set);
}

/// Records that a named consumer has handled this set and all before it. On a set with no position it
/// does nothing. It is a commit, which a cancellation may be too late to stop. `token` may be NULL.
///
/// The subscription must still exist, and another thread may be waiting on it.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_ack(
    set: Option<&FreshetChangeSet>,
    token: Option<&FreshetCancelToken>,
) -> Option<Box<FreshetError>> {
    attempt(|| finish(token, required(set, "set")?.set.ack_async()))
}

/// Acknowledges a named consumer's set with the commit of the connection's transaction, so that
/// what is written for it is written exactly once. The set must have a position.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_ack_on_commit(
    connection: Option<&FreshetConnection>,
    set: Option<&FreshetChangeSet>,
) -> Option<Box<FreshetError>> {
    let ack = || Ok(transaction(&mut state(connection)?.session)?.ack(&required(set, "set")?.set)?);
    failing(connection, attempt(ack))
}

/// The name of the table or view, which lasts as long as the set.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_changes_relation(changes: Option<&FreshetChanges>) -> *const c_char {
    changes.map_or(null(), |it| it.relation.as_ptr())
}

/// One of FRESHET_OPERATION_*. Later versions may add others.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_changes_operation(changes: Option<&FreshetChanges>) -> u32 {
    changes.map_or(0, |it| match it.changes.operation() {
        Operation::Insert => FRESHET_OPERATION_INSERT,
        Operation::Update => FRESHET_OPERATION_UPDATE,
        Operation::Delete => FRESHET_OPERATION_DELETE,
        Operation::Snapshot => FRESHET_OPERATION_SNAPSHOT,
        Operation::Truncate => FRESHET_OPERATION_TRUNCATE,
        Operation::Alter => FRESHET_OPERATION_ALTER,
        Operation::Drop => FRESHET_OPERATION_DROP,
        Operation::Failed => FRESHET_OPERATION_FAILED,
        Operation::Recovered => FRESHET_OPERATION_RECOVERED,
        // A creation is seen only by those who follow a schema.
        _ => 0,
    })
}

/// Why the view fails, for FRESHET_OPERATION_FAILED, or else NULL. It belongs to the set.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_changes_failure(
    changes: Option<&FreshetChanges>,
) -> Option<&FreshetError> {
    changes?.failure.as_ref()
}

/// The rows as they were, as a stream that the caller releases. Where the operation has no such
/// image, the stream has the relation's columns and no rows.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_changes_before(
    changes: Option<&FreshetChanges>,
    out: Option<&mut MaybeUninit<FFI_ArrowArrayStream>>,
) -> Option<Box<FreshetError>> {
    image(changes, Changes::before, out)
}

/// The rows as they are now, likewise.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_changes_after(
    changes: Option<&FreshetChanges>,
    out: Option<&mut MaybeUninit<FFI_ArrowArrayStream>>,
) -> Option<Box<FreshetError>> {
    image(changes, Changes::after, out)
}

fn image(
    changes: Option<&FreshetChanges>,
    choose: fn(&Changes) -> Option<&RecordBatch>,
    out: Option<&mut MaybeUninit<FFI_ArrowArrayStream>>,
) -> Option<Box<FreshetError>> {
    fill(out, FFI_ArrowArrayStream::empty(), || {
        let changes = &required(changes, "changes")?.changes;
        let rows = choose(changes).cloned();
        let columns = || schema_of(changes.schema().columns());
        Ok(export(
            rows.as_ref().map_or_else(columns, RecordBatch::schema),
            rows.into_iter().map(Ok),
        ))
    })
}
