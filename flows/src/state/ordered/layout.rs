//! Between an operator's columns and the rows of its partitions.

use arrow::array::ArrayRef;
use arrow::compute::SortOptions;
use freshet_storage::data::{ColumnBuilder, Key, MICROS_PER_DAY, SqlType, Value, Zeros};

use super::Row;
use crate::weighted::Weighted;

/// The columns are those of the partition's key, those that peers share, and the rest. The plan has
/// made equal values the same in the first two, so each can be decoded and none is kept twice.
#[derive(Clone)]
pub(crate) struct Layout {
    pub types: Vec<SqlType>,
    pub partition_width: usize,
    pub peer_order: Vec<SortOptions>,
    pub rest_order: Vec<SortOptions>,
}

impl Layout {
    /// The key of each row's partition, and the rows.
    pub fn encode(&self, rows: &Weighted) -> (Vec<Key>, impl Iterator<Item = Row> + use<>) {
        let (partition, others) = rows.columns.split_at(self.partition_width);
        let (peers, rest) = others.split_at(self.peer_order.len());
        let peers = Key::of_sorted(peers, &self.peer_order, rows.len());
        let rest = Key::of_sorted(rest, &self.rest_order, rows.len());
        let encoded = peers.into_iter().zip(rest).map(|(peers, rest)| Row { peers, rest });
        (Key::of_arrays(partition, rows.len(), Zeros::Equal), encoded)
    }

    /// Where the first key of the ORDER BY is a time that rises, the least keys of a row from `time` on.
    pub fn keys_from(&self, time: i64) -> Key {
        let first = match self.types[self.partition_width] {
            SqlType::Date => {
                let days = time.saturating_sub(1).div_euclid(MICROS_PER_DAY) + 1;
                Value::Date(days.try_into().expect("a timestamp's day has under 32 bits"))
            }
            _ => Value::Timestamp(time),
        };
        Key::of([&first], Zeros::Equal)
    }

    /// The value of a row's first key of the ORDER BY.
    pub fn first_key(&self, peers: &Key) -> ArrayRef {
        let mut builder = [ColumnBuilder::new(self.types[self.partition_width], 1)];
        peers.decode_sorted_into(&self.peer_order, &mut builder);
        let [builder] = builder;
        builder.finish()
    }
}

/// Rows on their way to being columns.
pub(crate) struct Decoded<'a> {
    layout: &'a Layout,
    builders: Vec<ColumnBuilder>,
    fixed_bytes: usize,
    pub len: usize,
    pub bytes: usize,
}

impl<'a> Decoded<'a> {
    pub fn new(layout: &'a Layout) -> Self {
        let fixed_bytes = layout.types.iter().map(|sql_type| sql_type.fixed_bytes()).sum();
        Self { layout, builders: Vec::new(), fixed_bytes, len: 0, bytes: 0 }
    }

    fn start(&mut self) {
        if self.builders.is_empty() {
            self.builders.extend(self.layout.types.iter().map(|&t| ColumnBuilder::new(t, 4)));
        }
    }

    pub fn push(&mut self, partition: &Key, row: &Row) {
        self.start();
        let Layout { partition_width, peer_order, rest_order, .. } = self.layout;
        let (keys, others) = self.builders.split_at_mut(*partition_width);
        let (peers, rest) = others.split_at_mut(peer_order.len());
        partition.decode_into(keys);
        row.peers.decode_sorted_into(peer_order, peers);
        row.rest.decode_sorted_into(rest_order, rest);
        self.len += 1;
        self.bytes += self.fixed_bytes + partition.heap_bytes() + row.heap_bytes();
    }

    /// Its columns. It is then empty.
    pub fn take(&mut self) -> Vec<ArrayRef> {
        self.start();
        (self.len, self.bytes) = (0, 0);
        self.builders.drain(..).map(ColumnBuilder::finish).collect()
    }
}
