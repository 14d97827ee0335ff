//! Procedures, and CALL.

use freshetdb::{Database, Error, ErrorKind, Isolation, Procedure, SqlType, named_params};

use crate::{database, run};

fn bank() -> Database {
    let db = database(
        "memory://",
        "CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER CHECK (balance >= 0));
         INSERT INTO account VALUES (1, 100), (2, 0)",
    );
    let transfer = Procedure::new("bank.transfer")
        .parameter("source", SqlType::Integer)
        .parameter("target", SqlType::Integer)
        .parameter("amount", SqlType::Integer)
        .result("left", SqlType::Integer);
    db.add_procedure(transfer, |tx, arguments| {
        let (source, target, amount): (i64, i64, i64) = arguments.deserialize()?;
        let add = "UPDATE account SET balance = balance + $2 WHERE id = $1 RETURNING balance";
        tx.query_one::<i64>(add, (target, amount))?;
        Ok((tx.query_one::<i64>(add, (source, -amount))?,))
    })
    .unwrap();
    db
}

fn balances(db: &Database) -> Vec<i64> {
    db.query_as("SELECT balance FROM account ORDER BY id", ()).unwrap()
}

#[test]
fn a_call_is_one_commit_or_none() {
    let db = bank();
    let before = db.version();
    assert_eq!(db.query_one::<i64>("CALL bank.transfer($1, 2, '30')", (1,)).unwrap(), 70);
    assert_eq!((balances(&db), db.version().0), (vec![70, 30], before.0 + 1));
    let error = db.execute("CALL bank.transfer(1, 2, 71)", ()).unwrap_err();
    assert_eq!(error.sqlstate(), "23514");
    assert!(error.to_string().starts_with("procedure \"bank.transfer\": "), "{error}");
    assert_eq!(balances(&db), [70, 30]);

    let mut tx = db.begin().unwrap();
    let named =
        "CALL Bank.Transfer(2, amount => (SELECT min(balance) FROM account) - :less, target => 1)";
    assert_eq!(tx.query_one::<i64>(named, named_params! { less: 5 }).unwrap(), 5);
    tx.rollback();
    assert_eq!(balances(&db), [70, 30]);
}

#[test]
fn calls_that_race_all_finish() {
    let db = bank();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..25).for_each(|_| run(&db, "CALL bank.transfer(1, 2, 1)")));
        }
    });
    assert_eq!(balances(&db), [0, 100]);
}

#[test]
fn it_has_the_callers_rights() {
    let db = bank();
    run(&db, "CREATE USER teller; GRANT SELECT ON account TO teller");
    let teller = db.as_user("teller").unwrap();
    assert_eq!(
        teller.execute("CALL bank.transfer(1, 2, 1)", ()).unwrap_err().kind(),
        ErrorKind::Denied
    );
    run(&db, "GRANT UPDATE ON account TO teller");
    run(&teller, "CALL bank.transfer(1, 2, 1)");
    assert_eq!(balances(&db), [99, 1]);

    db.add_procedure(Procedure::new("setup"), |tx, _| {
        tx.execute_script("CREATE TABLE made (a INTEGER); INSERT INTO made VALUES (1)").map(drop)
    })
    .unwrap();
    assert_eq!(teller.execute("CALL setup()", ()).unwrap_err().kind(), ErrorKind::Denied);
    assert_eq!(db.query("CALL setup()", ()).unwrap().count(), 0);
    assert_eq!(db.query_one::<i64>("SELECT a FROM made", ()).unwrap(), 1);
    assert_eq!(teller.remove_procedure("setup").unwrap_err().kind(), ErrorKind::Denied);
    assert_eq!(
        teller.add_procedure(Procedure::new("mine"), |_, _| Ok(())).unwrap_err().kind(),
        ErrorKind::Denied
    );
}

#[test]
fn it_runs_in_the_callers_transaction() {
    let db = bank();
    let who = Procedure::new("who").result("id", SqlType::Integer).result("level", SqlType::Text);
    db.add_procedure(who, |tx, _| Ok((tx.id(), tx.isolation().to_string()))).unwrap();
    let mut tx = db.begin_with(Isolation::Serializable).unwrap();
    let found: (u64, String) = tx.query_one("CALL who()", ()).unwrap();
    assert_eq!(found, (tx.id(), "serializable".into()));

    // What it reads counts as read.
    db.add_procedure(Procedure::new("copy"), |tx, _| {
        tx.execute("INSERT INTO account SELECT 3, balance FROM account WHERE id = 1", ()).map(drop)
    })
    .unwrap();
    tx.execute("CALL copy()", ()).unwrap();
    run(&db, "UPDATE account SET balance = 1 WHERE id = 1");
    assert_eq!(tx.commit().unwrap_err().kind(), ErrorKind::Conflict);
}

#[test]
fn a_wrong_call_says_what_is_wrong() {
    let db = bank();
    db.add_procedure(Procedure::new("few").result("a", SqlType::Integer), |_, _| Ok(())).unwrap();
    db.add_procedure(Procedure::new("text").result("a", SqlType::Integer), |_, _| Ok(("x",)))
        .unwrap();
    db.add_procedure(Procedure::new("again"), |tx, _| tx.execute("CALL again()", ()).map(drop))
        .unwrap();
    db.add_procedure(Procedure::new("boom"), |_, _| -> Result<(), Error> { panic!("oh") }).unwrap();
    for (sql, words) in [
        ("CALL nothing()", "procedure nothing() does not exist"),
        (
            "CALL bank.transfer(1, 2)",
            "\"amount\" is not given. Call bank.transfer(source INTEGER, target",
        ),
        ("CALL bank.transfer(1, 2, 3, 4)", "too many arguments"),
        ("CALL bank.transfer(1, 2, source => 3)", "\"source\" is given twice"),
        ("CALL bank.transfer(1, 2, sum => 3)", "there is no parameter \"sum\""),
        ("CALL bank.transfer(source => 1, 2, 3)", "CALL takes values by place, and then"),
        ("CALL bank.transfer(1, 2, 'x')", "\"amount\""),
        ("CREATE PROCEDURE p() AS ''", "A program adds one with Database::add_procedure"),
        ("CALL few", "write CALL procedure("),
        ("CALL few()", "it gave 0 values, and declares 1"),
        ("CALL text()", "column \"a\""),
        ("CALL again()", "nested more than 32 deep"),
        ("CALL boom()", "procedure \"boom\": panic: oh"),
    ] {
        let error = db.execute(sql, ()).unwrap_err().to_string();
        assert!(error.contains(words), "{sql}: {error}");
    }
    let twice = Procedure::new("p").parameter("a", SqlType::Text).parameter("a", SqlType::Text);
    assert_eq!(db.add_procedure(twice, |_, _| Ok(())).unwrap_err().sqlstate(), "42701");
    assert_eq!(
        db.add_procedure(Procedure::new("public.few"), |_, _| Ok(())).unwrap_err().sqlstate(),
        "42710"
    );
    assert_eq!(db.snapshot().query("CALL few()", ()).unwrap_err().sqlstate(), "25006");
}

#[test]
fn they_are_listed_described_and_removed() {
    let db = bank();
    let [listed] = &db.procedures().unwrap()[..] else { panic!("there is one") };
    assert_eq!(
        (listed.name(), listed.parameters()[2].name(), listed.results().len()),
        ("bank.transfer", "amount", 1)
    );
    let found = db.session().describe("CALL bank.transfer($1, $2, amount => $3)", &[]).unwrap();
    assert_eq!(
        (found.parameters(), found.columns()[0].name()),
        (&[SqlType::Integer; 3][..], "left")
    );
    let call = db.prepare("CALL bank.transfer(1, 2, $1)").unwrap();
    assert_eq!(balances(&db), [100, 0]);
    db.execute(&call, (4,)).unwrap();
    assert!(db.remove_procedure("bank.transfer").unwrap());
    assert_eq!(db.execute(&call, (4,)).unwrap_err().sqlstate(), "42883");
    assert_eq!(balances(&db), [96, 4]);
}
