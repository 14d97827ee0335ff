//! Views over event time against a model, through disorder, late rows, checkpoints and restarts.

use std::sync::Arc;

use fastrand::Rng;
use freshetdb::{Database, Subscription, Value};

use super::cases::{BOUNDED, Case, Event, Rows, SCHEMA, UNBOUNDED, World, watermark};
use super::{Seconds, numbers, open, timestamp};
use crate::mirror::Mirror;
use crate::{query, run};

const STEPS: usize = 60;
/// The table's ids are below this.
const TABLE_ROWS: i64 = 40;

struct View {
    name: String,
    case: &'static Case,
    on_close: bool,
    /// The step before which it is made.
    made: usize,
}

impl View {
    fn expected(&self, world: &World) -> Rows {
        let mut rows = (self.case.rows)(world);
        let is_closed = self.case.is_closed.filter(|_| self.on_close);
        rows.retain(|row| is_closed.is_none_or(|is_closed| is_closed(world, row)));
        rows.sort();
        rows
    }

    /// Whether its rows never change or leave, and a consumer follows it.
    fn is_followed(&self) -> bool {
        self.on_close && self.made == 0 && !self.case.sql.contains("now()")
    }
}

fn values(event: &Event) -> [Value; 4] {
    [event.id.into(), event.k.into(), timestamp(event.at), event.n.into()]
}

/// Commits some events near the clock, of which a few are late, and some writes to the table.
fn write(db: &Database, world: &mut World, random: &mut Rng) {
    let mut transaction = db.begin().unwrap();
    for (name, accepted) in [("a", &mut world.a), ("b", &mut world.b)] {
        let behind = watermark(accepted);
        for _ in 0..random.usize(..5) {
            let (id, at) = (accepted.len() as i64, world.now + random.i64(-9..3));
            let event = Event { id, k: random.i64(0..3), at, n: random.i64(0..6) };
            let insert = format!("INSERT INTO {name} VALUES ($1, $2, $3, $4)");
            transaction.execute(&insert, &values(&event)[..]).unwrap();
            accepted.extend((at >= behind).then_some(event));
        }
    }
    for _ in 0..random.usize(..6) {
        let id = random.i64(0..TABLE_ROWS);
        transaction.execute("DELETE FROM t WHERE id = $1", (id,)).unwrap();
        world.t.retain(|event| event.id != id);
        if random.u8(..4) > 0 {
            let (k, at, n) = (random.i64(0..2), random.i64(-25..25), random.i64(0..6));
            world.t.push(Event { id, k, at, n });
            let row = values(&Event { id, k, at, n });
            transaction.execute("INSERT INTO t VALUES ($1, $2, $3, $4)", &row[..]).unwrap();
        }
    }
    transaction.commit().unwrap();
}

fn follow(subscription: &mut Subscription, mirror: &mut Mirror) {
    let mut last = None;
    for set in subscription.catch_up().map(Result::unwrap) {
        let taken_back = set.changes().find(|change| change.before().is_some());
        assert!(taken_back.is_none(), "a closed window changed: {taken_back:?}");
        mirror.apply(&set);
        last = Some(set);
    }
    last.iter().for_each(|set| set.ack().unwrap());
}

fn check(seed: u64) {
    println!("seed {seed}");
    let (mut random, folder) = (Rng::with_seed(seed), tempfile::tempdir().unwrap());
    let location = format!("file://{}?sync=none", folder.path().display());
    let (clock, mut world) = (Arc::new(Seconds::default()), World::default());
    let mut db = open(&location, &clock);
    run(&db, SCHEMA);
    let mut views = Vec::new();
    for (number, case) in BOUNDED.iter().chain(UNBOUNDED).enumerate() {
        for on_close in [false, true].into_iter().take(1 + usize::from(case.is_closed.is_some())) {
            let name = format!("v{number}_{on_close}");
            let made = if random.u8(..3) == 0 { random.usize(..STEPS / 2) } else { 0 };
            views.push(View { name, case, on_close, made });
        }
    }
    let followed = Vec::from_iter(views.iter().filter(|v| v.is_followed()).map(|v| &*v.name));
    let (mut subscription, mut mirror) = (None, Mirror::default());

    for step in 0..STEPS {
        for View { name, case, on_close, .. } in views.iter().filter(|view| view.made == step) {
            let emit = if *on_close { "EMIT ON WINDOW CLOSE" } else { "" };
            run(&db, &format!("CREATE MATERIALIZED VIEW {name} AS {} {emit}", case.sql));
        }
        let start = || db.subscribe(followed.clone()).consumer("c").start().unwrap();
        let changes = subscription.get_or_insert_with(start);
        world.now += if random.u8(..10) == 0 { 25 } else { random.i64(0..4) };
        clock.set(world.now);
        if random.u8(..6) > 0 {
            write(&db, &mut world, &mut random);
        }
        if random.u8(..3) == 0 || step == STEPS - 1 {
            let differs = |view: &View| {
                let (View { name, case, .. }, expected) = (view, view.expected(&world));
                let found = numbers(&db, &format!("SELECT * FROM {name}"));
                let sql = case.sql;
                (found != expected).then(|| format!("{name}: {sql}\n{found:?}\n{expected:?}\n"))
            };
            let wrong = views.iter().filter(|view| view.made <= step).filter_map(differs);
            let wrong = String::from_iter(wrong);
            assert!(wrong.is_empty(), "at step {step}, found and expected:\n{wrong}");
            follow(changes, &mut mirror);
        }
        match random.u8(..12) {
            0 | 1 => run(&db, "CHECKPOINT"),
            2 => {
                subscription = None;
                db.close().unwrap();
                db = open(&location, &clock);
            }
            _ => {}
        }
    }
    for name in followed {
        assert_eq!(mirror.lines(name), query(&db, &format!("SELECT * FROM {name}")), "{name}");
    }
    for Case { sql, rows, .. } in BOUNDED.iter().chain(UNBOUNDED) {
        let mut expected = rows(&world);
        expected.sort();
        assert_eq!(numbers(&db, sql), expected, "as a query: {sql}");
    }
}

#[test]
fn views_over_event_time_hold_what_the_model_does() {
    crate::seeds().unwrap_or(0..1).for_each(check);
}
