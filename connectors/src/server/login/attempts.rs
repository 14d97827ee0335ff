//! The logins that have failed in the last minute, by address.
//!
//! One name's limit is the lower, so that a program with an old password does not lock out the other
//! users of its machine.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::server::clients::origin;

const WINDOW: Duration = Duration::from_secs(60);
const PER_USER: usize = 10;
const PER_ADDRESS: usize = 100;
/// While so many addresses have failures, no other may try.
const MAX_ADDRESSES: usize = 10_000;

#[derive(Default)]
pub(super) struct Attempts {
    /// The time of each failure, oldest first, with a hash of the name.
    failures: HashMap<IpAddr, VecDeque<(Instant, u64)>>,
    hasher: RandomState,
}

impl Attempts {
    pub fn allows(&mut self, peer: IpAddr, user: &str, now: Instant) -> bool {
        self.failures.retain(|_, failures| {
            failures.drain(..failures.partition_point(|&(at, _)| at + WINDOW <= now));
            !failures.is_empty()
        });
        let Some(failures) = self.failures.get(&origin(peer)) else {
            return self.failures.len() < MAX_ADDRESSES;
        };
        let user = self.hasher.hash_one(user);
        failures.len() < PER_ADDRESS
            && failures.iter().filter(|&&(_, name)| name == user).count() < PER_USER
    }

    pub fn fail(&mut self, peer: IpAddr, user: &str, now: Instant) {
        self.failures.entry(origin(peer)).or_default().push_back((now, self.hasher.hash_one(user)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_and_then_its_network_are_refused_for_a_minute() {
        let [here, next_door, away] =
            ["2001:db8::1", "2001:db8::2", "2001:db8:1::1"].map(|it| it.parse().unwrap());
        let (mut attempts, start) = (Attempts::default(), Instant::now());
        for _ in 0..PER_USER {
            assert!(attempts.allows(here, "ada", start));
            attempts.fail(here, "ada", start);
        }
        assert!(!attempts.allows(next_door, "ada", start));
        assert!(attempts.allows(away, "ada", start));
        for other in PER_USER..PER_ADDRESS {
            assert!(attempts.allows(here, "bob", start));
            attempts.fail(here, &other.to_string(), start);
        }
        assert!(!attempts.allows(here, "bob", start + WINDOW / 2));
        assert!(attempts.allows(here, "ada", start + WINDOW));
        assert!(attempts.failures.is_empty());
    }
}
