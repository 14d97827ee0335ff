//! A table against a map for each version that a reader may still hold, while it seals, saves,
//! compacts and restarts.

use std::collections::{BTreeMap, VecDeque};

use super::*;
use crate::data::{ColumnarBuffer, Value, Zeros};
use crate::disk::{Folder, OsVfs};
use crate::{
    Checksum, Column, ColumnId, Compression, Definition, Layout, Profile, RelationId,
    SegmentSettings, Space,
};

/// The value and the id of each key.
type Model = BTreeMap<i64, (i64, RowId)>;

const ID: RelationId = RelationId(1);

struct World {
    random: fastrand::Rng,
    keys: i64,
    seal: fn(&Table, Version) -> Result<()>,
    model: Model,
    next_slot: Slot,
    /// The commits since the last save, for a restart to replay.
    log: Vec<(Version, ChangeBatch)>,
}

/// Keys are text in every other run, long and with a shared prefix.
fn key_value(n: i64, sql_type: SqlType) -> Value {
    if sql_type == SqlType::Text {
        format!("a key that is long {n} and ends in {n}").into()
    } else {
        n.into()
    }
}

fn batch(table: &Table, rows: &[(i64, i64)], as_columns: bool) -> Batch {
    let mut buffer = ColumnarBuffer::new(table.types().clone());
    rows.iter().for_each(|&(key, value)| {
        buffer.push([key_value(key, table.types()[0]), value.into()]).unwrap()
    });
    let batch = Batch::from(buffer);
    if as_columns { batch.columns().cloned().collect() } else { batch }
}

fn key(table: &Table, n: i64) -> Key {
    Key::of(&[key_value(n, table.types()[0])], Zeros::Equal)
}

fn check(
    table: &Arc<Table>,
    version: Version,
    model: &Model,
    keys: i64,
    mut meanwhile: impl FnMut(),
) {
    let (mut scan, mut scanned) = (TableScan::new(table.clone(), version), Vec::new());
    scan.with_ids = true;
    for visible in scan {
        let visible = visible.unwrap();
        let rows = visible.rows(2).unwrap();
        scanned.extend(
            (0..rows.len()).map(|row| (visible.row_ids[row], Vec::from_iter(rows.row(row)))),
        );
        meanwhile();
    }
    let row = |(&key, &(value, id)): (&i64, &(i64, RowId))| {
        (id, vec![key_value(key, table.types()[0]), value.into()])
    };
    let mut expected: Vec<_> = model.iter().map(row).collect();
    let found = table.find_all(&Vec::from_iter((0..keys).map(|n| key(table, n))), version).unwrap();
    assert!((0..keys).map(|n| model.contains_key(&n)).eq(found.iter().map(Option::is_some)));
    let (rows, ids) = table.fetch(&Vec::from_iter(found.into_iter().flatten())).unwrap();
    assert_eq!(
        Vec::from_iter((0..rows.len()).map(|row| (ids[row], Vec::from_iter(rows.row(row))))),
        expected
    );
    [&mut scanned, &mut expected].into_iter().for_each(|rows| rows.sort_by_key(|row| row.0));
    assert_eq!(scanned, expected, "at version {version}");
}

impl World {
    /// Updates or deletes the held ones of some keys and inserts the rest, as two pieces.
    fn commit(&mut self, table: &Table, version: Version, horizon: Version) {
        let Self { random, model, .. } = self;
        let count = if random.u8(..8) == 0 { random.usize(1..300) } else { 1 };
        let touched: BTreeMap<_, _> = (0..count)
            .map(|_| (random.i64(0..self.keys), random.i64(..) >> random.u8(..64)))
            .collect();
        let (held, fresh): (Vec<_>, Vec<_>) =
            touched.into_iter().partition(|(k, _)| model.contains_key(k));
        let as_columns = count > 1 && random.bool();
        let slots: Vec<_> = held
            .iter()
            .map(|row| table.find(&key(table, row.0), Table::LATEST).unwrap().unwrap())
            .collect();
        let (before, row_ids) = table.fetch(&slots).unwrap();
        let after = random.bool().then(|| batch(table, &held, as_columns));
        for (&(key, value), &id) in held.iter().zip(&row_ids) {
            _ = if after.is_some() { model.insert(key, (value, id)) } else { model.remove(&key) };
        }
        let first = self.next_slot.plus(after.as_ref().map_or(0, Batch::len));
        model.extend(
            fresh.iter().zip(first.0..).map(|(&(key, value), slot)| (key, (value, RowId(slot)))),
        );
        self.next_slot = first.plus(fresh.len());
        let changed = ChangeBatch { relation: ID, before: Some(before), after, slots, row_ids };
        for change in [changed, ChangeBatch::new(ID, None, Some(batch(table, &fresh, as_columns)))]
        {
            table.apply(version, &change, horizon).unwrap();
            self.log.push((version, change));
            if random.u8(..60) == 0 {
                (self.seal)(table, horizon).unwrap();
            }
        }
    }
}

/// Returns how many of its readers found rows that were warm.
fn run(seed: u64, memory: usize, seal: fn(&Table, Version) -> Result<()>) -> usize {
    println!("seed {seed}");
    let (choice, dir) = (seed as usize, tempfile::tempdir().unwrap());
    let segments = SegmentSettings {
        rows: [50, 3000][choice % 2],
        merge_count: 2 + choice % 3,
        ..Default::default()
    };
    let space =
        Space::new(Folder::new(Arc::new(OsVfs), dir.path().into()).unwrap(), memory, segments);
    let types = [[SqlType::Integer, SqlType::Text][choice / 2 % 2], SqlType::Integer];
    let layout = Layout {
        profile: [Profile::Plain, Profile::Timeseries(ColumnId(1))][choice / 3 % 2],
        checksum: Some([Checksum::Crc32c, Checksum::Xxh3, Checksum::Shake256][choice % 3]),
        compression: Some([Compression::None, Compression::Lz4, Compression::Zstd][choice / 2 % 3]),
    };
    let columns: Vec<_> = (0..2).map(|place| Column::new(place, "c", types[place])).collect();
    let definition =
        Definition { key: Some(vec![0]), layout, ..Definition::new(ID, "t".into(), columns) };
    let open = |saved: &RowsEntry| {
        Arc::new(Table::new(Shape::new(&space, &definition), space.memory.tail(), saved))
    };

    let (keys, (model, next_slot, log)) = ([3, 60, 1500][choice % 3], Default::default());
    let mut world =
        World { random: fastrand::Rng::with_seed(seed), keys, seal, model, next_slot, log };
    let mut warm_readers = 0;
    let (mut table, mut readers) =
        (open(&RowsEntry::default()), VecDeque::<(Version, Model)>::new());
    for version in (1..500).map(Version) {
        let horizon = readers.front().map_or(version.previous(), |reader| reader.0);
        world.commit(&table, version, horizon);
        let World { random, model, log, .. } = &mut world;
        if random.u8(..15) == 0 {
            readers.push_back((version, model.clone()));
        }
        if let Some((version, model)) = readers.pop_front_if(|_| random.u8(..12) == 0) {
            warm_readers += usize::from(!table.state.read().warm.is_empty());
            let upkeep =
                || _ = seal(&table, horizon).and_then(|()| table.compact(horizon)).unwrap();
            check(&table, version, &model, keys, upkeep);
        }
        if let Some(&(pinned, _)) = readers.back().filter(|_| random.u8(..20) == 0) {
            // A checkpoint at a version that later commits have overtaken.
            let saved = table.save(pinned, horizon).unwrap();
            assert!(saved.is_well_formed());
            log.retain(|(logged, _)| *logged > pinned);
            if random.bool() {
                drop(table);
                table = open(&saved);
                log.iter()
                    .for_each(|(version, change)| table.apply(*version, change, horizon).unwrap());
            }
            while random.bool() && table.compact(horizon).unwrap() {}
        }
    }

    assert_eq!(table.verify(), []);
    let end = Version(500);
    table.save(end, end).and_then(|_| table.purge(end)).unwrap();
    check(&table, end, &world.model, keys, || ());
    let stored: usize = table.save(end, end).unwrap().segments.iter().map(|entry| entry.rows).sum();
    assert_eq!(
        (table.live_rows(), stored, table.garbage(end)),
        (world.model.len(), world.model.len(), Ok(0))
    );
    assert!(space.memory.tail_bytes() < 100);
    warm_readers
}

#[test]
fn readers_keep_their_versions_through_sealing_compaction_and_restarts() {
    (0..12).for_each(|seed| _ = run(seed, 1 << 20, |table, horizon| table.seal(horizon, 0)));
}

#[test]
fn rows_that_stay_warm_answer_as_their_segments_would() {
    let warm_readers: usize =
        (12..24).map(|seed| run(seed, 1 << 30, Table::seal_keeping_warm)).sum();
    assert!(warm_readers > 50, "{warm_readers}");
}

#[test]
fn a_tail_that_is_never_sealed_drops_its_garbage() {
    let dir = tempfile::tempdir().unwrap();
    let (table, space) = keyed(&dir, SqlType::Integer);
    for n in 1..20_000 {
        let (version, rows) = (Version(n as u64), batch(&table, &[(n, n)], false));
        table.apply(version, &ChangeBatch::new(ID, None, Some(rows)), version).unwrap();
        if let Some(slot) = table.find(&key(&table, n - 10), version).unwrap() {
            let delete = ChangeBatch::new(ID, Some(table.fetch(&[slot]).unwrap().0), None);
            table.apply(version, &ChangeBatch { slots: vec![slot], ..delete }, version).unwrap();
        }
    }
    assert_eq!(table.live_rows(), 10);
    assert!(space.memory.tail_bytes() < 100_000, "{} bytes", space.memory.tail_bytes());
}

/// An empty table with a key of `key_type`, in a space of its own.
fn keyed(dir: &tempfile::TempDir, key_type: SqlType) -> (Arc<Table>, Arc<Space>) {
    let folder = Folder::new(Arc::new(OsVfs), dir.path().into()).unwrap();
    let space = Space::new(folder, 1 << 30, SegmentSettings::default());
    let columns = [Column::new(0, "k", key_type), Column::new(1, "v", SqlType::Integer)];
    let definition = Definition { key: Some(vec![0]), ..Definition::new(ID, "t".into(), columns) };
    (
        Arc::new(Table::new(
            Shape::new(&space, &definition),
            space.memory.tail(),
            &RowsEntry::default(),
        )),
        space,
    )
}

fn insert(table: &Table, version: u64, rows: &[(i64, i64)]) {
    let change = ChangeBatch::new(ID, None, Some(batch(table, rows, true)));
    table.apply(Version(version), &change, Version(version - 1)).unwrap();
}

fn delete(table: &Table, version: u64, slots: Vec<Slot>) {
    let change = ChangeBatch::new(ID, Some(table.fetch(&slots).unwrap().0), None);
    table.apply(Version(version), &ChangeBatch { slots, ..change }, Version(version - 1)).unwrap();
}

#[test]
fn a_save_in_the_middle_of_a_version_shows_an_earlier_reader_none_of_it() {
    let dir = tempfile::tempdir().unwrap();
    let (table, _) = keyed(&dir, SqlType::Integer);
    insert(&table, 1, &[(0, 10)]);
    delete(&table, 2, vec![Slot(0)]);
    table.save(Version(2), Version(1)).unwrap();
    insert(&table, 2, &[(0, 20), (1, 21)]);
    check(&table, Version(1), &[(0, (10, RowId(0)))].into(), 2, || ());
}

#[test]
fn an_emptied_tail_gives_back_its_index() {
    let dir = tempfile::tempdir().unwrap();
    let (table, space) = keyed(&dir, SqlType::Integer);
    insert(&table, 1, &Vec::from_iter((0..5000).map(|n| (n, n))));
    delete(&table, 2, (0..5000).map(Slot).collect());
    table.tidy(Version(2)).unwrap();
    assert!(space.memory.tail_bytes() < 100, "{} bytes", space.memory.tail_bytes());
}

#[test]
fn long_keys_are_found_in_pages_that_are_cut_by_size() {
    let dir = tempfile::tempdir().unwrap();
    let (table, _) = keyed(&dir, SqlType::Text);
    let mut rows = ColumnarBuffer::new(table.types().clone());
    (0..40).for_each(|n| {
        rows.push([format!("{:02}{}", n, "x".repeat(100_000)).into(), n.into()]).unwrap()
    });
    let rows = Batch::from(rows);
    let (keys, even) = (table.keys(&rows), Vec::from_iter((0..40).step_by(2)));
    table
        .apply(Version(1), &ChangeBatch::new(ID, None, Some(rows.take(&even).unwrap())), Version(0))
        .unwrap();
    table.seal(Version(1), 0).unwrap();
    let expected = (0..40).map(|n| (n % 2 == 0).then_some(Slot(n / 2)));
    assert_eq!(table.find_all(&keys, Version(1)).unwrap(), Vec::from_iter(expected));
    assert_eq!(table.verify(), []);
}

#[test]
fn compaction_goes_round_a_damaged_segment() {
    let dir = tempfile::tempdir().unwrap();
    let (table, _) = keyed(&dir, SqlType::Integer);
    for n in 1..=5 {
        insert(&table, n, &[(n as i64, 0)]);
        table.seal(Version(n), 0).unwrap();
    }
    std::fs::write(dir.path().join("000000000000.segment"), "damage").unwrap();
    assert_eq!(table.compact(Version(5)).unwrap_err().kind(), crate::ErrorKind::Corrupt);
    assert_eq!([(); 2].map(|()| table.compact(Version(5))), [Ok(true), Ok(false)]);
    assert_eq!(table.save(Version(5), Version(5)).unwrap().segments.len(), 2);
}
