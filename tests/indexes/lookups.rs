//! Lookups against a list of rows for each version, while the table seals, compacts and restarts.

use std::collections::VecDeque;
use std::sync::Arc;

use freshet_storage::data::{Batch, ColumnarBuffer, Key, SqlType, Value, Zeros};
use freshet_storage::disk::{Folder, OsVfs};
use freshet_storage::store::{Relation, RowsEntry};
use freshet_storage::{
    ChangeBatch, Column, ColumnId, Definition, Index, IndexColumn, IndexKind, RelationId,
    SegmentSettings, Slot, Space, Version,
};

type Model = Vec<(Slot, Vec<Value>)>;

const ID: RelationId = RelationId(1);
const TYPES: [SqlType; 4] = [SqlType::Integer, SqlType::Integer, SqlType::Text, SqlType::Bytes];

/// The key, its start, whole indexes, their starts, and columns that have no index.
const SOUGHT: [&[usize]; 7] = [&[1, 0], &[1], &[2], &[3, 2], &[3], &[3, 2, 1], &[2, 1]];

fn definition() -> Arc<Definition> {
    let index = |columns: &[(u32, bool)]| Index {
        name: format!("{columns:?}"),
        kind: IndexKind::Ordered,
        columns: Vec::from_iter(
            columns
                .iter()
                .map(|&(id, is_descending)| IndexColumn { id: ColumnId(id), is_descending }),
        ),
        is_unique: false,
    };
    let columns = (0..).zip(TYPES).map(|(place, of)| Column::new(place, format!("c{place}"), of));
    Arc::new(Definition {
        key: Some(vec![1, 0]),
        indexes: vec![index(&[(2, true)]), index(&[(3, false), (2, true), (1, false)])],
        ..Definition::new(ID, "t".into(), Vec::from_iter(columns))
    })
}

/// Its values have keys that end in zeros, that begin like each other, and that are long.
fn row(id: i64, random: &mut fastrand::Rng) -> Vec<Value> {
    let text = "a".repeat([0, 1, 2, 7, 8, 9, 30, 900][random.usize(..8)]);
    let bytes = Vec::from_iter((0..random.u8(..3)).map(|_| [0u8, 1, 255][random.usize(..3)]));
    let mut or_null = |value: Value| if random.u8(..8) == 0 { Value::Null } else { value };
    let (text, bytes) = (or_null(text.into()), or_null(bytes.into()));
    vec![id.into(), (random.i64(-3..4) * 256).into(), text, bytes]
}

fn check(table: &Relation, version: Version, model: &Model, random: &mut fastrand::Rng) {
    let places = SOUGHT[random.usize(..SOUGHT.len())];
    let key = |row: &[Value]| Key::of(places.iter().map(|&place| &row[place]), Zeros::Equal);
    let mut keys = Vec::from_iter((0..3).map(|_| key(&row(0, random))));
    keys.extend((0..3).flat_map(|_| random.choice(model)).map(|(_, row)| key(row)));
    let held = Vec::from_iter(model.iter().map(|(slot, row)| (*slot, key(row))));
    let expected = keys.iter().enumerate().flat_map(|(place, key)| {
        held.iter().filter(move |(_, held)| held == key).map(move |&(slot, _)| (place, slot))
    });
    let columns = Vec::from_iter(places.iter().map(|&place| ColumnId(place as u32)));
    let batches = table.rows().matches(&columns, &keys, version).unwrap();
    let mut found = Vec::from_iter(batches.flat_map(Result::unwrap));
    found.sort_unstable();
    assert_eq!(found, Vec::from_iter(expected), "{places:?} at version {version}");

    let rate = random.u8(..);
    let except = found.iter().map(|(_, slot)| slot.0).filter(|_| random.u8(..) < rate).collect();
    let held = table.rows().holds(&columns, &keys, version, &except).unwrap();
    let is_held = |key| found.iter().any(|&(place, slot)| place == key && !except.contains(slot.0));
    assert_eq!(held, Vec::from_iter((0..keys.len()).map(is_held)), "{places:?} at {version}");
}

#[test]
fn a_lookup_finds_the_rows_of_its_version() {
    for seed in 0..4 {
        println!("seed {seed}");
        let (mut random, folder) = (fastrand::Rng::with_seed(seed), tempfile::tempdir().unwrap());
        // The smaller limit has a run sorted in parts.
        let (limit, rows) = [(1 << 30, 64), (1 << 17, 3000)][seed as usize % 2];
        let settings = SegmentSettings { rows, ..SegmentSettings::default() };
        let folder = Folder::at(Arc::new(OsVfs), folder.path().into());
        let space = Space::new(folder, limit, settings);
        let mut table = Relation::new(&space, definition(), &RowsEntry::default());
        let (mut versions, mut next) = (VecDeque::from([(Version(0), Model::new())]), Slot(0));
        for version in (1..150).map(Version) {
            let (mut model, horizon) = (versions[versions.len() - 1].1.clone(), versions[0].0);
            let most = if random.u8(..10) == 0 { 300 } else { 3 };
            let (rate, mut slots) = (random.usize(..most), Vec::new());
            slots
                .extend(model.extract_if(.., |_| random.usize(..600) < rate).map(|(slot, _)| slot));
            if !slots.is_empty() {
                let (before, row_ids) = table.rows().fetch(&slots).unwrap();
                let change =
                    ChangeBatch { slots, row_ids, ..ChangeBatch::new(ID, Some(before), None) };
                table.apply(version, &change, horizon).unwrap();
            }
            let mut rows = ColumnarBuffer::new(TYPES);
            for _ in 0..random.usize(1..most) {
                model.push((next, row(next.0 as i64, &mut random)));
                rows.push(model[model.len() - 1].1.clone()).unwrap();
                next = next.plus(1);
            }
            let rows = Batch::from(rows);
            let rows = if random.bool() { rows } else { rows.columns().cloned().collect() };
            table.apply(version, &ChangeBatch::new(ID, None, Some(rows)), horizon).unwrap();
            versions.push_back((version, model));
            versions.drain(..random.usize(..3).min(versions.len() - 1));

            match random.u8(..30) {
                0 | 1 => table.rows().seal(horizon, 0).unwrap(),
                2 | 3 => while table.rows().compact(horizon).unwrap() {},
                4 => table.rows().purge(horizon).unwrap(),
                5 => {
                    let saved = table.rows().save(version, version).unwrap();
                    drop(table);
                    table = Relation::new(&space, definition(), &saved);
                    versions.drain(..versions.len() - 1);
                }
                _ => {}
            }
            for place in [random.usize(..versions.len()), versions.len() - 1] {
                check(&table, versions[place].0, &versions[place].1, &mut random);
            }
        }
        assert!(table.rows().has_segments() && table.verify().is_empty(), "{:?}", table.verify());
    }
}
