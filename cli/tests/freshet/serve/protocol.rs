//! Single messages, in orders and sizes that a driver does not let one choose.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use super::{Served, sqlstate};
use crate::Desk;
use crate::waiting::eventually_async;

struct Bare(TcpStream);

impl Bare {
    fn new(served: &Served) -> Self {
        let mut bare = Self(TcpStream::connect(("127.0.0.1", served.port)).unwrap());
        bare.0.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        bare.0.set_nodelay(true).unwrap();
        bare.send(b"", b"\0\x03\0\0user\0anyone\0\0");
        assert!(bare.hear().ends_with("K Z:I"));
        bare
    }

    fn send(&mut self, kind: &[u8], body: &[u8]) -> &mut Self {
        self.0.write_all(&[kind, &(body.len() as u32 + 4).to_be_bytes(), body].concat()).unwrap();
        self
    }

    fn query(&mut self, sql: &str) -> String {
        self.send(b"Q", format!("{sql}\0").as_bytes()).hear()
    }

    /// Parse, Bind and Execute.
    fn run(&mut self, sql: &str) -> &mut Self {
        self.send(b"P", format!("\0{sql}\0\0\0").as_bytes()).send(b"B", &[0; 8]).send(b"E", &[0; 5])
    }

    /// The messages up to one that awaits the client, or to the end: each one's type, and what matters of it.
    fn hear(&mut self) -> String {
        let (mut heard, mut header) = (Vec::new(), [0; 5]);
        while !b"ZGH".contains(&header[0]) && self.0.read_exact(&mut header).is_ok() {
            let mut body =
                vec![0; u32::from_be_bytes(header[1..].try_into().unwrap()) as usize - 4];
            self.0.read_exact(&mut body).unwrap();
            let (kind, text) = (char::from(header[0]), String::from_utf8_lossy(&body));
            heard.push(match kind {
                'C' | 'Z' => format!("{kind}:{}", text.trim_end_matches('\0')),
                'D' => format!("D:{}", &text[6..]),
                'E' => {
                    format!("E:{}", text.split('\0').find_map(|it| it.strip_prefix('C')).unwrap())
                }
                _ => kind.into(),
            });
        }
        heard.join(" ")
    }
}

#[test]
fn a_batch_is_one_transaction_unless_it_says_otherwise() {
    let served = Served::new("CREATE TABLE t (n INTEGER PRIMARY KEY)");
    let mut bare = Bare::new(&served);
    let insert = |n: u8| format!("INSERT INTO t VALUES ({n})");
    assert_eq!(bare.query(&format!("{0}; {0}; SELECT 1", insert(1))), "C:INSERT 0 1 E:23505 Z:I");
    bare.run(&insert(2)).run(&insert(2)).run(&insert(3)).send(b"S", b"");
    assert_eq!(bare.hear(), "1 2 C:INSERT 0 1 1 2 E:23505 Z:I");
    bare.run(&insert(4)).run("").send(b"S", b"");
    assert_eq!(bare.hear(), "1 2 C:INSERT 0 1 1 2 I Z:I");
    assert_eq!(
        bare.query(&format!("{}; COMMIT; {}; BEGIN; SELECT 1 / 0", insert(5), insert(6))),
        "C:INSERT 0 1 C:COMMIT C:INSERT 0 1 C:BEGIN E:22012 Z:E"
    );
    assert_eq!(bare.query("SET application_name = x"), "E:25P02 Z:E");
    assert_eq!(bare.query("END"), "C:ROLLBACK Z:I");
    assert_eq!(bare.query(" -- nothing"), "I Z:I");
    assert_eq!(Bare::new(&served).query("SELECT n FROM t ORDER BY n"), "T D:4 D:5 C:SELECT 2 Z:I");
}

#[test]
fn copy_data_may_be_cut_anywhere_and_a_fault_loads_nothing() {
    let served = Served::new("CREATE TABLE t (n INTEGER, s TEXT)");
    let mut bare = Bare::new(&served);
    let mut copy = |options: &str, data: &str, end: &[u8]| {
        assert_eq!(bare.query(&format!("COPY t FROM STDIN {options}")), "G");
        data.as_bytes().chunks(1).for_each(|byte| _ = bare.send(b"d", byte));
        bare.send(end, if end == b"f" { b"no\0" } else { b"" }).hear()
    };
    assert_eq!(copy("CSV ESCAPE '\\'", "1,\"é\\\"\r\n\"\r\n2,b", b"c"), "C:COPY 2 Z:I");
    assert_eq!(copy("", "3\ta\\\nb\r\n\\.\r\n", b"c"), "C:COPY 1 Z:I");
    assert_eq!(copy("", "4\tx\n", b"f"), "E:57014 Z:I");
    for (options, data) in [
        ("", "4\tx\n5\n6\ty\n"),
        ("", "4\tx\n\\.\n5\ty\n"),
        ("", "4\tx\r5\ty"),
        ("CSV", "4,\"x\n"),
        ("BINARY", "4,x,and some more to fill a header"),
    ] {
        assert_eq!(copy(options, data, b"c"), "E:22P04 Z:I", "{data}");
    }
    assert_eq!(bare.query("SELECT s FROM t ORDER BY n"), "T D:é\"\r\n D:b D:a\nb C:SELECT 3 Z:I");
}

#[test]
fn a_faulty_message_gets_an_error() {
    let served = Served::with(Desk::new(), "", "--max-message-size 1");
    let mut bare = Bare::new(&served);
    assert_eq!(bare.send(b"Q", b"SELECT '\xe9'\0").hear(), "E:22021 Z:I");
    assert_eq!(bare.send(b"B", b"\0missing\0\0\0\0\0\0\0").send(b"S", b"").hear(), "E:26000 Z:I");
    assert_eq!(bare.run("SELECT $1").send(b"S", b"").hear(), "1 E:08P01 Z:I");
    let nested = format!("SELECT {}1{}", "format_type(".repeat(20), ")".repeat(20));
    assert_eq!(bare.query(&nested), "E:54000 Z:I");
    assert_eq!(bare.send(b"B", b"\0\0\0").hear(), "E:08P01");

    // It is refused on its header alone.
    let mut bare = Bare::new(&served);
    bare.0.write_all(b"Q\0\x10\0\x01").unwrap();
    assert_eq!(bare.hear(), "E:54000");
}

#[test]
fn an_idle_transaction_is_rolled_back_and_an_idle_connection_stays() {
    let served =
        Served::with(Desk::new(), "CREATE TABLE t (n INTEGER)", "--idle-transaction-timeout 1");
    let (mut idle, mut holding) = (Bare::new(&served), Bare::new(&served));
    assert_eq!(idle.query("BEGIN; COMMIT"), "C:BEGIN C:COMMIT Z:I");
    assert_eq!(holding.query("BEGIN; INSERT INTO t VALUES (1)"), "C:BEGIN C:INSERT 0 1 Z:T");
    assert_eq!(holding.hear(), "E:25P03");
    assert_eq!(idle.query("SELECT count(*) FROM t"), "T D:0 C:SELECT 1 Z:I");
}

#[tokio::test]
async fn connections_are_limited_and_counted() {
    let mut served = Served::with(Desk::new(), "", "--max-connections 2 --metrics 127.0.0.1:0");
    let port = served.next_port("Metrics are at http://127.0.0.1:");
    let get = |path: &str| {
        let (mut socket, mut page) =
            (TcpStream::connect(("127.0.0.1", port)).unwrap(), String::new());
        socket.write_all(format!("GET {path} HTTP/1.1\r\nHost: x\r\n\r\n").as_bytes()).unwrap();
        socket.read_to_string(&mut page).map(|_| page).unwrap()
    };
    let (mut first, second) = (Bare::new(&served), Bare::new(&served));
    assert_eq!(sqlstate(served.log_in("user=third").await), "53300");
    first.query("CREATE TABLE t (n INTEGER)");
    let has = |name: &str, end| {
        get("/metrics").lines().any(|it| it.starts_with(name) && it.ends_with(end))
    };
    assert!(has("freshet_server_connections{database=", "} 2"), "{}", get("/metrics"));
    eventually_async(async || has("freshet_commits_total{database=", "} 1").then_some(())).await;
    assert!(get("/").starts_with("HTTP/1.1 404"));
    drop(second);
    eventually_async(async || served.log_in("user=third").await.ok()).await;
}

#[test]
fn sigterm_tells_each_client_and_keeps_what_was_committed() {
    let mut served = Served::new("CREATE TABLE t (n INTEGER)");
    let mut all: [_; 5] = std::array::from_fn(|_| Bare::new(&served));
    let [idle, holding, running, loading, following] = &mut all;
    assert_eq!(idle.query("INSERT INTO t VALUES (1)"), "C:INSERT 0 1 Z:I");
    assert_eq!(holding.query("BEGIN; INSERT INTO t VALUES (2)"), "C:BEGIN C:INSERT 0 1 Z:T");
    running.send(b"Q", b"SELECT sleep(600)\0");
    assert_eq!(loading.query("COPY t FROM STDIN"), "G");
    loading.send(b"d", b"3\n");
    assert_eq!(following.query("COPY (SUBSCRIBE t) TO STDOUT"), "H");
    assert_eq!(served.terminate().ok(), "");
    assert_eq!(all.map(|mut bare| bare.hear()), ["E:57P01"; 5]);
    assert_eq!(served.desk.run("sql db --format csv", "SELECT n FROM t").ok(), "n\n1\n");
}

#[test]
fn the_deepest_query_of_the_catalog_gets_an_answer() {
    let served = Served::new("");
    let mut bare = Bare::new(&served);
    for (start, link) in [("1", "+1"), ("1", "::a"), ("1::int", "[]"), ("1", " UNION SELECT 1")] {
        let chain = link.repeat(32_000 / link.len());
        // A call is cloned, and one of the catalog's is also printed and read again.
        for call in ["abs", "pg_get_expr"] {
            let heard = bare
                .query(&format!("SELECT {call}((SELECT {start}{chain})) FROM pg_class, missing"));
            assert!(heard.starts_with("E:") && heard.ends_with("Z:I"), "{link}: {heard}");
        }
    }
}

#[test]
fn an_aggregate_of_an_empty_catalog_has_its_row() {
    let served = Served::new("");
    let mut bare = Bare::new(&served);
    for (sql, heard) in [
        ("SELECT max(oid) IS NULL FROM pg_proc", "T D:t C:SELECT 1"),
        (
            "SELECT coalesce(pg_catalog.min(pronargs), 7) + count (*) FROM pg_proc",
            "T D:7 C:SELECT 1",
        ),
        ("SELECT 1 FROM pg_proc HAVING count(*) = 0", "T D:1 C:SELECT 1"),
        ("SELECT count(*) FROM pg_proc HAVING sum(oid) > 0", "T C:SELECT 0"),
        ("SELECT count(*) FROM pg_proc GROUP BY proname", "T C:SELECT 0"),
        ("SELECT max(oid) OVER (), (SELECT count(*)), 'count(' FROM pg_proc", "T C:SELECT 0"),
    ] {
        assert_eq!(bare.query(sql), format!("{heard} Z:I"), "{sql}");
    }
}

#[test]
fn a_name_with_a_dot_never_reaches_another_relation() {
    let served = Served::new(
        r#"CREATE SCHEMA a; CREATE TABLE a.b (n INT); CREATE TABLE "a.b" (n INT); CREATE TABLE a.c (n INT);
           CREATE TABLE t (n INT); CREATE TABLE "public.t" (n INT)"#,
    );
    let mut bare = Bare::new(&served);
    assert_eq!(bare.query("COPY a.b FROM STDIN"), "E:42P09 Z:I");
    for name in ["a.b", r#""a.c""#] {
        assert_eq!(bare.query(&format!("COPY (SUBSCRIBE {name}) TO STDOUT")), "E:42P09 Z:I");
    }
    for name in [r#""a.b""#, "a.c", "public.t", r#""public.t""#] {
        assert_eq!(bare.query(&format!("COPY {name} FROM STDIN")), "G");
        assert_eq!(bare.send(b"d", b"1\n").send(b"c", b"").hear(), "C:COPY 1 Z:I");
        assert_eq!(bare.query(&format!("SELECT n FROM {name}")), "T D:1 C:SELECT 1 Z:I");
        let subscribe = format!("COPY (SUBSCRIBE {name} WITH (snapshot, follow off)) TO STDOUT");
        assert_eq!(bare.query(&subscribe), "H");
        assert!(bare.hear().starts_with("d d "), "{name}");
    }
}

#[test]
fn silent_sockets_give_way_to_a_client() {
    let served = Served::with(Desk::new(), "", "--max-connections 2");
    let mut first = Bare::new(&served);
    let connect = |_| TcpStream::connect(("127.0.0.1", served.port)).unwrap();
    let mut silent = Vec::from_iter((0..100).map(connect));
    assert_eq!(Bare::new(&served).query("SELECT 2"), "T D:2 C:SELECT 1 Z:I");
    assert_eq!(first.query("SELECT 1"), "T D:1 C:SELECT 1 Z:I");
    assert_eq!(silent[0].read(&mut [0]).unwrap(), 0);
}
