//! The figures of one run. Memory is read from Linux's `/proc`.

use std::fs;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Digest, Result};

/// What a run with the right answers came to.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Measure {
    /// Its changes, events or statements a second, or for one query, the inverse of its time.
    pub rate: f64,
    /// The most that was resident, less what was before the engine started.
    pub peak_bytes: u64,
    /// The 99th percentile and the worst of its commits' times, where those were taken.
    pub commit_times: Option<[Duration; 2]>,
    /// The processor time that it used while it had nothing to do.
    pub idle_time: Option<Duration>,
}

/// Measures the memory of an engine apart from that of its input.
pub struct Meter {
    resident: u64,
}

impl Meter {
    /// Call this once the input has been made, and before the engine is started.
    pub fn start() -> Result<Self> {
        // This resets the peak.
        fs::write("/proc/self/clear_refs", "5")?;
        Ok(Self { resident: Self::peak_of("self")? })
    }

    /// The most that a process has had resident.
    pub fn peak_of(process: &str) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{process}/status"))?;
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        Ok(1024 * peak.ok_or("the system reports no peak memory")?.trim().parse::<u64>()?)
    }

    /// Ends a run that did `count` things in `time`. It is an error if its answers are wrong.
    pub fn finish(
        self,
        count: usize,
        time: Duration,
        found: Digest,
        expected: Digest,
    ) -> Result<Measure> {
        if found != expected {
            return Err(format!("the answers are wrong: {found:?}, and not {expected:?}").into());
        }
        let peak_bytes = Self::peak_of("self")?.saturating_sub(self.resident);
        Ok(Measure { rate: count as f64 / time.as_secs_f64(), peak_bytes, ..Measure::default() })
    }
}
