//! Tests of one column that a scan applies by itself. None can fail on a row, so they may be tried
//! on rows that the reader does not see.

use std::cmp::Ordering;
use std::ops::Bound;

use arrow::array::{Array, ArrayRef, Datum, Scalar};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::cmp;

use crate::Result;
use crate::data::{BoundingBox, Coded, ColumnBuilder, Key, Physical, SqlType, Value, Zeros};
use crate::disk::segment::Statistics;

/// Something that a row must pass.
#[derive(Clone, Debug)]
pub struct Condition {
    /// The place of the column in its relation.
    pub column: usize,
    /// What its value must be.
    pub test: Test,
}

/// What a value must be. The values in a test are of the column's type, and are not NULL.
#[derive(Clone, Debug)]
pub enum Test {
    /// In this relation to another.
    Compare(Comparison, Value),
    /// One of these.
    In(Vec<Value>),
    /// NULL.
    IsNull,
    /// Not NULL.
    IsNotNull,
    /// A geometry whose bounding box meets this one.
    Overlaps(BoundingBox),
}

/// SQL's comparisons. The zeros of FLOAT are equal, and NaN is above every number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names say it")]
pub enum Comparison {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
}

/// A condition with its values as keys, which sort as values of any type do.
pub(super) struct Matcher {
    pub column: usize,
    sql_type: SqlType,
    test: Test,
    /// In order.
    keys: Vec<Key>,
}

/// It is above the key of every value.
pub(super) fn null_key() -> Key {
    Key::of(&[Value::Null], Zeros::Equal)
}

impl Comparison {
    fn holds(self, order: Ordering) -> bool {
        match self {
            Self::Eq => order.is_eq(),
            Self::Ne => order.is_ne(),
            Self::Lt => order.is_lt(),
            Self::Le => order.is_le(),
            Self::Gt => order.is_gt(),
            Self::Ge => order.is_ge(),
        }
    }

    fn apply(self, left: &dyn Datum, right: &dyn Datum) -> Result<BooleanBuffer> {
        let kernel = match self {
            Self::Eq => cmp::eq,
            Self::Ne => cmp::neq,
            Self::Lt => cmp::lt,
            Self::Le => cmp::lt_eq,
            Self::Gt => cmp::gt,
            Self::Ge => cmp::gt_eq,
        };
        Ok(kernel(left, right)?.into_parts().0)
    }
}

impl Matcher {
    pub fn new(Condition { column, test }: Condition, sql_type: SqlType) -> Self {
        let values = match &test {
            Test::Compare(_, value) => std::slice::from_ref(value),
            Test::In(values) => values,
            _ => &[],
        };
        let mut keys: Vec<_> = values.iter().map(|value| Key::of([value], Zeros::Equal)).collect();
        keys.extend(matches!(test, Test::IsNull).then(null_key));
        keys.sort_unstable();
        keys.dedup();
        Self { column, sql_type, test, keys }
    }

    /// The keys of all the values that pass, if it lists them.
    pub fn points(&self) -> Option<&[Key]> {
        matches!(self.test, Test::Compare(Comparison::Eq, _) | Test::In(_) | Test::IsNull)
            .then_some(&self.keys)
    }

    /// The low and the high end of the keys that pass, if those are all in between.
    pub fn range(&self) -> Option<[Bound<Key>; 2]> {
        use Bound::{Excluded, Included, Unbounded};
        let key = || self.keys[0].clone();
        Some(match self.test {
            Test::Compare(Comparison::Lt, _) => [Unbounded, Excluded(key())],
            Test::Compare(Comparison::Le, _) => [Unbounded, Included(key())],
            Test::Compare(Comparison::Gt, _) => [Excluded(key()), Excluded(null_key())],
            Test::Compare(Comparison::Ge, _) => [Included(key()), Excluded(null_key())],
            Test::IsNotNull => [Unbounded, Excluded(null_key())],
            _ => return None,
        })
    }

    /// Whether no row of a block of `rows` rows can pass.
    pub fn rules_out(&self, statistics: &Statistics, rows: usize) -> bool {
        let Statistics { nulls, range, bounds } = statistics;
        match &self.test {
            Test::IsNull => *nulls == 0,
            _ if *nulls as usize == rows => true,
            Test::IsNotNull => false,
            Test::Overlaps(wanted) => !bounds.is_some_and(|bounds| bounds.overlaps(wanted)),
            Test::In(_) => {
                let within = self.keys.get(self.keys.partition_point(|key| range.is_above(key)));
                within.is_none_or(|key| range.is_below(key))
            }
            Test::Compare(comparison, _) => {
                let order = |end: &Option<Key>, open| {
                    end.as_ref().map_or(open, |end| end.cmp(&self.keys[0]))
                };
                let possible =
                    order(&range.least, Ordering::Less)..=order(&range.greatest, Ordering::Greater);
                let orders = [Ordering::Less, Ordering::Equal, Ordering::Greater];
                !orders.iter().any(|order| possible.contains(order) && comparison.holds(*order))
            }
        }
    }

    /// [`Matcher::test`], which tries each different value once.
    pub fn test_coded(&self, array: &Coded) -> Result<BooleanBuffer> {
        let (passes, codes) = (Vec::from_iter(&self.test(array.values())?), array.keys().values());
        let passing = BooleanBuffer::collect_bool(codes.len(), |row| passes[codes[row] as usize]);
        Ok(match array.nulls() {
            None => passing,
            Some(nulls) if matches!(self.test, Test::IsNull) => !nulls.inner(),
            Some(nulls) => &passing & nulls.inner(),
        })
    }

    /// Which values of the column pass.
    pub fn test(&self, array: &ArrayRef) -> Result<BooleanBuffer> {
        let by_key = |passes: &dyn Fn(&Key) -> bool| {
            Key::of_arrays(std::slice::from_ref(array), array.len(), Zeros::Equal)
                .iter()
                .map(passes)
                .collect()
        };
        let valid = || {
            array.nulls().map_or(BooleanBuffer::new_set(array.len()), |nulls| nulls.inner().clone())
        };
        let passing = match &self.test {
            Test::IsNull => return Ok(!&valid()),
            Test::IsNotNull => return Ok(valid()),
            Test::In(_) => by_key(&|key| self.keys.binary_search(key).is_ok()),
            Test::Compare(comparison, value) if self.sql_type.is_same_when_equal() => {
                let mut wanted = ColumnBuilder::new(self.sql_type, 1);
                wanted.push(value);
                match [array, &wanted.finish()].map(|array| self.sql_type.to_physical(array)) {
                    [Physical::Numbers(all), Physical::Numbers(one)] => {
                        comparison.apply(&all, &Scalar::new(one))?
                    }
                    [Physical::Bytes(all), Physical::Bytes(one)] => {
                        comparison.apply(&all, &Scalar::new(one))?
                    }
                    _ => unreachable!("a type has one stored form"),
                }
            }
            Test::Compare(comparison, _) => by_key(&|key| comparison.holds(key.cmp(&self.keys[0]))),
            Test::Overlaps(wanted) => {
                let Physical::Bytes(shapes) = self.sql_type.to_physical(array) else {
                    unreachable!("it is a geometry")
                };
                let overlaps = |shape: Option<_>| {
                    shape.and_then(BoundingBox::of_wkb).is_some_and(|b| b.overlaps(wanted))
                };
                shapes.iter().map(overlaps).collect()
            }
        };
        Ok(if array.null_count() == 0 { passing } else { &passing & &valid() })
    }
}
