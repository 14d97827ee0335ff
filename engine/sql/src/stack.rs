//! Room for recursion. sqlparser and DataFusion guard some of their passes over a tree, but not
//! cloning, comparing or printing one, and a caller's thread may have as little as 2 MiB.

use std::pin::pin;

/// Enough for the deepest statement that the limits allow. It is only reserved.
const DEEP_STACK_BYTES: usize = if cfg!(debug_assertions) { 1 << 30 } else { 256 << 20 };

/// A statement that is no deeper than this runs on its caller's stack.
pub(crate) const SHALLOW: usize = 32;

/// Runs `work` on a stack that any statement fits in.
pub fn on_deep_stack<T>(work: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(DEEP_STACK_BYTES / 2, DEEP_STACK_BYTES, work)
}

pub(crate) fn run<T>(deep: bool, work: impl FnOnce() -> T) -> T {
    if deep { on_deep_stack(work) } else { work() }
}

pub(crate) async fn poll<F: Future>(deep: bool, future: F) -> F::Output {
    let mut future = pin!(future);
    std::future::poll_fn(|context| run(deep, || future.as_mut().poll(context))).await
}

/// Runs `work` with the room that a shallow statement counts on, wherever in another statement this is.
pub(crate) fn with_room<T>(work: impl FnOnce() -> T) -> T {
    const ROOM_BYTES: usize = if cfg!(debug_assertions) { 2 << 20 } else { 1 << 20 };
    stacker::maybe_grow(ROOM_BYTES, 8 * ROOM_BYTES, work)
}
