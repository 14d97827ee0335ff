//! SUBSCRIBE, ACKNOWLEDGE, BACKUP and REPLICATE.

use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use freshetdb::{Database, Options, Stage};
use futures::{StreamExt, TryStreamExt};
use tokio_postgres::{Client, Error, NoTls};

use super::{Served, sqlstate};
use crate::waiting::eventually_async;

const SHOP: &str = "CREATE TABLE orders (id INTEGER PRIMARY KEY, region TEXT, amount INTEGER);
    CREATE MATERIALIZED VIEW sales AS SELECT region, sum(amount) FROM orders GROUP BY region;
    INSERT INTO orders VALUES (1, 'north\\', 40)";

async fn bytes(client: &Client, what: &str) -> Result<Vec<u8>, Error> {
    let stream = client.copy_out(&format!("COPY ({what}) TO STDOUT")).await?;
    Ok(stream.try_collect::<Vec<Bytes>>().await?.concat())
}

async fn text(client: &Client, what: &str) -> String {
    String::from_utf8(bytes(client, what).await.unwrap()).unwrap()
}

#[tokio::test]
async fn rows_follow_each_commit_until_the_relations_are_gone() {
    let served = Served::new(SHOP);
    let (reader, writer) = (served.connect().await, served.connect().await);
    let subscribe = "COPY (SUBSCRIBE TO Sales, orders WITH (snapshot)) TO STDOUT";
    let mut stream = pin!(reader.copy_out(subscribe).await.unwrap());
    let mut commit = async || {
        let mut rows = Vec::new();
        loop {
            let row = String::from_utf8(stream.next().await?.unwrap().into()).unwrap();
            match Vec::from_iter(row.trim_end().split('\t'))[..] {
                [_, position, "\\N", "commit", "\\N", "\\N", "\\N"] if position != "\\N" => break,
                [_, "\\N", ref rest @ ..] => rows.push(rest.join(" ")),
                _ => panic!("{row}"),
            }
        }
        Some(rows.join("; "))
    };
    assert_eq!(
        commit().await.unwrap(),
        r"sales snapshot north\\ 40 \N; orders snapshot 1 north\\ 40"
    );
    writer.batch_execute("DROP MATERIALIZED VIEW sales").await.unwrap();
    assert_eq!(commit().await.unwrap(), r"sales drop \N \N \N");
    writer.batch_execute("UPDATE orders SET amount = NULL").await.unwrap();
    assert_eq!(
        commit().await.unwrap(),
        r"orders update_before 1 north\\ 40; orders update_after 1 north\\ \N"
    );
    writer.batch_execute("DROP TABLE orders").await.unwrap();
    assert_eq!(commit().await.unwrap(), r"orders drop \N \N \N");
    assert_eq!(commit().await, None);
}

#[tokio::test]
async fn lines_are_those_of_tail() {
    let mut served = Served::new(SHOP);
    let (client, mut sent) = (served.connect().await, Vec::new());
    let formats = [("json", ""), ("debezium", ""), ("debezium, envelope", " --envelope")];
    for (format, _) in formats {
        let subscribe =
            format!("SUBSCRIBE 'sales' WITH (snapshot, follow = off, format = {format})");
        sent.push(text(&client, &subscribe).await);
    }
    let with_commits = "SUBSCRIBE sales WITH (snapshot, follow false, format 'debezium', commits)";
    let commit = sent[0].lines().last().unwrap();
    assert_eq!(text(&client, with_commits).await, format!("{}{commit}\n", sent[1]));
    let query =
        "SUBSCRIBE (SELECT amount + 2 AS n FROM orders) WITH (snapshot, follow 0, format json)";
    assert!(text(&client, query).await.contains(r#""after":{"n":42}"#));
    assert_eq!(sqlstate(bytes(&client, "SUBSCRIBE sales WITH (envelope)").await), "22023");

    served.terminate().ok();
    for ((format, flag), sent) in formats.into_iter().zip(sent) {
        let format = format.split(',').next().unwrap();
        let tail = format!("tail db sales --snapshot --format {format}{flag}");
        assert_eq!(served.desk.run(&tail, "").ok(), sent);
    }
}

#[tokio::test]
async fn a_consumer_resumes_after_what_another_connection_acknowledged() {
    let served = Served::new(SHOP);
    let client = served.connect().await;
    let read = "SUBSCRIBE sales WITH (consumer = 'feed', snapshot, follow = false)";
    let place = format!("host=127.0.0.1 port={} user=anyone dbname=freshet", served.port);
    let (reader, connection) = tokio_postgres::connect(&place, NoTls).await.unwrap();
    let connection = tokio::spawn(connection);
    let follow = "COPY (SUBSCRIBE sales WITH (consumer = 'feed', snapshot)) TO STDOUT";
    let commit =
        pin!(reader.copy_out(follow).await.unwrap()).skip(1).next().await.unwrap().unwrap();
    let position = str::from_utf8(&commit).unwrap().split('\t').nth(1).unwrap();
    client.batch_execute(&format!("ACKNOWLEDGE '{position}' FOR CONSUMER 'feed'")).await.unwrap();
    assert_eq!(sqlstate(bytes(&client, read).await), "55P03");

    // The reader hangs up without a word.
    connection.abort();
    eventually_async(async || bytes(&client, read).await.ok()).await;
    client.batch_execute("INSERT INTO orders VALUES (2, 'south', 7)").await.unwrap();
    for _unacknowledged in 0..2 {
        let rows = text(&client, read).await;
        let changes = rows.lines().filter(|row| !row.contains("commit"));
        let changes = Vec::from_iter(changes.map(|row| row.split_once('\t').unwrap().1));
        assert_eq!(changes, ["\\N\tsales\tinsert\tsouth\t7"]);
    }
}

#[tokio::test]
async fn a_subscription_ends_at_a_cancellation_and_rows_end_at_new_columns() {
    let served = Served::new(SHOP);
    let (reader, writer) = (served.connect().await, served.connect().await);
    let subscribe = "COPY (SUBSCRIBE orders) TO STDOUT";
    let mut stream = pin!(reader.copy_out(subscribe).await.unwrap());
    reader.cancel_token().cancel_query(NoTls).await.unwrap();
    assert_eq!(sqlstate(stream.try_next().await), "57014");

    let mut stream = pin!(reader.copy_out(subscribe).await.unwrap());
    writer.batch_execute("ALTER TABLE orders ADD COLUMN note TEXT").await.unwrap();
    assert_eq!(sqlstate(stream.try_next().await), "0A000");
    assert_eq!(sqlstate(reader.simple_query(&format!("BEGIN; {subscribe}")).await), "25001");
}

#[tokio::test]
async fn a_backup_restores() {
    let served = Served::new(SHOP);
    let backup = bytes(&served.connect().await, "BACKUP").await.unwrap();
    std::fs::write(served.desk.path("backup"), backup).unwrap();
    served.desk.run("restore backup copy", "").ok();
    assert_eq!(served.desk.run("sql copy --format csv", "SELECT sum FROM sales").ok(), "sum\n40\n");
}

#[test]
fn a_replica_follows() {
    let (served, runtime) = (Served::new(SHOP), tokio::runtime::Runtime::new().unwrap());
    let (link, writer) = (runtime.block_on(served.connect()), runtime.block_on(served.connect()));
    let ask = move |request: &[u8]| {
        let digits = String::from_iter(request.iter().map(|byte| format!("{byte:02x}")));
        let statement = format!("REPLICATE '{digits}'");
        let answer = || futures::executor::block_on(bytes(&link, &statement));
        std::thread::scope(|scope| scope.spawn(answer).join().unwrap())
            .map_err(std::io::Error::other)
    };
    let replica = Database::open_remote_replica("memory://", Options::new(), ask).unwrap();
    runtime.block_on(writer.batch_execute("UPDATE orders SET amount = 42")).unwrap();
    let version = runtime.block_on(writer.query_one("SELECT current_version()", &[])).unwrap();
    let version = freshetdb::Version(version.get::<_, i64>(0) as u64);
    assert!(replica.wait_for(Stage::Replicated, version, Duration::from_secs(120)).unwrap());
    assert_eq!(replica.query_one::<i64>("SELECT sum FROM sales", ()).unwrap(), 42);
}
