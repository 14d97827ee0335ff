//! One limit on memory, and the accounts of all that draws on it.
//!
//! ```text
//! |  cache 1/4  |  tails 1/4  |  work: queries, drafts, staged commits  <-|->  flow state, 3/8 at most  |
//! ```
//!
//! Each has its own answer to being full. The cache evicts, tails are sealed into segments, work
//! spills, and a view stops. Flow state takes its room from work, so no query can stop a view.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};

use sysinfo::System;

/// What a machine that does not tell its memory is taken to have.
const UNKNOWN_MACHINE_BYTES: u64 = 2 << 30;

/// The accounts of one database.
#[derive(Debug)]
pub struct Memory {
    limit: usize,
    used: [AtomicUsize; 3],
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Account {
    Tail,
    Work,
    FlowState,
}

/// Bytes that count against the limit until it is dropped.
#[derive(Debug)]
pub struct Reservation {
    memory: Arc<Memory>,
    account: Account,
    bytes: usize,
}

impl Memory {
    /// Empty accounts.
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: Default::default() })
    }

    /// Half of the machine's memory, or of its container's if that is less.
    pub fn default_limit() -> usize {
        static LIMIT: LazyLock<u64> = LazyLock::new(|| {
            let total = System::new().ok().map(|mut system| {
                system.refresh_memory();
                let container = system.cgroup_limits().map(|limits| limits.total_memory);
                system.total_memory().min(container.unwrap_or(u64::MAX))
            });
            total.filter(|&total| total > 0).unwrap_or(UNKNOWN_MACHINE_BYTES) / 2
        });
        usize::try_from(*LIMIT).unwrap_or(usize::MAX)
    }

    /// The limit, in bytes.
    pub fn limit(&self) -> usize {
        self.limit
    }

    /// The room of the cache of segments.
    pub fn cache_share(&self) -> usize {
        self.limit / 4 - self.result_share()
    }

    /// The room of the cache of results.
    pub fn result_share(&self) -> usize {
        (self.limit / 32).min(64 << 20)
    }

    /// The room of all rows that are not in segments.
    pub fn tail_share(&self) -> usize {
        self.limit / 4
    }

    /// The room of all flows' state together.
    pub fn flow_share(&self) -> usize {
        self.limit / 8 * 3
    }

    /// The room that flow state leaves for work.
    pub fn work_share(&self) -> usize {
        (self.limit / 2).saturating_sub(self.used(Account::FlowState))
    }

    /// The most that one draft, commit, result or queue holds before it spills or waits.
    pub fn buffer_share(&self) -> usize {
        self.limit / 16
    }

    /// The bytes of all rows that are not in segments.
    pub fn tail_bytes(&self) -> usize {
        self.used(Account::Tail)
    }

    /// The bytes that work has reserved.
    pub fn work_bytes(&self) -> usize {
        self.used(Account::Work)
    }

    /// An empty reservation for a query, a draft or a buffer.
    pub fn work(self: &Arc<Self>) -> Reservation {
        self.reserve(Account::Work)
    }

    /// An empty reservation for the state of a flow.
    pub fn flow_state(self: &Arc<Self>) -> Reservation {
        self.reserve(Account::FlowState)
    }

    /// An empty reservation for the tail of a table or a view.
    pub fn tail(self: &Arc<Self>) -> Reservation {
        self.reserve(Account::Tail)
    }

    fn reserve(self: &Arc<Self>, account: Account) -> Reservation {
        Reservation { memory: self.clone(), account, bytes: 0 }
    }

    fn used(&self, account: Account) -> usize {
        self.used[account as usize].load(Ordering::Relaxed)
    }
}

impl Reservation {
    /// Its size.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Sets its size, room or no room, for memory that is already in use.
    pub fn resize(&mut self, bytes: usize) {
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes));
        if change != 0 {
            self.memory.used[self.account as usize].fetch_add(change, Ordering::Relaxed);
        }
    }

    /// Sets its size, unless that would take its account past its share.
    #[must_use]
    pub fn try_resize(&mut self, bytes: usize) -> bool {
        let Some(growth) = bytes.checked_sub(self.bytes).filter(|&growth| growth > 0) else {
            self.resize(bytes);
            return true;
        };
        let share = match self.account {
            Account::Tail => self.memory.tail_share(),
            Account::Work => self.memory.work_share(),
            Account::FlowState => self.memory.flow_share(),
        };
        let grow = |used: usize| used.checked_add(growth).filter(|&used| used <= share);
        let used = &self.memory.used[self.account as usize];
        let granted = used.fetch_update(Ordering::Relaxed, Ordering::Relaxed, grow).is_ok();
        self.bytes = if granted { bytes } else { self.bytes };
        granted
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flow_state_takes_room_from_work_and_work_none_from_it() {
        let memory = Memory::new(800);
        let (mut work, mut state) = (memory.work(), memory.flow_state());
        assert!(work.try_resize(400) && !work.try_resize(401));
        assert!(state.try_resize(300) && !state.try_resize(301));
        assert!(work.try_resize(50) && work.try_resize(100) && !work.try_resize(101));
        drop((state, work));
        assert_eq!((memory.work_bytes(), memory.work_share()), (0, 400));
    }
}
