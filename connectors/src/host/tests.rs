//! The host, with a kind that does what its option says.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use freshetdb::{Connector, ConnectorRole, Database, ErrorKind};

use super::settings::Settings;
use super::{Failure, Host, Kind, Task};

#[derive(Default)]
struct Puppet {
    runs: AtomicUsize,
    can_clean_up: AtomicBool,
}

impl Kind for Puppet {
    fn name(&self) -> &'static str {
        "puppet"
    }

    fn role(&self) -> ConnectorRole {
        ConnectorRole::Source
    }

    fn check(&self, connector: &Connector) -> Result<(), String> {
        Settings::new(connector, &["act", "pace"])?.required("act").map(drop)
    }

    fn run(&self, task: &Task) -> Result<(), Failure> {
        let (options, run) = (&task.connector().options, self.runs.fetch_add(1, SeqCst));
        match &*options["act"] {
            "panic" if run < 2 => panic!("run {run}"),
            "fail" if run < 1 => return Err(Failure::Lasting("mend it".into())),
            "stumble" => return Err(Failure::Suspect(format!("run {run}"))),
            _ => {}
        }
        let count = task.positions()?.get("count").map_or(0, |text| text.parse().unwrap()) + 1;
        let mut transaction = task.database().begin()?;
        task.store_position(&mut transaction, "count", Some(&count.to_string()))?;
        task.commit(transaction)?;
        task.report("running", Some(format!("{} {count}", options["act"])));
        loop {
            task.check_running()?;
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    fn clean_up(&self, _: &Task) -> Result<(), Failure> {
        self.can_clean_up.load(SeqCst).then_some(()).ok_or(Failure::Lasting("not yet".into()))
    }
}

fn hosted(options: &str) -> (Database, Arc<Puppet>, Host) {
    let (db, puppet) = (Database::open("memory://").unwrap(), Arc::new(Puppet::default()));
    let host = Host::with_kinds(&db, vec![puppet.clone()]).unwrap();
    db.execute(&format!("CREATE SOURCE s FROM puppet WITH ({options})"), ()).unwrap();
    (db, puppet, host)
}

#[track_caller]
fn await_status(db: &Database, wanted: &str) {
    let (status, began) = (
        "SELECT concat_ws(' | ', status, detail, last_error) FROM information_schema.connectors",
        Instant::now(),
    );
    loop {
        let seen: String = db.query_one(status, ()).unwrap();
        if seen == wanted {
            return;
        }
        assert!(began.elapsed() < Duration::from_secs(60), "{seen}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

fn positions(db: &Database) -> i64 {
    db.query_one("SELECT count(*) FROM freshet.source_positions", ()).unwrap()
}

#[test]
fn a_source_follows_alter_and_resumes_under_the_next_host() {
    let (db, puppet, host) = hosted("act = 'walk'");
    await_status(&db, "running | walk 1");
    assert!(Host::with_kinds(&db, Vec::new()).is_err());
    db.execute("ALTER SOURCE s SET (act = 'dance')", ()).unwrap();
    await_status(&db, "running | dance 2");
    db.execute("ALTER SOURCE s PAUSE", ()).unwrap();
    await_status(&db, "paused");
    db.execute("ALTER SOURCE s RESUME", ()).unwrap();
    await_status(&db, "running | dance 3");
    drop(host);
    let _host = Host::with_kinds(&db, vec![puppet]).unwrap();
    await_status(&db, "running | dance 4");
}

#[test]
fn a_panic_is_tried_again() {
    let (db, puppet, _host) = hosted("act = 'panic'");
    await_status(&db, "running | panic 1 | it panicked, which is a fault in Freshet: run 1");
    assert_eq!(puppet.runs.load(SeqCst), 3);
}

#[test]
fn a_failed_source_waits_for_resume() {
    let (db, puppet, _host) = hosted("act = 'fail'");
    await_status(&db, "failed | mend it");
    // News of another source does not wake it.
    puppet.can_clean_up.store(true, SeqCst);
    db.execute_script("CREATE SOURCE t FROM puppet WITH (act = 'walk'); DROP SOURCE t").unwrap();
    while db.connectors().unwrap().len() > 1 {
        std::thread::yield_now();
    }
    await_status(&db, "failed | mend it");
    db.execute("ALTER SOURCE s RESUME", ()).unwrap();
    await_status(&db, "running | fail 1 | mend it");
}

#[test]
fn a_suspect_failure_is_tried_again_once() {
    let (db, _, _host) = hosted("act = 'stumble'");
    await_status(&db, "failed | run 1");
}

#[test]
fn a_lack_of_memory_may_pass_and_another_limit_does_not() {
    let db = Database::open("memory://?memory_limit=1MB").unwrap();
    let failure = |sql| {
        let error = db.query_one::<i64>(sql, ()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Limit, "{error}");
        Failure::from(error)
    };
    let greedy = "SELECT cardinality(array_agg(repeat('x', 1000) || n)) FROM generate_series(1, 50000) s (n)";
    assert!(matches!(failure(greedy), Failure::Passing(_)));
    assert_eq!(db.query_one::<i64>(greedy, ()).unwrap_err().sqlstate(), "53200");
    let deep = format!("SELECT {}1{}", "(".repeat(10_000), ")".repeat(10_000));
    assert!(matches!(failure(&deep), Failure::Lasting(_)));
}

#[test]
fn a_dropped_source_is_kept_until_it_has_cleaned_up_which_closing_tries_again() {
    let (db, puppet, host) = hosted("act = 'walk'");
    await_status(&db, "running | walk 1");
    db.execute("DROP SOURCE s", ()).unwrap();
    await_status(&db, "dropping | not yet");
    assert_eq!(positions(&db), 1);
    puppet.can_clean_up.store(true, SeqCst);
    drop(host);
    assert_eq!((db.connectors().unwrap().len(), positions(&db)), (0, 0));
}

#[test]
fn force_forgets_the_positions_too() {
    let (db, _, host) = hosted("act = 'walk'");
    await_status(&db, "running | walk 1");
    db.execute("DROP SOURCE s FORCE", ()).unwrap();
    drop(host);
    assert_eq!((db.connectors().unwrap().len(), positions(&db)), (0, 0));
}

#[test]
fn a_wrong_definition_is_refused_with_the_right_names() {
    let (db, _, _host) = hosted("act = 'walk'");
    db.execute("CREATE TABLE t (n INTEGER)", ()).unwrap();
    for (statement, reason) in [
        ("CREATE SOURCE x FROM muppet WITH (act = 1)", "\"muppet\". This build has puppet"),
        ("CREATE SINK x FROM t INTO puppet WITH (act = 1)", "sink \"puppet\". This build has none"),
        ("ALTER SOURCE s SET (akt = 1)", "no option \"akt\". Its options are act, pace"),
        ("ALTER SOURCE s RESET (act)", "needs the option \"act\""),
    ] {
        let refusal = db.execute(statement, ()).unwrap_err().to_string();
        assert!(refusal.contains(reason), "{refusal}");
    }
}

#[test]
#[cfg(all(feature = "kafka", feature = "postgres"))]
fn every_option_of_every_kind_is_shown_but_the_password() {
    for kind in ["SOURCE c FROM postgres", "SOURCE c FROM kafka", "SINK c FROM t INTO kafka"] {
        let db = Database::open("memory://").unwrap();
        db.execute("CREATE TABLE t (id INTEGER PRIMARY KEY)", ()).unwrap();
        let host = Host::start(&db).unwrap();
        let refusal = db.execute(&format!("CREATE {kind} WITH (x = 1)"), ()).unwrap_err();
        drop(host);
        let refusal = refusal.to_string();
        let known = refusal.split_once("Its options are ").unwrap().1.split(", ");
        let options = Vec::from_iter(known.map(|name| format!("\"{name}\" = 1"))).join(", ");
        db.execute(&format!("CREATE {kind} WITH ({options})"), ()).unwrap();
        let connector = &db.connectors().unwrap()[0];
        let shown = connector.shown_options();
        let hidden = connector.options.keys().filter(|name| !shown.contains_key(name.as_str()));
        assert_eq!(Vec::from_iter(hidden), ["password"], "{kind}");
    }
}
