//! Logging in, the statements on a source, and its slot.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::Command;

use freshet_connectors::Host;
use freshetdb::Database;

use super::{Pair, Upstream, await_text, eventually, rows};
use crate::{Desk, run};

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1);";

#[test]
fn it_takes_a_new_password_and_new_tables_and_leaves_nothing_behind() {
    let setup = format!("{TABLE} CREATE TABLE log (n int)");
    let Some(pair) = Pair::start("ALTER SOURCE", &setup, "tables = 't'") else { return };
    pair.await_status("running", "");
    pair.pg.sql(
        "\\c - postgres\n SET password_encryption = 'scram-sha-256'; ALTER USER app PASSWORD 'hunter3';
         SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'freshet'",
    );
    pair.await_status("retrying", "password authentication failed");
    pair.run("ALTER SOURCE s SET (password = 'hunter3')");
    pair.await_same("SELECT * FROM t");
    assert!(!rows(&pair.db, "SELECT * FROM information_schema.connectors").contains("hunter"));

    pair.run("ALTER SOURCE s SET (tables = 't, lag')");
    pair.await_status("retrying", "PostgreSQL has no table public.lag");
    pair.run("ALTER SOURCE s SET (tables = 't, log')");
    pair.await_status("retrying", "public.log has no replica identity");
    // PostgreSQL would refuse this if the table had been published.
    pair.pg.sql(
        "INSERT INTO log VALUES (1); UPDATE log SET n = 2; ALTER TABLE log REPLICA IDENTITY FULL",
    );
    pair.await_rows("SELECT * FROM log", "2");

    pair.run("ALTER SOURCE s SET (tables = 'log')");
    pair.await_status("running", "no longer published: public.t");
    pair.pg.sql("INSERT INTO t VALUES (2); INSERT INTO log VALUES (3)");
    pair.await_same("SELECT * FROM log");
    assert_eq!(rows(&pair.db, "SELECT * FROM t"), "1");
    pair.run("ALTER SOURCE s SET (tables = 't, log')");
    pair.await_same("SELECT * FROM t");

    assert_eq!(pair.pg.leftovers(), "1|2");
    pair.run("DROP SOURCE s");
    await_text("", || pair.status());
    assert_eq!(pair.pg.leftovers(), "0|0");
    pair.await_rows("SELECT count(*) FROM freshet.source_positions", "0");
    assert_eq!(rows(&pair.db, "SELECT count(*) FROM t"), "2");
}

#[test]
fn a_database_in_memory_leaves_no_slot_when_its_host_closes() {
    let Some(pair) = Pair::start("a source in memory", TABLE, "tables = 't'") else { return };
    pair.await_status("running", "");
    let Pair { host, db, pg } = pair;
    drop(host);
    assert_eq!(pg.leftovers(), "0|0");
    pg.sql("UPDATE t SET id = 2");
    Pair { host: Host::start(&db).unwrap(), db, pg }.await_rows("SELECT * FROM t", "2");
}

#[test]
fn two_sources_read_another_encoding_after_an_md5_login() {
    let Some(pg) = Upstream::start("two sources") else { return };
    pg.sql(
        "\\c postgres postgres\n SET password_encryption = md5; ALTER USER app PASSWORD 'hunter2';
         DROP DATABASE shop; CREATE DATABASE shop OWNER app ENCODING 'LATIN1' TEMPLATE template0",
    );
    pg.stop("fast");
    pg.admit("host all all 127.0.0.1/32 md5");
    pg.resume("");
    pg.sql("CREATE TABLE t (é text PRIMARY KEY); INSERT INTO t VALUES ('ß')");
    let pair = Pair::on(pg, "memory://", "tables = 't'");
    pair.run(&pair.pg.create_source("tables = 't', schema = 'two'").replace(" s ", " \"Ω 2\" "));
    let both = "SELECT é FROM t UNION ALL SELECT é FROM two.t";
    pair.await_rows(both, "ß\nß");
    pair.pg.sql("UPDATE t SET é = 'ñ'");
    pair.await_rows(both, "ñ\nñ");
}

#[test]
fn a_server_that_is_silent_or_is_no_postgresql_gives_a_clear_error() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let db = Database::open("memory://").unwrap();
    let _host = Host::start(&db).unwrap();
    db.execute(
        "CREATE SOURCE s FROM postgres WITH (host = '127.0.0.1', port = $1, database = 'd', user = 'u',
             tables = 't', sslmode = 'disable', timeout = 1)",
        (listener.local_addr().unwrap().port(),),
    )
    .unwrap();
    for (answer, fault) in [
        (&b""[..], "did not answer within 1 s"),
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", "not in PostgreSQL's protocol"),
        (b"R\0\0\0\x08\0\0\0\x03", "wants the password in the clear"),
    ] {
        eventually(|| {
            if let Ok((mut connection, _)) = listener.accept() {
                connection.set_nonblocking(false).unwrap();
                _ = connection.write_all(answer);
                _ = connection.read_to_end(&mut Vec::new());
            }
            let seen = rows(&db, "SELECT last_error FROM information_schema.connectors");
            if seen.contains(fault) { Ok(()) } else { Err(seen) }
        });
    }
}

#[test]
fn the_slot_moves_while_only_other_tables_change_even_with_no_sync() {
    let Some(pg) = Upstream::start("a quiet source") else { return };
    pg.sql(TABLE);
    let folder = tempfile::tempdir().unwrap();
    let pair = Pair::on(pg, &format!("{}?sync=none", folder.path().display()), "tables = 't'");
    pair.await_status("running", "");
    let end = pair
        .pg
        .sql("CREATE TABLE busy AS SELECT generate_series(1, 1000); SELECT pg_current_wal_lsn()");
    let has_moved = format!("SELECT confirmed_flush_lsn >= '{end}' FROM pg_replication_slots");
    await_text("t", || pair.pg.sql(&has_moved));
}

#[test]
fn it_lets_the_server_shut_down_and_a_drop_waits_for_its_return() {
    let Some(pair) = Pair::start("a restart", TABLE, "tables = 't'") else { return };
    pair.await_status("running", "");
    pair.pg.stop("fast");
    pair.await_status("retrying", "cannot connect to 127.0.0.1");
    pair.pg.resume("");
    pair.pg.sql("INSERT INTO t VALUES (2)");
    pair.await_same("SELECT * FROM t");
    assert_eq!(pair.pg.snapshots(), 1);

    pair.pg.stop("fast");
    pair.run("DROP SOURCE s");
    pair.await_status("dropping", "cannot drop the slot freshet_s_");
    pair.pg.resume("");
    await_text("0|0", || pair.pg.leftovers());
}

#[test]
fn a_gap_is_never_passed_over() {
    let Some(pair) = Pair::start("a lost slot", TABLE, "tables = 't'") else { return };
    pair.await_status("running", "");
    for (generation, harm, fault) in [
        (
            2,
            "pg_replication_slot_advance(slot_name, pg_current_wal_lsn())",
            "is past this database",
        ),
        (3, "pg_drop_replication_slot(slot_name)", "has gone"),
    ] {
        pair.run("ALTER SOURCE s PAUSE");
        pair.await_status("paused", "");
        await_text("f", || pair.pg.sql("SELECT active FROM pg_replication_slots"));
        pair.pg.sql(&format!("UPDATE t SET id = id + 1; SELECT {harm} FROM pg_replication_slots"));
        pair.run("ALTER SOURCE s RESUME");
        let cure = format!("ALTER SOURCE \"s\" SET (generation = {generation})");
        pair.await_status("failed", fault);
        assert!(pair.status().ends_with(&cure), "{}", pair.status());
        pair.run(&cure);
        pair.await_same("SELECT * FROM t");
        assert_eq!(pair.pg.leftovers(), "1|2");
    }
    pair.run("ALTER SOURCE s SET (database = 'postgres')");
    pair.await_status("retrying", "not the server and database that the tables were copied from");
}

#[test]
fn a_server_that_went_back_in_time_is_remembered_after_it_has_written_on() {
    let Some(pair) = Pair::start("a restored server", TABLE, "tables = 't'") else { return };
    let while_stopped = |script: &str| {
        pair.pg.stop("fast");
        run(Command::new("sh").args(["-c", script]).current_dir(pair.pg.server.folder.path()), "")
            .ok();
        pair.pg.resume("");
    };
    let leap = "\\c - postgres\n SELECT pg_switch_wal(); UPDATE t SET id = id + 1;";
    pair.await_status("running", "");
    while_stopped("cp -a data backup");
    pair.pg.sql(leap);
    pair.await_same("SELECT * FROM t");
    while_stopped("rm -r data && mv backup data");
    pair.await_status("failed", "has gone back in time");
    pair.while_paused(&[leap; 3].join("\n"));
    pair.await_status("failed", "has gone back in time");
    assert_eq!(rows(&pair.db, "SELECT * FROM t"), "2");
    pair.run("ALTER SOURCE s SET (generation = 2)");
    pair.await_rows("SELECT * FROM t", "4");
    pair.await_status("running", "");
}

#[test]
fn the_servers_own_wal_sender_timeout_does_not_hold() {
    let Some(pg) = Upstream::start("wal_sender_timeout") else { return };
    pg.sql(&format!("{TABLE} ALTER USER app SET wal_sender_timeout = '1ms'"));
    let pair = Pair::on(pg, "memory://", "tables = 't'");
    pair.await_status("running", "");
    pair.pg.sql("INSERT INTO t SELECT generate_series(2, 5000)");
    pair.await_same("SELECT count(*) FROM t");
    assert_eq!(pair.status(), "running");
}

#[test]
fn a_snapshot_that_waits_for_a_transaction_can_be_dropped() {
    let Some(pg) = Upstream::start("a waiting snapshot") else { return };
    pg.stop("fast");
    pg.resume("-c max_prepared_transactions=1");
    pg.sql(&format!("{TABLE} BEGIN; INSERT INTO t VALUES (2); PREPARE TRANSACTION 'open'"));
    let pair = Pair::on(pg, "memory://", "tables = 't'");
    pair.await_status("snapshot", "waiting for PostgreSQL's open transactions");
    await_text("1|2", || pair.pg.leftovers());
    pair.run("DROP SOURCE s");
    await_text("0|0", || pair.pg.leftovers());

    pair.run(&pair.pg.create_source("tables = 't'"));
    await_text("1|2", || pair.pg.leftovers());
    pair.pg.sql("COMMIT PREPARED 'open'");
    pair.await_rows("SELECT * FROM t", "1\n2");
}

#[test]
fn tls_is_used_and_verified_as_asked() {
    let Some(pair) = Pair::start("TLS", TABLE, "tables = 't', sslmode = 'require'") else { return };
    pair.await_status("retrying", "the server has no TLS");
    let data = pair.pg.server.folder.path().join("data");
    let [ours, other] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap());
    for (name, text) in [
        ("server.crt", ours.cert.pem()),
        ("server.key", ours.signing_key.serialize_pem()),
        ("other.crt", other.cert.pem()),
    ] {
        // A copy has the mode that the server wants of a key.
        std::fs::copy(data.join("PG_VERSION"), data.join(name)).unwrap();
        std::fs::write(data.join(name), text).unwrap();
    }
    if crate::postgres::is_root() {
        run(Command::new("chown").args(["-R", "postgres"]).arg(&data), "").ok();
    }
    pair.pg.stop("fast");
    pair.pg.admit("hostssl all all 127.0.0.1/32 scram-sha-256");
    pair.pg.resume("-c ssl=on");
    pair.await_same("SELECT * FROM t");

    let trust = |name: &str| {
        let alter = "ALTER SOURCE s SET (sslmode = 'verify-full', sslrootcert = $1)";
        pair.db.execute(alter, (data.join(name).to_str(),)).unwrap();
    };
    trust("other.crt");
    pair.await_status("retrying", "invalid peer certificate");
    trust("server.crt");
    pair.pg.sql("INSERT INTO t SELECT generate_series(2, 5000)");
    pair.await_same("SELECT count(*) FROM t");
}

#[test]
fn wrong_options_are_refused_at_once() {
    let desk = Desk::new();
    for (options, reason) in [
        ("host = '127.0.0.1'", "needs the option \"tables\" or \"publication\""),
        ("host = '127.0.0.1', tables = 'a b'", "must be a list such as"),
        ("host = '127.0.0.1', tables = 'a', publication = 'p'", "Give either"),
        ("host = '127.0.0.1', tables = 'a', sslmode = 'allow'", "sslmode must be"),
        ("host = '127.0.0.1', tables = 'a', pasword = 'hunter2'", "no option \"pasword\""),
        ("host = 'postgres://u:hunter2@127.0.0.1', tables = 'a'", "a host's name or an IP address"),
    ] {
        // The rollback keeps a definition that is wrongly taken from ever running.
        let script = format!(
            "BEGIN; CREATE SOURCE s FROM postgres WITH (database = 'd', user = 'u', {options}); ROLLBACK;"
        );
        let ran = desk.run("sql db", &script);
        assert!(
            ran.code == 1 && ran.err.contains(reason) && !ran.err.contains("hunter2"),
            "{ran:?}"
        );
    }
}
