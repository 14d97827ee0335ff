//! Files that pass their checksums and make no sense. Each is refused as damage.

use std::path::Path;
use std::sync::Arc;

use freshet_storage::data::Batch;
use freshet_storage::disk::{FileName, Folder, LogId, LogWriter, Manifest, OsVfs};
use freshet_storage::{CatalogChange, ChangeBatch, Commit, Definition, Piece, RelationId, Version};
use freshetdb::{ColumnarBuffer, Database, ErrorKind, SqlType, Value};

use super::read;
use crate::database;
use crate::disk::files;

/// Changes the files of a closed database, and expects that it cannot be opened and used.
#[track_caller]
fn assert_refused(forge: impl FnOnce(&Path, &Folder, Manifest)) {
    let dir = tempfile::tempdir().unwrap();
    let script = "CREATE TABLE t (n INTEGER PRIMARY KEY, note TEXT); INSERT INTO t VALUES (1, 'a')";
    database(dir.path().join("db?compression=none"), script).close().unwrap();
    let path = dir.path().join("db");
    let folder = Folder::at(Arc::new(OsVfs), path.clone());
    let manifest = Manifest::load(&folder).unwrap().unwrap();
    forge(&path, &folder.of_database(manifest.id), manifest);

    let used = Database::open(&path).and_then(|db| {
        db.execute("INSERT INTO t VALUES (2, 'b')", ())?;
        read(db.query("SELECT * FROM t", ()))
    });
    let error = used.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Corrupt, "{error}");
}

fn assert_log_refused(piece: impl FnOnce(&Definition) -> Piece) {
    assert_refused(|_, folder, manifest| {
        let pieces = [piece(&manifest.relations[0].definition)].into_iter().collect();
        let mut log = LogWriter::new(folder.clone(), LogId::Wal, u64::MAX);
        log.append(&Commit { version: manifest.version.next(), timestamp: 0, pieces }).unwrap();
        log.sync().unwrap();
    });
}

#[test]
fn logged_rows_of_other_types_than_their_table() {
    let rows: [&[Value]; 3] = [&[7.into()], &[7.into(), 7.into()], &["a".into(), "b".into()]];
    for (row, as_columns) in rows.into_iter().flat_map(|row| [(row, false), (row, true)]) {
        let types: Vec<SqlType> = row.iter().filter_map(Value::sql_type).collect();
        let mut buffer = ColumnarBuffer::new(types);
        buffer.push(row.iter().cloned()).unwrap();
        let rows = Batch::from(buffer);
        let rows = if as_columns { rows.columns().cloned().collect() } else { rows };
        assert_log_refused(|table| Piece::Rows(ChangeBatch::new(table.id, None, Some(rows))));
    }
}

#[test]
fn a_logged_definition_that_cannot_be() {
    let forgeries: [fn(&mut Definition); 4] = [
        |table| table.key = Some(vec![2]),
        |table| (table.columns, table.key) = Default::default(),
        |table| table.id = RelationId(u32::MAX),
        |table| table.id = RelationId(1),
    ];
    for forge in forgeries {
        assert_log_refused(|table| {
            let mut table = Definition { id: RelationId(9), name: "u".into(), ..table.clone() };
            forge(&mut table);
            Piece::Catalog(CatalogChange::Create(Arc::new(table)))
        });
    }
}

#[test]
fn a_manifest_whose_numbers_would_overflow_or_collide() {
    let forgeries: [fn(&mut Manifest); 4] = [
        |manifest| manifest.version = Version::MAX,
        |manifest| manifest.next_file = u64::MAX,
        |manifest| manifest.next_file = 0,
        |manifest| {
            let mut twin = manifest.relations[0].clone();
            let definition = Arc::make_mut(&mut twin.definition);
            (definition.id, definition.name) = (RelationId(9), "u".into());
            manifest.relations.push(twin);
        },
    ];
    for forge in forgeries {
        assert_refused(|_, folder, mut manifest| {
            assert!(manifest.files().eq([FileName::Segment(0)]));
            forge(&mut manifest);
            manifest.install(folder).unwrap();
        });
    }
}

#[test]
fn a_footer_that_gives_two_columns_one_block() {
    assert_refused(|path, _, _| {
        let path = files(path, ".segment").remove(0);
        let mut file = std::fs::read(&path).unwrap();
        let (body, trailer) = file.split_last_chunk_mut::<8>().unwrap();
        let start = body.len() - u32::from_le_bytes(*trailer.first_chunk().unwrap()) as usize;
        let footer = &mut body[start..];
        // A column is a pair of an extent and statistics, and an extent is three small numbers.
        let is_column =
            |&place: &usize| footer[place..].starts_with(&[0x92, 0x93]) && footer[place + 4] == 0;
        let columns: Vec<_> = (0..footer.len()).filter(is_column).collect();
        assert_eq!((columns.len(), footer[columns[0] + 2]), (2, 64), "{footer:x?}");
        footer.copy_within(columns[0]..columns[0] + 4, columns[1]);
        trailer[4..].copy_from_slice(&crc32c::crc32c(footer).to_le_bytes());
        std::fs::write(path, file).unwrap();
    });
}
