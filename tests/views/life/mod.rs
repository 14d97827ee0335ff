//! The life of a view: views on it, its fill, its replacement, and its failures.

mod clock;
mod failure;
mod fill;
mod gaps;
mod history;
mod outline;
mod recovery;
mod room;
mod stack;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use freshetdb::{Database, Error, Subscription};

use crate::disk::Disk;
use crate::query;

crate::scripts::scripts!("views": life_stack life_replace life_insight life_spellings);

#[track_caller]
fn status(db: &Database, view: &str) -> String {
    let sql = "SELECT status FROM information_schema.view_status WHERE table_name = $1";
    db.query(sql, (view,)).unwrap().next().unwrap().unwrap().get(0).unwrap()
}

#[track_caller]
fn refusal(db: &Database, view: &str) -> Error {
    crate::simulation::read(db.query(&format!("SELECT * FROM {view}"), ())).unwrap_err()
}

#[track_caller]
fn all(db: &Database, view: &str) -> Vec<String> {
    query(db, &format!("SELECT * FROM {view}"))
}

/// The changes of each commit so far, sorted.
#[track_caller]
fn commits(subscription: &mut Subscription) -> Vec<Vec<String>> {
    let lines = |set: freshetdb::Result<freshetdb::ChangeSet>| {
        let mut lines = Vec::from_iter(set.unwrap().changes().map(|change| format!("{change:?}")));
        lines.sort();
        lines
    };
    subscription.catch_up().map(lines).collect()
}

/// Lets some of the flows' reads through, and makes the next one fail or panic. It counts them all.
fn fail_one_read(disk: &Disk, after: usize, panics: bool) -> Arc<AtomicUsize> {
    let reads = Arc::new(AtomicUsize::new(0));
    let counted = reads.clone();
    disk.on_flow_read(move |_| match counted.fetch_add(1, Ordering::SeqCst) == after {
        true if panics => panic!("the disk is on fire"),
        true => Err(std::io::Error::other("the disk is asleep")),
        false => Ok(()),
    });
    reads
}

fn fail_every_read(disk: &Disk) {
    disk.on_flow_read(|_| panic!("the disk is on fire"));
}

/// Lets a view be filled again, and keeps one that has only its saved state from starting.
fn fail_state_reads(disk: &Disk) {
    disk.on_flow_read(|file| match file.ends_with(".state") {
        true => Err(std::io::Error::other("the disk is asleep")),
        false => Ok(()),
    });
}
