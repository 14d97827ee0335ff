//! Two writers, and all that they have committed.

use std::collections::BTreeMap;
use std::sync::Mutex;

use fastrand::Rng;
use freshetdb::{Database, ErrorKind, Result, Version};

use super::World;
use crate::alter::Altered;
use crate::query;

/// How many commits each writer has made.
pub type Steps = [usize; 2];

/// More rows than come in one part.
const BULK_ROWS: usize = 17_000;

/// The first writer alters a table, and the second keeps the rest.
#[derive(Clone, Default)]
struct State {
    altered: Altered,
    ledger: BTreeMap<i64, i64>,
    /// The bound of the view `over_n`, while there is one. Under an even one it has a key.
    over: Option<i64>,
    has_bulk: bool,
}

/// What the schema `public` holds.
pub struct Expected {
    pub relations: BTreeMap<String, Vec<String>>,
    pub ledger: BTreeMap<i64, i64>,
    pub bulk_rows: usize,
}

/// A writer's state after each commit, and that commit's version if it is known. The last may be
/// under way.
type History = Vec<(State, Option<Version>)>;

pub struct Writers {
    history: [Mutex<History>; 2],
    writes_bulk: bool,
}

pub fn sorted(lines: impl Iterator<Item = String>) -> Vec<String> {
    let mut lines = Vec::from_iter(lines);
    lines.sort();
    lines
}

/// Reads the rows of `steps`.
pub fn steps(lines: &[String]) -> Steps {
    [0, 1].map(|writer| lines[writer][4..].trim_end_matches(')').parse().unwrap())
}

impl State {
    fn change_ledger(&mut self, random: &mut Rng, writes_bulk: bool) -> String {
        let (ledger, id, n) = (&mut self.ledger, random.i64(0..16), random.i64(0..12));
        let mut rekey = |key: fn(i64) -> i64| {
            *ledger = ledger.iter().map(|(&id, &n)| (key(id), n)).collect();
        };
        match random.u8(..24) {
            0 | 1 => {
                rekey(|id| id + 1);
                "UPDATE ledger SET id = id + 1".into()
            }
            2 | 3 => {
                rekey(|id| 16 - id);
                "UPDATE ledger SET id = 16 - id".into()
            }
            4 if random.u8(..3) == 0 => {
                ledger.clear();
                "TRUNCATE ledger".into()
            }
            5..8 => {
                ledger.retain(|_, it| *it % 4 != n % 4);
                format!("DELETE FROM ledger WHERE n % 4 = {}", n % 4)
            }
            8 if self.over.take().is_some() => "DROP MATERIALIZED VIEW over_n".into(),
            9 | 10 => {
                self.over = Some(n);
                let key = if n % 2 == 0 { "GROUP BY n" } else { "" };
                format!(
                    "CREATE OR REPLACE MATERIALIZED VIEW over_n AS SELECT n FROM ledger WHERE n > {n} {key}"
                )
            }
            11 | 12 if writes_bulk && !self.has_bulk => {
                self.has_bulk = true;
                format!("INSERT INTO bulk SELECT * FROM generate_series(1, {BULK_ROWS})")
            }
            _ => {
                ledger.insert(id, n);
                format!(
                    "INSERT INTO ledger VALUES ({id}, {n}) ON CONFLICT (id) DO UPDATE SET n = {n}"
                )
            }
        }
    }
}

impl Writers {
    pub const SCHEMA: [&str; 8] = [
        Altered::SCHEMA[0],
        Altered::SCHEMA[1],
        "CREATE TABLE steps (writer INTEGER PRIMARY KEY, n INTEGER)",
        "INSERT INTO steps VALUES (0, 0), (1, 0)",
        "CREATE TABLE ledger (id INTEGER PRIMARY KEY, n INTEGER)",
        "CREATE TABLE bulk (n INTEGER)",
        "CREATE MATERIALIZED VIEW counts AS SELECT n, count(*) FROM ledger GROUP BY n",
        "CREATE MATERIALIZED VIEW shares AS SELECT id, 60 / n AS share FROM ledger",
    ];

    pub fn new(writes_bulk: bool) -> Self {
        let history = [(); 2].map(|()| Mutex::new(vec![(State::default(), Some(Version(0)))]));
        Self { history, writes_bulk }
    }

    /// Commits a transaction, and now and then takes a checkpoint.
    pub fn step(
        &self,
        writer: usize,
        world: &World,
        db: &Database,
        random: &mut Rng,
    ) -> Result<()> {
        let history = || self.history[writer].lock().unwrap();
        let mut state = history().last().unwrap().0.clone();
        let mut script = Vec::from_iter((0..random.usize(1..4)).map(|_| match writer {
            0 => state.altered.change(random),
            _ => state.change_ledger(random, self.writes_bulk),
        }));
        script.push(format!("UPDATE steps SET n = n + 1 WHERE writer = {writer}"));
        history().push((state, None));
        world.clock.pass(1);
        let version = loop {
            let mut tx = db.begin()?;
            let ran = script.iter().try_for_each(|sql| tx.execute(sql, ()).map(drop));
            match ran.and_then(|()| tx.commit()) {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                outcome => break outcome?,
            }
        };
        println!("  {version}: {}", script.join("; "));
        history().last_mut().unwrap().1 = Some(version);
        if random.u8(..8) == 0 { db.checkpoint().map(drop) } else { Ok(()) }
    }

    /// Forgets the commits that a crash has taken back, and checks what is left.
    pub fn recover(&self, world: &World, db: &Database) -> Steps {
        let steps = steps(&query(db, "SELECT * FROM steps"));
        for (history, step) in self.history.iter().zip(steps) {
            if history.lock().unwrap().split_off(step + 1).iter().any(|(_, it)| it.is_some()) {
                assert_ne!(world.sync, "full", "an acknowledged commit is lost");
                world.note("a crash took back a commit");
            }
        }
        self.expected(steps).check(db);
        steps
    }

    /// Checks that `steps` are just the commits up to `version`.
    pub fn check_position(&self, steps: Steps, version: Version) {
        for (history, step) in self.history.iter().zip(steps) {
            let history = history.lock().unwrap();
            let (last, next) = (history[step].1, history.get(step + 1).and_then(|it| it.1));
            assert!(
                last <= Some(version) && next.is_none_or(|next| next > version),
                "a copy at version {version} stands between the commits {last:?} and {next:?}"
            );
        }
    }

    pub fn expected(&self, steps: Steps) -> Expected {
        let [State { altered, .. }, State { ledger, over, has_bulk, .. }] =
            [0, 1].map(|writer| self.history[writer].lock().unwrap()[steps[writer]].0.clone());
        let count = |n: i64| ledger.values().filter(|&&it| it == n).count();
        let counts = (0..12).filter(|&n| count(n) > 0).map(|n| format!("({n}, {})", count(n)));
        let shares =
            ledger.iter().filter(|(_, n)| **n != 0).map(|(id, n)| format!("({id}, {})", 60 / n));
        let mut relations = BTreeMap::from([
            (altered.name(), altered.lines()),
            ("tally".into(), altered.tally()),
            ("steps".into(), vec![format!("(0, {})", steps[0]), format!("(1, {})", steps[1])]),
            ("ledger".into(), sorted(ledger.iter().map(|(id, n)| format!("({id}, {n})")))),
            ("counts".into(), sorted(counts)),
            ("shares".into(), sorted(shares)),
        ]);
        if let Some(bound) = over {
            let over = ledger.values().filter(|&&n| n > bound).map(|n| format!("({n})"));
            let mut over = sorted(over);
            over.dedup_by(|one, other| one == other && bound % 2 == 0);
            relations.insert("over_n".into(), over);
        }
        Expected { relations, ledger, bulk_rows: if has_bulk { BULK_ROWS } else { 0 } }
    }
}

impl Expected {
    pub fn shares_fail(&self) -> bool {
        self.ledger.values().any(|&n| n == 0)
    }

    pub fn check(&self, db: &Database) {
        for (name, lines) in &self.relations {
            if name != "shares" || !self.shares_fail() {
                assert_eq!(&query(db, &format!("SELECT * FROM {name}")), lines, "{name}");
            }
        }
        assert_eq!(query(db, "SELECT count(*) FROM bulk"), [format!("({})", self.bulk_rows)]);
    }
}
