//! What a scan's conditions leave of one index.
//!
//! Conditions that list values fix its columns from the first on, and the next may have a range:
//!
//! ```text
//! (a, b, c)    a IN (1, 2) AND b > 5 AND c = 0    two spans, and c is tested on their rows
//! ```

use std::ops::Bound;

use crate::data::Key;
use crate::disk::segment::{Order, Span};
use crate::store::condition::{Matcher, null_key};

/// Lists of values for several columns are combined up to this many spans.
const MAX_COMBINATIONS: usize = 4096;

pub(super) struct Bounds {
    /// In order.
    pub spans: Vec<Span>,
    /// The places of the conditions that every row in the spans passes.
    pub conditions: Vec<usize>,
    /// What the keys in each span begin with.
    pub prefixes: Vec<Key>,
    /// How many columns the prefixes have values of.
    pub fixed: usize,
}

impl Bounds {
    /// `places` has the place in the relation of each column of the order.
    pub fn new(order: &Order, places: &[usize], matchers: &[Matcher]) -> Self {
        let on =
            |place: usize| matchers.iter().enumerate().filter(move |(_, it)| it.column == place);
        let (mut prefixes, mut conditions) = (vec![Key::EMPTY], Vec::new());
        for (column, &place) in order.columns().iter().zip(places) {
            let lists = on(place).filter_map(|(number, it)| Some((number, it.points()?)));
            let Some((number, values)) = lists.min_by_key(|(_, values)| values.len()) else {
                break;
            };
            if prefixes.len().min(values.len()) > 1
                && prefixes.len() * values.len() > MAX_COMBINATIONS
            {
                break;
            }
            let longer = prefixes.iter().flat_map(|prefix| {
                values.iter().map(|value| prefix.followed_by(value, column.is_descending))
            });
            prefixes = longer.collect();
            conditions.push(number);
        }
        prefixes.sort_unstable();

        let (fixed, mut ranges) = (conditions.len(), Vec::new());
        for (number, matcher) in places.get(fixed).into_iter().flat_map(|&place| on(place)) {
            if let Some(range) = matcher.range() {
                ranges.push(range);
                conditions.push(number);
            }
        }
        let span = |prefix: &Key| {
            let all = Span::of_prefix(prefix.clone(), fixed == places.len());
            ranges.iter().try_fold(all, |span, range| {
                span.within(&Span::of_range(prefix, range, order.columns()[fixed].is_descending)?)
            })
        };
        Self { spans: prefixes.iter().filter_map(span).collect(), conditions, prefixes, fixed }
    }

    /// Moves the NULLs of the first column that is not fixed to the other end of each span. No
    /// condition may be on that column.
    pub fn move_nulls(&mut self, order: &Order) {
        let is_descending = order.columns()[self.fixed].is_descending;
        let mut ranges = [
            [Bound::Included(null_key()), Bound::Unbounded],
            [Bound::Unbounded, Bound::Excluded(null_key())],
        ];
        if is_descending {
            ranges.reverse();
        }
        let spans = self.prefixes.iter().flat_map(|prefix| {
            ranges.iter().filter_map(move |range| Span::of_range(prefix, range, is_descending))
        });
        self.spans = spans.collect();
    }
}
