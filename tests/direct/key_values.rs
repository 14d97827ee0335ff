//! Keys and values.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use freshetdb::{CreateTable, Database, Entries, Isolation, KeyRange, KeyValues, Result};

use crate::{database, query, run, sqlstate};

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

fn open(location: impl AsRef<std::path::Path>) -> (Database, KeyValues<Database>) {
    let db = database(location, "");
    db.execute(&CreateTable::key_values("kv").if_not_exists(), ()).unwrap();
    let pairs = db.key_values("kv").unwrap();
    (db, pairs)
}

fn all(entries: Result<Entries>) -> Vec<(Vec<u8>, Vec<u8>)> {
    entries.unwrap().map(Result::unwrap).collect()
}

fn keys(entries: Result<Entries>) -> Vec<String> {
    all(entries).into_iter().map(|(key, _)| key.escape_ascii().to_string()).collect()
}

#[test]
fn keys_are_put_read_and_deleted() {
    let (_, kv) = open("memory://");
    assert_eq!(kv.get("a"), Ok(None));
    kv.put("a", "1").unwrap();
    kv.put("a", "2").unwrap();
    kv.put("", "").unwrap();
    assert_eq!((kv.get("a"), kv.get("")), (Ok(Some(b"2".into())), Ok(Some(Vec::new()))));
    assert_eq!((kv.delete("a"), kv.delete("a"), kv.get("a")), (Ok(true), Ok(false), Ok(None)));
    assert_eq!(kv.count(..), Ok(1));
}

#[test]
fn sql_views_and_consumers_see_the_pairs() {
    let (db, kv) = open("memory://");
    run(&db, "CREATE MATERIALIZED VIEW size AS SELECT sum(length(value)) FROM kv");
    let mut changes = db.subscribe(["kv"]).start().unwrap();
    kv.apply([("a", Some("one")), ("b", Some("three")), ("a", None)]).unwrap();
    assert_eq!(query(&db, "SELECT * FROM size"), ["(5)"]);
    let commit = changes.next().unwrap().unwrap();
    let added =
        commit.changes().map(|change| change.after().unwrap().get::<Vec<u8>>("key").unwrap());
    assert_eq!(Vec::from_iter(added), [b"b"]);
    db.execute("UPDATE kv SET value = $1 WHERE key = $2", (&b"sql"[..], &b"b"[..])).unwrap();
    assert_eq!(kv.get("b"), Ok(Some(b"sql".into())));
}

#[test]
fn its_statements_have_point_plans() {
    let (db, _) = open("memory://");
    let statements = [
        "SELECT value FROM kv WHERE key = $1",
        "INSERT INTO kv VALUES ($1, $1) ON CONFLICT (key) DO UPDATE SET value = excluded.value",
        "DELETE FROM kv WHERE key = $1",
    ];
    for sql in statements {
        let plan: String = db.query_one(&format!("EXPLAIN {sql}"), (&b"a"[..],)).unwrap();
        assert!(plan.starts_with("Point plan"), "{plan}");
    }
}

#[test]
fn a_batch_is_all_or_nothing() {
    let (db, kv) = open("memory://");
    run(&db, "ALTER TABLE kv ADD CHECK (length(value) < 3)");
    kv.put("kept", "1").unwrap();
    let batch = [("a", Some("1")), ("kept", None), ("b", Some("too long"))];
    assert_eq!(sqlstate(kv.apply(batch)), "23514");
    assert_eq!(keys(kv.range(..)), ["kept"]);
}

#[test]
fn ranges_have_their_bounds_and_order() {
    let (_, kv) = open("memory://");
    let stored: [&[u8]; 8] = [b"b", b"", b"a\xff", b"a", b"\xff\xff", b"a\0", b"ab", b"\xff"];
    kv.apply(stored.map(|key| (key, Some("v")))).unwrap();
    assert_eq!(keys(kv.range("a".."b")), ["a", "a\\x00", "ab", "a\\xff"]);
    assert_eq!(keys(kv.range_descending(..="a")), ["a", ""]);
    assert_eq!(keys(kv.range("b"..)), ["b", "\\xff", "\\xff\\xff"]);
    assert_eq!(keys(kv.range("b"..="b")), ["b"]);
    assert_eq!(keys(kv.range("b".."a")), [""; 0]);
    assert_eq!(keys(kv.range(KeyRange::prefix(b"a\xff"))), ["a\\xff"]);
    assert_eq!(keys(kv.range_descending(KeyRange::prefix(b"\xff"))), ["\\xff\\xff", "\\xff"]);
    assert_eq!(["", "a", "c"].map(|it| kv.count(KeyRange::prefix(it)).unwrap()), [8, 4, 0]);
}

#[test]
fn a_range_is_of_one_version_and_ends_with_its_database() {
    let (db, kv) = open("memory://");
    kv.apply((0..1000_u32).map(|n| (n.to_be_bytes(), Some("old")))).unwrap();
    let (mut first, mut second) = (kv.range(..).unwrap(), kv.range(..).unwrap());
    first.next().unwrap().unwrap();
    run(&db, "DELETE FROM kv; VACUUM");
    assert_eq!(first.filter(|entry| entry.as_ref().unwrap().1 == b"old").count(), 999);
    // Only the first few have been read by now.
    second.next().unwrap().unwrap();
    db.close().unwrap();
    let rest = Vec::from_iter(second);
    assert!(rest.len() < 100);
    assert_eq!(sqlstate(rest.last().unwrap().clone()), "57P01");
}

#[test]
fn earlier_versions_are_read_through_a_snapshot() {
    let (db, kv) = open("memory://?history=1h");
    kv.put("a", "1").unwrap();
    let then = db.version();
    kv.apply([("a", Some("2")), ("b", Some("2"))]).unwrap();
    let past = db.snapshot_at(then).unwrap().key_values("kv").unwrap();
    assert_eq!((past.get("a"), past.get("b")), (Ok(Some(b"1".into())), Ok(None)));
    assert_eq!((all(past.range(..)), past.count(..)), (vec![(b"a".into(), b"1".into())], Ok(1)));
}

#[test]
fn a_serializable_transaction_conflicts_with_a_key_in_its_range() {
    let (db, kv) = open("memory://");
    for (key, outcome) in [("z", Ok(())), ("b", Err("40001"))] {
        let mut transaction = db.begin_with(Isolation::Serializable).unwrap();
        let mut own = transaction.key_values("kv").unwrap();
        assert_eq!(own.range("a".."c").unwrap().count(), 0);
        own.put("total", "0").unwrap();
        kv.put(key, "1").unwrap();
        assert_eq!(transaction.commit().map(drop).map_err(|error| error.sqlstate()), outcome);
    }
}

#[test]
fn it_equals_a_map_through_transactions_checkpoints_and_restarts() {
    for seed in crate::seeds().unwrap_or(0..2) {
        println!("seed {seed}");
        let (folder, mut model) = (tempfile::tempdir().unwrap(), Model::new());
        let mut random = fastrand::Rng::with_seed(seed);
        let key = |random: &mut fastrand::Rng| {
            Vec::from_iter((0..random.usize(..6)).map(|_| [0, 1, b'a', 255][random.usize(..4)]))
        };
        for _ in 0..3 {
            let (db, kv) = open(folder.path());
            for _ in 0..8 {
                let (mut transaction, mut draft) = (db.begin().unwrap(), model.clone());
                let mut own = transaction.key_values("kv").unwrap();
                for _ in 0..40 {
                    let (key, value) = (key(&mut random), vec![random.u8(..)]);
                    assert_eq!(own.get(&key).unwrap().as_ref(), draft.get(&key));
                    if random.u8(..3) == 0 {
                        assert_eq!(own.delete(&key), Ok(draft.remove(&key).is_some()));
                    } else {
                        own.put(&key, &value).unwrap();
                        draft.insert(key, value);
                    }
                }
                let [start, end] = [(); 2].map(|()| match random.u8(..3) {
                    0 => Bound::Included(key(&mut random)),
                    1 => Bound::Excluded(key(&mut random)),
                    _ => Bound::Unbounded,
                });
                let range = || (start.clone(), end.clone());
                let within = |model: &Model| {
                    Vec::from_iter(model.clone().into_iter().filter(|it| range().contains(&it.0)))
                };
                let mut expected = within(&draft);
                assert_eq!(all(own.range(range())), expected);
                assert_eq!(own.count(range()), Ok(expected.len() as u64));
                expected.reverse();
                assert_eq!(all(own.range_descending(range())), expected);
                assert_eq!(all(kv.range(range())), within(&model));
                if random.u8(..4) > 0 {
                    transaction.commit().unwrap();
                    model = draft;
                }
                if random.u8(..3) == 0 {
                    db.checkpoint().unwrap();
                }
            }
            assert_eq!(all(kv.range(..)), Vec::from_iter(model.clone()));
        }
    }
}

#[test]
fn a_table_of_another_shape_is_refused() {
    let db = database(
        "memory://",
        "CREATE TABLE texts (key TEXT PRIMARY KEY, value BYTES);
         CREATE TABLE keyless (key BYTES, value BYTES);
         CREATE TABLE wide (key BYTES PRIMARY KEY, value BYTES, more INTEGER);
         CREATE TABLE loose (value BYTES, key BYTES PRIMARY KEY);
         CREATE MATERIALIZED VIEW seen AS SELECT * FROM loose;
         INSERT INTO loose VALUES ('1', 'a'), (NULL, 'b')",
    );
    for table in ["texts", "keyless", "wide", "seen"] {
        let message = db.key_values(table).unwrap_err().to_string();
        assert!(message.contains("(key BYTES PRIMARY KEY, value BYTES NOT NULL)"), "{message}");
    }
    assert_eq!(sqlstate(db.key_values("missing")), "42P01");
    let loose = db.key_values("loose").unwrap();
    assert_eq!(all(loose.range(.."b")), [(b"a".into(), b"1".into())]);
    assert!(loose.get("b").is_err() && loose.range("b"..).unwrap().next().unwrap().is_err());
    run(&db, "DROP MATERIALIZED VIEW seen; ALTER TABLE loose ALTER key TYPE TEXT");
    assert_eq!(sqlstate(loose.range(..)), "42809");
}

#[test]
fn a_user_needs_the_rights_that_sql_would() {
    let (db, _) = open("memory://");
    run(&db, "CREATE USER app");
    let kv = db.as_user("app").unwrap().key_values("kv").unwrap();
    let reads = [sqlstate(kv.get("a")), sqlstate(kv.range(..)), sqlstate(kv.count(..))];
    assert_eq!(reads, ["42501"; 3]);
    run(&db, "GRANT SELECT ON kv TO app");
    assert_eq!((kv.get("a"), kv.count(..)), (Ok(None), Ok(0)));
    let batch = kv.apply([("a", Some("1"))]);
    assert_eq!(
        [sqlstate(kv.put("a", "1")), sqlstate(kv.delete("a")), sqlstate(batch)],
        ["42501"; 3]
    );
}

#[tokio::test]
async fn the_futures_are_send() {
    let (db, kv) = open("memory://");
    let writes = tokio::spawn(async move {
        kv.put_async("a", "1").await?;
        kv.apply_async([(b"b".to_vec(), Some(b"2".to_vec()))]).await?;
        db.append_rows_async("kv", ["key", "value"], [(b"c".to_vec(), b"3".to_vec())]).await?;
        kv.delete_async("a").await.map(|was_there| (was_there, keys(kv.range(..))))
    });
    assert_eq!(writes.await.unwrap(), Ok((true, vec!["b".into(), "c".into()])));
}
