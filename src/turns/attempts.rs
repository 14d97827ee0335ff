//! The attempts of a transaction that runs the program's code.
//!
//! One that keeps losing takes a turn, in which other commits wait. That code may itself wait for
//! one of them. So the turn is only lent, by a task that takes it back in time.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::channel::oneshot;
use futures::future::select;

use super::FREE_ATTEMPTS;
use crate::opening::Core;

const MAX_ATTEMPTS: usize = 20;
/// A turn lasts this long, and this many times as long as the slowest attempt that had none.
const LEAST_TURN: Duration = Duration::from_millis(100);
const ATTEMPTS_IN_TURN: u32 = 4;

#[derive(Default)]
pub(crate) struct Attempts {
    lost: usize,
    /// When the one under way began, if it has no turn.
    began: Option<Instant>,
    slowest: Duration,
    /// A turn lasts until this is dropped, or until its time is up, which cancels this.
    loan: Option<oneshot::Sender<()>>,
}

impl Attempts {
    /// Begins the next, and says whether it has a turn.
    pub async fn begin(&mut self, core: &Arc<Core>) -> bool {
        if self.lost < FREE_ATTEMPTS {
            self.began = Some(Instant::now());
        } else if self.loan.as_ref().is_none_or(oneshot::Sender::is_canceled) {
            self.loan = Some(borrow(core, LEAST_TURN + self.slowest * ATTEMPTS_IN_TURN).await);
        }
        self.loan.is_some()
    }

    /// Notes a conflict, and says whether to try again.
    pub fn lose(&mut self) -> bool {
        self.slowest =
            self.slowest.max(self.began.take().map_or(Duration::ZERO, |it| it.elapsed()));
        self.lost += 1;
        self.lost < MAX_ATTEMPTS
    }
}

async fn borrow(core: &Arc<Core>, time: Duration) -> oneshot::Sender<()> {
    let ((grant, granted), (loan, returned)) = (oneshot::channel(), oneshot::channel());
    let lender = core.clone();
    let lend = core.engine.spawn(async move {
        let _turn = lender.turns.take().await;
        _ = grant.send(());
        _ = tokio::time::timeout(time, returned).await;
    });
    select(pin!(lend), granted).await;
    loan
}
