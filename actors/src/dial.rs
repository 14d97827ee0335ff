//! A clock that is moved by hand, and wakes whoever waits for a time.

use std::pin::pin;

use freshet_storage::Clock;
use futures::future::{Either, select};
use tokio::sync::watch;

use crate::Settings;

/// A time, in microseconds since 1970, which its clones share.
#[derive(Clone)]
pub struct Dial(watch::Sender<i64>);

impl Dial {
    /// One that shows `time`.
    pub fn new(time: i64) -> Self {
        Self(watch::Sender::new(time))
    }

    /// Moves it to the time that `to` makes of the present one, unless that is earlier.
    pub fn turn(&self, to: impl FnOnce(i64) -> i64) {
        self.0.send_modify(|time| *time = to(*time).max(*time));
    }
}

impl PartialEq for Dial {
    fn eq(&self, other: &Self) -> bool {
        self.0.same_channel(&other.0)
    }
}

impl Clock for Dial {
    fn now(&self) -> i64 {
        *self.0.borrow()
    }
}

/// The moves of a database's [`Dial`] after some moment. Any other clock makes none.
pub struct Moves(Option<watch::Receiver<i64>>);

impl Moves {
    /// The outcome of `work`, or `None` once there has been a move.
    pub async fn race<F: Future>(&self, work: F) -> Option<F::Output> {
        let Some(mut moves) = self.0.clone() else { return Some(work.await) };
        match select(pin!(work), pin!(moves.changed())).await {
            Either::Left((outcome, _)) => Some(outcome),
            Either::Right(_) => None,
        }
    }
}

impl Settings {
    /// The moves from now on. Call it before reading the clock, so that none is missed.
    pub fn moves(&self) -> Moves {
        Moves(self.dial.as_ref().map(|dial| dial.0.subscribe()))
    }
}
