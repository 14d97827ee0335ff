//! A small database with every type, profile and compression, deletions, history and a log.
//!
//! It is the same in every process, so a corpus stays of use from one run to the next.

use std::path::PathBuf;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use freshet_storage::data::{Batch, ColumnarBuffer, SqlType, Value};
use freshet_storage::disk::{FileName, Folder, HistoryEntry, LogId, LogWriter, Manifest};
use freshet_storage::store::{Draft, Sequencer, Store, Workspace, WriteSet};
use freshet_storage::{
    CatalogChange, Clock, Column, ColumnId, Commit, Compression, ConsumerChange, Cursor,
    Definition, Index, IndexColumn, IndexKind, Layout, Piece, Profile, RelationId, Result, Scope,
    SegmentSettings, Slot, Space, error,
};

use crate::disk::{Disk, Image};
use crate::segment::fix_salts;

pub const ID: u64 = 1;
const FOLDER: &str = "/sample";

pub struct Sample {
    pub image: Image,
    pub manifest: Manifest,
    /// The manifest as it is stored, without its frames.
    pub packed_manifest: Vec<u8>,
}

pub static SAMPLE: LazyLock<Sample> = LazyLock::new(|| build().expect("the sample is sound"));

struct Stopped;

impl Clock for Stopped {
    fn now(&self) -> i64 {
        100
    }
}

pub fn path_of(name: FileName) -> PathBuf {
    PathBuf::from(FOLDER).join(name.to_string())
}

pub fn folder(disk: Disk) -> Folder {
    Folder::at(Arc::new(disk), FOLDER.into()).compressing(false).of_database(ID)
}

pub fn open(folder: &Folder, manifest: &Manifest) -> Result<Arc<Store>> {
    folder.number_from(manifest.next_file);
    let settings = SegmentSettings { merge_count: 2, ..SegmentSettings::default() };
    Store::open(Space::new(folder.clone(), 1 << 20, settings), Arc::new(Stopped), manifest)
}

/// Commits what `change` does.
pub fn commit(
    store: &Arc<Store>,
    change: impl FnOnce(&mut Workspace) -> Result<()>,
) -> Result<Arc<Commit>> {
    let mut draft = Draft::default();
    change(&mut Workspace::new(store.snapshot(), &mut draft)?)?;
    apply(store, draft.finish(|| store.snapshot())?)
}

fn apply(store: &Arc<Store>, writes: WriteSet) -> Result<Arc<Commit>> {
    let mut sequencer = Sequencer::new(store.clone(), &Manifest::default());
    let applied = sequencer.prepare(writes, sequencer.version().0 as i64)?;
    sequencer.apply(&applied)?;
    store.publish(applied.edition());
    Ok(applied.commit)
}

/// The `n`th value of a type, of which some repeat.
pub fn value(sql_type: SqlType, n: usize) -> Result<Value> {
    use SqlType::*;
    sql_type.parse(&match sql_type {
        Boolean => n.is_multiple_of(3).to_string(),
        Text => format!("{} text that is too long for a short key {n}", ["a", "the"][n % 2]),
        Timestamp | TimestampTz | Date => format!("2024-01-{:02}", 1 + n * 7 % 28),
        Time | Interval => format!("01:{:02}:00", n % 60),
        Uuid => format!("00000000-0000-4000-8000-{n:012}"),
        Bytes => format!("\\x{:04x}", n % 2),
        Json => format!(r#"{{"a": [{n}, "b"]}}"#),
        Vector { .. } => format!("[{n},0.5]"),
        Geometry if n.is_multiple_of(2) => format!("POINT({n} {})", n % 5),
        Geometry => format!("GEOMETRYCOLLECTION(POLYGON((0 0,0 {n},1 1,0 0)))"),
        Array(_) => format!("{{{n},NULL}}"),
        _ => n.to_string(),
    })
}

fn tables() -> Result<Vec<Definition>> {
    use SqlType::*;
    let table = |id: u32, types: &[SqlType], is_keyed: bool, profile, compression| Definition {
        key: is_keyed.then(|| vec![0]),
        indexes: vec![Index {
            name: format!("i{id}"),
            kind: IndexKind::Ordered,
            columns: vec![IndexColumn { id: ColumnId(1), is_descending: is_keyed }],
            is_unique: false,
        }],
        layout: Layout { profile, checksum: None, compression: Some(compression) },
        ..Definition::new(
            RelationId(id),
            format!("t{id}").as_str().into(),
            Vec::from_iter((0..).zip(types).map(|(c, &of)| Column::new(c, format!("c{c}"), of))),
        )
    };
    let (narrow, wide) = (SqlType::decimal(9, 2)?, SqlType::decimal(38, 2)?);
    let fixed = [Uuid, Float, Date, Time, TimestampTz, Interval, narrow, wide];
    let varying = [Numeric, Json, SqlType::vector(2)?, Integer.array()?, Text.array()?];
    Ok(vec![
        table(
            1,
            &[Integer, Integer, Integer, Boolean, Bytes],
            true,
            Profile::Plain,
            Compression::None,
        ),
        table(2, &[Text, Timestamp], true, Profile::Timeseries(ColumnId(1)), Compression::Lz4),
        table(3, &[Geometry, Text], false, Profile::Spatial(ColumnId(0)), Compression::Zstd),
        table(4, &fixed, true, Profile::Plain, Compression::None),
        table(5, &varying, true, Profile::Plain, Compression::None),
        table(6, &[Geometry, Text], false, Profile::Spatial(ColumnId(0)), Compression::None),
    ])
}

/// Rows whose columns of integers lie on a line, in runs, and in a dictionary.
fn rows(table: &Definition, numbers: std::ops::Range<usize>) -> Result<Batch> {
    let mut rows = ColumnarBuffer::new(table.types());
    for n in numbers {
        let cell = |(column, &sql_type)| match (column, sql_type) {
            (1, SqlType::Integer) => Ok(Value::Integer((n as i64 / 20).pow(20) + n as i64 / 20)),
            (2, SqlType::Integer) => Ok(Value::Integer([i64::MIN, 1, i64::MAX][n % 3])),
            (1.., _) if n % 5 == 4 => Ok(Value::Null),
            _ => value(sql_type, n),
        };
        rows.push(table.types().iter().enumerate().map(cell).collect::<Result<Vec<_>>>()?)?;
    }
    Ok(rows.into())
}

/// Writes some rows to each table, of which the first replaces one, and deletes a row.
fn write(store: &Arc<Store>, round: usize) -> Result<Arc<Commit>> {
    commit(store, |workspace| {
        for table in workspace.catalog().clone().relations() {
            let count = if table.definition.id.0 == 1 { 60 } else { 4 };
            let (start, end) = (round * (count - 1), (round + 1) * (count - 1) + 1);
            workspace.upsert(table, rows(&table.definition, start..end)?)?;
            if round > 0 {
                workspace.delete(table, &[Slot(round as u64 - 1)]);
            }
        }
        Ok(())
    })
}

fn checkpoint(store: &Arc<Store>, last: &Manifest) -> Result<Manifest> {
    let (snapshot, mut relations) = (store.snapshot(), Vec::new());
    let version = snapshot.version();
    for relation in snapshot.catalog().relations() {
        relations.push(
            relation.entry(relation.rows().save(version, store.horizon_of(relation))?, version),
        );
    }
    Ok(Manifest {
        version,
        durable: version,
        timestamp: snapshot.timestamp(),
        relations,
        history: store.save_history(version)?,
        next_relation: store.next_id(),
        next_file: store.space.folder.next_number(),
        ..last.clone()
    })
}

fn build() -> Result<Sample> {
    let disk = Disk::new(0, &Image::new());
    let cursor = Cursor {
        scope: Scope::Relations(vec![RelationId(1)]),
        compacts: false,
        version: Default::default(),
        needs_snapshot: false,
    };
    let empty = Manifest {
        id: ID,
        history: Some(HistoryEntry { window: Duration::from_secs(1), ..Default::default() }),
        consumers: [("reader".into(), cursor.clone())].into(),
        ..Manifest::default()
    };
    let folder = folder(disk.clone());
    let store = open(&folder, &empty)?;
    let alter = |change| commit(&store, |workspace| workspace.alter(change));
    for table in tables()? {
        alter(CatalogChange::Create(Arc::new(table)))?;
    }
    write(&store, 0)?;
    checkpoint(&store, &empty)?;
    write(&store, 1)?;
    alter(CatalogChange::Drop(RelationId(3)))?;
    let manifest = checkpoint(&store, &empty)?;
    manifest.install(&folder)?;
    manifest.sweep(&folder, |_, _| false)?;

    let others = [
        Piece::Consumer(ConsumerChange { name: "reader".into(), cursor: Some(cursor) }),
        Piece::Health(RelationId(1), Some(error!(DivisionByZero, "division by zero"))),
    ];
    let commits = [
        write(&store, 2)?,
        alter(CatalogChange::Create(Arc::new(Definition {
            id: RelationId(7),
            indexes: Vec::new(),
            ..tables()?.remove(2)
        })))?,
        alter(CatalogChange::Drop(RelationId(6)))?,
        apply(&store, WriteSet { pieces: others.into_iter().collect(), ..WriteSet::default() })?,
    ];
    let mut log = LogWriter::new(folder.clone(), LogId::Wal, u64::MAX);
    commits.iter().try_for_each(|commit| log.append(commit).and_then(|_| log.sync()))?;

    let (mut image, mut packed_manifest) = (disk.image(), Vec::new());
    folder.read(FileName::Manifest, |bytes| {
        packed_manifest.extend(bytes);
        Ok(())
    })?;
    fix_salts(&mut image, &mut packed_manifest);
    let manifest = rmp_serde::from_slice(&packed_manifest).expect("only salts have changed");
    Ok(Sample { image, manifest, packed_manifest })
}
