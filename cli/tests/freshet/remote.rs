//! The commands on a server's URL, and `freshet replica`.

use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStdout, Stdio};

use crate::{Desk, freshet};

const SHOP: &str =
    "CREATE TABLE orders (id INT PRIMARY KEY, amount DECIMAL(6,2), tags TEXT[], paid BOOLEAN);
    CREATE MATERIALIZED VIEW total AS SELECT sum(amount) FROM orders;
    INSERT INTO orders VALUES (1, 40, '{a,\"b c\"}', true), (2, 2.5, NULL, false)";

/// A command that runs until it is dropped, which kills it.
pub struct Running {
    child: Child,
    out: Lines<BufReader<ChildStdout>>,
    /// Where it listens, if it does.
    pub url: String,
}

impl Running {
    fn start(desk: &Desk, line: &str) -> Self {
        let mut command = freshet(&Vec::from_iter(line.split(' ')));
        let mut child = command.current_dir(desk.path("")).stdout(Stdio::piped()).spawn().unwrap();
        let mut out = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut urls =
            out.by_ref().filter_map(|it| Some(it.ok()?.strip_prefix("Listening on ")?.into()));
        let url = if line.contains("--listen") { urls.next().unwrap() } else { String::new() };
        Self { child, out, url }
    }

    pub fn server(desk: &Desk, db: &str) -> Self {
        Self::start(desk, &format!("serve {db} --listen 127.0.0.1:0"))
    }

    fn line(&mut self) -> String {
        self.out.next().unwrap().unwrap()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

#[test]
fn sql_prints_the_same_from_a_server_as_from_a_folder() {
    let script = format!(
        "{SHOP}; SELECT * FROM orders ORDER BY id; UPDATE orders SET amount = 1 WHERE id = 2;
         SELECT 'é', nothing FROM total; INSERT INTO orders (id) VALUES (1); SELECT * FROM total;
         SELECT '{{\"a\": [1]}}'::json AS j, DATE '2026-01-31' AS d, 'NaN'::float AS f, '' AS e, NULL AS n;
         BEGIN; DELETE FROM orders RETURNING id"
    );
    for format in ["table", "csv", "json"] {
        let desk = Desk::new();
        let server = Running::server(&desk, "memory://");
        let ran = |db| desk.run(&format!("sql {db} --keep-going --format {format}"), &script);
        let local = ran("memory://");
        assert!(
            local.out.contains("41.00") && local.err.contains("line 4, column 22"),
            "{local:?}"
        );
        assert_eq!(ran(&server.url), local);
    }
}

#[test]
fn a_password_comes_from_the_url_or_the_environment_and_is_never_printed() {
    let desk = Desk::with("CREATE USER app PASSWORD 'hunter/2'");
    let server = Running::server(&desk, "db");
    let sql = |login: &str, variable: &str| {
        let url = server.url.replace("//", &format!("//{login}@"));
        let mut command = freshet(&["sql", &url, "--format", "csv"]);
        crate::run(command.env("PGPASSWORD", variable), "SELECT 7 AS n")
    };
    assert_eq!(sql("app", "hunter/2").ok(), "n\n7\n");
    assert_eq!(sql("app:hunter%2F2", "other").ok(), "n\n7\n");
    for refused in [sql("app:hunter3", ""), sql("app:hunter/2", "")] {
        assert!(refused.code == 1 && !refused.err.contains("hunter"), "{refused:?}");
    }
    for line in [
        "sql app:hunter2@localhost",
        "import new t postgres://app:hunter2@h",
        "sql new postgres://app:hunter2@h",
    ] {
        let refused = desk.run(line, "");
        assert!(refused.code > 0 && !refused.err.contains("hunter"), "{refused:?}");
    }
    desk.refuses("sql 127.0.0.1:5433", "postgres://USER@HOST:PORT");
    assert_eq!(std::fs::read_dir(desk.path("")).unwrap().count(), 1);
    desk.refuses("sql db", "give its URL");
    desk.refuses(&format!("check {}", server.url), "not through a server");
}

#[test]
fn tail_prints_the_same_lines_and_acknowledges_them() {
    let desk = Desk::with(SHOP);
    let tails = ["orders total --snapshot", "orders --snapshot --format debezium --envelope"];
    let tail = |db: &str, rest: &str| desk.run(&format!("tail {db} {rest}"), "").ok();
    let local = tails.map(|rest| tail("db", rest));
    let server = Running::server(&desk, "db");
    assert_eq!(tails.map(|rest| tail(&server.url, rest)), local);

    let as_consumer = || tail(&server.url, "total --snapshot --consumer c --format debezium");
    assert_eq!(as_consumer().lines().count(), 1);
    let mut follower =
        Running::start(&desk, &format!("tail {} total --snapshot --follow", server.url));
    assert!(follower.line().contains("42.50") && follower.line().contains("commit"));
    desk.run(&format!("sql {}", server.url), "DELETE FROM orders WHERE id = 2").ok();
    assert!(
        std::iter::repeat_with(|| follower.line())
            .find(|it| !it.contains("commit"))
            .unwrap()
            .contains("40.00")
    );
    assert!(as_consumer().contains(r#""op":"u""#));
    assert_eq!(as_consumer(), "");
    desk.refuses(&format!("tail {} it's", server.url), "is named \"it's\"");
}

#[test]
fn a_backup_of_a_server_restores_and_replaces_only_a_backup() {
    let desk = Desk::with(SHOP);
    let server = Running::server(&desk, "db");
    for _ in 0..2 {
        let said = desk.run(&format!("backup {} shop.backup", server.url), "").ok();
        assert_eq!(said, "Backed up version 3 to shop.backup.\n");
    }
    desk.run("restore shop.backup copy", "").ok();
    assert_eq!(desk.run("sql copy --format csv", "SELECT * FROM total").ok(), "sum\n42.50\n");
    std::fs::write(desk.path("notes"), "mine").unwrap();
    desk.refuses(&format!("backup {} notes", server.url), "other than a backup");
    assert_eq!(std::fs::read(desk.path("notes")).unwrap(), b"mine");
}

#[test]
fn a_replica_follows_through_a_kill_of_either_side_and_can_be_promoted() {
    let desk = Desk::with(SHOP);
    let mut primary = Running::server(&desk, "db");
    let url = primary.url.clone();
    let follow = || Running::start(&desk, &format!("replica {url} copy --listen 127.0.0.1:0"));
    let add =
        |id| desk.run(&format!("sql {url}"), &format!("INSERT INTO orders VALUES ({id}, 1)")).ok();
    let reaches = |replica: &Running, sum: &str| {
        let mut watch = Running::start(&desk, &format!("watch {} total --every 0.01", replica.url));
        while !watch.line().ends_with(sum) {}
    };
    let mut replica = follow();
    add(3);
    reaches(&replica, "43.50");
    let refused = desk.run(&format!("sql {}", replica.url), "DELETE FROM orders");
    assert!(refused.err.contains("replica") || refused.err.contains("read-only"), "{refused:?}");

    drop(primary);
    let address = url.trim_start_matches("postgres://").trim_end_matches("/freshet");
    primary = Running::start(&desk, &format!("serve db --listen {address}"));
    add(4);
    reaches(&replica, "44.50");

    drop(replica);
    add(5);
    replica = follow();
    reaches(&replica, "45.50");
    drop((primary, replica));
    desk.run("promote copy", "").ok();
    assert_eq!(desk.run("sql copy", "DELETE FROM orders WHERE id = 1").ok(), "1 row changed\n");
}

#[test]
fn files_go_to_a_server_and_come_back_as_they_do_with_a_folder() {
    let setup = r#"CREATE SCHEMA s; CREATE TABLE s."It's" (id SERIAL PRIMARY KEY, t TEXT, d DECIMAL(6,2), j JSON,
        v VECTOR(2), g GEOMETRY, b BYTES, at TIMESTAMPTZ(3), a TEXT[], f FLOAT, ok BOOLEAN);
        CREATE STREAM e (id INT PRIMARY KEY, at TIMESTAMP, WATERMARK FOR at AS at);
        INSERT INTO e VALUES (1, '2026-01-02');
        INSERT INTO s."It's" VALUES (1, E'a,"\n\\.', 1.5, '{"k": [1]}', '[1,2.5]', 'POINT(1 2)', '\x00ff',
            '2026-01-31 12:00:00.5+00', '{"",NULL}', 'NaN', true);
        INSERT INTO s."It's" (id, t) VALUES (2, ''), (3, NULL), (4, 'NA')"#;
    let said = |is_remote: bool| {
        let (desk, mut said) = (Desk::with(setup), Vec::new());
        let server = is_remote.then(|| Running::server(&desk, "db"));
        let db = server.as_ref().map_or("db", |it| &it.url);
        let mut run = |line: &str, input| said.push(desk.run(&line.replace("DB", db), input));
        for format in ["csv", "jsonl", "parquet"] {
            run(&format!("export DB s.It's out.{format}"), "");
            run("sql DB", r#"TRUNCATE s."It's""#);
            run(&format!("import DB s.It's out.{format}"), "");
            run("export DB s.It's --format json", "");
        }
        run("import DB New - --key id", "ID;Day\n1;31.01.2024\n2;NA\n");
        run("import DB new -", "id,day\n3,\n1,\n");
        run("import DB new - --skip-bad-rows bad.csv", "id,day\n3,\n1,\n4,x\n5,\n");
        run("import DB new - --format debezium", r#"{"op":"d","before":{"id":2},"after":null}"#);
        run("export DB new", "");
        run("import DB e -", "id,at\n1,2026-01-03\n2,2026-01-01\n3,2026-01-04\n");
        run("export DB nothing", "");
        (said, std::fs::read_to_string(desk.path("bad.csv")).unwrap())
    };
    let local = said(false);
    assert_eq!(local.0.iter().filter(|ran| ran.code != 0).count(), 2, "{local:#?}");
    assert_eq!(local.0[16].out, "id,day\n1,2024-01-31\n3,\n5,\n");
    let remote = said(true);
    remote.0.iter().zip(&local.0).for_each(|(remote, local)| assert_eq!(remote, local));
    assert_eq!(remote.1, local.1);
}

#[test]
fn a_file_is_followed_into_a_server_and_an_export_writes_nothing() {
    let desk = Desk::new();
    let server = Running::server(&desk, "db");
    let follow = |text| {
        std::fs::write(desk.path("it's.csv"), text).unwrap();
        let mut import =
            Running::start(&desk, &format!("import {} t it's.csv --follow", server.url));
        std::iter::repeat_with(|| import.line())
            .find(|it| it.starts_with("Imported") && !it.contains(" 0 "))
    };
    assert_eq!(follow("n\n1\n2\n").unwrap(), "Imported 2 rows into t.");
    assert_eq!(follow("n\n1\n2\n3\n").unwrap(), "Imported 1 row into t.");
    for sql in ["DELETE FROM t RETURNING n", "COMMIT; DELETE FROM t RETURNING n"] {
        assert_eq!(crate::run(&mut freshet(&["export", &server.url, sql]), "").code, 1);
    }
    assert_eq!(desk.run(&format!("export {} t", server.url), "").ok(), "n\n1\n2\n3\n");
}

#[test]
fn a_client_is_left_with_no_transaction_however_the_work_ends() {
    use freshet_connectors::client::{Address, Client};
    use freshet_connectors::{Export, FileFormat, Import};

    let desk = Desk::with("CREATE TABLE t (n INTEGER)");
    let server = Running::server(&desk, "db");
    let address = Address::parse(&server.url).unwrap();
    let client = &mut Client::connect(&address, &[], std::sync::Arc::new(|| false)).unwrap();
    let export = Export::new(FileFormat::Csv);
    assert_eq!(export.run(&mut *client, "SELECT 1", Vec::new()).unwrap(), 1);
    assert!(!client.in_transaction());
    Import::new().run(&mut *client, "new", &b"a,b\n1,2\n3\n"[..]).unwrap_err();
    assert!(!client.in_transaction());
    assert_eq!(client.query_one("SHOW TABLES").unwrap(), ["t"]);
    for query in ["SELECT * FROM generate_series(1, 10000000000)", "SELECT 1 / 0"] {
        export.run(&mut *client, query, &mut [0; 0][..]).unwrap_err();
        assert!(!client.in_transaction(), "{query}");
    }
}

#[test]
fn a_server_prints_the_warnings_of_its_connectors() {
    let desk = Desk::new();
    // With no host, nothing checks it.
    let db = freshetdb::Database::open(desk.path("db")).unwrap();
    db.execute("CREATE SOURCE s FROM pigeon WITH (password = 'hunter2')", ()).unwrap();
    db.close().unwrap();
    let mut command = freshet(&["serve", "db", "--listen", "127.0.0.1:0"]);
    command.current_dir(desk.path("")).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let (out, err) = (child.stdout.take().unwrap(), child.stderr.take().unwrap());
    let _server = Running { child, out: BufReader::new(out).lines(), url: String::new() };
    assert_eq!(
        BufReader::new(err).lines().next().unwrap().unwrap(),
        r#"warning: there is no kind of source "pigeon". This build has kafka, postgres (connector "s") (state "failed")"#
    );
}
