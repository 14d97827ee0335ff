//! TLS and SASL, against a proxy that librdkafka logs in to as well.

use serde_json::json;

use super::{Broker, Hosted};
use crate::Desk;

#[test]
fn each_mechanism_logs_in_and_alter_gives_new_credentials() {
    let Some(mut broker) = Broker::start("each_mechanism", &[]) else { return };
    broker.create("t", 1);
    broker.front(json!({"sasl": ["PLAIN", "a=b,c", "hunter2"]}));
    let hosted = Hosted::new(&format!("CREATE TABLE t (n INT); {}", broker.source("t", "t", "")));
    hosted.await_status(&["retrying | with no SASL: "]);
    hosted.run(
        "ALTER SOURCE t_in SET (sasl = 'scram-sha-256', user = 'a=b,c', password = 'hunter2')",
    );
    hosted.await_status(&["failed", "cannot use SCRAM-SHA-256, where the broker has [PLAIN]"]);
    for (n, mechanism) in (1..).zip(["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"]) {
        let password = format!("hunter2 é {n}");
        broker.front(json!({"sasl": [mechanism, "a=b,c", password]}));
        hosted.run(&format!("ALTER SOURCE t_in SET (sasl = '{mechanism}')"));
        hosted.await_status(&["retrying", "cannot log in", "Check the user and the password"]);
        broker.produce("t", json!([[0, null, "{}"]]));
        hosted.run(&format!("ALTER SOURCE t_in SET (password = '{password}')"));
        hosted.await_rows("SELECT count(*) FROM t", &n.to_string());
        hosted.await_status(&["running"]);
        assert!(!hosted.rows("SELECT * FROM information_schema.connectors").contains("hunter2"));
    }
}

#[test]
fn tls_needs_a_certificate_for_the_host_from_a_trusted_root() {
    let Some(mut broker) = Broker::start("tls_needs", &[]) else { return };
    let desk = Desk::new();
    let [own, other, misnamed] =
        [("own", "127.0.0.1"), ("other", "127.0.0.1"), ("misnamed", "elsewhere")].map(
            |(name, host)| {
                let made = rcgen::generate_simple_self_signed([host.into()]).unwrap();
                [("pem", made.cert.pem()), ("key", made.signing_key.serialize_pem())].map(
                    |(kind, text)| {
                        let path = desk.path(&format!("{name}.{kind}"));
                        std::fs::write(&path, text).unwrap();
                        path.display().to_string()
                    },
                )
            },
        );
    broker.create("t", 1);
    broker.front(json!({"tls": misnamed, "sasl": ["SCRAM-SHA-512", "app", "hunter2"]}));
    let hosted = Hosted::new("CREATE TABLE t (n INT); INSERT INTO t VALUES (1)");
    hosted.run(&broker.sink(
        "t",
        "t",
        ", sasl = 'SCRAM-SHA-512', user = 'app', password = 'hunter2'",
    ));
    hosted.await_status(&["retrying", "with no TLS: "]);
    let trust = |[root, _]: &[String; 2]| {
        hosted.run(&format!("ALTER SINK out SET (sslrootcert = '{root}')"))
    };
    trust(&misnamed);
    hosted.await_status(&["retrying", "not valid for name"]);
    trust(&other);
    broker.front(json!({"tls": own}));
    hosted.await_status(&["retrying", "invalid peer certificate: BadSignature"]);
    trust(&own);
    hosted.await_sent();
    assert_eq!(broker.consume("t"), [(0, None, Some(r#"{"n":1}"#.into()))]);
}
