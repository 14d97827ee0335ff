//! Random queries of the table `t`. Each has a column `a`, and leaves rows tied.

use fastrand::Rng;

pub fn pick<'a>(random: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[random.usize(..choices.len())]
}

fn direction(random: &mut Rng) -> &'static str {
    pick(random, &["", "", " DESC", " NULLS FIRST", " DESC NULLS LAST"])
}

fn order(random: &mut Rng) -> String {
    let count = random.usize(1..3);
    let key = |_| {
        let key = pick(random, &["x", "x", "x", "x / 2", "y", "f", "s", "at", "span"]);
        format!("{key}{}", direction(random))
    };
    format!("ORDER BY {}", Vec::from_iter((0..count).map(key)).join(", "))
}

fn partition(random: &mut Rng) -> &'static str {
    let keys =
        ["", "", "PARTITION BY g", "PARTITION BY g", "PARTITION BY f, g", "PARTITION BY span"];
    pick(random, &keys)
}

fn columns(random: &mut Rng) -> &'static str {
    pick(random, &["id a", "g a, x", "s a, x, y", "f a, j, span", "y a, id, g, x, at, s, f"])
}

fn count(random: &mut Rng) -> u8 {
    if random.u8(..4) == 0 { random.u8(..90) } else { random.u8(..6) }
}

fn ranking(random: &mut Rng) -> &'static str {
    pick(random, &["row_number()", "rank()", "dense_rank()"])
}

pub fn top(random: &mut Rng) -> String {
    let (columns, order) = (columns(random), order(random));
    let (skip, fetch) = (count(random), count(random));
    let limit = match random.u8(..5) {
        0 => format!("OFFSET {skip}"),
        1 => format!("LIMIT {fetch}"),
        2 => format!("OFFSET {} FETCH FIRST {fetch} ROWS WITH TIES", skip % 2 * skip),
        _ => format!("LIMIT {fetch} OFFSET {skip}"),
    };
    match random.u8(..12) {
        0 | 1 => format!("SELECT {columns} FROM t {order} {limit}"),
        2 => format!("SELECT {columns} FROM (SELECT * FROM t {order} {limit}) t WHERE y < 2"),
        3 => format!("SELECT {columns} FROM (SELECT * FROM t {order}) t WHERE y < 2 LIMIT {fetch}"),
        4 => format!(
            "SELECT DISTINCT * FROM (SELECT g a, x, s FROM t LIMIT {fetch} OFFSET {skip}) t"
        ),
        5 => {
            let order = order.replace("ORDER BY", "ORDER BY g DESC,");
            format!("SELECT DISTINCT ON (g) {columns} FROM t {order}")
        }
        6 => format!(
            "SELECT k.g AS k, t.* FROM (SELECT DISTINCT g FROM t) k,
                 LATERAL (SELECT {columns} FROM t WHERE g = k.g {order} {limit}) t"
        ),
        _ => {
            let over = format!("OVER ({} {order})", partition(random));
            let calls = format!("{} {over} n, {} {over} m", ranking(random), ranking(random));
            let condition = match random.u8(..7) {
                0 => format!("n < {fetch}"),
                1 => format!("n = {}", fetch + 1),
                2 => format!("n BETWEEN {skip} AND {}", skip + fetch),
                3 => format!("{skip} < n AND y <> 1"),
                4 => format!("n IN (1, {fetch})"),
                5 => "true".into(),
                _ => format!("n <= {fetch}"),
            };
            let shown = pick(random, &["", "", ", n", ", n", ", m", ", n, m"]);
            format!("SELECT {columns}{shown} FROM (SELECT *, {calls} FROM t) t WHERE {condition}")
        }
    }
}

/// A frame with some offsets, which rise.
fn frame(random: &mut Rng, units: &str, offsets: &[&str]) -> String {
    let preceding = offsets.iter().rev().map(|offset| format!("{offset} PRECEDING"));
    let following = offsets.iter().map(|offset| format!("{offset} FOLLOWING"));
    let bounds = Vec::from_iter(preceding.chain(["CURRENT ROW".into()]).chain(following));
    let mut places = [(); 2].map(|()| random.usize(..bounds.len()));
    places.sort_unstable();
    let start = if random.u8(..3) == 0 { "UNBOUNDED PRECEDING" } else { &bounds[places[0]] };
    let end = if random.u8(..8) == 0 { "UNBOUNDED FOLLOWING" } else { &bounds[places[1]] };
    format!("{units} BETWEEN {start} AND {end}")
}

/// A window, and the offsets that a RANGE over its order can have.
fn window(random: &mut Rng) -> (String, Option<&'static [&'static str]>) {
    let (key, offsets): (_, &[_]) = match random.u8(..8) {
        0 | 1 => ("x", &["0", "1", "4"]),
        2 => ("f", &["0.1", "2"]),
        3 => ("at", &["INTERVAL '1 day'", "INTERVAL '1 month'"]),
        4 => return (format!("{} ORDER BY id", partition(random)), Some(&["3"])),
        _ => return (format!("{} {}", partition(random), order(random)), Some(&[])),
    };
    (format!("{} ORDER BY {key}{}", partition(random), direction(random)), Some(offsets))
}

fn call(random: &mut Rng, (window, offsets): &(String, Option<&[&str]>)) -> String {
    let nulls = pick(random, &["", " IGNORE NULLS"]);
    let function = match random.u8(..12) {
        0 => ranking(random).into(),
        1 => pick(random, &["ntile(3)", "percent_rank()", "cume_dist()"]).into(),
        2 | 3 => {
            let calls = ["lag(y)", "lead(y)", "lag(s, 3, 'none')", "lead(f, 2)", "lag(y, -2)"];
            format!("{}{nulls}", pick(random, &calls))
        }
        4..7 => {
            let calls = ["first_value(y)", "last_value(y)", "nth_value(s, 3)", "last_value(j)"];
            format!("{}{nulls}", pick(random, &calls))
        }
        7..10 => {
            let calls = ["count(*)", "sum(y)", "avg(f)", "min(s)", "max(y)", "max(f)", "min(span)"];
            format!(
                "{}{}",
                pick(random, &calls),
                pick(random, &["", "", " FILTER (WHERE id > 15)"])
            )
        }
        _ => {
            let calls = ["string_agg(s, '')", "array_agg(y)", "stddev(x)", "bool_and(y > -3)"];
            pick(random, &[&calls[..], &["count(DISTINCT y)", "sum(DISTINCT x)"]].concat()).into()
        }
    };
    let frame = match (random.u8(..5), offsets) {
        (0 | 1, _) => frame(random, "ROWS", &["1", "2", "7"]),
        (2, Some(offsets)) => frame(random, "RANGE", offsets),
        (3, Some(_)) => frame(random, "GROUPS", &["1", "3"]),
        _ => String::new(),
    };
    format!("{function} OVER ({window} {frame})")
}

pub fn windows(random: &mut Rng) -> String {
    let (mut over, mut items) = (window(random), vec![columns(random).to_owned()]);
    for number in 0..[1, 1, 2, 3][random.usize(..4)] {
        match random.u8(..10) {
            0 => over = window(random),
            1 => over = (partition(random).into(), None),
            _ => {}
        }
        items.push(format!("{} w{number}", call(random, &over)));
    }
    format!("SELECT {} FROM t", items.join(", "))
}
