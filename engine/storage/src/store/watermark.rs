//! A version that only rises, and that can be waited for.
//!
//! Progress goes backwards through the actors by watermark and never by message, so their bounded
//! mailboxes form no cycle.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use event_listener::{Event, listener};

use crate::{Error, Result, Version};

/// How far something has got.
#[derive(Default)]
pub struct Watermark {
    version: AtomicU64,
    end: OnceLock<Error>,
    moved: Event,
    /// How many wait. A commit moves several watermarks, and telling nobody would take a lock each time.
    waiting: AtomicUsize,
}

struct Waiter<'a>(&'a AtomicUsize);

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }
}

impl Watermark {
    /// A watermark at `version`.
    pub fn at(version: Version) -> Self {
        Self { version: version.0.into(), ..Self::default() }
    }

    /// Where it is.
    #[inline]
    pub fn get(&self) -> Version {
        Version(self.version.load(Ordering::SeqCst))
    }

    /// Raises it to `version`, if that is higher.
    #[inline]
    pub fn advance(&self, version: Version) {
        if self.version.fetch_max(version.0, Ordering::SeqCst) < version.0
            && self.waiting.load(Ordering::SeqCst) > 0
        {
            self.moved.notify(usize::MAX);
        }
    }

    /// Says why it will rise no more. The first reason stands.
    pub fn end(&self, reason: Error) {
        _ = self.end.set(reason);
        self.moved.notify(usize::MAX);
    }

    /// Why it has ended, if it has.
    #[inline]
    pub fn ended(&self) -> Option<&Error> {
        self.end.get()
    }

    /// Waits until it is at `version` or past it. It is an error if it ends before.
    pub async fn reach(&self, version: Version) -> Result<()> {
        loop {
            if let Some(outcome) = self.outcome(version) {
                return outcome;
            }
            self.waiting.fetch_add(1, Ordering::SeqCst);
            let _waiter = Waiter(&self.waiting);
            listener!(self.moved => moved);
            if self.outcome(version).is_none() {
                moved.await;
            }
        }
    }

    fn outcome(&self, version: Version) -> Option<Result<()>> {
        let end = self.ended();
        if self.get() >= version { Some(Ok(())) } else { end.cloned().map(Err) }
    }
}
