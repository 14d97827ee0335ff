//! Waiting for what another thread or process will bring about.

use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(120);
const PAUSE: Duration = Duration::from_millis(20);

/// Waits for a condition, which says what it saw if it does not hold.
#[track_caller]
pub fn eventually<T>(mut condition: impl FnMut() -> Result<T, String>) -> T {
    let began = Instant::now();
    loop {
        match condition() {
            Ok(outcome) => return outcome,
            Err(seen) => assert!(began.elapsed() < PATIENCE, "{seen}"),
        }
        std::thread::sleep(PAUSE);
    }
}

/// Tries until there is an answer, and lets the runtime's other tasks go on meanwhile.
pub async fn eventually_async<T>(mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(answer) = attempt().await {
            return answer;
        }
        assert!(began.elapsed() < PATIENCE, "it never came to pass");
        tokio::time::sleep(PAUSE).await;
    }
}
