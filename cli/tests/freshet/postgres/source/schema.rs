//! DDL on either side.

use super::{Pair, Upstream, rows};

const ORDERS: &str = "CREATE TABLE t (id int PRIMARY KEY, a text, n int); INSERT INTO t VALUES (1, 'x', 10), (2, 'y', 20);";

fn with_view(test: &str) -> Option<Pair> {
    let pair = Pair::start(test, ORDERS, "tables = 't'")?;
    pair.await_status("running", "");
    pair.run("CREATE MATERIALIZED VIEW total AS SELECT sum(n) FROM t");
    Some(pair)
}

#[test]
fn adding_dropping_and_renaming_need_no_copy() {
    let Some(pair) = with_view("simple DDL") else { return };
    for (script, query) in [
        (
            "ALTER TABLE t ADD b text DEFAULT 'it''s', ADD c int[] DEFAULT '{1,2}'",
            "id, b, c FROM t",
        ),
        (
            "BEGIN; INSERT INTO t VALUES (3); ALTER TABLE t ADD d date DEFAULT '2020-01-01';
             INSERT INTO t (id, d) VALUES (4, NULL); COMMIT",
            "* FROM t",
        ),
        ("UPDATE t SET a = 'z'; ALTER TABLE t DROP a; UPDATE t SET n = n + 1", "* FROM t"),
        (
            "ALTER TABLE t RENAME b TO x; ALTER TABLE t RENAME c TO b; ALTER TABLE t RENAME x TO c",
            "b, c FROM t",
        ),
        (
            "ALTER TABLE t ALTER c TYPE varchar; CREATE INDEX ON t (n); INSERT INTO t VALUES (5, 5)",
            "* FROM t",
        ),
        (
            "CREATE SCHEMA o; ALTER TABLE t RENAME TO u; ALTER TABLE u SET SCHEMA o; DELETE FROM o.u WHERE id = 1",
            "* FROM o.u",
        ),
    ] {
        pair.while_paused(script);
        pair.await_same(&format!("SELECT {query}"));
    }
    assert_eq!(rows(&pair.db, "SELECT * FROM total"), "26");
    assert_eq!(pair.pg.snapshots(), 1);
}

#[test]
fn what_changes_rows_with_no_word_in_the_log_is_copied_and_the_view_carries_on() {
    let Some(pair) = with_view("DDL that rewrites") else { return };
    for script in [
        "ALTER TABLE t ALTER n TYPE bigint USING n * 2",
        "ALTER TABLE t ADD r float DEFAULT random()",
        "ALTER TABLE t ALTER a TYPE int USING ascii(a)",
        "BEGIN; ALTER TABLE t DROP r; ALTER TABLE t ADD r int DEFAULT 3; COMMIT",
        "ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (a, r); UPDATE t SET id = 7",
        "CREATE TYPE mood AS ENUM ('fine'); ALTER TABLE t ADD m mood DEFAULT 'fine'",
        "ALTER TYPE mood RENAME VALUE 'fine' TO 'good'",
        "DROP TABLE t; CREATE TABLE t (id int, n int); INSERT INTO t VALUES (1, 5); ALTER TABLE t ADD PRIMARY KEY (id)",
        "BEGIN; CREATE TABLE new (LIKE t INCLUDING ALL); INSERT INTO new VALUES (2, 6);
         ALTER TABLE t RENAME TO old; ALTER TABLE new RENAME TO t; COMMIT; INSERT INTO t VALUES (3, 7)",
    ] {
        pair.pg.sql(script);
        pair.await_same("SELECT * FROM t");
        assert_eq!(rows(&pair.db, "SELECT * FROM total"), pair.pg.sql("SELECT sum(n) FROM t"));
    }
}

#[test]
fn a_view_that_is_in_the_way_is_named_and_never_dropped() {
    let Some(pair) = with_view("a view in the way") else { return };
    pair.pg.sql("ALTER TABLE t DROP n; INSERT INTO t VALUES (3, 'z')");
    pair.await_status("failed", "total");
    assert_eq!(rows(&pair.db, "SELECT * FROM total"), "30");
    pair.run("DROP MATERIALIZED VIEW total; ALTER SOURCE s RESUME");
    pair.await_same("SELECT * FROM t");
}

#[test]
fn a_dropped_mirror_comes_back_and_a_users_table_is_left_alone() {
    let Some(pair) = Pair::start("a dropped mirror", ORDERS, "tables = 't'") else { return };
    pair.await_status("running", "");
    pair.run(
        "BEGIN; DROP TABLE t; CREATE TABLE t (id INTEGER PRIMARY KEY, a TEXT, n INTEGER); COMMIT",
    );
    pair.pg.sql("INSERT INTO t VALUES (3)");
    pair.await_status("failed", "public.t exists, and this source did not create it");
    assert_eq!(rows(&pair.db, "SELECT count(*) FROM t"), "0");
    pair.run("ALTER SOURCE s SET (schema = 'pg')");
    pair.await_rows("SELECT id FROM pg.t", "1\n2\n3");
}

#[test]
fn a_partitioned_table_is_one_mirror() {
    let setup = "CREATE TABLE t (id int PRIMARY KEY, n int) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10);
        CREATE TABLE high (n int, id int NOT NULL); ALTER TABLE t ATTACH PARTITION high FOR VALUES FROM (10) TO (20);
        CREATE TABLE top (id int PRIMARY KEY, n int); INSERT INTO top VALUES (25, 3);
        INSERT INTO t VALUES (1, 1), (2, 2), (11, 2)";
    let Some(pair) = Pair::start("partitions", setup, "tables = 't'") else { return };
    pair.await_status("running", "");
    for script in [
        "UPDATE t SET id = 12 WHERE id = 2; UPDATE t SET n = n + 1; DELETE FROM t WHERE id = 11",
        "ALTER TABLE t ATTACH PARTITION top FOR VALUES FROM (20) TO (30)",
        "TRUNCATE low",
        "ALTER TABLE t DETACH PARTITION high",
    ] {
        pair.pg.sql(script);
        pair.await_same("SELECT * FROM t");
    }
}

#[test]
fn partitions_under_a_table_with_no_key_must_log_whole_rows() {
    let setup = "CREATE TABLE t (id int, n int) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF t (PRIMARY KEY (id)) FOR VALUES FROM (0) TO (10);
        INSERT INTO t VALUES (1, 1), (2, 2)";
    let Some(pair) = Pair::start("partitions with keys", setup, "insert_only = 't'") else {
        return;
    };
    pair.await_same("SELECT * FROM t");
    pair.run(
        "BEGIN; ALTER SOURCE s SET (tables = 't'); ALTER SOURCE s RESET (insert_only); COMMIT",
    );
    pair.await_status("failed", "ALTER TABLE public.low REPLICA IDENTITY FULL");
    pair.while_paused("ALTER TABLE low REPLICA IDENTITY FULL; INSERT INTO t VALUES (3, 3)");
    pair.await_same("SELECT * FROM t");
    let snapshots = pair.pg.snapshots();
    pair.pg.sql("UPDATE t SET n = 5 WHERE id = 1; DELETE FROM t WHERE id = 2");
    pair.await_same("SELECT * FROM t");
    assert_eq!(pair.pg.snapshots(), snapshots);
}

#[test]
fn a_table_that_is_locked_holds_up_no_other() {
    let Some(pg) = Upstream::start("a locked table") else { return };
    pg.stop("fast");
    pg.resume("-c max_prepared_transactions=1");
    // Version 15 locks only a table that has a filter, and those before it none.
    let has_filters = pg.sql("SELECT current_setting('server_version_num')::int >= 150000") == "t";
    let filter = if has_filters { "WHERE (id > 0)" } else { "" };
    pg.sql(&format!(
        "{ORDERS} CREATE TABLE busy (id int PRIMARY KEY); CREATE PUBLICATION p FOR TABLE t, busy {filter}"
    ));
    let pair = Pair::on(pg, "memory://", "publication = 'p'");
    pair.await_status("running", "");
    pair.while_paused(
        "INSERT INTO busy VALUES (1); BEGIN; ALTER TABLE busy ADD n int DEFAULT 7; PREPARE TRANSACTION 'slow'",
    );
    pair.await_rows("SELECT * FROM busy", "1");
    pair.pg.sql("INSERT INTO t VALUES (3)");
    pair.await_same("SELECT * FROM t");
    pair.pg.sql("COMMIT PREPARED 'slow'");
    pair.await_rows("SELECT * FROM busy", "1|7");
    assert_eq!((pair.status(), pair.pg.snapshots()), ("running".into(), 1));
}

/// `FRESHET_SEEDS=100..200` runs other seeds.
#[test]
fn random_ddl_among_writes_ends_in_the_same_table() {
    let setup = format!("{ORDERS} CREATE TABLE other (n serial PRIMARY KEY)");
    let Some(pair) = Pair::start("random DDL", &setup, "tables = 't, other'") else { return };
    pair.await_status("running", "");
    let seeds = std::env::var("FRESHET_SEEDS").unwrap_or("0..12".into());
    let (first, end) = seeds.split_once("..").expect("FRESHET_SEEDS is a range, as in 0..100");
    let mut columns = vec!["a".to_owned(), "n".to_owned()];
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let mut random = fastrand::Rng::with_seed(seed);
        let steps: Vec<_> =
            (0..random.u8(2..12)).map(|_| step(&mut random, &mut columns)).collect();
        let script = format!("{}; INSERT INTO other DEFAULT VALUES", steps.join(";\n"));
        let script = if random.bool() { format!("BEGIN; {script}; COMMIT") } else { script };
        println!("seed {seed}: {script}");
        match random.bool() {
            true => pair.while_paused(&script),
            false => _ = pair.pg.sql(&script),
        }
        pair.await_same("SELECT * FROM other");
        pair.await_same(&format!("SELECT id, {}, * FROM t", columns.join(", ")));
    }
}

/// Every column but `id` holds a small number, whatever its type. Names are used again.
fn step(random: &mut fastrand::Rng, columns: &mut Vec<String>) -> String {
    let (place, id, value) = (random.usize(..columns.len()), random.u8(..6), random.u8(..100));
    let free =
        ["a", "b", "c", "d", "n"].into_iter().filter(|it| !columns.contains(&it.to_string()));
    let (free, column) = (random.choice(Vec::from_iter(free)), columns[place].clone());
    let to = random.choice(["int", "bigint", "text", "varchar", "numeric(6,1)"]).unwrap();
    match (random.u8(..16), free) {
        (0 | 1, Some(name)) => {
            columns.push(name.into());
            let default = if random.bool() { format!("DEFAULT '{value}'") } else { String::new() };
            format!("ALTER TABLE t ADD {name} {to} {default}")
        }
        (2, Some(name)) => {
            columns[place] = name.into();
            format!("ALTER TABLE t RENAME {column} TO {name}")
        }
        (3 | 4, _) if columns.len() > 1 => format!("ALTER TABLE t DROP {}", columns.remove(place)),
        (5, _) => format!(
            "ALTER TABLE t ALTER {column} DROP DEFAULT, ALTER {column} TYPE {to} USING ascii({column}::text)"
        ),
        (6, _) => format!("ALTER TABLE t REPLICA IDENTITY {}", ["FULL", "DEFAULT"][place % 2]),
        (7, _) if value < 30 => "TRUNCATE t".into(),
        (7 | 8, _) => format!("DELETE FROM t WHERE id = {id}"),
        (9 | 10, _) => format!("UPDATE t SET {column} = '{value}' WHERE id <= {id}"),
        _ => {
            format!("INSERT INTO t (id, {column}) VALUES ({id}, '{value}') ON CONFLICT DO NOTHING")
        }
    }
}
