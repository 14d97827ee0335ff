//! A timeout that works on any executor, and outlives the database's runtime.

use std::pin::pin;
use std::time::{Duration, Instant};

use futures::future::{Either, select};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

/// It is a task of that runtime. One that is set stays set, so most waits start none.
#[derive(Default)]
pub(crate) struct Alarm(Option<(Instant, JoinHandle<()>)>);

impl Alarm {
    /// The outcome of `work`, or `None` by the time that `pause` has passed. It may ring early.
    pub async fn race<F: Future>(
        &mut self,
        runtime: &Handle,
        pause: Option<Duration>,
        work: F,
    ) -> Option<F::Output> {
        let Some(due) = pause.and_then(|pause| Instant::now().checked_add(pause)) else {
            return Some(work.await);
        };
        if self.0.as_ref().is_some_and(|(set, _)| *set > due) {
            *self = Self(None);
        }
        let ring = async move { tokio::time::sleep_until(due.into()).await };
        let (_, task) = self.0.get_or_insert_with(|| (due, runtime.spawn(ring)));
        if let Either::Left((outcome, _)) = select(pin!(work), task).await {
            return Some(outcome);
        }
        self.0 = None;
        None
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        self.0.iter().for_each(|(_, task)| task.abort());
    }
}
