//! Ranges of keys, and reading one in order.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{
    Bound, Range, RangeBounds, RangeFrom, RangeFull, RangeInclusive, RangeTo, RangeToInclusive,
};
use std::sync::Arc;

use arrow::array::{Array, AsArray};
use freshet_storage::data::Value;
use freshet_storage::store::{Comparison, Condition, Scan, Scanned, Test, Workspace};
use freshet_storage::{Name, Privileges, Result, error};

use super::places;
use crate::opening::Opening;

/// Some keys, in the order of their bytes: any of Rust's ranges, such as `"a".."c"` or `..`, a pair
/// of [`Bound`]s, or a [`prefix`](KeyRange::prefix).
#[derive(Clone, Debug)]
pub struct KeyRange {
    start: Bound<Arc<[u8]>>,
    end: Bound<Arc<[u8]>>,
}

impl KeyRange {
    /// The keys that begin with these bytes.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        let prefix = prefix.as_ref();
        let end = prefix.iter().rposition(|&byte| byte < u8::MAX).map(|last| {
            Bound::Excluded(prefix[..last].iter().copied().chain([prefix[last] + 1]).collect())
        });
        Self { start: Bound::Included(prefix.into()), end: end.unwrap_or(Bound::Unbounded) }
    }

    fn of<K: AsRef<[u8]>>(range: &impl RangeBounds<K>) -> Self {
        let [start, end] =
            [range.start_bound(), range.end_bound()].map(|it| it.map(|key| key.as_ref().into()));
        Self { start, end }
    }

    pub(super) fn entries(
        self,
        table: &Name,
        is_descending: bool,
        opening: &Arc<Opening>,
        seen: &Workspace,
    ) -> Result<Entries<'static>> {
        let (scan, places) = self.scan(table, seen)?;
        let batches = Some(scan.along_key(is_descending)?.read(places.into(), false));
        Ok(Entries { batches, open: None, opening: opening.clone(), borrow: PhantomData })
    }

    pub(super) fn count(self, table: &Name, seen: &Workspace) -> Result<u64> {
        let batches = self.scan(table, seen)?.0.narrowed()?.read(Vec::new(), false);
        batches.map(|batch| batch.map(|batch| batch.rows as u64)).sum()
    }

    /// Its rows, and the places of their key and value. The table may have been altered by now.
    fn scan(self, table: &Name, seen: &Workspace) -> Result<(Scan, [usize; 2])> {
        let table = seen.catalog().named(table)?;
        seen.require(Privileges::SELECT, &table.definition)?;
        let places = places(&table.definition)?;
        let condition = |bound, inclusive, exclusive| {
            let test = match bound {
                Bound::Included(key) => Test::Compare(inclusive, Value::Bytes(key)),
                Bound::Excluded(key) => Test::Compare(exclusive, Value::Bytes(key)),
                Bound::Unbounded => return None,
            };
            Some(Condition { column: places[0], test })
        };
        let start = condition(self.start, Comparison::Ge, Comparison::Gt);
        let end = condition(self.end, Comparison::Le, Comparison::Lt);
        Ok((seen.scan(table)?.filter(start.into_iter().chain(end).collect()), places))
    }
}

impl From<RangeFull> for KeyRange {
    fn from(all: RangeFull) -> Self {
        Self::of::<&[u8]>(&all)
    }
}

macro_rules! ranges {
    ($($range:ty),*) => {$(
        impl<K: AsRef<[u8]>> From<$range> for KeyRange {
            fn from(range: $range) -> Self {
                Self::of::<K>(&range)
            }
        }
    )*};
}

ranges!(
    Range<K>,
    RangeInclusive<K>,
    RangeFrom<K>,
    RangeTo<K>,
    RangeToInclusive<K>,
    (Bound<K>, Bound<K>)
);

/// Keys with their values, in order. None follows an error.
///
/// Until it ends or is dropped, it keeps its version. It holds the database open, and after `close`
/// it gives an error.
pub struct Entries<'a> {
    batches: Option<Box<dyn Iterator<Item = Result<Scanned>> + Send + Sync>>,
    /// The batch that is being read, and the place of its next row.
    open: Option<(Scanned, usize)>,
    /// It comes after `batches`, so that the scan ends before the database can close.
    opening: Arc<Opening>,
    borrow: PhantomData<&'a ()>,
}

impl Entries<'_> {
    fn read(&mut self) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        if let (None, Some(batches)) = (&self.open, &mut self.batches) {
            self.opening.core()?;
            self.open = batches.next().transpose()?.map(|batch| (batch, 0));
        }
        let Some((batch, row)) = self.open.take() else { return Ok(None) };
        let [key, value] =
            [0, 1].map(|place| batch.columns[place].as_binary::<i32>().value(row).to_vec());
        if batch.columns[1].is_null(row) {
            let key = key.escape_ascii();
            return Err(error!(
                NullNotAllowed,
                "the value of the key \"{key}\" is NULL. Put one, or delete it"
            ));
        }
        self.open = (row + 1 < batch.rows).then_some((batch, row + 1));
        Ok(Some((key, value)))
    }
}

impl Iterator for Entries<'_> {
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = self.read().transpose();
        if !matches!(next, Some(Ok(_))) {
            self.batches = None;
        }
        next
    }
}

impl fmt::Debug for Entries<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entries").finish_non_exhaustive()
    }
}
