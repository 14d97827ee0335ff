//! Waiting for a future on any thread, also one that is running another executor.

use std::cell::Cell;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

thread_local!(static IS_BLOCKED: Cell<bool> = const { Cell::new(false) });

/// Whether the future that is being polled has this thread to itself for as long as it takes, so that
/// it may as well do work that blocks as wait for it.
pub fn may_block() -> bool {
    IS_BLOCKED.get()
}

/// Puts [`IS_BLOCKED`] back when it is dropped.
struct Was(bool);

impl Drop for Was {
    fn drop(&mut self) {
        IS_BLOCKED.set(self.0);
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Runs a future to its end on this thread.
///
/// The executors of tokio and `futures` refuse to nest, so this is its own. It also lifts tokio's
/// budget: inside a task, a spent budget would wait for a yield that a blocked thread never makes.
#[inline]
pub fn block_on<F: Future>(future: F) -> F::Output {
    block_until(pin!(future), None).expect("there is no deadline")
}

/// [`block_on`], but it drops the future and gives `None` once `timeout` has passed.
pub fn block_on_for<F: Future>(future: F, timeout: Duration) -> Option<F::Output> {
    block_until(pin!(future), Instant::now().checked_add(timeout))
}

/// It takes the future where it lies, since moving a large one costs more than a lookup by key.
#[inline]
fn block_until<F: Future>(future: Pin<&mut F>, deadline: Option<Instant>) -> Option<F::Output> {
    fn new_waker() -> Waker {
        Arc::new(Unpark(thread::current())).into()
    }
    thread_local!(static WAKER: Waker = new_waker());
    let waker = WAKER.try_with(Waker::clone).unwrap_or_else(|_| new_waker());
    let _was = Was(IS_BLOCKED.replace(deadline.is_none()));
    let mut future = pin!(tokio::task::unconstrained(future));
    loop {
        match (future.as_mut().poll(&mut Context::from_waker(&waker)), deadline) {
            (Poll::Ready(output), _) => return Some(output),
            (Poll::Pending, None) => thread::park(),
            (Poll::Pending, Some(deadline)) => {
                thread::park_timeout(deadline.checked_duration_since(Instant::now())?)
            }
        }
    }
}
