//! A database on a disk that fails, fills up and loses power, held against a model.
//!
//! A seed fixes the options and draws the work and the faults. It does not fix how the actors'
//! threads interleave, so the Nth call is not the same call in each run, and a seed that has failed
//! may need several runs to fail again. Every check holds under any interleaving.
//!
//! `FRESHET_SEEDS=100..200 cargo test simulation` runs other seeds.

mod consumer;
pub mod disk;
mod forged;
mod media;
mod model;
mod replay;
mod steps;
mod world;

use std::panic::catch_unwind;

use self::disk::Lie;
use self::media::Tally;
pub use self::steps::read;
use self::world::World;

/// Each sync mode, plain and encrypted, twice.
const LEAST_SEEDS: u64 = 12;
/// Far more than it takes to reach every case, or to catch a lie.
const MOST_SEEDS: u64 = 600;

/// What must have happened for a run to have shown anything.
const CASES: [&str; 39] = [
    "a call failed: Create",
    "a call failed: Read",
    "a call failed: Write",
    "a call failed: Sync",
    "a call failed: SyncFolder",
    "a failed write was partial",
    "a failed sync abandoned its writes",
    "the disk was full",
    "a write was dropped",
    "a write was torn",
    "a write overtook another",
    "a creation was dropped",
    "a rename was dropped",
    "a removal was dropped",
    "a change of a name overtook another",
    "created: .segment",
    "created: .deletes",
    "created: .index",
    "created: .spill",
    "created: .state",
    "created: .timeline",
    "created: .view",
    "a commit sealed a tail",
    "VACUUM removed versions",
    "the key was rotated",
    "an earlier version was read",
    "a snapshot was delivered",
    "a commit was delivered",
    "a commit was delivered again",
    "a commit had an unknown outcome",
    "work went on after a failure",
    "a close succeeded",
    "a close failed",
    "a crash took back a commit",
    "a commit survived that need not have",
    "recovery replayed commits",
    "recovery cut a tail",
    "recovery failed",
    "recovery ran on a full disk",
];

#[test]
fn after_any_fault_and_crash_the_database_is_one_whole_version_that_lost_nothing_promised() {
    let mut tally = Tally::default();
    let mut run = |seed| {
        for (what, count) in World::new(seed, None).run().0 {
            *tally.0.entry(what).or_default() += count;
        }
        Vec::from_iter(CASES.into_iter().filter(|&case| !tally.0.contains_key(case)))
    };
    if let Some(seeds) = crate::seeds() {
        seeds.for_each(|seed| _ = run(seed));
    } else {
        // Which cases a seed reaches depends on the threads too, so it goes on until it has all.
        for seed in 0.. {
            let missing = run(seed);
            if missing.is_empty() && seed + 1 >= LEAST_SEEDS {
                break;
            }
            println!("yet to come: {missing:?}");
            assert!(seed < MOST_SEEDS, "some cases never came about");
        }
    }
    println!("{tally:#?}");
}

/// The test above shows that these seeds pass on an honest disk.
#[test]
fn a_disk_that_skips_any_one_kind_of_sync_is_caught() {
    let files = [
        ".wal",
        ".segment",
        ".deletes",
        ".index",
        ".state",
        ".timeline",
        ".view",
        "manifest",
        "keyring",
    ];
    for lie in files.map(Lie::File).into_iter().chain([Lie::Folder]) {
        // Odd seeds are encrypted, and so have every kind of file.
        let mut seeds = (1..MOST_SEEDS).step_by(2);
        let caught =
            seeds.find_map(|seed| catch_unwind(|| World::new(seed, Some(lie)).run()).err());
        assert!(caught.is_some(), "{lie:?} went unnoticed");
    }
}
