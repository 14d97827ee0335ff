//! How far to one side of a row a window function looks.

use std::cmp::Ordering;

use arrow::array::Array;
use arrow::datatypes::{IntervalMonthDayNano, Schema};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{WindowFrame, WindowFrameBound, WindowFrameUnits};
use freshet_storage::data::Key;

use crate::operators::expressions::planned_type;
use crate::state::ordered::{Decoded, Layout, Ordered};

/// The last days of a month can all be a month from one day, and a frame's bound never goes back.
/// So with an offset in months, a frame depends on the rows of so many days before.
const MONTH_END_DAYS: i32 = 4;

/// A partition's rows, with what it takes to read their values.
pub(super) struct Site<'a> {
    pub layout: &'a Layout,
    pub schema: &'a Schema,
    pub key: &'a Key,
    pub rows: &'a Ordered,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Side {
    Behind,
    Ahead,
}

/// It may be further than the function needs, and is never less far.
#[derive(Clone, PartialEq)]
pub(super) enum Reach {
    Rows(i64),
    /// The row's peers, and so many sets of peers beyond them.
    Peers(i64),
    /// The rows whose one key is within this of the row's.
    Within(ScalarValue),
    /// As far as the last of so many rows in which a column is not NULL.
    Present {
        count: i64,
        column: usize,
    },
    All,
}

impl Reach {
    /// How far one bound of a frame lies to a side.
    pub fn of(frame: &WindowFrame, bound: &WindowFrameBound, side: Side) -> Self {
        let offset = match (bound, side) {
            (WindowFrameBound::Preceding(offset), Side::Behind)
            | (WindowFrameBound::Following(offset), Side::Ahead) => Some(offset),
            _ => None,
        };
        let count = match offset {
            Some(offset) if offset.is_null() => return Self::All,
            Some(ScalarValue::UInt64(Some(count))) => i64::try_from(*count).unwrap_or(i64::MAX),
            _ => 0,
        };
        match (frame.units, offset) {
            (WindowFrameUnits::Rows, _) => Self::Rows(count),
            (WindowFrameUnits::Groups, _) => Self::Peers(count),
            _ if [&frame.start_bound, &frame.end_bound].into_iter().any(has_months) => {
                let span = offset.and_then(interval).unwrap_or_default();
                let days = span.months.saturating_mul(31).saturating_add(span.days);
                let days = days.saturating_add(MONTH_END_DAYS);
                Self::Within(ScalarValue::new_interval_mdn(0, days, span.nanoseconds))
            }
            (_, Some(offset)) => Self::Within(offset.clone()),
            (_, None) => Self::Peers(0),
        }
    }

    /// Where it ends, going from the place `from`, beside a row with the keys `peers`, toward `limit`.
    ///
    /// It is a reach to `side`. If that is the way to `limit`, the answer bounds the rows that the
    /// row looks at, and otherwise those that look at the row.
    pub fn extent(&self, side: Side, site: &Site, peers: &Key, from: i64, limit: i64) -> i64 {
        let rows = site.rows;
        let is_forward = match limit.cmp(&from) {
            Ordering::Equal => return from,
            order => order.is_gt(),
        };
        let is_short = |place: i64| if is_forward { place < limit } else { place > limit };
        let next = |place: i64| rows.at(if is_forward { place } else { place - 1 });
        let step = |place: i64, by: i64| place.saturating_add(if is_forward { by } else { -by });
        let past = |keys: &Key| match is_forward {
            true => rows.partition_point(|row| row.peers <= *keys),
            false => rows.partition_point(|row| row.peers < *keys),
        };
        let end = match *self {
            Self::All => limit,
            Self::Rows(count) => step(from, count),
            Self::Peers(mut count) => {
                let mut place = past(peers);
                while count > 0 && is_short(place) {
                    (place, count) = (past(&next(place).0.peers), count - 1);
                }
                place
            }
            Self::Within(ref offset) => {
                let own = site.first_key(peers);
                let is_near = |other: &Key| match is_forward == (side == Side::Ahead) {
                    true => site.looks_at(&own, &site.first_key(other), offset, side),
                    false => site.looks_at(&site.first_key(other), &own, offset, side),
                };
                rows.partition_point(|row| match is_forward {
                    true => row.peers <= *peers || is_near(&row.peers),
                    false => row.peers < *peers && !is_near(&row.peers),
                })
            }
            Self::Present { mut count, column } => {
                let (mut place, mut decoded) = (from, Decoded::new(site.layout));
                while count > 0 && is_short(place) {
                    let (row, places) = next(place);
                    let mut copies =
                        if is_forward { places.end - place } else { place - places.start };
                    decoded.push(site.key, row);
                    if decoded.take()[column].is_valid(0) {
                        copies = copies.min(count);
                        count -= copies;
                    }
                    place = step(place, copies);
                }
                place
            }
        };
        end.clamp(from.min(limit), from.max(limit))
    }
}

fn interval(offset: &ScalarValue) -> Option<IntervalMonthDayNano> {
    if let ScalarValue::IntervalMonthDayNano(span) = offset { *span } else { None }
}

fn has_months(bound: &WindowFrameBound) -> bool {
    matches!(bound, WindowFrameBound::Preceding(offset) | WindowFrameBound::Following(offset)
        if interval(offset).is_some_and(|span| span.months != 0))
}

impl Site<'_> {
    fn first_key(&self, peers: &Key) -> ScalarValue {
        let field = &self.schema.fields()[self.layout.partition_width];
        let planned = planned_type(&self.layout.first_key(peers), field.data_type());
        let key = planned.ok().and_then(|key| ScalarValue::try_from_array(&key, 0).ok());
        key.expect("a key came of its planned type")
    }

    /// Whether a row with the key `own` looks as far as one to its `side` with the key `other`. As
    /// in a query, a bound that overflows takes in all the rows to that side.
    fn looks_at(
        &self,
        own: &ScalarValue,
        other: &ScalarValue,
        offset: &ScalarValue,
        side: Side,
    ) -> bool {
        let is_upward = (side == Side::Ahead) != self.layout.peer_order[0].descending;
        match if is_upward { own.add_checked(offset) } else { own.sub_checked(offset) } {
            _ if own.is_null() => false,
            Err(_) => true,
            Ok(_) if other.is_null() => false,
            Ok(bound) if is_upward => *other <= bound,
            Ok(bound) => *other >= bound,
        }
    }
}
