//! Stopping a statement early, by a token or a deadline.
//!
//! A statement computes on the thread that polls it, where no timer can get a word in. So while it
//! is polled, its [`Interrupt`] is that thread's current one, and whatever loops calls [`check`].
//! While it waits, the token or a timer wakes it. A statement that has neither pays nothing.

mod plan;

use std::cell::RefCell;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::task::Poll;
use std::time::{Duration, Instant};

use event_listener::{Event, Listener};
use freshet_storage::{Error, Result, bail, error};
use futures::future::{Either, pending, poll_fn, select};
use tokio::runtime::{Builder, Runtime};
use tokio::time::{Sleep, sleep_until};

pub(crate) use self::plan::{watch, watch_joins};

/// Cancels the statements that were given it, from any thread. Its clones are the same token.
///
/// It stays canceled, so it makes no difference whether a statement has begun.
#[derive(Clone, Debug, Default)]
pub struct CancelToken(Arc<Signal>);

#[derive(Debug, Default)]
struct Signal {
    is_canceled: AtomicBool,
    raised: Event,
}

impl CancelToken {
    /// A token that is not canceled.
    #[inline]
    pub fn new() -> Self {
        Self::default()
    }

    /// Cancels it. This does not wait for its statements to stop.
    pub fn cancel(&self) {
        self.0.is_canceled.store(true, Ordering::SeqCst);
        self.0.raised.notify(usize::MAX);
    }

    /// Whether it has been canceled.
    pub fn is_canceled(&self) -> bool {
        self.0.is_canceled.load(Ordering::SeqCst)
    }
}

/// What may stop one run of a statement.
#[derive(Clone, Debug, Default)]
pub struct Interrupt {
    token: Option<CancelToken>,
    deadline: Option<Instant>,
    timeout: Duration,
}

thread_local!(static CURRENT: RefCell<Interrupt> = RefCell::default());

impl Interrupt {
    /// For a statement that begins now. A timeout of zero is none.
    #[inline]
    pub fn new(token: Option<CancelToken>, timeout: Duration) -> Self {
        let deadline = if timeout.is_zero() { None } else { Instant::now().checked_add(timeout) };
        Self { token, deadline, timeout }
    }

    /// The same for a statement within another: it has the earlier deadline, and the outer token if there is one.
    pub fn within(self, outer: &Self) -> Self {
        let is_sooner = self.deadline.is_some_and(|own| outer.deadline.is_none_or(|it| own < it));
        let Self { deadline, timeout, .. } = *if is_sooner { &self } else { outer };
        Self { token: outer.token.clone().or(self.token), deadline, timeout }
    }

    /// That of the statement that this thread is computing, if anything can stop it.
    pub(crate) fn current() -> Option<Self> {
        CURRENT.with_borrow(|current| current.can_stop().then(|| current.clone()))
    }

    #[inline]
    fn can_stop(&self) -> bool {
        self.token.is_some() || self.deadline.is_some()
    }

    /// Fails if the statement is to stop.
    #[inline]
    pub fn check(&self) -> Result<()> {
        if self.token.as_ref().is_some_and(CancelToken::is_canceled) {
            bail!(Canceled, "the statement was canceled");
        } else if self.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            bail!(Canceled, "the statement ran past its timeout of {:?}", self.timeout);
        }
        Ok(())
    }

    /// Fails if the statement that this thread is computing is to stop.
    pub fn check_current() -> Result<()> {
        check()
    }

    /// Does work that waits for nothing, and that stops if it finds that the statement is to.
    pub fn watch<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.can_stop() { self.check().and_then(|()| self.as_current(work)) } else { work() }
    }

    /// Runs a future that is safe to abandon, until it ends or the statement is to stop.
    pub async fn guard<T>(
        &self,
        mut future: Pin<&mut impl Future<Output = Result<T>>>,
    ) -> Result<T> {
        if !self.can_stop() {
            return future.await;
        }
        let mut alarm = Box::pin(self.alarm());
        poll_fn(|context| {
            self.check()?;
            match self.as_current(|| future.as_mut().poll(context)) {
                Poll::Pending => alarm.as_mut().poll(context).map(Err),
                ready => ready,
            }
        })
        .await
    }

    /// Waits until the statement is to stop.
    async fn alarm(&self) -> Error {
        let canceled = pin!(async {
            let Some(token) = &self.token else { return pending().await };
            let raised = token.0.raised.listen();
            if !token.is_canceled() {
                raised.await;
            }
        });
        let expired = pin!(async {
            let Some(deadline) = self.deadline else { return pending().await };
            timer(deadline)?.await;
            Ok(())
        });
        match select(canceled, expired).await {
            Either::Right((Err(cause), _)) => cause,
            _ => self.check().err().unwrap_or_else(|| error!(Internal, "a timer rang early")),
        }
    }

    fn as_current<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Restore(Interrupt);
        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.set(std::mem::take(&mut self.0));
            }
        }
        let _outer = Restore(CURRENT.replace(self.clone()));
        work()
    }
}

/// Timers have a thread of their own, since the views that a statement waits for may keep all of its
/// database's threads busy. It starts when a statement with a timeout first has to wait.
fn timer(deadline: Instant) -> Result<Sleep> {
    static TIMERS: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
        let mut threads = Builder::new_multi_thread();
        threads.worker_threads(1).thread_name("freshet-timer").enable_time().build()
    });
    let timers = TIMERS.as_ref().map_err(|cause| error!(Io, "cannot start a timer: {cause}"))?;
    let _within = timers.enter();
    Ok(sleep_until(deadline.into()))
}

/// Fails if the statement that this thread is computing is to stop.
pub(crate) fn check() -> Result<()> {
    CURRENT.with_borrow(Interrupt::check)
}

/// Blocks for `duration`, or until the statement that this thread is computing is to stop.
pub(crate) fn sleep(duration: Duration) -> Result<()> {
    let Interrupt { token, deadline, .. } = Interrupt::current().unwrap_or_default();
    let raised = token.unwrap_or_default().0.raised.listen();
    check()?;
    match Instant::now().checked_add(duration).into_iter().chain(deadline).min() {
        Some(end) => _ = raised.wait_deadline(end),
        None => raised.wait(),
    }
    check()
}
