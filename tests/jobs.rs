//! Jobs, and the clock that a test moves by hand.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Barrier};
use std::time::Duration;

use freshetdb::chrono::{DateTime, Utc};
use freshetdb::{Database, JobStatus, ManualClock, Operation, Options, Result, Schedule};

use crate::disk::{Call, Disk, full};
use crate::{eventually, query, run, sqlstate};

const MINUTE: Duration = Duration::from_secs(60);
const LOG: &str = "CREATE TABLE log (at TIMESTAMPTZ DEFAULT now())";

fn time(text: &str) -> DateTime<Utc> {
    format!("{text}:00Z").parse().unwrap()
}

fn open(location: impl AsRef<std::path::Path>) -> (ManualClock, Database) {
    let clock = ManualClock::new(time("2030-01-01T00:00"));
    let db = Database::open_with(location, Options::new().clock(&clock)).unwrap();
    run(&db, LOG);
    (clock, db)
}

fn pass(clock: &ManualClock, db: &Database, minutes: u32) {
    clock.advance(MINUTE * minutes);
    db.wait_for_jobs().unwrap();
}

fn log(db: &Database) -> Result<()> {
    db.execute("INSERT INTO log VALUES (DEFAULT)", ()).map(drop)
}

fn logged(db: &Database) -> Vec<String> {
    query(db, "SELECT to_char(at, 'HH24:MI') FROM log")
}

fn status(db: &Database, name: &str) -> JobStatus {
    db.jobs().unwrap().into_iter().find(|job| job.name == name).unwrap()
}

/// Adds a job that says when a run has begun, and logs once it is let go.
fn add_slow(db: &Database) -> (Receiver<()>, Sender<()>) {
    let ((begin, begun), (release, released)) = (channel(), channel());
    let slow = move |db: &Database| {
        begin.send(()).unwrap();
        released.recv().unwrap();
        log(db)
    };
    db.add_job("slow", Schedule::every(MINUTE), slow).unwrap();
    (begun, release)
}

/// The first times at which a job runs, as `03-31 01:00` in UTC.
fn runs(start: &str, schedule: Schedule) -> [String; 3] {
    let clock = ManualClock::new(time(start));
    let db = Database::open_with("memory://", Options::new().clock(&clock)).unwrap();
    db.add_job("job", schedule, |_| Ok(())).unwrap();
    std::array::from_fn(|earlier| {
        let due = status(&db, "job").next_run.unwrap();
        clock.advance_to(due - Duration::from_micros(1));
        db.wait_for_jobs().unwrap();
        assert_eq!(status(&db, "job").runs, earlier as u64);
        clock.advance_to(due);
        db.wait_for_jobs().unwrap();
        status(&db, "job").last_run.unwrap().to_string()[5..16].to_owned()
    })
}

#[test]
fn a_job_runs_at_its_interval_and_once_for_a_jump() {
    let (clock, db) = open("memory://");
    db.add_job("log", Schedule::every(MINUTE * 10), log).unwrap();
    [9, 1, 10, 65, 4, 1].into_iter().for_each(|minutes| pass(&clock, &db, minutes));
    assert_eq!(logged(&db), ["(00:10)", "(00:20)", "(01:25)", "(01:30)"]);
    let job = status(&db, "log");
    assert_eq!((job.runs, job.failures, job.is_running), (4, 0, false));
    assert_eq!(job.last_run, Some(time("2030-01-01T01:30")));
    assert_eq!(job.next_run, Some(time("2030-01-01T01:40")));

    assert!(db.remove_job("log").unwrap() && !db.remove_job("log").unwrap());
    pass(&clock, &db, 10);
    assert_eq!((logged(&db).len(), db.jobs().unwrap().len()), (4, 0));
}

#[test]
fn a_job_runs_by_the_systems_clock() {
    let db = crate::database("memory://", LOG);
    db.add_job("log", Schedule::every(Duration::from_millis(1)), log).unwrap();
    eventually(|| status(&db, "log").runs >= 3);
    db.wait_for_jobs().unwrap();
    assert!(logged(&db).len() >= 3);
}

#[test]
fn cron_expressions_name_their_times() {
    for (expression, expected) in [
        ("*/15 9-17 * * MON-FRI", ["01-04 17:45", "01-07 09:00", "01-07 09:15"]),
        ("0 0 1,15 * *", ["01-15 00:00", "02-01 00:00", "02-15 00:00"]),
        ("0 18 L * *", ["01-31 18:00", "02-28 18:00", "03-31 18:00"]),
        ("0 9 * * MON#2", ["01-14 09:00", "02-11 09:00", "03-11 09:00"]),
        ("0 0 8 * SUN", ["01-06 00:00", "01-08 00:00", "01-13 00:00"]),
        ("*/30 * * * * *", ["01-04 17:30", "01-04 17:31", "01-04 17:31"]),
        ("@weekly", ["01-06 00:00", "01-13 00:00", "01-20 00:00"]),
    ] {
        assert_eq!(runs("2030-01-04T17:30", Schedule::cron(expression)), expected, "{expression}");
    }
}

#[test]
fn cron_follows_a_zone_through_its_changes_of_time() {
    let berlin = |start, expression| runs(start, Schedule::cron_in(expression, "Europe/Berlin"));
    // On 31 March, 02:00 becomes 03:00, at 01:00 UTC.
    let skipped = berlin("2030-03-30T00:00", "30 2 * * *");
    assert_eq!(skipped, ["03-30 01:30", "03-31 01:00", "04-01 00:30"]);
    let listed = berlin("2030-03-31T00:00", "15,45 2 * * *");
    assert_eq!(listed, ["03-31 01:00", "04-01 00:15", "04-01 00:45"]);
    let hourly = berlin("2030-03-31T00:00", "30 * * * *");
    assert_eq!(hourly, ["03-31 00:30", "03-31 01:30", "03-31 02:30"]);
    // On 27 October, 03:00 becomes 02:00, at 01:00 UTC.
    let repeated = berlin("2030-10-26T00:00", "30 2 * * *");
    assert_eq!(repeated, ["10-26 00:30", "10-27 00:30", "10-28 01:30"]);
    let hourly = berlin("2030-10-27T00:00", "30 * * * *");
    assert_eq!(hourly, ["10-27 00:30", "10-27 01:30", "10-27 02:30"]);
}

#[test]
fn a_bad_job_is_refused() {
    let (_, db) = open("memory://");
    for (schedule, words) in [
        (Schedule::every(Duration::ZERO), "at least 1ms"),
        (Schedule::every(Duration::MAX), "would never run"),
        (Schedule::cron(""), "no cron expression"),
        (Schedule::cron("61 * * * *"), "no cron expression"),
        (Schedule::cron("*/0 * * * *"), "no cron expression"),
        (Schedule::cron("é * * ☃ #"), "no cron expression"),
        (Schedule::cron("0 0 0 1 1 * 2040"), "no cron expression"),
        (Schedule::cron("0 0 30 2 *"), "would never run"),
        (Schedule::cron(&"1,".repeat(1000)), "at most 1000 bytes"),
        (Schedule::cron_in("@daily", "Mars/Olympus"), "no time zone"),
    ] {
        let error = db.add_job("bad", schedule, log).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
    assert_eq!(sqlstate(db.add_job("", Schedule::every(MINUTE), log)), "22023");
    db.add_job("log", Schedule::every(MINUTE), log).unwrap();
    assert_eq!(sqlstate(db.add_job("log", Schedule::cron("@daily"), log)), "42710");
    assert_eq!(status(&db, "log").schedule, Schedule::every(MINUTE));
}

#[test]
fn only_an_admin_has_to_do_with_jobs() {
    let (_, db) = open("memory://");
    run(&db, "CREATE USER root ADMIN; CREATE USER ann");
    let ann = db.as_user("ann").unwrap();
    assert_eq!(sqlstate(ann.add_job("log", Schedule::every(MINUTE), log)), "42501");
    assert_eq!(sqlstate(ann.remove_job("log")), "42501");
    assert_eq!(sqlstate(ann.jobs()), "42501");
    assert_eq!(sqlstate(ann.wait_for_jobs()), "42501");
}

#[test]
fn an_error_or_a_panic_is_recorded_and_the_job_goes_on() {
    let ((clock, db), mut turn) = (open("memory://"), 0);
    let moody = move |db: &Database| {
        turn += 1;
        match turn {
            1 => db.execute("DELETE FROM missing", ()).map(drop),
            2 => panic!("out of tea"),
            3 => db.wait_for_jobs(),
            _ => log(db),
        }
    };
    db.add_job("moody", Schedule::every(MINUTE), moody).unwrap();
    for words in ["missing", "out of tea", "cannot wait for jobs"] {
        pass(&clock, &db, 1);
        assert!(status(&db, "moody").last_error.unwrap().to_string().contains(words));
    }
    pass(&clock, &db, 1);
    let job = status(&db, "moody");
    assert_eq!((job.runs, job.failures, job.last_error.is_none()), (4, 3, true));
    assert_eq!(logged(&db), ["(00:04)"]);
}

#[test]
fn a_slow_job_holds_up_no_other_and_does_not_overlap_itself() {
    let (clock, db) = open("memory://");
    let (begun, release) = add_slow(&db);
    db.add_job("quick", Schedule::every(MINUTE), |_| Ok(())).unwrap();
    clock.advance(MINUTE);
    begun.recv().unwrap();
    for runs in 1..=3 {
        eventually(|| status(&db, "quick").runs == runs);
        clock.advance(MINUTE);
    }
    assert!(begun.try_recv().is_err() && status(&db, "slow").is_running);
    (0..2).for_each(|_| release.send(()).unwrap());
    db.wait_for_jobs().unwrap();
    assert_eq!((status(&db, "slow").runs, status(&db, "quick").runs), (2, 4));
}

#[test]
fn closing_waits_for_a_run_even_of_a_job_that_was_removed() {
    for removes in [false, true] {
        let folder = tempfile::tempdir().unwrap();
        let (clock, db) = open(folder.path());
        let ((begun, release), other) = (add_slow(&db), db.clone());
        clock.advance(MINUTE);
        begun.recv().unwrap();
        assert!(!removes || db.remove_job("slow").unwrap());
        let closing = std::thread::spawn(|| db.close());
        eventually(|| other.jobs().is_err());
        release.send(()).unwrap();
        closing.join().unwrap().unwrap();
        assert_eq!(logged(&Database::open(folder.path()).unwrap()), ["(00:01)"]);
    }
}

#[test]
fn the_last_handle_closes_the_database_and_drops_its_jobs() {
    let (clock, db) = open("memory://jobs-last-handle");
    let (second, (keep, kept)) = (Database::open(db.location()).unwrap(), channel());
    let leak = move |db: &Database| {
        keep.send(db.clone()).unwrap();
        Ok(())
    };
    db.add_job("leak", Schedule::every(MINUTE), leak).unwrap();
    drop(db);
    pass(&clock, &second, 1);
    drop(second);
    let [leaked] = &kept.iter().collect::<Vec<_>>()[..] else { panic!("it ran once") };
    assert_eq!(sqlstate(log(leaked)), "57P01");
    assert_eq!(sqlstate(leaked.add_job("late", Schedule::every(MINUTE), log)), "57P01");
}

#[test]
fn jobs_can_remove_themselves_and_each_other() {
    let ((clock, db), both) = (open("memory://"), Arc::new(Barrier::new(2)));
    for (name, other) in [("a", "b"), ("b", "a")] {
        let both = both.clone();
        let job = move |db: &Database| {
            both.wait();
            db.remove_job(other).and(db.remove_job(name))?;
            log(db)
        };
        db.add_job(name, Schedule::every(MINUTE), job).unwrap();
    }
    pass(&clock, &db, 1);
    pass(&clock, &db, 1);
    assert_eq!((logged(&db).len(), db.jobs().unwrap().len()), (2, 0));
}

#[test]
fn a_job_can_close_the_database() {
    let ((clock, db), (tell, told)) = (open("memory://"), channel());
    let own = db.clone();
    let close = move |lent: &Database| {
        tell.send(lent.clone().close().and_then(|()| log(&own))).unwrap();
        tell.send(own.clone().close()).unwrap();
        Ok(())
    };
    db.add_job("close", Schedule::every(MINUTE), close).unwrap();
    db.add_job("log", Schedule::every(MINUTE), log).unwrap();
    clock.advance(MINUTE);
    assert_eq!(told.iter().map(Result::unwrap).count(), 2);
    assert_eq!(sqlstate(log(&db)), "57P01");
}

#[test]
fn a_job_can_open_the_database_while_that_closes() {
    let ((clock, db), (tell, told)) = (open("memory://jobs-reopen"), channel());
    let (other, watched) = (db.clone(), db.clone());
    let reopen = move |db: &Database| {
        eventually(|| watched.jobs().is_err() && db.jobs().unwrap().is_empty());
        tell.send(Database::open(db.location()).and_then(|again| log(&again))).unwrap();
        Ok(())
    };
    db.add_job("reopen", Schedule::every(MINUTE), reopen).unwrap();
    clock.advance(MINUTE);
    eventually(|| status(&other, "reopen").is_running);
    db.close().unwrap();
    told.recv().unwrap().unwrap();
}

#[test]
fn commits_views_and_streams_follow_the_clock_to_the_microsecond() {
    let (clock, db) = open("memory://");
    run(
        &db,
        "CREATE STREAM events (n INTEGER) WITH (retention = '1 minute');
         CREATE MATERIALIZED VIEW recent AS SELECT * FROM log WHERE at > now() - INTERVAL '1' MINUTE;
         INSERT INTO events VALUES (1);
         INSERT INTO log VALUES (DEFAULT)",
    );
    let counts = || query(&db, "SELECT (SELECT count(*) FROM events), count(*) FROM recent");
    let mut changes = db.subscribe(["log"]).start().unwrap();
    clock.advance(MINUTE - Duration::from_micros(1));
    run(&db, "INSERT INTO log VALUES (NULL)");
    assert_eq!(changes.next().unwrap().unwrap().timestamp(), clock.now().timestamp_micros());
    assert_eq!(counts(), ["(1, 1)"]);
    clock.advance(Duration::from_micros(1));
    assert_eq!(counts(), ["(0, 0)"]);
    assert_eq!(query(&db, "SELECT to_char(now(), 'YYYY HH24:MI:SS')"), ["(2030 00:01:00)"]);
}

#[test]
fn a_move_reaches_subscribers_who_are_waiting() {
    let recent = "SELECT * FROM log WHERE at > now() - INTERVAL '1' HOUR";
    for is_view in [true, false] {
        let (clock, db) = open("memory://");
        log(&db).unwrap();
        let subscribe = if is_view {
            run(&db, &format!("CREATE MATERIALIZED VIEW recent AS {recent}"));
            db.subscribe(["recent"])
        } else {
            db.subscribe_query(recent, ())
        };
        let mut changes = subscribe.start().unwrap();
        assert_eq!(changes.catch_up().count(), 0);
        let waiting =
            std::thread::spawn(move || changes.find_map(|it| it.unwrap().changes().next()));
        clock.advance(MINUTE * 60);
        assert_eq!(waiting.join().unwrap().unwrap().operation(), Operation::Delete);
    }
}

#[test]
fn a_clock_only_goes_forward_and_a_database_has_one() {
    let (clock, db) = open("memory://jobs-one-clock");
    clock.advance_to(time("2029-01-01T00:00"));
    assert_eq!(clock.now(), time("2030-01-01T00:00"));
    let with = |clock| Database::open_with(db.location(), Options::new().clock(clock));
    with(&clock).unwrap();
    assert_eq!(sqlstate(with(&ManualClock::new(clock.now()))), "22023");
    db.add_job("yearly", Schedule::cron("@yearly"), log).unwrap();
    clock.advance(Duration::MAX);
    db.wait_for_jobs().unwrap();
    assert_eq!(query(&db, "SELECT to_char(at, 'YYYY-MM-DD') FROM log"), ["(2261-12-31)"]);
}

#[test]
fn reopening_after_a_fault_ends_the_jobs_of_before() {
    let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
    let db = disk.open(folder.path(), "");
    let (held, dropped) = channel::<()>();
    db.add_job("old", Schedule::cron("@yearly"), move |_| {
        held.send(()).map_err(freshetdb::Error::refused)
    })
    .unwrap();
    disk.on(Call::Write, ".wal", full);
    db.execute("CREATE TABLE t (a INTEGER)", ()).unwrap_err();
    disk.mend();
    let _reopened = disk.open(folder.path(), "");
    assert!(db.jobs().unwrap().is_empty());
    dropped.recv().unwrap_err();
}

#[test]
fn a_clock_behind_the_last_commit_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let (clock, db) = open(folder.path());
    let behind = ManualClock::new(clock.now());
    pass(&clock, &db, 60);
    log(&db).unwrap();
    db.close().unwrap();
    let with = |clock| Database::open_with(folder.path(), Options::new().clock(clock));
    let refusal = with(&behind).unwrap_err().to_string();
    assert!(refusal.ends_with("Move it to 2030-01-01 01:00:00 UTC or later"), "{refusal}");
    assert_eq!(logged(&with(&clock).unwrap()).len(), 1);
}
