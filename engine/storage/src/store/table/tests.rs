//! A table against a map for each version that a reader may still hold.

use std::collections::BTreeMap;

use super::*;
use crate::{Column, RelationId};

type Model = BTreeMap<i64, i64>;

fn batch(rows: &[(i64, i64)], as_columns: bool) -> Batch {
    let mut buffer = ColumnarBuffer::new([SqlType::Integer; 2]);
    rows.iter().for_each(|&(key, value)| buffer.push([key.into(), value.into()]).unwrap());
    let batch = Batch::from(buffer);
    if as_columns { batch.columns().cloned().collect() } else { batch }
}

fn key(n: i64) -> Key {
    Key::of(&[n.into()], Zeros::Equal)
}

fn check(table: &Table, version: Version, model: &Model, keys: i64) {
    let mut slots = Slot(0)..NO_SLOT;
    let mut scanned: Vec<Vec<i64>> = Vec::new();
    while let Some(visible) = table.next(&mut slots, version, false) {
        scanned.extend(visible.places().iter().map(|&row| {
            visible.rows.row(row as usize).map(|v| v.to_string().parse().unwrap()).collect()
        }));
    }
    scanned.sort();
    assert_eq!(scanned, model.iter().map(|(&k, &v)| vec![k, v]).collect::<Vec<Vec<i64>>>());
    for n in 0..keys {
        let found = table.find(&key(n), version).map(|slot| table.row(slot).unwrap()[1].clone());
        assert_eq!(found, model.get(&n).map(|&value| value.into()), "key {n} at {version}");
    }
}

#[test]
fn readers_keep_their_versions_while_garbage_goes() {
    for seed in 0..6 {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let keys = [3, 60, 900][seed as usize % 3];
        let columns = (0..2).map(|place| Column::new(place, "c", SqlType::Integer)).collect();
        let (id, name) = (RelationId(1), "t".into());
        let definition = Definition {
            id,
            name,
            columns,
            key: Some(vec![0]),
            view: None,
            layout: Default::default(),
        };
        let mut table = Table::new(&definition, Slot(0));
        let (mut model, mut readers) = (Model::new(), VecDeque::new());

        for version in (1..1500).map(Version) {
            let count = if random.u8(..8) == 0 { random.usize(1..120) } else { 1 };
            let touched: Model =
                (0..count).map(|_| (random.i64(0..keys), random.i64(..))).collect();
            let (held, fresh): (Vec<_>, Vec<_>) =
                touched.into_iter().partition(|(k, _)| model.contains_key(k));
            let as_columns = count > 1 && random.bool();
            let slots: Vec<_> =
                held.iter().map(|r| table.find(&key(r.0), version).unwrap()).collect();
            let (before, row_ids) = table.fetch(&slots).unwrap();
            let after = random.bool().then(|| batch(&held, as_columns));
            for &(k, v) in &held {
                _ = if after.is_some() { model.insert(k, v) } else { model.remove(&k) };
            }
            model.extend(fresh.iter().copied());
            let before = Some(before);
            table.apply(version, &ChangeBatch { relation: id, before, after, slots, row_ids });
            table.apply(version, &ChangeBatch::new(id, None, Some(batch(&fresh, as_columns))));

            if random.u8(..20) == 0 {
                readers.push_back((version, model.clone()));
            }
            if let Some((version, model)) = readers.pop_front_if(|_| random.u8(..15) == 0) {
                check(&table, version, &model, keys);
            }
            table.tidy(readers.front().map_or(version, |reader| reader.0)).unwrap();
        }
        table.tidy(Table::LATEST).unwrap();
        check(&table, Table::LATEST, &model, keys);
        assert_eq!((table.live_rows(), table.index.len()), (model.len(), model.len()));
        assert!(table.stored_rows() <= 2 * model.len() + 1024, "{} rows", table.stored_rows());
    }
}
