//! A call for attention that is kept until it is heard.

use std::sync::atomic::{AtomicBool, Ordering};

use event_listener::{Event, listener};

/// Any number may ring it, and one listens.
#[derive(Default)]
pub struct Bell {
    is_rung: AtomicBool,
    rung: Event,
}

impl Bell {
    /// Ends the listener's wait, or else its next.
    pub fn ring(&self) {
        if !self.is_rung.swap(true, Ordering::SeqCst) {
            self.rung.notify(usize::MAX);
        }
    }

    /// Waits until it has been rung since this last returned.
    pub async fn heard(&self) {
        loop {
            listener!(self.rung => rung);
            if self.is_rung.swap(false, Ordering::SeqCst) {
                return;
            }
            rung.await;
        }
    }
}
