//! Stopping a statement, or a wait for changes, from another thread.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Instant;

use event_listener::{Event, Listener};
use freshetdb::CancelToken;

use crate::boundary::{catch, free, required};
use crate::error::{FRESHET_ERROR_CANCELED, FreshetError, Result};

/// Stops the calls that it is passed to, and the results that they give.
#[derive(Default)]
pub struct FreshetCancelToken {
    pub(crate) token: CancelToken,
    bell: Arc<Bell>,
}

/// Wakes those who wait under a token, for a cancellation and for their futures alike.
#[derive(Default)]
struct Bell(Event);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.0.notify(usize::MAX);
    }
}

/// Runs a future to its end on this thread, unless the token is canceled first.
pub(crate) fn finish<T>(
    token: Option<&FreshetCancelToken>,
    future: impl Future<Output = freshetdb::Result<T>>,
) -> Result<T> {
    let output = token.unwrap_or(&FreshetCancelToken::default()).wait(future, None)?;
    Ok(output.expect("there is no deadline")?)
}

impl FreshetCancelToken {
    pub(crate) fn check(&self) -> Result<()> {
        if self.token.is_canceled() {
            return Err(FreshetError::new(
                FRESHET_ERROR_CANCELED,
                "57014",
                "the call was canceled",
            ));
        }
        Ok(())
    }

    /// Runs a future on this thread. It gives `None` once the deadline has passed.
    pub(crate) fn wait<F: Future>(
        &self,
        future: F,
        deadline: Option<Instant>,
    ) -> Result<Option<F::Output>> {
        let (mut future, waker) = (pin!(future), Waker::from(self.bell.clone()));
        loop {
            let rung = self.bell.0.listen();
            self.check()?;
            match (future.as_mut().poll(&mut Context::from_waker(&waker)), deadline) {
                (Poll::Ready(output), _) => return Ok(Some(output)),
                (Poll::Pending, None) => rung.wait(),
                (Poll::Pending, Some(deadline)) => {
                    if Instant::now() >= deadline || rung.wait_deadline(deadline).is_none() {
                        return Ok(None);
                    }
                }
            }
        }
    }
}

/// Makes a token that is not canceled.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_cancel_token_new() -> Box<FreshetCancelToken> {
    Box::default()
}

/// Cancels a token for good. It does not wait for the token's calls, which give
/// FRESHET_ERROR_CANCELED, and it does not take its turn behind them.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_cancel(token: Option<&FreshetCancelToken>) {
    _ = catch(|| {
        let FreshetCancelToken { token, bell } = required(token, "token")?;
        token.cancel();
        bell.wake_by_ref();
        Ok(())
    });
}

/// Frees a token, and does not cancel it. Its results may still be read.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_cancel_token_free(token: Option<Box<FreshetCancelToken>>) {
    free(token);
}
