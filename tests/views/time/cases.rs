//! Views over event time, each with what it should hold, computed in the plainest way.

use std::collections::BTreeMap;

use super::NULL;

pub type Rows = Vec<Vec<i64>>;

#[derive(Clone, Copy)]
pub struct Event {
    pub id: i64,
    pub k: i64,
    pub at: i64,
    pub n: i64,
}

/// The rows that the streams `a` and `b` have accepted, and those of the table `t`.
#[derive(Default)]
pub struct World {
    pub a: Vec<Event>,
    pub b: Vec<Event>,
    pub t: Vec<Event>,
    pub now: i64,
}

/// How far a watermark is behind the latest event.
pub const DELAY: i64 = 5;

pub const SCHEMA: &str = "
    CREATE STREAM a (id INTEGER, k INTEGER, at TIMESTAMP, n INTEGER, WATERMARK FOR at AS at - INTERVAL '5' SECOND);
    CREATE STREAM b (id INTEGER, k INTEGER, at TIMESTAMP, n INTEGER, WATERMARK FOR at AS at - INTERVAL '5' SECOND);
    CREATE TABLE t (id INTEGER PRIMARY KEY, k INTEGER, at TIMESTAMP, n INTEGER);
    CREATE MATERIALIZED VIEW early AS
        SELECT k, window_start, count(*) AS c FROM TUMBLE(a, at, INTERVAL '10' SECOND) GROUP BY 1, 2;
    CREATE MATERIALIZED VIEW final AS
        SELECT k, window_start, count(*) AS c FROM TUMBLE(a, at, INTERVAL '10' SECOND) GROUP BY 1, 2
        EMIT ON WINDOW CLOSE";

pub fn watermark(events: &[Event]) -> i64 {
    events.iter().map(|event| event.at - DELAY).max().unwrap_or(-1_000_000)
}

pub struct Case {
    pub sql: &'static str,
    pub rows: fn(&World) -> Rows,
    /// Whether a row is final, if the view can emit on close.
    pub is_closed: Option<fn(&World, &[i64]) -> bool>,
}

/// An event in a window from a start to an end.
type Windowed = (i64, i64, Event);

fn hop(events: &[Event], slide: i64, size: i64, offset: i64) -> Vec<Windowed> {
    let windows = |&event: &Event| {
        let starts = (event.at - size + 1..=event.at).filter(move |s| (s - offset) % slide == 0);
        starts.map(move |start| (start, start + size, event))
    };
    events.iter().flat_map(windows).collect()
}

fn tumble(events: &[Event], size: i64) -> Vec<Windowed> {
    hop(events, size, size, 0)
}

/// Sessions for each `k`.
fn sessions(events: &[Event], gap: i64) -> Vec<Windowed> {
    let mut events = events.to_vec();
    events.sort_by_key(|event| (event.k, event.at));
    let runs = events.chunk_by(|a, b| a.k == b.k && b.at - a.at < gap);
    runs.flat_map(|run| run.iter().map(|&e| (run[0].at, run[run.len() - 1].at + gap, e))).collect()
}

/// Each group's key, and then what `fold` makes of its values of `n`.
fn grouped<const K: usize, const F: usize>(
    rows: Vec<Windowed>,
    key: fn(Windowed) -> [i64; K],
    fold: fn(&[i64]) -> [i64; F],
) -> Rows {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    rows.into_iter().for_each(|row| groups.entry(key(row)).or_default().push(row.2.n));
    groups.into_iter().map(|(key, values)| [&key[..], &fold(&values)].concat()).collect()
}

fn count(values: &[i64]) -> [i64; 1] {
    [values.len() as i64]
}

fn summary(values: &[i64]) -> [i64; 3] {
    [values.len() as i64, values.iter().sum(), *values.iter().max().unwrap()]
}

fn distinct(values: &[i64]) -> [i64; 1] {
    [std::collections::BTreeSet::from_iter(values).len() as i64]
}

fn counts(events: &[Event]) -> Rows {
    grouped(tumble(events, 10), |(_, end, _)| [end], count)
}

/// The events of `b` from 3 seconds before one of `a` to 8 after it.
fn near(world: &World, a: Event) -> impl Iterator<Item = &Event> {
    world.b.iter().filter(move |b| a.k == b.k && (a.at - 3..=a.at + 8).contains(&b.at))
}

const A_HAS_CLOSED: Option<fn(&World, &[i64]) -> bool> = Some(|w, row| row[0] <= watermark(&w.a));
const BOTH_HAVE_CLOSED: Option<fn(&World, &[i64]) -> bool> =
    Some(|w, row| row[0] <= watermark(&w.a).min(watermark(&w.b)));

/// Watermarks free the state of these.
pub const BOUNDED: &[Case] = &[
    Case {
        sql: "SELECT window_end, k, count(*), sum(n), max(n) FROM TUMBLE(a, at, INTERVAL '10' SECOND) GROUP BY 1, 2",
        rows: |w| grouped(tumble(&w.a, 10), |(_, end, e)| [end, e.k], summary),
        is_closed: A_HAS_CLOSED,
    },
    Case {
        sql: "SELECT window_start, count(DISTINCT n)
              FROM HOP(a, at, INTERVAL '4' SECOND, INTERVAL '10' SECOND, INTERVAL '1' SECOND) GROUP BY 1",
        rows: |w| grouped(hop(&w.a, 4, 10, 1), |(start, ..)| [start], distinct),
        is_closed: Some(|w, row| row[0] + 10 <= watermark(&w.a)),
    },
    Case {
        sql: "SELECT DISTINCT date_trunc('minute', at), k FROM a",
        rows: |w| grouped(tumble(&w.a, 60), |(start, _, e)| [start, e.k], |_| []),
        is_closed: Some(|w, row| row[0] + 60 <= watermark(&w.a)),
    },
    Case {
        sql: "SELECT window_end, window_start, k, count(*), sum(n), max(n)
              FROM SESSION(a PARTITION BY k, at, INTERVAL '4' SECOND) GROUP BY 1, 2, 3",
        rows: |w| grouped(sessions(&w.a, 4), |(start, end, e)| [end, start, e.k], summary),
        is_closed: A_HAS_CLOSED,
    },
    Case {
        sql: "SELECT window_end, window_start, id FROM SESSION(a PARTITION BY k, at, INTERVAL '4' SECOND)",
        rows: |w| sessions(&w.a, 4).iter().map(|&(start, end, e)| vec![end, start, e.id]).collect(),
        is_closed: A_HAS_CLOSED,
    },
    Case {
        sql: "SELECT window_end, count(*) FROM SESSION(a PARTITION BY k, at, INTERVAL '4' SECOND) WHERE n > 2 GROUP BY 1",
        rows: |w| {
            let large = sessions(&w.a, 4).into_iter().filter(|row| row.2.n > 2);
            grouped(large.collect(), |(_, end, _)| [end], count)
        },
        is_closed: A_HAS_CLOSED,
    },
    Case {
        sql: "SELECT window_end, count(*)
              FROM TUMBLE((SELECT at FROM a UNION ALL SELECT at FROM b), at, INTERVAL '10' SECOND) GROUP BY 1",
        rows: |w| counts(&[&w.a[..], &w.b].concat()),
        is_closed: BOTH_HAVE_CLOSED,
    },
    Case {
        sql: "SELECT window_end, id FROM (
                SELECT *, row_number() OVER (PARTITION BY window_end ORDER BY n DESC, id) AS place
                FROM TUMBLE(a, at, INTERVAL '10' SECOND)) WHERE place <= 2",
        rows: |w| {
            let mut rows = tumble(&w.a, 10);
            rows.sort_by_key(|&(_, end, e)| (end, -e.n, e.id));
            let best = rows.chunk_by(|a, b| a.1 == b.1).flat_map(|window| window.iter().take(2));
            best.map(|&(_, end, e)| vec![end, e.id]).collect()
        },
        is_closed: A_HAS_CLOSED,
    },
    Case {
        sql: "SELECT window_end, id, count(*) OVER (PARTITION BY k, window_end) FROM TUMBLE(a, at, INTERVAL '10' SECOND)",
        rows: |w| {
            let rows = tumble(&w.a, 10);
            let peers = |end, k| rows.iter().filter(|row| (row.1, row.2.k) == (end, k)).count();
            rows.iter().map(|&(_, end, e)| vec![end, e.id, peers(end, e.k) as i64]).collect()
        },
        is_closed: A_HAS_CLOSED,
    },
    Case {
        sql: "SELECT window_end, x.id, y.id AS other FROM TUMBLE(a, at, INTERVAL '10' SECOND) x
              JOIN TUMBLE(b, at, INTERVAL '10' SECOND) y USING (k, window_end)",
        rows: |w| {
            let pairs = tumble(&w.a, 10).into_iter().flat_map(|(start, end, a)| {
                let others = w.b.iter().filter(move |b| b.k == a.k && (start..end).contains(&b.at));
                others.map(move |b| vec![end, a.id, b.id])
            });
            pairs.collect()
        },
        is_closed: None,
    },
    Case {
        sql: "SELECT window_end, x.c, y.c AS other
              FROM (SELECT window_end, count(*) AS c FROM TUMBLE(a, at, INTERVAL '10' SECOND) GROUP BY 1) x
              FULL JOIN (SELECT window_end, count(*) AS c FROM TUMBLE(b, at, INTERVAL '10' SECOND) GROUP BY 1) y
              USING (window_end)",
        rows: |w| {
            let of = |rows: Rows, end| rows.iter().find(|r| r[0] == end).map_or(NULL, |r| r[1]);
            let ends = counts(&[&w.a[..], &w.b].concat()).into_iter().map(|row| row[0]);
            ends.map(|end| vec![end, of(counts(&w.a), end), of(counts(&w.b), end)]).collect()
        },
        is_closed: BOTH_HAVE_CLOSED,
    },
    Case {
        sql: "SELECT a.at, a.id, b.id AS other, b.at AS other_at FROM a LEFT JOIN b
              ON a.k = b.k AND b.at BETWEEN a.at - INTERVAL '3' SECOND AND a.at + INTERVAL '8' SECOND",
        rows: |w| {
            let pairs = |&a: &Event| {
                let pairs = Vec::from_iter(near(w, a).map(|b| vec![a.at, a.id, b.id, b.at]));
                if pairs.is_empty() { vec![vec![a.at, a.id, NULL, NULL]] } else { pairs }
            };
            w.a.iter().flat_map(pairs).collect()
        },
        is_closed: Some(|w, row| {
            let (a, b) = (watermark(&w.a), watermark(&w.b));
            row[0] < a.min(b - 8) || (row[3] != NULL && row[3] < b.min(a - 3))
        }),
    },
    Case {
        sql: "SELECT window_end, count(*) FROM TUMBLE((
                SELECT a.at FROM a JOIN b ON a.k = b.k
                AND a.at <= b.at + INTERVAL '3' SECOND AND a.at + INTERVAL '8' SECOND >= b.at
              ), at, INTERVAL '10' SECOND) GROUP BY 1",
        rows: |w| counts(&Vec::from_iter(w.a.iter().flat_map(|&a| near(w, a).map(move |_| a)))),
        is_closed: Some(|w, row| row[0] <= watermark(&w.a).min(watermark(&w.b) - 8)),
    },
    Case {
        sql: "SELECT window_end, sum(c) FROM TUMBLE(early, window_start, INTERVAL '30' SECOND) GROUP BY 1",
        rows: |w| grouped(tumble(&w.a, 30), |(_, end, _)| [end], count),
        is_closed: A_HAS_CLOSED,
    },
    Case {
        sql: "SELECT window_end, sum(c) FROM TUMBLE(final, window_start, INTERVAL '30' SECOND) GROUP BY 1",
        rows: |w| {
            let closed = tumble(&w.a, 10).into_iter().filter(|row| row.1 <= watermark(&w.a));
            grouped(tumble(&Vec::from_iter(closed.map(|row| row.2)), 30), |r| [r.1], count)
        },
        is_closed: A_HAS_CLOSED,
    },
    Case {
        sql: "SELECT window_end, count(*) FROM TUMBLE(a, at, INTERVAL '10' SECOND)
              WHERE window_end > now() - INTERVAL '40' SECOND GROUP BY 1",
        rows: |w| counts(&w.a).into_iter().filter(|row| row[0] > w.now - 40).collect(),
        is_closed: A_HAS_CLOSED,
    },
];

/// These keep what a write to the table or the clock may yet change.
pub const UNBOUNDED: &[Case] = &[
    Case {
        sql: "SELECT window_end, window_start, k, count(*), sum(n), max(n)
              FROM SESSION(t PARTITION BY k, at, INTERVAL '6' SECOND) GROUP BY 1, 2, 3",
        rows: |w| grouped(sessions(&w.t, 6), |(start, end, e)| [end, start, e.k], summary),
        is_closed: None,
    },
    Case {
        sql: "SELECT k, window_start, count(DISTINCT n)
              FROM SESSION(t PARTITION BY k, at, INTERVAL '6' SECOND) GROUP BY 1, 2",
        rows: |w| grouped(sessions(&w.t, 6), |(start, _, e)| [e.k, start], distinct),
        is_closed: None,
    },
    Case {
        sql: "SELECT window_start, n FROM SESSION(t PARTITION BY k, at, INTERVAL '6' SECOND)",
        rows: |w| sessions(&w.t, 6).iter().map(|&(start, _, e)| vec![start, e.n]).collect(),
        is_closed: None,
    },
    Case {
        sql: "SELECT window_end, window_start, id FROM SESSION(t PARTITION BY k, at, INTERVAL '6' SECOND)",
        rows: |w| sessions(&w.t, 6).iter().map(|&(start, end, e)| vec![end, start, e.id]).collect(),
        is_closed: None,
    },
    Case {
        sql: "SELECT window_end, count(*)
              FROM TUMBLE((SELECT a.at FROM a JOIN t ON t.id = a.n), at, INTERVAL '10' SECOND) GROUP BY 1",
        rows: |w| {
            let is_known = |a: &Event| w.t.iter().any(|t| t.id == a.n);
            counts(&Vec::from_iter(w.a.iter().copied().filter(is_known)))
        },
        is_closed: None,
    },
    Case {
        sql: "SELECT k, count(*), sum(n), max(n) FROM a WHERE at BETWEEN now() - INTERVAL '20' SECOND AND now() GROUP BY k",
        rows: |w| {
            let recent = tumble(&w.a, 1).into_iter().filter(|r| (w.now - 20..=w.now).contains(&r.0));
            grouped(recent.collect(), |row| [row.2.k], summary)
        },
        is_closed: None,
    },
    Case {
        sql: "SELECT k, max(at) FROM b GROUP BY k HAVING max(at) + INTERVAL '6' SECOND < now()",
        rows: |w| {
            let last = |k| Some(vec![k, w.b.iter().filter(|e| e.k == k).map(|e| e.at).max()?]);
            (0..3).filter_map(last).filter(|row| row[1] + 6 < w.now).collect()
        },
        is_closed: None,
    },
];
