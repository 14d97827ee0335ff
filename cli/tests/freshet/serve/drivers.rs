//! tokio-postgres, which has the server find each parameter's type and sends every value in binary.

use std::fmt::Debug;
use std::pin::pin;

use bytes::{Bytes, BytesMut};
use chrono::{DateTime, NaiveDate, NaiveTime};
use futures::{SinkExt, TryStreamExt};
use tokio_postgres::types::{FromSql, FromSqlOwned, IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{Client, NoTls};

use super::{Served, sqlstate};
use crate::waiting::eventually_async;

type Failure = Box<dyn std::error::Error + Sync + Send>;

/// The bytes of a value that the driver has no type for.
#[derive(Clone, Debug, PartialEq)]
struct Raw(Vec<u8>);

impl ToSql for Raw {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Failure> {
        out.extend(&self.0);
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

impl FromSql<'_> for Raw {
    fn from_sql(_: &Type, bytes: &[u8]) -> Result<Self, Failure> {
        Ok(Self(bytes.into()))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

/// Stores a value, finds it by a parameter, and takes it through COPY in each format. So too its array.
async fn travel<T>(client: &Client, name: &str, value: T, text: &str)
where
    T: ToSql + FromSqlOwned + Clone + Debug + PartialEq + Sync,
{
    let (array, list) = match name {
        "VECTOR(2)" => ("TEXT[]".into(), vec![]),
        _ => (format!("{name}[]"), vec![Some(value.clone()), None]),
    };
    let create = format!("DROP TABLE IF EXISTS t; CREATE TABLE t (v {name}, a {array}, z {name})");
    client.batch_execute(&create).await.unwrap();
    client
        .execute("INSERT INTO t VALUES ($1, $2, $3)", &[&value, &list, &None::<T>])
        .await
        .unwrap();
    for format in ["text", "csv", "binary"] {
        let out = format!("COPY (DELETE FROM t RETURNING *) TO STDOUT (FORMAT {format})");
        let data: Vec<Bytes> = client.copy_out(&out).await.unwrap().try_collect().await.unwrap();
        let mut sink =
            pin!(client.copy_in(&format!("COPY t FROM STDIN (FORMAT {format})")).await.unwrap());
        sink.send(Bytes::from(data.concat())).await.unwrap();
        assert_eq!(sink.finish().await.unwrap(), 1);
    }
    let row = client.query_one("SELECT *, v::text FROM t WHERE v = $1", &[&value]).await;
    let row = row.unwrap_or_else(|error| panic!("{name}: {error:?}"));
    assert_eq!((row.get(0), row.get(1), row.get(2), row.get(3)), (value, list, None::<T>, text));
}

#[tokio::test]
async fn every_type_travels_as_a_parameter_a_result_and_a_copy() {
    let served = Served::new("");
    let client = &served.connect().await;
    let instant = DateTime::from_timestamp_micros(-1).unwrap();
    travel(client, "INTEGER", i64::MIN, "-9223372036854775808").await;
    travel(client, "FLOAT", 1.5e20, "1.5e+20").await;
    travel(client, "BOOLEAN", true, "true").await;
    travel(client, "TEXT", String::from("\\.\r\n\t\",é"), "\\.\r\n\t\",é").await;
    travel(client, "BYTES", vec![0_u8, 255], "\\x00ff").await;
    travel(client, "UUID", uuid::Uuid::from_u128(10), "00000000-0000-0000-0000-00000000000a").await;
    travel(client, "JSON", serde_json::json!({"a": [1]}), r#"{"a":[1]}"#).await;
    travel(client, "DATE", NaiveDate::from_ymd_opt(1999, 12, 31).unwrap(), "1999-12-31").await;
    travel(client, "TIME", NaiveTime::from_hms_milli_opt(13, 45, 0, 500).unwrap(), "13:45:00.5")
        .await;
    travel(client, "TIMESTAMP", instant.naive_utc(), "1969-12-31 23:59:59.999999").await;
    travel(client, "TIMESTAMPTZ", instant, "1969-12-31 23:59:59.999999+00").await;
    travel(client, "VECTOR(2)", String::from("[1,2.5]"), "[1,2.5]").await;
    travel(client, "GEOMETRY", String::from("POINT(1 2)"), "POINT(1 2)").await;
    let number = [3_u16, 1, 0x4000, 2, 1, 2345, 6000].map(u16::to_be_bytes).concat();
    travel(client, "DECIMAL(8,2)", Raw(number), "-12345.60").await;
    let interval = [0_i32, 1_000_000, 3, 14].map(i32::to_be_bytes).concat();
    travel(client, "INTERVAL", Raw(interval), "1 year 2 mons 3 days 00:00:01").await;

    let narrow: [(&(dyn ToSql + Sync), _); 3] =
        [(&2_i16, Type::INT2), (&0.5_f32, Type::FLOAT4), (&vec![4_i32], Type::INT4_ARRAY)];
    let rows = client.query_typed("SELECT $1 + $2, $3", &narrow).await.unwrap();
    assert_eq!((rows[0].get(0), rows[0].get(1)), (2.5, vec![4_i64]));
}

#[tokio::test]
async fn a_portal_gives_so_many_rows_at_a_time() {
    let served = Served::new("");
    let mut client = served.connect().await;
    let transaction = client.transaction().await.unwrap();
    let series = "SELECT n FROM generate_series(1, 5) AS s (n) WHERE n > $1";
    let portal = transaction.bind(series, &[&1_i64]).await.unwrap();
    for expected in [&[2_i64, 3, 4][..], &[5], &[]] {
        let rows = transaction.query_portal(&portal, 3).await.unwrap();
        assert_eq!(Vec::from_iter(rows.iter().map(|row| row.get::<_, i64>(0))), expected);
    }
}

#[tokio::test]
async fn a_prepared_statement_follows_the_schema_or_is_refused() {
    let served = Served::new("CREATE TABLE t (n INTEGER)");
    let client = served.connect().await;
    let all = client.prepare("SELECT * FROM t").await.unwrap();
    let columns = "SELECT count(*) FROM pg_attribute WHERE attrelid = $1::regclass";
    let columns = client.prepare(columns).await.unwrap();
    client.batch_execute("ALTER TABLE t ADD COLUMN s TEXT").await.unwrap();
    assert_eq!(client.query_one(&columns, &[&"t"]).await.unwrap().get::<_, i64>(0), 2);
    assert_eq!(sqlstate(client.query(&all, &[]).await), "0A000");
    assert_eq!(sqlstate(client.prepare("SELECT 1; SELECT 2").await), "42601");
}

#[tokio::test]
async fn a_statement_is_canceled_or_times_out_and_the_connection_goes_on() {
    let served = Served::new("");
    let client = served.connect().await;
    // A request that comes before the statement has begun does nothing.
    let canceling = eventually_async(async || {
        client.cancel_token().cancel_query(NoTls).await.unwrap();
        None::<()>
    });
    tokio::select! {
        outcome = client.simple_query("SELECT sleep(600)") => assert_eq!(sqlstate(outcome), "57014"),
        () = canceling => {}
    }
    // One of those requests may still be on its way.
    eventually_async(async || client.simple_query("SELECT 1").await.ok()).await;

    let client = served.log_in("user=anyone options='-c statement_timeout=1h'").await.unwrap();
    let timed = "SET statement_timeout = 50; SELECT sleep(600)";
    assert_eq!(sqlstate(client.simple_query(timed).await), "57014");
    client
        .batch_execute("RESET ALL; SET TIME ZONE 'UTC'; SET extra_float_digits TO 3")
        .await
        .unwrap();
    assert_eq!(
        client.query_one("SHOW statement_timeout", &[]).await.unwrap().get::<_, &str>(0),
        "1h"
    );
    assert_eq!(sqlstate(client.batch_execute("SET TIME ZONE 'Asia/Tokyo'").await), "0A000");
    assert_eq!(sqlstate(client.batch_execute("SET sync = none").await), "42704");
}
