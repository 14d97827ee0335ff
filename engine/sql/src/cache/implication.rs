//! Whether every row that passes one condition passes another, as `x > 150` and `x > 100` do.
//!
//! A wrong "no" costs a scan, and a wrong "yes" loses rows. So whatever is in doubt is "no".

use std::cmp::Ordering;

use freshet_storage::data::{BoundingBox, Key, Value, Zeros};
use freshet_storage::store::{Comparison, Condition, Test};

/// The values that a condition lets pass in its column. Keys sort as their values do.
pub(super) struct Passing {
    pub column: usize,
    values: Values,
}

enum Values {
    Null,
    NotNull,
    /// In order.
    Among(Vec<Key>),
    Except(Key),
    /// Those on one side of a bound, which passes too if `inclusive`.
    Beyond {
        bound: Key,
        side: Ordering,
        inclusive: bool,
    },
    Overlapping(BoundingBox),
}

impl From<Condition> for Passing {
    fn from(Condition { column, test }: Condition) -> Self {
        let key = |value: &Value| Key::of([value], Zeros::Equal);
        let values = match test {
            Test::IsNull => Values::Null,
            Test::IsNotNull => Values::NotNull,
            Test::Overlaps(bounds) => Values::Overlapping(bounds),
            Test::In(values) => {
                let mut keys: Vec<_> = values.iter().map(key).collect();
                keys.sort_unstable();
                Values::Among(keys)
            }
            Test::Compare(comparison, value) => {
                let beyond =
                    |side, inclusive| Values::Beyond { bound: key(&value), side, inclusive };
                match comparison {
                    Comparison::Eq => Values::Among(vec![key(&value)]),
                    Comparison::Ne => Values::Except(key(&value)),
                    Comparison::Lt => beyond(Ordering::Less, false),
                    Comparison::Le => beyond(Ordering::Less, true),
                    Comparison::Gt => beyond(Ordering::Greater, false),
                    Comparison::Ge => beyond(Ordering::Greater, true),
                }
            }
        };
        Self { column, values }
    }
}

impl Passing {
    /// Whether every row that passes this passes `wider`.
    pub fn implies(&self, wider: &Self) -> bool {
        use Values::*;
        self.column == wider.column
            && match (&self.values, &wider.values) {
                (Null, wider) => matches!(wider, Null),
                (_, NotNull) => true,
                (Among(keys), wider) => keys.iter().all(|key| wider.has(key)),
                (Except(_) | Beyond { .. }, Except(excepted)) => !self.values.has(excepted),
                (Beyond { bound, side, .. }, Beyond { bound: outer, side: same, .. }) => {
                    let is_within = match bound.cmp(outer) {
                        Ordering::Equal => wider.values.has(bound) || !self.values.has(bound),
                        order => order == *side,
                    };
                    side == same && is_within
                }
                (Overlapping(inner), Overlapping(outer)) => (0..2).all(|axis| {
                    outer.min[axis] <= inner.min[axis] && inner.max[axis] <= outer.max[axis]
                }),
                _ => false,
            }
    }

    /// Roughly its memory.
    pub fn bytes(&self) -> usize {
        let keys = match &self.values {
            Values::Among(keys) => keys,
            Values::Except(key) | Values::Beyond { bound: key, .. } => std::slice::from_ref(key),
            _ => &[],
        };
        size_of::<Self>() + size_of_val(keys) + keys.iter().map(Key::heap_bytes).sum::<usize>()
    }
}

impl Values {
    /// Whether a value that is not NULL is known to be one of them.
    fn has(&self, key: &Key) -> bool {
        match self {
            Self::NotNull => true,
            Self::Among(keys) => keys.binary_search(key).is_ok(),
            Self::Except(excepted) => key != excepted,
            Self::Beyond { bound, side, inclusive } => {
                key.cmp(bound) == *side || (*inclusive && key == bound)
            }
            Self::Null | Self::Overlapping(_) => false,
        }
    }
}
