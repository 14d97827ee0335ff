//! The views, and the change that each is measured under.
//!
//! Row `id` of `t` starts with `k = id / 10` and `n = id * 10`. `u` is the first tenth of `t`. So a
//! change alters as many rows of a view at any size.

pub struct Kind {
    pub name: &'static str,
    pub query: &'static str,
    /// Another query with the same rows, where this one would compare every pair of them.
    pub equal_query: Option<&'static str>,
    /// It takes a row's id, and 1 to change the row or -1 to change it back.
    pub change: &'static str,
    changed: Changed,
    pub read: &'static str,
    /// The argument of the read, if it has one, given the id of the changed row.
    pub read_by: fn(i64) -> i64,
}

enum Changed {
    Any,
    First,
    Last,
}

impl Kind {
    /// The id of a row to change.
    pub fn row(&self, rows: i64, random: &mut fastrand::Rng) -> i64 {
        match self.changed {
            // Its place among the ten rows of its `k` is the same at any size.
            Changed::Any => random.i64(1..rows / 10 - 1) * 10 + 5,
            Changed::First => 0,
            Changed::Last => rows - 1,
        }
    }

    const fn changing(self, change: &'static str) -> Self {
        Self { change, ..self }
    }

    const fn at(self, changed: Changed) -> Self {
        Self { changed, ..self }
    }
}

/// A view with a row for each row of `t`.
const fn rows(name: &'static str, query: &'static str) -> Kind {
    let (change, read) = ("UPDATE t SET n = n + $2 WHERE id = $1", "SELECT * FROM v WHERE id = $1");
    Kind { name, query, equal_query: None, change, changed: Changed::Any, read, read_by: |id| id }
}

/// A view whose `id` is a `k`.
const fn groups(name: &'static str, query: &'static str) -> Kind {
    Kind { read_by: |id| id / 10, ..rows(name, query) }
}

/// A view of a few rows, which is read whole.
const fn whole(name: &'static str, query: &'static str) -> Kind {
    Kind { read: "SELECT * FROM v", ..rows(name, query) }
}

/// Takes a row of `t` away from its match in `u`.
const UNMATCH: &str = "UPDATE t SET k = k - $2 * 1000000 WHERE id = $1";
const LOWER: &str = "UPDATE t SET n = n - $2 * 205 WHERE id = $1";
const RAISE: &str = "UPDATE t SET n = n + $2 * 205 WHERE id = $1";

pub const KINDS: &[Kind] = &[
    rows("filter and projection", "SELECT id, n * 2 AS m FROM t WHERE n >= 0"),
    rows("inner join", "SELECT t.id, t.n, u.n AS m FROM t JOIN u ON t.k = u.id"),
    rows("left join", "SELECT t.id, u.n FROM t LEFT JOIN u ON t.k = u.id").changing(UNMATCH),
    rows("full join", "SELECT t.id, u.n FROM t FULL JOIN u ON t.k = u.id").changing(UNMATCH),
    rows("cross join", "SELECT id, n, s FROM t, (VALUES (1), (2)) s (s)"),
    rows("self-join", "SELECT a.id, b.n FROM t a JOIN t b ON a.k = b.k"),
    Kind {
        equal_query: Some("SELECT t.id, t.n, u.id FROM t JOIN u ON t.k = u.id"),
        ..rows("range join", "SELECT t.id, t.n, u.id AS m FROM t JOIN u ON t.id BETWEEN u.n AND u.n + 9")
    },
    rows("semi join", "SELECT id FROM t WHERE EXISTS (SELECT 1 FROM u WHERE u.id = t.k)").changing(UNMATCH),
    rows("anti join", "SELECT id FROM t WHERE NOT EXISTS (SELECT 1 FROM u WHERE u.id = t.k)").changing(UNMATCH),
    groups("NOT IN", "SELECT id FROM u WHERE n * 10 + 50 NOT IN (SELECT n FROM t)"),
    rows("scalar subquery", "SELECT id FROM t WHERE n > (SELECT max(n) - 100 FROM t)").changing(LOWER).at(Changed::Last),
    groups("correlated subquery", "SELECT id, (SELECT sum(n) FROM t WHERE t.k = u.id) AS s FROM u"),
    groups("count, sum, avg, stddev", "SELECT k AS id, count(*), sum(n), avg(n), stddev(n) FROM t GROUP BY k"),
    groups("array_agg, median", "SELECT k AS id, array_agg(n ORDER BY n), median(n) FROM t GROUP BY k"),
    groups("grouping sets", "SELECT k AS id, sum(n) FROM t GROUP BY ROLLUP (k)"),
    groups("DISTINCT", "SELECT DISTINCT k AS id, n % 10 AS r FROM t"),
    groups("UNION", "SELECT k AS id, n % 10 AS r FROM t UNION SELECT id, 0 FROM u"),
    groups("INTERSECT", "SELECT k AS id, n % 10 AS r FROM t INTERSECT SELECT id, 1 FROM u"),
    groups("EXCEPT ALL", "SELECT k AS id, n % 10 AS r FROM t EXCEPT ALL SELECT id, 0 FROM u"),
    groups("top-N of each group", "SELECT k AS id, n FROM (SELECT *, row_number() OVER (PARTITION BY k ORDER BY n) AS r FROM t) WHERE r <= 3").changing(LOWER),
    rows("rank in each group", "SELECT id, rank() OVER (PARTITION BY k ORDER BY n) FROM t").changing(LOWER),
    rows("UNNEST", "SELECT id, unnest(ARRAY[n, k]) AS x FROM t"),
    rows("WITH RECURSIVE", "WITH RECURSIVE r (id, n) AS (SELECT id, n FROM t WHERE id % 5 = 0 UNION \
         SELECT t.id, r.n FROM r JOIN t ON t.id = r.id + 1 AND t.id % 5 > 0) SELECT * FROM r"),
    whole("one group: min", "SELECT min(n) FROM t").changing(RAISE).at(Changed::First),
    whole("one group: max", "SELECT max(n) FROM t").changing(LOWER).at(Changed::Last),
    whole("one group: count distinct", "SELECT count(DISTINCT n) FROM t").changing("UPDATE t SET n = n + $2 * 10 WHERE id = $1"),
    whole("one group: two count distinct", "SELECT count(DISTINCT n), count(DISTINCT k) AS k FROM t").changing("UPDATE t SET n = n + $2 * 10 WHERE id = $1"),
    whole("one group: top-N", "SELECT id, n FROM t ORDER BY n DESC LIMIT 10").changing(LOWER).at(Changed::Last),
    whole("one group: top-N with OFFSET", "SELECT id, n FROM t ORDER BY n DESC LIMIT 10 OFFSET 10").changing(LOWER).at(Changed::Last),
    rows("one group: lag", "SELECT id, n - lag(n) OVER (ORDER BY id) AS d FROM t"),
    rows("one group: moving sum", "SELECT id, sum(n) OVER (ORDER BY id ROWS 3 PRECEDING) FROM t"),
    rows("one group: running sum, at its end", "SELECT id, sum(n) OVER (ORDER BY id) FROM t").at(Changed::Last),
];
