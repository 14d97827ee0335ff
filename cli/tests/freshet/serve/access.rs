//! Logging in, rights, and TLS.

use std::pin::pin;

use bytes::Bytes;
use futures::SinkExt;

use super::{Served, program, sqlstate};
use crate::{Desk, run};

#[test]
fn an_address_that_others_can_reach_needs_a_password() {
    let desk = Desk::new();
    desk.run("sql db", "CREATE USER ada ADMIN").ok();
    desk.refuses(
        "serve db --listen 0.0.0.0:0",
        "is not a loopback address, and no user has a password",
    );
}

#[tokio::test]
async fn from_the_first_password_on_everyone_logs_in() {
    let served = Served::new("CREATE TABLE t (n INTEGER); CREATE USER guest");
    let guest = served.log_in("user=guest").await.unwrap();
    assert_eq!(sqlstate(guest.simple_query("SELECT * FROM t").await), "42501");
    served.connect().await.batch_execute("CREATE USER ada PASSWORD 'sésame' ADMIN").await.unwrap();

    assert!(served.log_in("user=anyone").await.is_err());
    for who in ["ada", "guest", "nobody"] {
        let refusal = served.log_in(&format!("user={who} password=wrong")).await.unwrap_err();
        assert_eq!(
            refusal.as_db_error().unwrap().message(),
            format!("password authentication failed for user \"{who}\"")
        );
    }
    assert_eq!(sqlstate(served.log_in("user=ada password=sésame dbname=other").await), "3D000");
    let ada = served.log_in("user=ada password=sésame").await.unwrap();
    ada.batch_execute("ALTER USER ada PASSWORD NULL").await.unwrap();
    assert_eq!(sqlstate(served.log_in("user=anyone password=any").await), "28P01");
}

#[tokio::test]
async fn after_ten_wrong_passwords_the_right_one_is_refused_too() {
    let served = Served::new("CREATE USER ada PASSWORD 'right'; CREATE USER bob PASSWORD 'right'");
    for _ in 0..10 {
        assert_eq!(sqlstate(served.log_in("user=ada password=wrong").await), "28P01");
    }
    assert_eq!(sqlstate(served.log_in("user=ada password=right").await), "28000");
    served.log_in("user=bob password=right").await.unwrap();
}

#[tokio::test]
async fn the_servers_own_statements_need_rights_too() {
    let served = Served::new(
        "CREATE TABLE t (n INTEGER); CREATE TABLE closed (n INTEGER); CREATE USER ada ADMIN;
         CREATE USER app PASSWORD 'secret'; GRANT INSERT ON t TO app",
    );
    let app = served.log_in("user=app password=secret").await.unwrap();
    let mut sink = pin!(app.copy_in("COPY t FROM STDIN").await.unwrap());
    sink.send(Bytes::from("1\n")).await.unwrap();
    assert_eq!(sink.finish().await.unwrap(), 1);
    for sql in [
        "COPY closed FROM STDIN",
        "COPY t TO STDOUT",
        "COPY (SUBSCRIBE t) TO STDOUT",
        "COPY (SUBSCRIBE (SELECT * FROM t)) TO STDOUT",
        "COPY (BACKUP) TO STDOUT",
        "COPY (REPLICATE '00') TO STDOUT",
        "ACKNOWLEDGE '0000000000000001-0000000000000001' FOR CONSUMER 'feed'",
    ] {
        assert_eq!(sqlstate(app.simple_query(sql).await), "42501", "{sql}");
    }
    let roles = app.query_one("SELECT rolname FROM pg_roles", &[]).await.unwrap();
    assert_eq!(roles.get::<_, &str>(0), "app");
}

#[test]
fn with_a_certificate_every_client_uses_tls() {
    let Some(psql) = program("psql", "TLS") else { return };
    let desk = Desk::new();
    for name in ["own", "other"] {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        std::fs::write(desk.path(&format!("{name}.crt")), made.cert.pem()).unwrap();
        std::fs::write(desk.path(&format!("{name}.key")), made.signing_key.serialize_pem())
            .unwrap();
    }
    let serve = "serve db --listen 127.0.0.1:0 --tls-cert own.crt --tls-key";
    desk.refuses(&format!("{serve} other.key"), "cannot use the certificate with the key");
    desk.refuses(&format!("{serve} own.crt"), "the key is not an unencrypted private key");

    let setup = "CREATE USER anyone PASSWORD 'secret'";
    let served = Served::with(desk, setup, "--tls-cert own.crt --tls-key own.key");
    let long = "x".repeat(300_000);
    let connect = |mode: &str| {
        let mut command = served.client(&psql);
        command.arg("-XAtw").env("PGPASSWORD", "secret").env("PGSSLROOTCERT", "own.crt");
        run(command.env("PGSSLMODE", mode), &format!("SELECT '{long}'"))
    };
    assert!(connect("verify-full").ok().trim() == long);
    assert!(connect("disable").err.contains("this server takes only TLS"));
}
