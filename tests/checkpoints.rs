//! What a checkpoint writes and frees.

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::channel;

use freshet_storage::disk::{Folder, Manifest, OsVfs};
use freshetdb::Database;

use crate::batches::orders;
use crate::disk::{Call, Disk, files};
use crate::{SALES, database, eventually, query, run};

#[test]
fn the_log_rotates_and_checkpoints_free_it_in_the_background() {
    for (options, rows) in
        [("checkpoint_interval=0.01", 1), ("checkpoint_interval=0&wal_file_size=1KB", 100)]
    {
        let folder = tempfile::tempdir().unwrap();
        let db = database(format!("{}?{options}", folder.path().display()), SALES);
        (0..rows).for_each(|id| _ = db.append("orders", &orders(id..id + 1)).unwrap());
        eventually(|| files(folder.path(), "000000000001.wal").is_empty());
        db.close().unwrap();
        assert_eq!(files(folder.path(), ".wal").len(), 0);
        assert_eq!(
            query(&Database::open(folder.path()).unwrap(), "SELECT count(*) FROM orders"),
            [format!("({rows})")]
        );
    }
}

#[test]
fn writers_and_views_go_on_during_a_checkpoint() {
    let (folder, disk) = (tempfile::tempdir().unwrap(), Disk::default());
    let db = disk.open(folder.path(), "checkpoint_on_close=off");
    run(&db, &format!("{SALES}; INSERT INTO orders VALUES (1, 'north', 1)"));
    let ((reached, held), gate) = (channel(), Arc::new(std::sync::Mutex::new(())));
    let waits = gate.clone();
    disk.on(Call::Write, ".segment", move || {
        _ = reached.send(());
        drop(waits.lock());
        Ok(())
    });
    std::thread::scope(|scope| {
        let (version, db, _closed) = (db.version(), &db, gate.lock());
        scope.spawn(move || assert_eq!(db.checkpoint(), Ok(version)));
        held.recv().unwrap();
        run(db, "UPDATE orders SET amount = 5");
        assert_eq!(query(db, "SELECT * FROM sales"), ["(north, 5)"]);
    });
    db.close().unwrap();
    assert_eq!(
        query(&Database::open(folder.path()).unwrap(), "SELECT * FROM sales"),
        ["(north, 5)"]
    );
}

/// The bytes of the files that `work` adds.
fn added_bytes(folder: &Path, work: impl FnOnce()) -> u64 {
    let before = files(folder, ".");
    work();
    files(folder, ".")
        .iter()
        .filter(|path| !before.contains(path))
        .map(|path| path.metadata().unwrap().len())
        .sum()
}

#[test]
fn a_checkpoint_writes_what_changed() {
    let folder = tempfile::tempdir().unwrap();
    let view =
        "CREATE MATERIALIZED VIEW top AS SELECT id / 4 AS g, max(amount) FROM orders GROUP BY 1";
    let whole = added_bytes(folder.path(), || {
        database(folder.path(), &format!("{SALES}; {view}"))
            .append("orders", &orders(0..40_000))
            .unwrap();
    });
    let change = added_bytes(folder.path(), || {
        drop(database(folder.path(), "DELETE FROM orders WHERE id = 7"))
    });
    assert!(change * 100 < whole, "{change} bytes for one row, and {whole} for all");

    let db = database(folder.path(), "DELETE FROM orders WHERE id = 6");
    assert_eq!(query(&db, "SELECT * FROM top WHERE g = 1"), ["(1, 5)"]);
    run(&db, "DROP TABLE orders CASCADE");
    db.close().unwrap();
    assert_eq!(files(folder.path(), ".").len(), 0);
}

#[test]
fn state_from_another_circuit_is_rebuilt_and_consumers_carry_on() {
    let folder = tempfile::tempdir().unwrap();
    let db = database(folder.path(), SALES);
    drop(db.subscribe(["sales"]).consumer("c").start().unwrap());
    run(&db, "INSERT INTO orders VALUES (1, 'north', 1)");
    db.close().unwrap();

    let files_of = Folder::new(Arc::new(OsVfs), folder.path().into()).unwrap();
    let mut manifest = Manifest::load(&files_of).unwrap().unwrap();
    manifest.relations[1].state.as_mut().unwrap().fingerprint ^= 1;
    manifest.install(&files_of).unwrap();
    std::fs::write(&files(folder.path(), ".state")[0], "what another circuit wrote").unwrap();

    let db = database(folder.path(), "INSERT INTO orders VALUES (2, 'north', 2)");
    let mut subscription = db.subscribe(["sales"]).consumer("c").start().unwrap();
    assert_eq!(
        crate::changes::delivered(&mut subscription),
        [["Insert sales (north, 1)"], ["Update sales (north, 1) -> (north, 3)"]]
    );
}
